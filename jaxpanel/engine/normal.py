"""A normal likelihood of a unit's whole vector of variables, which a model restricts through their covariance.

The model states its likelihood ratio against an unrestricted covariance, as a function of the sample's, with every
parameter that has a closed form concentrated out. The covariance that it implies follows from that function's
derivative, and with it all that gaps and standard errors need.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxpanel._arrays import AnyArray, namespace
from jaxpanel.engine.incomplete import (
    Observed,
    Patterns,
    expect,
    grouped,
    jitter_of,
    observed_root,
    step_from,
    unrestricted,
)
from jaxpanel.engine.model import Effects, Model, Params, flatten, unflatten
from jaxpanel.engine.objective import IdleCost, LikelihoodObjective
from jaxpanel.engine.sample import Sample
from jaxpanel.formulas.rows import Raw
from jaxpanel.solvers import linalg
from jaxpanel.solvers.fixed_point import Image, settle
from jaxpanel.solvers.implicit import Gauge, as_root
from jaxpanel.solvers.problems import Expansion, Smooth, Solution, Stop


@dataclass(frozen=True)
class CovarianceModel(Model):
    """Restrictions on a covariance. The means are free."""

    effects: Effects
    independent: tuple[bool, ...]
    """Marks the variables that those before them do not span."""
    lags: tuple[int, ...]
    """The positions of the outcome's lags among the coefficients."""
    carried: float
    """What the lags' sum gains: one if the outcome is a difference and the lags are of its level, else zero."""

    def persistence(self, beta: AnyArray) -> AnyArray:
        """Return the sum of the lags, given coefficients along the last axis."""
        return beta[..., np.array(self.lags, dtype=int)].sum(axis=-1) + self.carried

    @abc.abstractmethod
    def terms(self, root: Float[Array, "variables variables"]) -> Array:
        """Return what the other methods read of the covariance's lower Cholesky factor.

        That is its rows for the outcome, and then for each regressor, in each equation.
        """

    @abc.abstractmethod
    def discrepancy(self, params: Params, terms: Array) -> Float[Array, ""]:
        """Return the likelihood ratio against an unrestricted covariance, over N."""

    @abc.abstractmethod
    def slopes(self, terms: Array, count: int) -> Float[Array, "starts slopes"]:
        """Return so many trial values of the coefficients."""

    @abc.abstractmethod
    def start_from(self, beta: Array, terms: Array, is_second: Array) -> Params:
        """Complete a start, in the first or the second of two ways."""

    @abc.abstractmethod
    def curvature(self, params: Params, terms: Array) -> tuple[Array, Params]:
        """Guess the discrepancy's Hessian: its block for the coefficients, and its diagonal for the rest."""

    @abc.abstractmethod
    def at_bound(self, params: Params, terms: Array) -> tuple[Bool[Array, " equations"], Bool[Array, ""]]:
        """Mark the errors whose variance is at its bound, and say whether that of some effect is."""

    @property
    @abc.abstractmethod
    def n_restrictions(self) -> AnyArray:
        """The degrees of freedom of the ratio."""

    @abc.abstractmethod
    def bartlett(self, n_units: AnyArray) -> AnyArray:
        """Return the mean of the ratio in a normal sample of this size, over its degrees of freedom."""


