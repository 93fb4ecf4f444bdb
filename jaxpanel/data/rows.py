"""The arrays behind a formula estimator, and their cross-products. This code runs under NumPy and JAX alike."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpanel._arrays import Tensor, leading, namespace
from jaxpanel.data.expressions import Expression, Grids, evaluate
from jaxpanel.data.formula import column_names
from jaxpanel.data.layout import Cells, Source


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

    @property
    def columns(self) -> tuple[str, ...]:
        return column_names([*self.terms, *(source.expression for source in self.sources)])

    def arrays(self, grids: Grids) -> Raw:
        like = next(iter(grids.values()))
        xp = namespace(like)
        v = xp.stack([evaluate(term, grids) for term in self.terms], axis=-1)[:, np.array(self.periods)]
        if self.below is not None:
            v = xp.concatenate([v, self.below.arrays(grids).v], axis=1)
        if not self.sources:
            return Raw(v, like[:, :0])
        starts: dict[tuple[Expression, str | None], int] = {}
        parts: list[Tensor] = []
        picks = []
        for expression, period in self.sources:
            summary = period if isinstance(period, str) else None
            if (expression, summary) not in starts:
                starts[expression, summary] = sum(part.shape[1] for part in parts)
                values = evaluate(expression, grids)
                parts.append(values if summary is None else _unit_means(values, whole=summary == "mean"))
            picks.append(starts[expression, summary] + (0 if isinstance(period, str) else period))
        return Raw(v, xp.concatenate(parts, axis=1)[:, np.array(picks)])


def _unit_means(values: Tensor, whole: bool) -> Tensor:
    """Average over the periods that a unit has, or if ``whole`` give NaN to a unit that lacks any.

    A mean over some of the periods relates differently to the loadings from a mean over all of them.
    """
    xp = namespace(values)
    seen = ~xp.isnan(values)
    counts = xp.asarray(seen, dtype=float).sum(axis=1, keepdims=True)
    enough = counts >= (seen.any(axis=0).sum() if whole else 1)
    return xp.where(seen, values, 0.0).sum(axis=1, keepdims=True) / xp.where(enough, counts, np.nan)


def prepare(raw: Raw, weights: Tensor, demean: bool, complete: bool) -> tuple[Rows, Tensor]:
    """Fill missing cells with zeros, and give no weight to a unit that has nothing to contribute.

    Args:
        raw: The arrays.
        weights: A weight for each unit.
        demean: Whether to take out each period's mean, which is what period intercepts do.
        complete: Whether a unit needs every cell, not only one whole equation.
    """
    xp = namespace(raw.v)
    has_v = ~xp.isnan(raw.v).any(axis=tuple(range(2, raw.v.ndim)))
    has_z = ~xp.isnan(raw.z)
    used = has_v.all(axis=1) & has_z.all(axis=1) if complete else has_v.any(axis=1)
    has_v, has_z = has_v & used[:, None], has_z & used[:, None]
    weights = xp.where(used, weights, 0.0)

    def clean(values: Tensor, present: Tensor) -> Tensor:
        present = leading(present, values)
        values = xp.where(present, values, 0.0)
        if not demean:
            return values
        mass = xp.where(present, leading(weights, values), 0.0)
        total = mass.sum(axis=0, keepdims=True)
        means = (mass * values).sum(axis=0, keepdims=True) / xp.where(total > 0, total, 1.0)
        return xp.where(present, values - means, 0.0)

    marks = (xp.asarray(has_v, dtype=float), xp.asarray(has_z, dtype=float))
    return Rows(clean(raw.v, has_v), clean(raw.z, has_z), *marks), weights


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


class UnitProducts(NamedTuple):
    """One unit's products, with the methods of CrossProducts, so that one formula serves for both."""

    unit: Rows

    @property
    def share(self) -> Tensor:
        return self.unit.has_z[:, None] * self.unit.has_v[None, :]

    @property
    def zv(self) -> Tensor:
        return leading(self.unit.z, self.unit.v[None]) * self.unit.v[None]

    def errors(self, beta: Tensor) -> Tensor:
        errors = residuals(self.unit.v, beta)[None]
        return leading(self.unit.z, errors) * errors

    def projection(self, coefficients: Tensor) -> Tensor:
        return self.unit.z[:, None] * (self.unit.z @ coefficients)[None, :]


def residuals(v: Tensor, beta: Tensor) -> Tensor:
    """Return ``y - x'beta`` along the last axis of ``v``."""
    return v[..., 0] - v[..., 1:] @ beta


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
    return (weights[:, None] * z).T @ z


def couple(cell_products: Tensor, cells: Cells, coupling: Tensor) -> Tensor:
    """Return ``Z' H Z``, where H is a covariance of the equations' errors."""
    products = cell_products * coupling[np.ix_(cells.equation, cells.equation)]
    return products if cells.pooling is None else cells.pooling.T @ products @ cells.pooling
