"""Factor and solve small matrices by plain loops, which can stand within a kernel where a call of LAPACK cannot."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def cholesky(matrix: Array) -> Array:
    """Do what ``lax.linalg.cholesky`` does: read the lower triangle, and give NaN unless it is positive definite."""
    size, columns = matrix.shape[-1], _widened(matrix.mT)
    places = lax.broadcasted_iota(int, columns[..., 0, :].shape, matrix.ndim - 2)

    def next_row(j: Array, upper: Array) -> Array:
        row = _at(columns, j, -2) - _combined(_at(upper, j, -1), upper)
        return _with_row(upper, jnp.where(places >= j, row * lax.rsqrt(_at(row, j, -1)[..., None]), 0), j)

    lower = lax.fori_loop(0, size, next_row, jnp.zeros_like(columns))[..., :size].mT
    # A pivot that is not positive spoils every later one.
    return jnp.tril(jnp.where(lower[..., -1:, -1:] > 0, lower, jnp.nan))


def triangular_solve(a: Array, b: Array, left_side: bool, lower: bool, transpose_a: bool, **_: Any) -> Array:
    """Do what ``lax.linalg.triangular_solve`` does, for a real matrix whose diagonal is given."""
    matrix = jnp.tril(a, -1) if lower else jnp.triu(a, 1)
    is_turned, size = transpose_a == left_side, a.shape[-1]
    given = b if left_side else b.mT
    right, inverses = _widened(given), 1 / a.reshape(*a.shape[:-2], -1)[..., :: size + 1]

    def next_row(turn: Array, solved: Array) -> Array:
        j = turn if lower != is_turned else size - 1 - turn
        row = _at(right, j, -2) - _combined(_at(matrix, j, -1 if is_turned else -2), solved)
        return _with_row(solved, row * _at(inverses, j, -1)[..., None], j)

    solved = lax.fori_loop(0, size, next_row, jnp.zeros_like(right))[..., : given.shape[-1]]
    return solved if left_side else solved.mT


def _widened(rows: Array) -> Array:
    """Fill a CPU's vectors, unless a row is a single number."""
    width = rows.shape[-1]
    return jnp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, -width % 4 if width > 2 else 0)])


def _combined(weights: Array, rows: Array) -> Array:
    return weights @ rows if rows.ndim == 2 else (weights[..., None] * rows).sum(axis=-2)


def _at(array: Array, index: Array, axis: int) -> Array:
    return lax.dynamic_index_in_dim(array, index, array.ndim + axis, keepdims=False, allow_negative_indices=False)


def _with_row(matrix: Array, row: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(matrix, row, index, matrix.ndim - 2, allow_negative_indices=False)
