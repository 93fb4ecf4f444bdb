"""The arrays behind a formula estimator. This code runs under NumPy and JAX alike."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxpanel._arrays import AnyArray, ByUnit, Nested, leading, namespace, weighted_products
from jaxpanel.formulas.binding import column_names
from jaxpanel.formulas.expressions import Expression, Grids, date_of, evaluate, lagged
from jaxpanel.formulas.layout import Cells, Source

SLICE = 4096
"""How many units' arrays are worked on at a time."""


class Calendar(NamedTuple):
    """What a user's added moments read, for every period and NaN where missing."""

    v: Float[AnyArray, "units periods variables"]
    """The outcome and the regressors, in levels."""
    columns: Float[AnyArray, "units periods columns"]


class Whole(NamedTuple):
    """How a ``Calendar`` follows from a panel's columns."""

    terms: tuple[Expression, ...]
    required: tuple[Expression, ...]
    columns: tuple[Expression, ...]

    def arrays(self, grids: Grids) -> Calendar:
        like = next(iter(grids.values()))
        xp = namespace(like)
        v, required, columns = (
            xp.concatenate([xp.zeros((*like.shape, 0)), *(evaluate(x, grids)[..., None] for x in own)], axis=-1)
            for own in self
        )
        return Calendar(xp.where(xp.isnan(required).any(axis=-1, keepdims=True), np.nan, v), columns)


class Raw(NamedTuple):
    """The data of the equations, NaN where missing. An equation that combines several periods has an axis for them."""

    v: Float[AnyArray, "units equations *window variables"]
    """The outcome, and then the regressors."""
    z: Float[AnyArray, "units sources"]
    """The instruments."""
    w: Float[AnyArray, "units equations auxiliaries"] | None = None
    """Any other variables that the moments read. They keep their period means."""
    calendar: Calendar | Any = None


class Rows(NamedTuple):
    """The arrays of ``Raw``, with zeros where they are unusable, and marks (1 or 0) of where they are usable."""

    v: Float[AnyArray, "units equations *window variables"]
    z: Float[AnyArray, "units sources"]
    has_v: Float[AnyArray, "units equations"]
    has_z: Float[AnyArray, "units sources"]
    w: Float[AnyArray, "units equations auxiliaries"] | None = None
    calendar: Calendar | Any = None


@dataclass(frozen=True)
class Recipe:
    """How the arrays follow from a panel's columns."""

    terms: tuple[Expression, ...]
    """The outcome, and then the regressors."""
    periods: tuple[int, ...] | tuple[tuple[int, ...], ...]
    """The calendar position of each equation, or all the positions that it combines."""
    sources: tuple[Source, ...]
    below: "Recipe | None" = None
    """Further equations to stack under these."""
    spans: tuple[tuple[Expression, int], ...] = ()
    """For each variable whose unit mean is an instrument, the number of periods that a unit must have: all those in
    the panel. A mean over fewer periods would have another covariance with the loadings."""
    auxiliary: tuple[Expression, ...] = ()
    required: tuple[Expression, ...] = ()
    """An equation is missing wherever one of these is."""
    whole: Whole | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        required = [*self.required, *(self.below.required if self.below else ()), *itertools.chain(*self.whole or ())]
        return column_names([*self.terms, *self.auxiliary, *(source.expression for source in self.sources), *required])

    def arrays(self, grids: Grids) -> Raw:
        """Evaluate each variable once, whatever its lags, and pick the arrays from the table of them all."""
        like = next(iter(grids.values()))
        xp, (variables, places, most) = namespace(like), _table_of(self, like.shape[1])
        parts = [xp.full((len(like), 1), np.nan)]
        for expression, summary in variables:
            values, least = evaluate(expression, grids), dict(self.spans)[expression] if summary == "mean" else 1
            parts.append(values if summary is None else _unit_means(values, least))
        if xp is np:  # With the units innermost, NumPy's loops are long.
            table = np.concatenate([part.T for part in parts])
            raw = Raw(*(np.moveaxis(table[index], -1, 0) for index in places))
        else:
            columns = xp.concatenate(parts, axis=1).at
            raw = Raw(*(columns[:, at].get(mode="promise_in_bounds", wrap_negative_indices=False) for at in places))
        raw = raw if self.whole is None else raw._replace(calendar=self.whole.arrays(grids))
        if not most:
            return raw
        return raw._replace(
            v=xp.where(xp.isnan(raw.v[..., -most:]).any(axis=-1, keepdims=True), np.nan, raw.v[..., :-most])
        )

    __call__ = arrays


