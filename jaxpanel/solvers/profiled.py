"""Solve for some entries of the parameter vector exactly, and keep steps out of directions that change nothing.

The built-in models do both block by block. These serve a user's function, of which less is known.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel._arrays import rows_of
from jaxpanel.solvers import linalg
from jaxpanel.solvers.problems import RIDGE, STIFFNESS, Adjusted, Expansion, ridged_cholesky

_FLAT = 1e-9
"""A direction whose curvature is below this share of its coordinates' changes nothing."""


@dataclass(frozen=True)
class Split:
    """Which entries of a vector are solved for exactly. A solver moves the others."""

    size: int
    exact: tuple[int, ...]

    @property
    def moved(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.size), self.exact)

    def joined(self, moved: Array, exact: Array) -> Array:
        """Put the two parts together along the leading axis."""
        return rows_of(jnp.concatenate([moved, exact]), np.argsort([*self.moved, *self.exact]))


@dataclass(frozen=True)
class Embedded(Adjusted):
    """A problem over the moved entries, posed over the whole vector. No step changes the other entries."""

    split: Split

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        value, gradient = self.problem.value_and_gradient(x[self.split.moved])
        return value, self.split.joined(gradient, jnp.zeros(len(self.split.exact)))

    def expand(self, x: Array) -> Expansion:
        here, moved = self.problem.expand(x[self.split.moved]), np.eye(len(x))[self.split.moved]
        idle = 1 - moved.sum(axis=0)
        hessian, outer = (moved.T @ matrix @ moved + np.diag(idle) for matrix in (here.hessian, here.outer))
        return here._replace(
            gradient=here.gradient @ moved, hessian=hessian, outer=outer, scale=here.scale @ moved + idle
        )


@dataclass(frozen=True)
class Concentrated(Adjusted):
    """A problem that is quadratic in the exact entries, as one over the moved entries alone."""

    split: Split

    def _solved(self, x: Array) -> Array:
        exact = np.array(self.split.exact)

        def gradient(c: Array) -> tuple[Array, Array]:
            return (self.problem.value_and_gradient(self.split.joined(x, c))[1][exact],) * 2

        hessian, slope = jax.jacfwd(gradient, has_aux=True)(jnp.zeros(len(exact)))
        c = -linalg.solve(factor := ridged_cholesky(hessian), slope)
        return self.split.joined(x, c - linalg.solve(factor, gradient(c)[0]))  # That undoes the ridge.

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        value, gradient = self.problem.value_and_gradient(self._solved(x))
        return value, gradient[self.split.moved]

    def expand(self, x: Array) -> Expansion:
        here, moved, exact = self.problem.expand(self._solved(x)), self.split.moved, np.array(self.split.exact)

        def complement(matrix: Array) -> Array:
            absorbed = linalg.forward(ridged_cholesky(matrix[np.ix_(exact, exact)]), matrix[np.ix_(exact, moved)])
            return matrix[np.ix_(moved, moved)] - absorbed.T @ absorbed

        own = here.scale[moved]
        outer = linalg.add_diagonal(complement(here.outer), RIDGE * own)
        return here._replace(
            gradient=here.gradient[moved],
            hessian=complement(here.hessian),
            outer=outer,
            scale=jnp.abs(linalg.diagonal(outer)) + 1e-6 * own,
        )


@dataclass(frozen=True)
class Steadied(Adjusted):
    """Does what ``Normalised`` does, where the directions are not known. They are those in which ``outer`` is flat."""

    loose: tuple[int, ...]
    """The entries that such a direction may involve."""

    def expand(self, x: Array) -> Expansion:
        here, rows = self.problem.expand(x), jnp.asarray(np.eye(len(x))[list(self.loose)])
        unit = jnp.sqrt(linalg.positive(rows @ here.scale))
        ridged = linalg.add_diagonal(rows @ here.outer @ rows.T / jnp.outer(unit, unit), jnp.full(len(rows), _FLAT))
        # This is near the projection on those directions, and needs no eigenvectors.
        flat = jnp.nan_to_num(linalg.solve(linalg.cholesky(ridged), _FLAT * jnp.eye(len(rows))))
        stiffness = STIFFNESS * linalg.gram(rows.T @ (unit[:, None] * flat))
        return here._replace(hessian=here.hessian + stiffness, outer=here.outer + stiffness)
