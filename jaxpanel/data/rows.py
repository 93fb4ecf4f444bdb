"""The arrays behind a formula estimator, and their cross-products. This code runs under NumPy and JAX alike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from jaxpanel._arrays import Tensor, Tree, leading, namespace, weighted_products
from jaxpanel.data.expressions import Expression, Grids, date_of, evaluate, lagged
from jaxpanel.data.formula import column_names
from jaxpanel.data.layout import Cells, Source

BLOCK = 4096
"""How many units' arrays are worked on at a time."""


class Raw(NamedTuple):
    """The data of the equations, NaN where missing."""

    v: Tensor
    """(units, equations, ..., 1 + regressors): the outcome, and then the regressors."""
    z: Tensor
    """(units, sources): the instruments."""


class Rows(NamedTuple):
    """The same arrays with zeros where they are unusable, and marks (1 or 0) of where they are usable."""

    v: Tensor
    z: Tensor
    has_v: Tensor
    has_z: Tensor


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
    """The number of periods that each mean needs: all that the panel has. One over fewer relates differently to the
    loadings."""

    @property
    def columns(self) -> tuple[str, ...]:
        return column_names([*self.terms, *(source.expression for source in self.sources)])

    def arrays(self, grids: Grids) -> Raw:
        """Evaluate each variable once, whatever its lags, and pick the arrays from the table of them all."""
        like = next(iter(grids.values()))
        xp, length = namespace(like), like.shape[1]
        starts: dict[tuple[Expression, str | None], int] = {}
        parts = [xp.full((len(like), 1), np.nan)]

        def start(expression: Expression, summary: str | None = None) -> int:
            if (expression, summary) not in starts:
                starts[expression, summary] = sum(part.shape[1] for part in parts)
                values = evaluate(expression, grids)
                least = dict(self.spans)[expression] if summary == "mean" else 1
                parts.append(values if summary is None else _unit_means(values, least))
            return starts[expression, summary]

        def places(term: Expression, periods: Tensor) -> np.ndarray:
            dates = np.array(periods) - date_of(term)
            return np.where((dates >= 0) & (dates < length), start(lagged(term, -date_of(term))) + dates, 0)

        stack = [self] if self.below is None else [self, self.below]
        v = np.concatenate([np.stack([places(term, own.periods) for term in own.terms], axis=-1) for own in stack])
        z = np.array([start(x, at) if isinstance(at, str) else start(x) + at for x, at in self.sources], dtype=int)
        if xp is np:  # With the units innermost, NumPy's loops are long.
            table = np.concatenate([part.T for part in parts])
            return Raw(np.moveaxis(table[v], -1, 0), table[z].T)
        table = xp.concatenate(parts, axis=1)
        return Raw(*(table.at[:, index].get(mode="promise_in_bounds", wrap_negative_indices=False) for index in (v, z)))

    __call__ = arrays


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Deferred:
    """Arrays too large to hold: what is stored for each unit, and how to build a block of units' arrays from it."""

    stored: Tree
    build: Callable[[Tree], Tree] = field(metadata={"static": True})


def _unit_means(values: Tensor, least: int) -> Tensor:
    """Average over the periods that a unit has, and give NaN to one that has fewer than ``least``."""
    xp = namespace(values)
    seen = ~xp.isnan(values)
    counts = xp.asarray(seen, dtype=float).sum(axis=1, keepdims=True)
    means = xp.where(seen, values, 0.0).sum(axis=1, keepdims=True) / xp.maximum(counts, 1.0)
    return xp.where(counts >= least, means, np.nan)


def filled(raw: Raw, complete: bool) -> Rows:
    """Put zeros in the unusable cells. With ``complete``, a unit needs every cell, not only one whole equation."""
    xp = namespace(raw.v)
    has_v = ~xp.isnan(raw.v).any(axis=tuple(range(2, raw.v.ndim)))
    has_z = ~xp.isnan(raw.z)
    if xp is not np or not (has_v.all() and has_z.all()):
        used = has_v.all(axis=1) & has_z.all(axis=1) if complete else has_v.any(axis=1)
        has_v, has_z = has_v & used[:, None], has_z & used[:, None]
        raw = Raw(xp.where(leading(has_v, raw.v), raw.v, 0.0), xp.where(has_z, raw.z, 0.0))
    return Rows(*raw, has_v.astype(float), has_z.astype(float))


def sum_cells(rows: Rows, weights: Tensor) -> Rows:
    """Return the weighted sum of each cell over a block of units."""
    return Rows(*((weights @ array.reshape(len(weights), -1)).reshape(array.shape[1:]) for array in rows))


def centred(rows: Rows, sums: Rows) -> Rows:
    """Take out each period's mean, which is what period intercepts do. ``sums`` is ``sum_cells`` of every unit."""
    xp = namespace(rows.v)

    def centre(values: Tensor, marks: Tensor, total: Tensor, count: Tensor) -> Tensor:
        means = total / leading(xp.where(count > 0, count, 1.0), total)
        deviations = values - means[None]
        return deviations if xp is np and marks.all() else deviations * leading(marks, values)

    return rows._replace(
        v=centre(rows.v, rows.has_v, sums.v, sums.has_v), z=centre(rows.z, rows.has_z, sums.z, sums.has_z)
    )


