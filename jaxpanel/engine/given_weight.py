"""Find the blocks of a first weight that the user gave, so that no solver step meets the whole matrix."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxpanel._arrays import AnyArray
from jaxpanel.engine.extended import Extended
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.objective import Objective
from jaxpanel.engine.slots import slots_of
from jaxpanel.engine.weighting import FEW_MOMENTS
from jaxpanel.solvers.roots import Blocks

_ROUNDING = 1e-14
"""A factorisation leaves up to this share of a column's length where there should be zeros."""


class Pattern(NamedTuple):
    """Where a root's blocks lie."""

    shape: tuple[int, int]
    """The number of blocks, and the width of the widest."""
    places: tuple[int, ...]

    def of(self, whitener: AnyArray) -> Blocks:
        """Take the blocks out of the matrix."""
        index = np.full(self.shape, len(self.places))
        index.flat[list(self.places)] = np.arange(len(self.places))
        within = jnp.pad(whitener, (0, 1))[index[:, :, None], index[:, None, :]]
        return Blocks(within, jnp.ones(len(index)), self.places)


def pattern_of(whitener: np.ndarray, objective: Objective) -> Pattern | None:
    """Return the pattern of a root, if it has one that would save work."""
    if not objective.searched or isinstance(objective, Extended) or whitener.shape[0] != whitener.shape[1]:
        return None
    counts = np.abs(whitener) > _ROUNDING * np.linalg.norm(whitener, axis=0)
    if isinstance(objective, InstrumentedMoments):
        cells = objective.structure.cells
        if cells.pooling is not None or counts[np.not_equal.outer(cells.equation, cells.equation)].any():
            return None
        slots = slots_of(objective.structure)
        return Pattern((len(slots.filled), slots.filled.shape[1]), slots.places)
    if len(whitener) <= FEW_MOMENTS:
        return None
    count, block = connected_components(counts, directed=False)
    slot, width = np.tril(np.equal.outer(block, block), -1).sum(axis=1), int(np.bincount(block).max())
    is_sparse = 2 * count * width**2 <= whitener.size
    return Pattern((count, width), tuple((block * width + slot).tolist())) if is_sparse else None
