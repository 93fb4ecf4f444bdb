"""The derivative of a solve, by the implicit function theorem. No solver step is differentiated."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.solvers import linalg

_FLAT = 1e-12
"""An eigenvalue below this, once each coordinate has curvature one, marks a direction that changes nothing."""


class Gauge(NamedTuple):
    """Picks one solution where a symmetry of the criterion leaves many, and holds the parameters on a bound."""

    unit: Array
    flat: Array
    """The projection on the directions that change nothing, in coordinates scaled by ``unit``."""
    free: Array

    def solve(self, matrix: Array, right: Array) -> Array:
        """Solve ``matrix @ x = right`` for a vector, where the matrix is singular in the flat directions alone."""
        scaled = matrix / jnp.outer(self.unit, self.unit) + self.flat
        scaled = jnp.where(jnp.outer(self.free, self.free), scaled, jnp.eye(len(scaled)))
        return jnp.linalg.solve(scaled, jnp.where(self.free, right / self.unit, 0.0)) / self.unit


def find_gauge(outer: Array, loose: np.ndarray, free: Array) -> Gauge:
    """Find the flat directions among the ``loose`` parameters.

    ``outer`` is Gauss-Newton's matrix or the scores' outer product. Unlike the Hessian, it is singular in those
    directions to the last digit, however loosely the solve converged.
    """
    unit, flat = jnp.sqrt(linalg.positive(linalg.diagonal(outer))), jnp.zeros_like(outer)
    if loose.any():
        block = jnp.where(jnp.outer(free & loose, free & loose), outer / jnp.outer(unit, unit), jnp.eye(len(outer)))
        values, vectors = jnp.linalg.eigh(block)
        flat = jnp.where(values[None, :] < _FLAT, vectors, 0.0) @ vectors.T
    return Gauge(unit, flat, free)


def as_root(condition: Callable[[Array], Array], solution: Array, gauge: Gauge) -> Array:
    """Return ``solution``, with the derivatives that keep ``condition`` at zero as what it closes over changes."""

    def tangent(linear: Callable[[Array], Array], right: Array) -> Array:
        return gauge.solve(jax.jacfwd(linear)(jnp.zeros(len(solution))), right)

    return jnp.asarray(lax.custom_root(condition, solution, lambda _, known: known, tangent))