@dataclass(frozen=True)
class Discrepancy:
    """A model's discrepancy on given second moments, as a problem to minimise."""

    model: CovarianceModel
    root: Array
    terms: Array
    movable: Float[Array, "slopes slopes"] | None = None
    """The orthogonal projection on the directions in which the coefficients may move. Only BFGS heeds it."""
    is_sum_of_squares: bool = False

    @classmethod
    def of(cls, model: CovarianceModel, root: Array, movable: Array | None = None) -> Self:
        return cls(model, root, model.terms(root[1:, 1:]), movable)

    @property
    def watched(self) -> int:
        return self.model.shapes["beta"][0]

    def value(self, x: Array) -> Array:
        return self.model.discrepancy(unflatten(x, self.model.shapes), self.terms)

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(self.value)(x)
        if self.movable is not None:
            gradient = jnp.concatenate([self.movable @ gradient[: self.watched], gradient[self.watched :]])
        return value, gradient

    def expand(self, x: Array) -> Expansion:
        return Smooth(self.value, self.watched, size=lambda _: jnp.ones(())).expand(x)

    def inverse_curvature(self, x: Array) -> Array:
        shapes, identity = self.model.shapes, jnp.eye(self.watched)
        block, diagonal = self.model.curvature(unflatten(x, shapes), self.terms)
        movable = identity if self.movable is None else self.movable
        held = (identity - movable) @ (linalg.diagonal(block)[:, None] * (identity - movable))
        inverse = movable @ linalg.solve(linalg.cholesky(movable @ block @ movable + held), movable)
        rest = 1 / flatten(diagonal, {name: shape for name, shape in shapes.items() if name != "beta"})
        return linalg.add_diagonal(jnp.pad(inverse, (0, len(rest))), jnp.pad(rest, (self.watched, 0)))

    def start(self, beta: Array, is_second: Array) -> Array:
        """Return every parameter of a start."""
        return flatten(self.model.start_from(beta, self.terms, is_second), self.model.shapes)

    def shifted(self, x: Array, shift: Array) -> Array:
        """Return the discrepancy once the whitened moments have changed by ``shift``, which holds to first order."""
        return Discrepancy.of(self.model, self.root + self.root @ root_change(shift)).value(x)

    def gradients(self, x: Array) -> tuple[Array, Array]:
        """Return the gradient, and the inverse of the whitened moments that the model implies.

        Minus twice a normal log-likelihood has that inverse as its derivative in the sample's moments.
        """
        gradient, by_moments = jax.grad(self.shifted, (0, 1))(x, jnp.zeros_like(self.root))
        return gradient, jnp.eye(len(self.root)) + by_moments

    def to_implied(self, x: Array) -> Array:
        """Return the matrix that takes ``root`` to the root of the moments that the model implies."""
        return root_of_inverse(self.gradients(x)[1])


def root_change(shift: Array) -> Array:
    """Return how the Cholesky factor of the identity moves with a symmetric change."""
    size = len(shift)
    return (shift + shift.T) * (np.tri(size) - np.eye(size) / 2) / 2


def root_of_inverse(matrix: Array) -> Array:
    """Return the lower Cholesky factor of a matrix's inverse."""
    return linalg.backward(linalg.cholesky(matrix[::-1, ::-1]), jnp.eye(len(matrix)))[::-1, ::-1]


class Unrestricted(NamedTuple):
    """The fit of an unrestricted mean and covariance, and what it rests on."""

    root: Float[Array, "variables variables"]
    deviance: Array
    """Minus twice the mean log-likelihood, without ``constant``."""
    constant: Array
    patterns: Patterns | None = None
    """The patterns of gaps, or None if no unit lacks anything."""
    settled: Array | bool = True


class Peak(NamedTuple):
    """A maximum of the likelihood. Its ``value`` is the ratio against the unrestricted fit, over N."""

    solution: Solution
    root: Array
    """The root of the second moments, in which whatever is missing has its expectation under the fit."""


