"""Rules that build a program's arrays from columns."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel._arrays import AnyArray, ByUnit, namespace
from jaxpanel.engine.sample import Surveyed
from jaxpanel.formulas.expressions import Grids
from jaxpanel.formulas.rows import Recipe


class DataRecipe(Hashable, Protocol):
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
    """Arrays in which a missing value is an error. A study cannot raise, so it makes the replication fail."""

    own: DataRecipe

    @property
    def columns(self) -> tuple[str, ...]:
        return self.own.columns

    def arrays(self, grids: Grids) -> ByUnit:
        arrays = self.own.arrays(grids)
        incomplete = jnp.stack([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(arrays)]).any()
        return jax.tree.map(lambda leaf: jnp.where(incomplete, jnp.inf, leaf), arrays)


@dataclass(frozen=True)
class WithSurvey:
    """A program's arrays, with the clusters and the sampling weights that columns give."""

    own: DataRecipe
    cluster: str | None = None
    weights: str | None = None
    crossed: tuple[str, ...] = ()
    """The two columns of two-way clustering."""

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.own.columns, *filter(None, (self.cluster, self.weights)), *self.crossed)

    def arrays(self, grids: Grids) -> ByUnit:
        clusters = None if self.cluster is None else _numbered(jnp.nanmax(grids[self.cluster], axis=1))
        sampling = None if self.weights is None else jnp.nanmax(grids[self.weights], axis=1)
        sampling = None if sampling is None else jnp.where(sampling >= 0, sampling, jnp.nan)
        return Surveyed(self.own.arrays(grids), clusters, sampling, self.row_groups(grids))

    def row_groups(self, grids: Grids) -> AnyArray | None:
        """Number each row's clusters. A row without a label takes its unit's highest."""
        if not self.crossed:
            return None
        dates, xp = list(cast(Recipe, innermost(self)).periods), namespace(grids[self.crossed[0]])
        labels = (
            xp.where(xp.isnan(g), xp.nan_to_num(g, nan=-np.inf).max(axis=1)[:, None], g)
            for g in map(grids.__getitem__, self.crossed)
        )
        first, second = (_numbered(grid[:, np.array(dates)]) for grid in labels)
        return xp.stack([first, second, _numbered(first.astype(int) * first.size + second)])


def _numbered(labels: AnyArray) -> AnyArray:
    xp = namespace(labels)
    return xp.searchsorted(xp.sort(labels.ravel()), labels)


def innermost(recipe: DataRecipe) -> DataRecipe:
    """Return the recipe that the others wrap."""
    return innermost(recipe.own) if isinstance(recipe, Piloted | FailingOnGaps | WithSurvey) else recipe
