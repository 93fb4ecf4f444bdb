"""The first-order conditions of each weighting step, through which a GMM estimate is differentiated."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array, lax

from jaxpanel.engine.criteria import ContinuouslyUpdated, Moments
from jaxpanel.solvers import linalg
from jaxpanel.solvers.implicit import Gauge, as_root, find_gauge
from jaxpanel.solvers.roots import Root, dense


@dataclass(frozen=True)
class Conditions:
    """Turns solved steps into differentiable functions of the data and the units' weights."""

    moments: Moments
    fixed: Moments
    """A copy of ``moments`` that is cut off from every derivative."""
    loose: np.ndarray
    interior: Callable[[Array], Array]

    def first_step(self, theta: Array, whitener: Array | None) -> Array:
        """Solve ``G'W g = 0``, where W is given or is the inverse of the instruments' second moments."""
        if whitener is None and not self.moments.objective.has_instrument_moments:
            whitener = dense(self.moments.objective.instrument_root(self.moments.sample, generalised=True))
        if whitener is not None:
            fixed = lax.stop_gradient(whitener)
            return self._root(theta, fixed, lambda theta: (whitener @ self.moments.mean(theta)) @ whitener)
        products = self.moments.objective.instrument_moments(self.moments.sample)
        root = linalg.inverse_root(lax.stop_gradient(products))
        return self._root(theta, root, lambda theta: self._multiplier(theta, lambda m: products @ m, root))

    def later_step(self, theta: Array, previous: Array | None, updated: bool = False) -> Array:
        """Solve with the efficient weight at ``previous``, or without one at the estimate itself.

        If the weight is continuously ``updated``, the condition includes its derivative.
        """
        root = self.fixed.efficient_root(theta if previous is None else lax.stop_gradient(previous))

        def multiplier(theta: Array) -> Array:
            times = functools.partial(self.moments.weight_covariance_times, theta if previous is None else previous)
            return self._multiplier(theta, times, root)

        if not updated:
            return self._root(theta, root, multiplier)
        slope = jax.grad(ContinuouslyUpdated(self.moments).dual)
        return as_root(lambda theta: slope(theta, multiplier(theta)) / 2, theta, self._gauge(theta, root))

    def _multiplier(self, theta: Array, times: Callable[[Array], Array], root: Root) -> Array:
        """Return ``inverse(S) g``, given products with S. No derivative passes through its factor."""
        mean = self.moments.mean(theta)
        return lax.custom_linear_solve(times, mean, lambda _, right: (root @ right) @ root, symmetric=True)

    def _root(self, theta: Array, root: Root, multiplier: Callable[[Array], Array]) -> Array:
        def condition(theta: Array) -> Array:
            return jax.vjp(self.moments.mean, theta)[1](multiplier(theta))[0]

        return as_root(condition, theta, self._gauge(theta, root))

    def _gauge(self, theta: Array, root: Root) -> Gauge:
        jacobian = root @ self.fixed.jacobian(theta)
        return find_gauge(jacobian.T @ jacobian, self.loose, self.interior(theta))
