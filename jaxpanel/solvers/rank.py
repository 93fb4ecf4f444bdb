"""Rank checks. They pivot, so they run on the host, before anything is traced."""

import numpy as np
from scipy.linalg import solve_triangular

from jaxpanel._arrays import AnyArray

REDUNDANT = 1e-11
"""A column is redundant when the earlier ones leave less than this share of its sum of squares."""

_NEGLIGIBLE = 1e-9
"""A singular value below this, after each row and column is scaled to length one, counts as zero."""


def independent(gram: AnyArray, noise: np.ndarray | None = None) -> np.ndarray:
    """Mark each column that the earlier ones do not span, given the columns' cross-products.

    ``noise`` is the sum of squares of each column that may be mere rounding.
    """
    length = np.sqrt(np.diag(gram))
    length = np.where(length > 0, length, np.inf)
    gram = gram / np.outer(length, length)
    noise = np.zeros(len(gram)) if noise is None else noise / length**2
    try:
        if (np.diag(np.linalg.cholesky(gram - np.diag(noise))) ** 2 > REDUNDANT).all():
            return np.ones(len(gram), dtype=bool)
    except np.linalg.LinAlgError:
        pass
    keep, factor, n = np.zeros(len(gram), dtype=bool), np.zeros_like(gram), 0
    for column in range(len(gram)):
        known = weights = np.zeros(0)
        if n:  # SciPy 1.13 refuses an empty system.
            known = solve_triangular(factor[:n, :n], gram[keep, column], lower=True, check_finite=False)
            weights = solve_triangular(factor[:n, :n], known, lower=True, trans="T", check_finite=False)
        left = gram[column, column] - known @ known
        # Rounding in the cross-products is magnified by the square of the weights that span the column.
        if left > max(REDUNDANT, 1e-14 * float(weights @ weights), float(noise[column] + weights**2 @ noise[keep])):
            factor[n, :n], factor[n, n] = known, np.sqrt(left)
            keep[column], n = True, n + 1
    return keep


def rank(matrix: AnyArray) -> int:
    """Return the rank, whatever the units of the rows and columns."""
    if matrix.size == 0:
        return 0
    return int((np.linalg.svd(_equilibrated(matrix), compute_uv=False) > _NEGLIGIBLE).sum())


def undetermined(matrix: AnyArray) -> np.ndarray:
    """Mark each column that the other columns span: the parameters that a Jacobian leaves free."""
    _, values, directions = np.linalg.svd(_equilibrated(matrix), full_matrices=len(matrix) < matrix.shape[1])
    return np.linalg.norm(directions[(values > _NEGLIGIBLE).sum() :], axis=0) > 1e-6


def _equilibrated(matrix: AnyArray) -> AnyArray:
    for axis in (0, 1, 0, 1, 0):
        length = np.linalg.norm(matrix, axis=axis, keepdims=True)
        matrix = matrix / np.where(length > 0, length, 1.0)
    return matrix
