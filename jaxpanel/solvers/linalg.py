"""Dense linear algebra that lowers to any device and signals failure through NaN."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel._arrays import AnyArray

PIVOT_TOLERANCE = 1e-13
"""A variable counts as redundant when the earlier ones leave less than this share of its variance."""
_BAND, _MOST_BANDS = 48, 4


def cholesky(matrix: AnyArray) -> Array:
    """Return the lower factor, reading the lower triangle alone. NaN unless positive definite."""
    return lax.linalg.cholesky(jnp.asarray(matrix), symmetrize_input=False)


def forward(factor: AnyArray, right: AnyArray) -> Array:
    """Solve ``factor @ x = right`` for a lower triangular factor."""
    return _triangular(factor, right, transpose=False)


def backward(factor: AnyArray, right: AnyArray) -> Array:
    """Solve ``factor.T @ x = right`` for a lower triangular factor."""
    return _triangular(factor, right, transpose=True)


def solve(factor: AnyArray, right: AnyArray) -> Array:
    """Solve ``factor @ factor.T @ x = right``."""
    return backward(factor, forward(factor, right))


def _triangular(factor: AnyArray, right: AnyArray, transpose: bool) -> Array:
    columns = right[:, None] if right.ndim == 1 else right
    solved = lax.linalg.triangular_solve(factor, columns, left_side=True, lower=True, transpose_a=transpose)
    return solved.reshape(right.shape)


def add_diagonal(matrix: Array, diagonal: Array) -> Array:
    """Return ``matrix + diag(diagonal)``."""
    return matrix + jnp.eye(len(matrix)) * diagonal[None, :]


def diagonal(matrix: AnyArray) -> Array:
    """Return the diagonal of a square matrix, by a masked sum that fuses with its neighbours."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0.0).sum(axis=0)


def positive(scale: Array) -> Array:
    """Replace the zeros of a scale by one."""
    return jnp.where(scale > 0, scale, 1.0)


def checked_cholesky(matrix: AnyArray) -> Array:
    """Return the lower factor, or NaN if the matrix is singular to working precision."""
    factor = cholesky(matrix)
    regular = jnp.all(diagonal(factor) ** 2 > PIVOT_TOLERANCE * diagonal(matrix))
    return jnp.where(regular, factor, jnp.nan)


def inverse_root(matrix: AnyArray) -> Array:
    """Return B with ``B.T @ B = inverse(matrix)``, or NaN if the matrix is singular."""
    return forward(checked_cholesky(matrix), jnp.eye(len(matrix)))


def generalised_root(matrix: Array) -> Array:
    """Do the same without the variables that earlier ones span, which get rows and columns of zeros."""
    size = positive(diagonal(matrix))
    pivots = diagonal(cholesky(add_diagonal(matrix, 1e-14 * size))) ** 2
    kept = pivots > 50 * PIVOT_TOLERANCE * size
    both = kept[:, None] & kept[None, :]
    root = jnp.where(both, inverse_root(jnp.where(both, matrix, jnp.eye(len(matrix)))), 0.0)
    return jnp.where(jnp.isfinite(pivots.sum()), root, jnp.nan)


def gram(rows: Array) -> Array:
    """Return ``rows @ rows.T``."""
    return rows @ rows.T


def lower_panels(rows: Array) -> list[Array]:
    """Return the same in a few bands of rows, each as far as the diagonal. That saves up to half of the work."""
    edges = np.linspace(0, len(rows), 1 + min(-(-len(rows) // _BAND), _MOST_BANDS)).astype(int)
    return [rows[top:bottom] @ rows[:bottom].T for top, bottom in itertools.pairwise(edges)]


def sum_of_squares(panels: list[Array]) -> Array:
    """Sum the squares of a symmetric matrix, given its ``lower_panels``."""
    return jnp.stack([2 * jnp.sum(panel**2) - jnp.sum(panel[:, -len(panel) :] ** 2) for panel in panels]).sum()


def small_inverse_root(matrix: Array, ridge: Array) -> Array:
    """Return the inverse of the lower factor of ``matrix + diag(ridge)``."""
    return forward(cholesky(add_diagonal(matrix, ridge)), jnp.eye(len(matrix)))
