"""Rules that build a program's arrays from columns."""

from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp

from jaxpanel._arrays import ByUnit
from jaxpanel.engine.sample import InClusters
from jaxpanel.formulas.expressions import Grids


class DataRecipe(Protocol):
    """A hashable rule that builds a program's arrays from columns, under NumPy and JAX alike."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""

    def arrays(self, grids: Grids) -> ByUnit:
        """Return arrays whose leading axis runs over units, NaN where missing."""


@dataclass(frozen=True)
class Piloted:
    """The arrays of a program, and those of its pilot."""

    own: DataRecipe
    pilot: DataRecipe

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.own.columns + self.pilot.columns))

    def arrays(self, grids: Grids) -> ByUnit:
        return self.own.arrays(grids), self.pilot.arrays(grids)


@dataclass(frozen=True)
class FailingOnGaps:
    """Arrays in which a missing cell is an error. A study cannot raise, so it makes the replication fail."""

    own: DataRecipe

    @property
    def columns(self) -> tuple[str, ...]:
        return self.own.columns

    def arrays(self, grids: Grids) -> ByUnit:
        arrays = self.own.arrays(grids)
        incomplete = jnp.stack([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(arrays)]).any()
        return jax.tree.map(lambda leaf: jnp.where(incomplete, jnp.inf, leaf), arrays)


@dataclass(frozen=True)
class Clustered:
    """A program's arrays, with the clusters that a column gives. On the host, ``cluster_codes`` numbers them."""

    own: DataRecipe
    column: str

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.own.columns, self.column)

    def arrays(self, grids: Grids) -> ByUnit:
        labels = jnp.nanmax(grids[self.column], axis=1)
        return InClusters(self.own.arrays(grids), jnp.searchsorted(jnp.sort(labels), labels))
