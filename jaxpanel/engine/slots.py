"""The moments of instrumented equations as a table: a row for each equation, and a slot for each of its sources."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxpanel.formulas.layout import Structure


class Slots(NamedTuple):
    """The sources come in one order in every row: those that serve the most equations are first."""

    source: Int[np.ndarray, "equations slots"]
    filled: Bool[np.ndarray, "equations slots"]
    places: tuple[int, ...]
    """Each moment's position in the flattened table."""
    order: Int[np.ndarray, " sources"]

    @property
    def is_nested(self) -> bool:
        """Whether each equation has the first so many sources, as it does when every valid lag is an instrument."""
        return bool((self.source == self.order[None, : self.source.shape[1]])[self.filled].all())


@functools.lru_cache(maxsize=64)
def slots_of(structure: Structure) -> Slots:
    """Lay out moments that are one pair each."""
    source, equation = np.array(structure.cells.source), np.array(structure.cells.equation)
    order = np.argsort(-np.bincount(source), kind="stable")
    rank = np.argsort(order)[source]
    has = np.zeros((structure.n_equations, len(order)), dtype=bool)
    has[equation, rank] = True
    slot, counts = has.cumsum(axis=1)[equation, rank] - 1, has.sum(axis=1)
    table = np.zeros((len(has), counts.max()), dtype=int)
    table[equation, slot] = source
    filled = np.arange(counts.max())[None, :] < counts[:, None]
    return Slots(table, filled, tuple((equation * counts.max() + slot).tolist()), order)
