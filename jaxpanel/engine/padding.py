"""Let a subsample use the program that was compiled for the whole, by filling it up with units of no weight."""

import collections
from collections.abc import Hashable

import jax
import numpy as np

from jaxpanel._arrays import AnyArray, ByUnit
from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.sample import Surveyed
from jaxpanel.formulas.rows import SLICE

_sizes: dict[int, set[int]] = collections.defaultdict(set)
"""The numbers of units that each program has run on."""


def padded(program: Hashable, data: ByUnit) -> tuple[ByUnit, np.ndarray]:
    """Return the arrays on which to run a program or a check, and the weight of each unit in them."""
    leaves, structure = jax.tree.flatten(data)
    n_units = len(leaves[0])
    parts = data if isinstance(data, tuple) and not isinstance(data, Surveyed) else (data,)
    if any(isinstance(part, Surveyed) and part.row_groups is not None for part in parts):
        return data, np.ones(n_units)
    known = _sizes[hash((program, structure, *(leaf.shape[1:] for leaf in leaves)))]
    # With many more spare units, the extra work could cost more than compiling.
    most = n_units + min(n_units, SLICE)
    size = min((size for size in tuple(known) if n_units <= size <= most), default=n_units)
    known.add(size)
    if size == n_units:
        return data, np.ones(n_units)

    def filled_up(leaf: AnyArray) -> np.ndarray:
        return np.pad(leaf, [(0, size - n_units)] + [(0, 0)] * (leaf.ndim - 1), mode="edge")

    return jax.tree.map(filled_up, data), 1.0 * (np.arange(size) < n_units)


def unpadded(estimate: Estimate, weights: np.ndarray) -> Estimate:
    """Take the spare units out of an estimate."""
    byproducts, n_units = estimate.byproducts, int(weights.sum())
    scores, residuals = jax.tree.map(lambda leaf: leaf[:n_units], (byproducts.scores, byproducts.residuals))
    return estimate._replace(byproducts=byproducts._replace(scores=scores, residuals=residuals))