@functools.lru_cache(maxsize=64)
def _table_of(recipe: Recipe, length: int) -> tuple[list[tuple[Expression, str | None]], list[np.ndarray], int]:
    """Lay out a table that has a column of NaN, and then each variable's periods or its summary over them.

    Return the variables, the columns that make up each array of ``Raw``, and how many required terms follow ``v``.
    """
    starts: dict[tuple[Expression, str | None], int] = {}

    def start(expression: Expression, summary: str | None = None) -> int:
        return starts.setdefault((expression, summary), 1 + sum(1 if own else length for _, own in starts))

    def places(term: Expression, periods: Sequence[object]) -> np.ndarray:
        dates = np.array(periods) - date_of(term)
        return np.where((dates >= 0) & (dates < length), start(lagged(term, -date_of(term))) + dates, 0)

    stack = [recipe] if recipe.below is None else [recipe, recipe.below]
    v = np.concatenate([np.stack([places(term, own.periods) for term in own.terms], axis=-1) for own in stack])
    if most := max(len(own.required) for own in stack):  # The outcome pads the shorter list.
        needs = [[places(term, own.periods) for term in (*own.required, *own.terms[:1] * most)[:most]] for own in stack]
        v = np.concatenate([v, np.concatenate([np.stack(need, axis=-1) for need in needs])], axis=-1)
    z = np.array([start(x, at) if isinstance(at, str) else start(x) + at for x, at in recipe.sources], dtype=int)
    w = [np.stack([places(term, recipe.periods) for term in recipe.auxiliary], axis=-1)] if recipe.auxiliary else []
    return list(starts), [v, z, *w], most


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Deferred:
    """Arrays too large to hold: what is stored for each unit, and how to build a slice of units' arrays from it."""

    stored: ByUnit
    build: Callable[[Nested], Nested] = field(metadata={"static": True})


def _unit_means(values: AnyArray, least: int) -> AnyArray:
    """Average over the periods that a unit has, and give NaN to one that has fewer than ``least``."""
    xp = namespace(values)
    seen = ~xp.isnan(values)
    counts = xp.asarray(seen, dtype=float).sum(axis=1, keepdims=True)
    means = xp.where(seen, values, 0.0).sum(axis=1, keepdims=True) / xp.maximum(counts, 1.0)
    return xp.where(counts >= least, means, np.nan)


def filled(raw: Raw, complete_units: bool) -> Rows:
    """Put zeros in the unusable cells. A unit needs one whole equation, or with ``complete_units`` every cell."""
    xp = namespace(raw.v)
    has_v = ~xp.isnan(raw.v).any(axis=tuple(range(2, raw.v.ndim)))
    has_v = has_v if raw.w is None else has_v & ~xp.isnan(raw.w).any(axis=2)
    has_z = ~xp.isnan(raw.z)
    if xp is not np or not (has_v.all() and has_z.all()):
        used = has_v.all(axis=1) & has_z.all(axis=1) if complete_units else has_v.any(axis=1)
        has_v, has_z = has_v & used[:, None], has_z & used[:, None]
        w = None if raw.w is None else xp.where(has_v[:, :, None], raw.w, 0.0)
        raw = raw._replace(v=xp.where(leading(has_v, raw.v), raw.v, 0.0), z=xp.where(has_z, raw.z, 0.0), w=w)
    return Rows(raw.v, raw.z, has_v.astype(float), has_z.astype(float), raw.w, raw.calendar)


