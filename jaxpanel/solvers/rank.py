"""Rank checks. They pivot, so they run on the host, before anything is traced."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from jaxpanel._arrays import AnyArray

REDUNDANT = 1e-11
"""A column is redundant when the earlier ones leave less than this share of its sum of squares."""

_NEGLIGIBLE = 1e-9
"""A singular value below this, after each row and column is scaled to length one, counts as zero."""
_FIRM = 1e-4
"""A direction with a singular value above this counts whatever stands beside it, so it can be taken out of the rest."""


def independent(gram: AnyArray, noise: np.ndarray | None = None) -> np.ndarray:
    """Mark each column that the earlier ones do not span, given the columns' cross-products.

    ``noise`` is the sum of squares of each column that may be mere rounding.
    """
    return independent_in_blocks([gram], [np.zeros(len(gram)) if noise is None else noise])


def independent_in_blocks(grams: Sequence[AnyArray], noises: Sequence[np.ndarray]) -> np.ndarray:
    """Mark each column that the earlier ones do not span, where the cross-products are zero outside these blocks."""
    if all(map(is_regular, grams, noises)):
        return np.ones(sum(map(len, grams)), dtype=bool)
    return np.concatenate([_one_by_one(*_standardised(*block)) for block in zip(grams, noises, strict=True)])


def is_regular(gram: AnyArray, noise: np.ndarray) -> bool:
    """Whether the columns are plainly independent, even with the noise taken out of each."""
    gram, noise = _standardised(gram, noise)
    try:
        return bool((np.diag(np.linalg.cholesky(gram - np.diag(noise))) ** 2 > REDUNDANT).all())
    except np.linalg.LinAlgError:
        return False


def _standardised(gram: AnyArray, noise: np.ndarray) -> tuple[AnyArray, np.ndarray]:
    length = np.sqrt(np.diag(gram))
    length = np.where(length > 0, length, np.inf)
    return gram / np.outer(length, length), noise / length**2


def _one_by_one(gram: AnyArray, noise: np.ndarray) -> np.ndarray:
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


class Ranks:
    """The ranks of a matrix without some of its first few columns. The other columns are factorised once for all."""

    def __init__(self, matrix: AnyArray, n_first: int) -> None:
        first, others = np.hsplit(_equilibrated(matrix), [n_first])
        faint, self._n_firm = [], 0
        for rows, columns in _blocks(others != 0):
            basis, values, _ = np.linalg.svd(others[np.ix_(rows, columns)], full_matrices=False)
            is_firm = values > _FIRM
            first[rows] -= basis[:, is_firm] @ (basis[:, is_firm].T @ first[rows])
            faint.append(np.zeros((len(matrix), (~is_firm).sum())))
            faint[-1][rows], self._n_firm = (basis * values)[:, ~is_firm], self._n_firm + int(is_firm.sum())
        self._rest = np.linalg.qr(np.hstack([first, *faint]), mode="r")

    def without(self, columns: ArrayLike = ()) -> int:
        """Return the rank without these columns."""
        rest = np.delete(self._rest, np.asarray(columns, dtype=int), axis=1)
        return self._n_firm + int((np.linalg.svd(rest, compute_uv=False) > _NEGLIGIBLE).sum())


def _blocks(marks: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Group the columns by their first marked row if no two groups then share a row, and otherwise all together."""
    group = np.where(marks.any(axis=0), marks.argmax(axis=0), -1)
    columns = [np.flatnonzero(group == each) for each in np.unique(group[group >= 0])]
    rows = [np.flatnonzero(marks[:, own].any(axis=1)) for own in columns]
    if sum(map(len, rows)) > marks.any(axis=1).sum():
        return [(np.arange(len(marks)), np.flatnonzero(group >= 0))]
    return list(zip(rows, columns, strict=True))


def undetermined(matrix: AnyArray) -> np.ndarray:
    """Mark each column that the other columns span: the parameters that a Jacobian leaves free."""
    _, values, directions = np.linalg.svd(_equilibrated(matrix), full_matrices=len(matrix) < matrix.shape[1])
    return np.linalg.norm(directions[(values > _NEGLIGIBLE).sum() :], axis=0) > 1e-6


def _equilibrated(matrix: AnyArray) -> AnyArray:
    matrix = np.array(matrix, dtype=float)
    for view in (matrix, matrix.T, matrix, matrix.T, matrix):
        length = np.sqrt(np.einsum("ij,ij->j", view, view))
        view /= np.where(length > 0, length, 1.0)
    return matrix