@dataclass(frozen=True)
class NormalObjective(LikelihoodObjective):
    """A covariance model of the sources of ``Raw``, by full information if some are missing."""

    model: CovarianceModel
    n_patterns: int = 0
    """The most patterns of missing values that there is room for; zero if no unit that has any cell lacks another."""
    readers: tuple[tuple[bool, ...], ...] | None = None
    """If ``where`` picks cells, and ``w`` is missing in the others: for each equation, the variables that it reads."""

    @property
    def idle_cost(self) -> IdleCost:
        return "small"

    def observed(self, raw: Raw) -> Observed:
        """Put a constant before the sources, and blank those that no chosen equation reads."""
        xp = namespace(raw.z)
        has = ~xp.isnan(raw.z)
        if self.readers is not None and raw.w is not None:
            has = has & (xp.where(xp.isnan(raw.w[:, :, 0]), 0.0, 1.0) @ np.array(self.readers, dtype=float) > 0)
        ones = xp.ones((len(has), 1))
        return Observed(xp.hstack([ones, xp.where(has, raw.z, 0.0)]), xp.hstack([ones, xp.where(has, 1.0, 0.0)]))

    def prepare(self, raw: Sample) -> Sample:
        sample = raw.transformed(self.observed)
        sample = sample.among(sample.map(lambda unit: unit.has[1:].any()))
        # The means are free, so centring only saves digits. A variable that does not vary must become exactly zero.
        total, count = lax.stop_gradient(sample.mean(lambda unit: unit))
        means = (total / linalg.positive(count) * (np.arange(len(total)) > 0))[None, :]

        def centred(units: Observed) -> Observed:
            deviations = units.values - means * units.has
            is_rounding = lax.stop_gradient(jnp.where(jnp.abs(deviations) < 1e-13 * jnp.abs(means), deviations, 0.0))
            return units._replace(values=deviations - is_rounding)

        return sample.transformed(centred)

    def summarise(self, sample: Sample, known_root: Array | None = None) -> Unrestricted:
        has = sample.mean(lambda unit: unit.has)[1:]
        if self.n_patterns:
            patterns = grouped(sample, self.n_patterns)
            if known_root is not None:
                return Unrestricted(
                    known_root, expect(patterns, known_root).deviance, np.log(2 * np.pi) * has.sum(), patterns
                )
            found, settled = unrestricted(lax.stop_gradient(patterns))
            return Unrestricted(found.point, found.value, np.log(2 * np.pi) * has.sum(), patterns, settled)
        moments = linalg.add_diagonal(sample.second_moments(lambda unit: unit.values), jitter_of(sample))
        root = jnp.where(has.min() > 1 - 1e-9, linalg.cholesky(moments), jnp.nan)
        kept = np.array(self.model.independent)
        deviance = jnp.sum(kept * (2 * jnp.log(linalg.diagonal(root)[1:]) + 1))
        return Unrestricted(root, deviance, jnp.asarray(np.log(2 * np.pi) * kept.sum()))

    def climb(
        self,
        data: Unrestricted,
        minimise: Callable[[Discrepancy, Array], Solution],
        start: Array,
        movable: Array | None = None,
        tol: float = 1e-5,
    ) -> Peak:
        """Maximise the likelihood from one start. With gaps, that is the EM algorithm."""
        if (patterns := data.patterns) is None:
            return Peak(minimise(Discrepancy.of(self.model, data.root, movable), start), data.root)

        def step(root: Array, last: Peak) -> Image:
            problem = Discrepancy.of(self.model, root, movable)
            found = minimise(problem, last.solution.x)
            return step_from(patterns, root, problem.to_implied(found.x))._replace(carried=Peak(found, root))

        zero, code = jnp.zeros(()), jnp.int32(Stop.RUNNING)
        first = Peak(Solution(start, start, zero, zero, zero, code, code), data.root)
        image, settled = settle(step, data.root, first, tol)
        found, root = image.carried
        status = jnp.where(settled & data.settled, found.status, jnp.maximum(found.status, jnp.int32(Stop.MAX_STEPS)))
        status = jnp.where(jnp.isfinite(image.value), status, jnp.int32(Stop.NOT_FINITE))
        return Peak(found._replace(value=image.value - data.deviance, status=status), root)

    def expected_root(self, theta: Array, data: Unrestricted) -> Array:
        """Return the root of the expected second moments, where only the concentrated parameters are maximised."""
        if (patterns := data.patterns) is None:
            return data.root

        def step(root: Array, theta: Array, patterns: Patterns) -> Image:
            return step_from(patterns, root, Discrepancy.of(self.model, root).to_implied(theta))

        held, lower = lax.stop_gradient((theta, patterns)), np.tril_indices(len(data.root))
        found = settle(lambda root, _: step(root, *held), lax.stop_gradient(data.root), tol=1e-7)[0].point

        def moved(change: Array) -> Array:
            return found + found @ jnp.zeros_like(found).at[lower].set(change)

        zeros = jnp.zeros(len(lower[0]))
        gauge = Gauge(zeros + 1, jnp.zeros((len(zeros), len(zeros))), zeros == 0)
        return moved(as_root(lambda change: step(moved(change), theta, patterns).residual[lower], zeros, gauge))

    def _implied_root(self, params: Params, data: Unrestricted) -> Array:
        root = self.expected_root(theta := flatten(params, self.shapes), data)
        return root @ Discrepancy.of(self.model, root).to_implied(theta)

    def mean_loglik(self, params: Params, statistics: Unrestricted) -> Array:
        if statistics.patterns is not None:
            deviance = expect(statistics.patterns, self._implied_root(params, statistics)).deviance
        else:
            deviance = statistics.deviance + self.model.discrepancy(params, self.model.terms(statistics.root[1:, 1:]))
        return -(deviance + statistics.constant) / 2

    def unit_loglik(self, params: Params, unit: Observed) -> Array:
        raise NotImplementedError("A unit's likelihood depends on the concentrated parameters; see unit_loglik_given.")

    def unit_loglik_given(self, params: Params, unit: Observed, statistics: Unrestricted) -> Array:
        factor = self._implied_root(params, statistics)
        factor = factor if statistics.patterns is None else observed_root(factor, jnp.asarray(unit.has))
        terms = jnp.log(2 * np.pi * linalg.diagonal(factor) ** 2) + linalg.forward(factor, unit.values) ** 2
        return -jnp.sum((unit.has * terms)[1:]) / 2