def sum_cells(rows: Rows, weights: AnyArray) -> Rows:
    """Return the weighted sum of each cell over a slice of units."""
    return Rows(*((weights @ array.reshape(len(weights), -1)).reshape(array.shape[1:]) for array in rows[:4]))


def centred(rows: Rows, sums: Rows) -> Rows:
    """Take out each period's mean, which is what period intercepts do. ``sums`` is ``sum_cells`` of every unit."""
    xp = namespace(rows.v)

    def centre(values: AnyArray, marks: AnyArray, total: AnyArray, count: AnyArray) -> AnyArray:
        means = total / leading(xp.where(count > 0, count, 1.0), total)
        deviations = values - means[None]
        return deviations if xp is np and marks.all() else deviations * leading(marks, values)

    return rows._replace(
        v=centre(rows.v, rows.has_v, sums.v, sums.has_v), z=centre(rows.z, rows.has_z, sums.z, sums.has_z)
    )


def residuals(v: AnyArray, beta: AnyArray) -> AnyArray:
    """Return ``y - x'beta`` along the last axis of ``v``."""
    if isinstance(v, np.ndarray) and isinstance(beta, np.ndarray):
        return np.einsum("...k,k->...", v, np.append(1.0, -beta))  # matmul is slow along a short or strided axis
    return v[..., 0] - v[..., 1:] @ beta


def gram(v: AnyArray) -> np.ndarray:
    """On the host, return the cross-products of the variables along the last axis."""
    columns = v.T.reshape(v.shape[-1], -1)
    return np.asarray(columns @ columns.T)


def sum_cell_products(rows: Rows, weights: AnyArray, cells: Cells) -> AnyArray:
    """Return the weighted sum, over a slice of units, of the products of each two pairs' instruments."""
    if isinstance(rows.has_v, np.ndarray) and rows.has_v.all():
        return both_ways(weighted_products(weights, rows.z, rows.z), cells.source)
    z = rows.z[:, np.array(cells.source)] * rows.has_v[:, np.array(cells.equation)]
    return weighted_products(weights, z, z)


def is_pooled_heavily(cells: Cells) -> bool:
    """Whether the pairs so outnumber the moments that ``sum_coupled`` costs less than products of the pairs."""
    return len(cells.moment) ** 2 > 2 * (max(cells.equation) + 1) * cells.n_moments**2


def sum_coupled(rows: Rows, weights: AnyArray, cells: Cells, coupling: np.ndarray) -> AnyArray:
    """Return the weighted sum of ``Z' H Z`` over a slice of units, from each unit's (equations, moments) matrix Z."""
    xp, index = namespace(rows.z), np.zeros((len(coupling), cells.n_moments), dtype=int)
    index[cells.equation, cells.moment] = 1 + np.array(cells.source)
    z = xp.concatenate([xp.zeros((len(weights), 1)), rows.z], axis=1)[:, index] * rows.has_v[:, :, None]
    coupled = xp.tensordot(coupling, weights[:, None, None] * z, axes=(1, 1))
    return xp.tensordot(coupled, z, axes=((0, 1), (1, 0)))


def both_ways(matrix: AnyArray, index: Sequence[int]) -> AnyArray:
    """Return the rows and the columns that an index lists. XLA copies whole rows far faster than single numbers."""
    return matrix[:, np.array(index)][np.array(index)]


def couple(cell_products: AnyArray, cells: Cells, coupling: AnyArray) -> AnyArray:
    """Return ``Z' H Z``, where H is a covariance of the equations' errors."""
    products = cell_products * both_ways(coupling, cells.equation)
    return products if cells.pooling is None else cells.pooling.T @ products @ cells.pooling
