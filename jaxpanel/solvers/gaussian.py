"""The normal likelihood of a linear combination of the data, expanded without differentiating a factorisation."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.solvers import linalg
from jaxpanel.solvers.problems import ROUNDING, Expansion


@dataclass(frozen=True)
class Gaussian:
    """Minus the mean log density of ``A d``, with mean zero and covariance V, where ``(V, A) = parts(x)``."""

    parts: Callable[[Array], tuple[Array, Array]]
    moments: Array
    """The second moments of the data d."""
    watched: int
    is_sum_of_squares: bool = False

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        here = self.expand(x)
        return here.value, here.gradient

    def expand(self, x: Array) -> Expansion:
        # Forward mode puts the parameters first, which spares every product below a transposition.
        def along(function: Callable[[Array], tuple[Array, ...]]) -> tuple[Array, ...]:
            return jax.vmap(lambda step: jax.jvp(function, (x,), (step,))[1])(jnp.eye(len(x)))

        (covariance, combination), (d_covariance, d_combination) = self.parts(x), along(self.parts)
        factor, identity = linalg.cholesky(covariance), jnp.eye(len(covariance))
        precision = linalg.solve(factor, identity)
        pull = precision @ combination @ self.moments
        fit = pull @ combination.T
        weights = ((precision - fit @ precision) / 2, pull)

        def flat(stack: Array) -> Array:
            return stack.reshape(len(x), -1)

        gradient = flat(d_covariance) @ weights[0].ravel() + flat(d_combination) @ pull.ravel()
        (bend,) = along(lambda x: jax.vjp(self.parts, x)[1](weights))
        relative = d_covariance @ precision
        turned = flat(relative.swapaxes(1, 2))
        in_mean = flat(jnp.einsum("st,ptn->psn", precision, d_combination)) @ flat(d_combination @ self.moments).T
        in_covariance = flat(relative) @ turned.T / 2
        mixed = flat(relative @ fit.T / 2 - d_combination @ pull.T) @ turned.T
        hessian = bend + in_mean - in_covariance + mixed + mixed.T
        outer = in_mean + in_covariance  # Fisher's information
        scale = jnp.maximum(jnp.abs(linalg.diagonal(hessian)), linalg.diagonal(outer))
        value = jnp.log(linalg.diagonal(factor)).sum() + (jnp.trace(fit) + len(identity) * np.log(2 * np.pi)) / 2
        size = jnp.full((), len(identity), dtype=float)
        return Expansion(value, gradient, hessian, outer, scale, size, ROUNDING * (scale @ x**2), x)
