"""A recipe's arrays on one panel, built a slice of units at a time so that memory does not grow with their number."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxpanel._arrays import AnyArray, Nested, Same, leading
from jaxpanel._devices import available_cores
from jaxpanel.data.panel import Panel, encoded, unit_weights
from jaxpanel.formulas.rows import SLICE, Deferred, Raw, Recipe, Rows, centred, filled, sum_cells

_MOST_THREADS = 4
_MOST_BUILT = 2**25
"""Beyond this many numbers, a program gets the columns and builds its arrays one slice at a time."""
_VANISHED = 1e-10
"""Demeaning removes a column whose range is below this share of its size."""


class _Survey(NamedTuple):
    present: np.ndarray
    has_sources: bool
    sums: Rows | None
    varies: Raw | None


@dataclass(frozen=True, eq=False)
class HostArrays:
    """The arrays as the objective will see them, with exact zeros for a column that demeaning removes."""

    panel: Panel
    recipe: Recipe
    demean: bool
    complete_units: bool
    included: np.ndarray | None

    @functools.cached_property
    def _grids(self) -> dict[str, np.ndarray]:
        return {name: encoded(self.panel, name).values for name in self.recipe.columns}

    @functools.cached_property
    def raw(self) -> Raw:
        """Every unit's arrays, NaN where missing."""
        grids, n_units = self._grids, self.panel.n_units
        if n_units <= SLICE:
            return self.recipe.arrays(grids)
        whole: Raw = jax.tree.map(
            lambda array: np.moveaxis(np.empty((*array.shape[1:], n_units)), -1, 0), self._build(slice(1))
        )

        def fill(units: slice) -> None:
            jax.tree.map(lambda array, part: np.copyto(array[units], part), whole, self._build(units))

        list(self._each(fill))
        return whole

    def _build(self, units: slice) -> Raw:
        return self.recipe.arrays({name: grid[units] for name, grid in self._grids.items()})

    @property
    def data(self) -> Raw | Deferred:
        """What a program takes: the arrays, or if they are large the columns and the recipe."""
        size = sum(array.size for array in jax.tree.leaves(self._build(slice(1))))
        is_small = self.panel.n_units <= SLICE or size * self.panel.n_units <= _MOST_BUILT
        return self.raw if is_small else Deferred(self._grids, self.recipe)

    @property
    def present(self) -> np.ndarray:
        """Marks the usable cells of the (units, equations) table."""
        return self._survey.present

    @property
    def has_every_source(self) -> bool:
        """Whether each unit that has an equation has all the sources."""
        return self._survey.has_sources

    @functools.cached_property
    def is_balanced(self) -> bool:
        """Whether each unit that has an equation has all the sources and all the equations."""
        counts = np.count_nonzero(self.present, axis=0)
        return self.has_every_source and bool((counts == np.count_nonzero(self.present.any(axis=1))).all())

    @property
    def first_slice(self) -> Rows:
        """The rows of the first units."""
        return self._centred(self._filled(slice(SLICE)))

    @functools.cached_property
    def rows(self) -> Rows:
        """Every unit's rows at once."""
        return self._centred(self._filled(slice(None)))

    def map(self, function: Callable[[Rows], Same]) -> Iterator[Same]:
        """Apply a function to each slice of rows, in order."""
        return self.map_weighted(lambda rows, _: function(rows))

    def map_weighted(self, function: Callable[[Rows, np.ndarray], Same]) -> Iterator[Same]:
        """Apply a function to each slice of rows and its units' sampling weights, in order."""
        weights = unit_weights(self.panel)
        if self.panel.n_units <= SLICE:
            return iter([function(self.rows, weights)])
        if self.demean:
            _ = self._survey  # This caches the survey before several threads need it.
        return self._each(lambda units: function(self._centred(self._filled(units)), weights[units]))

    def total(self, total: Callable[[Rows, np.ndarray], Same], most: int = SLICE) -> Same:
        """Add up a statistic of the rows, given a function that sums it over at most ``most`` weighted units."""

        def of_slice(rows: Rows, weights: np.ndarray) -> Same:
            pieces = (operator.itemgetter(slice(at, at + most)) for at in range(0, len(rows.v), most))
            return _sum(total(*jax.tree.map(piece, (rows, weights))) for piece in pieces)

        return _sum(self.map_weighted(of_slice))

    def _each(self, function: Callable[[slice], Same]) -> Iterator[Same]:
        slices = [slice(start, start + SLICE) for start in range(0, self.panel.n_units, SLICE)]
        if len(slices) == 1:
            yield function(slices[0])
            return
        _ = self._grids
        with ThreadPoolExecutor(min(available_cores(), _MOST_THREADS)) as pool:
            yield from pool.map(function, slices)

    def _filled(self, units: slice) -> Rows:
        raw = self.raw if self.panel.n_units <= SLICE else self._build(units)
        if self.included is not None:
            raw = raw._replace(v=np.where(leading(self.included[units], raw.v), raw.v, np.nan))
        return filled(raw, self.complete_units)

    def _centred(self, rows: Rows) -> Rows:
        if not self.demean:
            return rows
        *_, sums, varies = self._survey
        assert sums is not None
        assert varies is not None
        rows = centred(rows, sums)
        return rows if varies.v.all() and varies.z.all() else rows._replace(v=rows.v * varies.v, z=rows.z * varies.z)

    @functools.cached_property
    def _survey(self) -> _Survey:
        weights = unit_weights(self.panel)

        def survey(units: slice) -> tuple[AnyArray, bool, Nested, Nested]:
            rows = self._filled(units)
            has_sources = bool(rows.has_z.all() or rows.has_z[rows.has_v.any(axis=1)].all())
            if not self.demean:
                return rows.has_v > 0, has_sources, None, None
            ranges = (_range(rows.v, rows.has_v), _range(rows.z, rows.has_z))
            return rows.has_v > 0, has_sources, sum_cells(rows, weights[units]), ranges

        present, has_sources, sums, ranges = zip(*self._each(survey), strict=True)
        if not self.demean:
            return _Survey(np.concatenate(present), all(has_sources), None, None)
        varies = []
        for extremes in map(np.array, zip(*ranges, strict=True)):
            low, high = extremes[:, 0].min(axis=0), extremes[:, 1].max(axis=0)
            varies.append(high - low > 2 * _VANISHED * np.maximum(np.abs(low), np.abs(high)))
        return _Survey(np.concatenate(present), all(has_sources), _sum(sums), Raw(*varies))


def _sum(parts: Iterable[Same]) -> Same:
    return functools.reduce(lambda left, right: jax.tree.map(np.add, left, right), parts)


def _range(values: AnyArray, marks: AnyArray) -> tuple[AnyArray, AnyArray]:
    where = True if marks.all() else leading(marks > 0, values)
    return values.min(axis=0, where=where, initial=np.inf), values.max(axis=0, where=where, initial=-np.inf)
