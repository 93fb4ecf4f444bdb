"""Slopes from which to start a search."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.formulas.products import CrossProducts
from jaxpanel.solvers import linalg


def trial_slopes(statistics: CrossProducts, count: int) -> Array:
    """Return least squares, the best regressor alone, zero, and then a fixed scatter of slopes.

    All follow the units of the data.
    """
    second_moments = jnp.einsum("tatb->ab", by_period(statistics))
    squares = linalg.diagonal(second_moments)
    least_squares = linalg.solve(linalg.cholesky(second_moments[1:, 1:]), second_moments[1:, 0])
    unit = jnp.sqrt(squares[0] / squares[1:]) * jnp.where(least_squares < 0, -1.0, 1.0)
    alone = second_moments[1:, 0] / squares[1:]
    best = jnp.where(jnp.arange(len(unit)) == jnp.argmax(alone**2 * squares[1:]), alone, 0.0)
    scatter = np.random.default_rng(0).uniform(-0.5, 1.5, (count, len(unit))) * unit[None, :]
    return jnp.vstack([least_squares, best, jnp.zeros_like(unit), scatter])[:count]


def by_period(statistics: CrossProducts) -> Array:
    """Return the variables' cross-products with the axes (period, variable, period, variable)."""
    width = statistics.vv.shape[-1]
    length = math.isqrt(statistics.vv.size) // width
    return jnp.reshape(statistics.vv, (length, width, length, width))
