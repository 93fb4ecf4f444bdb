"""Unit means and deviations from them, exact on unbalanced panels. This code runs under NumPy and JAX alike."""

import numpy as np
from jaxtyping import Float

from jaxpanel._arrays import AnyArray, namespace
from jaxpanel.formulas.rows import Rows
from jaxpanel.solvers import rank


def unit_means(v: Float[AnyArray, "units periods k"], present: AnyArray) -> Float[AnyArray, "units 1 k"]:
    """Return the means of an array that is zero where absent."""
    counts = present.sum(axis=1)[:, None, None]
    return v.sum(axis=1, keepdims=True) / namespace(v).where(counts > 0, counts, 1.0)


def deviations(v: AnyArray, present: AnyArray, share: AnyArray | float = 1.0) -> AnyArray:
    """Take ``share`` times its unit's mean from each present cell."""
    return (v - share * unit_means(v, present)) * present[:, :, None]


def dummy_products(present: AnyArray, weights: AnyArray) -> AnyArray:
    """Return the cross-products of the period dummies, in deviations from unit means."""
    xp = namespace(present)
    counts = present.sum(axis=1)
    scaled = present * (weights / xp.where(counts > 0, counts, 1.0))[:, None]
    return xp.diag(weights @ present) - scaled.T @ present


def free_periods(present: np.ndarray) -> tuple[int, ...]:
    """Return the periods whose intercepts are identified beside the unit effects."""
    products = dummy_products(present, np.ones(len(present)))
    products[np.abs(products) < 1e-9] = 0
    return tuple(np.flatnonzero(rank.independent(products)).tolist())


def within(rows: Rows, weights: AnyArray, periods: tuple[int, ...] = ()) -> AnyArray:
    """Return ``v`` net of unit effects, and of intercepts for the given periods."""
    v = deviations(rows.v, rows.has_v)
    if not periods:
        return v
    xp, chosen = namespace(v), np.eye(v.shape[1])[:, list(periods)]
    totals = chosen.T @ xp.tensordot(weights, v, axes=1)
    effects = chosen @ xp.linalg.solve(chosen.T @ dummy_products(rows.has_v, weights) @ chosen, totals)
    return v - deviations(rows.has_v[:, :, None] * effects[None], rows.has_v)
