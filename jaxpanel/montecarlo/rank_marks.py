"""Mark the variables that earlier ones span, in many draws at once."""

import numpy as np
from jaxtyping import Bool, Float

_SPANNED = 1e-10
"""A variable is spanned once the earlier ones leave this share of its sum of squares."""


def pooled_marks(grids: Float[np.ndarray, "draws variables units periods"]) -> Bool[np.ndarray, "draws marks"]:
    """Mark the spanned variables beside a constant, unit effects, period effects and both, in the complete cells."""
    present = ~np.isnan(grids).any(axis=1, keepdims=True)
    values = np.where(present, grids, 0.0)

    def of_means(axis: int | tuple[int, ...]) -> np.ndarray:
        return _gram(values.sum(axis=axis) / np.sqrt(np.maximum(present.sum(axis=axis), 1)))

    whole, constant, by_unit, by_period = _gram(values), of_means((2, 3)), of_means(3), of_means(2)
    parts = np.stack([constant, by_unit, by_period, by_unit + by_period - constant], axis=1)
    parts = parts if grids.shape[-1] > 1 else parts[:, :1]  # A cross-section has no effects.
    return _spanned(whole[:, None] - parts, whole[:, None]).reshape(len(grids), -1)


def dated_marks(grids: Float[np.ndarray, "draws variables units periods"]) -> Bool[np.ndarray, "draws marks"]:
    """Mark the spanned variables as instruments are taken: each period's by itself, beside a constant."""
    values = np.nan_to_num(grids).swapaxes(2, 3).reshape(len(grids), -1, grids.shape[2])
    return _spanned(_gram(values - values.mean(axis=2, keepdims=True)), _gram(values))


def _gram(values: np.ndarray) -> np.ndarray:
    rows = values.reshape(*values.shape[:2], -1)
    return np.asarray(rows @ rows.mT)


def _spanned(left: np.ndarray, whole: np.ndarray) -> np.ndarray:
    marks = np.zeros(left.shape[:-1], dtype=bool)
    for at in range(left.shape[-1]):
        row, pivot = left[..., at, :], left[..., at, at]
        marks[..., at] = ~(pivot > _SPANNED * whole[..., at, at])
        left = left - row[..., None] * (row / np.where(marks[..., at], np.inf, pivot)[..., None])[..., None, :]
    return marks