class CrossProducts(NamedTuple):
    """Means over units of products of the data. No built-in mean moment needs more."""

    zv: Tensor
    """(sources, equations, ..., 1 + regressors)."""
    zz: Tensor
    """(sources, sources)."""
    vv: Tensor
    """The shape of one unit's ``v``, twice over."""
    share: Tensor
    """(sources, equations): the share of the units that have both."""

    def errors(self, beta: Tensor) -> Tensor:
        """Return each source times each equation's error, ``y - x'beta``."""
        return residuals(self.zv, beta)

    def projection(self, coefficients: Tensor) -> Tensor:
        """Return each source times each column of ``z' coefficients``."""
        return self.zz @ coefficients

    def pair(self, by_source: Tensor, by_equation: Tensor) -> Tensor:
        """Return the inner product of each source's row with each equation's."""
        return by_source @ by_equation.T

    def by_equation(self, array: Tensor) -> Tensor:
        """Align an array that has a row for each equation with the products."""
        return array[None]


class UnitProducts(NamedTuple):
    """One unit's products, with the methods of CrossProducts, so that one formula serves for both.

    They run over the cells that the moments use, and not over the whole (sources, equations) table.
    """

    unit: Rows
    cells: Cells

    @property
    def share(self) -> Tensor:
        return _take(self.unit.has_z, self.cells.source) * _take(self.unit.has_v, self.cells.equation)

    @property
    def instruments(self) -> Tensor:
        return self._instrumented(self.unit.has_v)

    @property
    def zv(self) -> Tensor:
        return self._instrumented(self.unit.v)

    def errors(self, beta: Tensor) -> Tensor:
        return self._instrumented(residuals(self.unit.v, beta))

    def projection(self, coefficients: Tensor) -> Tensor:
        return self.unit.z[:, None] * (self.unit.z @ coefficients)[None, :]

    def pair(self, by_source: Tensor, by_equation: Tensor) -> Tensor:
        return (_spread(by_source, self.cells.source) * self.by_equation(by_equation)).sum(axis=1)

    def by_equation(self, array: Tensor) -> Tensor:
        return _spread(array, self.cells.equation)

    def _instrumented(self, array: Tensor) -> Tensor:
        array = self.by_equation(array)
        return leading(_take(self.unit.z, self.cells.source), array) * array


def _take(vector: Tensor, index: tuple[int, ...]) -> Tensor:
    return vector.at[np.array(index)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _spread(array: Tensor, index: tuple[int, ...]) -> Tensor:
    """Return ``array[index]`` as a matrix product, whose reverse derivative is far quicker than a scatter."""
    rows = jax.lax.dot_general(array, np.eye(len(array))[:, index], (((0,), (0,)), ((), ())))
    return jax.numpy.moveaxis(rows, -1, 0)


def residuals(v: Tensor, beta: Tensor) -> Tensor:
    """Return ``y - x'beta`` along the last axis of ``v``."""
    if isinstance(v, np.ndarray) and isinstance(beta, np.ndarray):
        return np.einsum("...k,k->...", v, np.append(1.0, -beta))  # matmul is slow along a short or strided axis
    return v[..., 0] - v[..., 1:] @ beta


def gram(v: np.ndarray) -> np.ndarray:
    """On the host, return the cross-products of the variables along the last axis."""
    columns = v.T.reshape(v.shape[-1], -1)
    return np.asarray(columns @ columns.T)


def sum_products(rows: Rows, weights: Tensor) -> CrossProducts:
    """Return the weighted sums of the products over a block of units."""
    shape = rows.v.shape[1:]
    v, z = rows.v.reshape(len(weights), -1), weights[:, None] * rows.z
    return CrossProducts(
        zv=(z.T @ v).reshape(z.shape[1], *shape),
        zz=z.T @ rows.z,
        vv=((weights[:, None] * v).T @ v).reshape(*shape, *shape),
        share=(weights[:, None] * rows.has_z).T @ rows.has_v,
    )


def sum_cell_products(rows: Rows, weights: Tensor, cells: Cells) -> Tensor:
    """Return the weighted sum, over a block of units, of the products of each two cells' instruments."""
    z = rows.z[:, np.array(cells.source)] * rows.has_v[:, np.array(cells.equation)]
    return weighted_products(weights, z, z)


def is_pooled_heavily(cells: Cells) -> bool:
    """Whether the cells so outnumber the moments that ``sum_coupled`` costs less than products of the cells."""
    return len(cells.moment) ** 2 > 2 * (max(cells.equation) + 1) * cells.n_moments**2


def sum_coupled(rows: Rows, weights: Tensor, cells: Cells, coupling: np.ndarray) -> Tensor:
    """Return the weighted sum of ``Z' H Z`` over a block of units, from each unit's (equations, moments) matrix Z."""
    xp, index = namespace(rows.z), np.zeros((len(coupling), cells.n_moments), dtype=int)
    index[cells.equation, cells.moment] = 1 + np.array(cells.source)
    z = xp.concatenate([xp.zeros((len(weights), 1)), rows.z], axis=1)[:, index] * rows.has_v[:, :, None]
    coupled = xp.tensordot(coupling, weights[:, None, None] * z, axes=(1, 1))
    return xp.tensordot(coupled, z, axes=((0, 1), (1, 0)))


def both_ways(matrix: Tensor, index: Sequence[int]) -> Tensor:
    """Return the rows and the columns that an index lists. Under XLA, two products are quicker than one gather."""
    picks = np.eye(len(matrix))[list(index)]
    return picks @ matrix @ picks.T


def couple(cell_products: Tensor, cells: Cells, coupling: Tensor) -> Tensor:
    """Return ``Z' H Z``, where H is a covariance of the equations' errors."""
    products = cell_products * both_ways(coupling, cells.equation)
    return products if cells.pooling is None else cells.pooling.T @ products @ cells.pooling
