"""Dense linear algebra that lowers to any device and signals failure through NaN."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpanel._arrays import AnyArray, rows_of

PIVOT_TOLERANCE = 1e-13
"""A variable counts as redundant when the earlier ones leave less than this share of its variance."""
_FEW_TO_MASK, _WORTH_CUTTING = 32, 160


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
    # LAPACK reads an array by columns, so the transposed system needs no copy.
    rows = right[None, :] if right.ndim == 1 else right.T
    solved = lax.linalg.triangular_solve(factor, rows, left_side=False, lower=True, transpose_a=not transpose)
    return solved.T.reshape(right.shape)


def add_diagonal(matrix: Array, diagonal: Array) -> Array:
    """Return ``matrix + diag(diagonal)``."""
    return matrix + jnp.eye(len(matrix)) * diagonal[None, :]


def diagonal(matrix: AnyArray) -> Array:
    """Return the diagonal of a square matrix. For a small one, a masked sum fuses best with its neighbours."""
    if len(matrix) > _FEW_TO_MASK:
        return jnp.ravel(matrix)[:: len(matrix) + 1]
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0.0).sum(axis=0)


def positive(scale: Array) -> Array:
    """Replace the zeros of a scale by one."""
    return jnp.where(scale > 0, scale, 1.0)


def checked_cholesky(matrix: AnyArray) -> Array:
    """Return the lower factor, or NaN if the matrix is singular to working precision."""
    factor = cholesky(matrix)
    return jnp.where(_is_regular(matrix, factor), factor, jnp.nan)


def _is_regular(matrix: AnyArray, factor: Array) -> Array:
    return jnp.all(diagonal(factor.T) ** 2 > PIVOT_TOLERANCE * diagonal(matrix))


def inverse_root(matrix: AnyArray) -> Array:
    """Return B with ``B.T @ B = inverse(matrix)``, or NaN if the matrix is singular."""
    factor = cholesky(matrix.T)  # LAPACK reads by columns, so this saves a copy.
    return forward(factor, jnp.where(_is_regular(matrix, factor), jnp.eye(len(matrix)), jnp.nan))


def generalised_root(matrix: Array) -> Array:
    """Return a root of a matrix's inverse, with rows and columns of zeros for the variables that earlier ones span."""
    size = positive(diagonal(matrix))
    pivots = diagonal(cholesky(add_diagonal(matrix, 1e-14 * size))) ** 2
    kept = pivots > 50 * PIVOT_TOLERANCE * size
    both = kept[:, None] & kept[None, :]
    root = jnp.where(both, inverse_root(jnp.where(both, matrix, jnp.eye(len(matrix)))), 0.0)
    return jnp.where(jnp.isfinite(pivots.sum()), root, jnp.nan)


def gram(rows: Array) -> Array:
    """Return ``rows @ rows.T``."""
    return rows @ rows.T


def gram_parts(rows: Array) -> tuple[Array, Array]:
    """Return the diagonal blocks of ``gram(rows)``, and one of each mirrored pair of the others, to save a third."""
    if len(rows) < _WORTH_CUTTING:
        return gram(rows), jnp.zeros(0)
    thirds = jnp.pad(rows, ((0, -len(rows) % 3), (0, 0))).reshape(3, -1, rows.shape[1])
    return thirds @ thirds.mT, thirds @ rows_of(thirds, (1, 2, 0)).mT
