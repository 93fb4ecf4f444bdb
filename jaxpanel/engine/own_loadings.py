"""FIVU's moments where a unit's gaps may depend on its effects. docs/estimators/fivu.md states them.

Each unit's errors are projected off F over the periods that it has and that the source serves. What is left holds no
loadings, whichever units are in the sample. A part along F is put back, over all the periods served, and g fits it
exactly. So it cannot move the slopes. It keeps the moments' covariance regular, and gives a complete unit the paper's.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpanel._arrays import AnyArray, namespace, rows_of, weighted_products
from jaxpanel.engine.free_loadings import factor_columns
from jaxpanel.engine.gap_patterns import distinct_codes, pattern_code
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import Params, flatten, unflatten
from jaxpanel.engine.sample import Sample, for_one_unit
from jaxpanel.formulas.layout import Structure
from jaxpanel.formulas.rows import Rows, residuals
from jaxpanel.formulas.unit_means import deviations, dummy_products
from jaxpanel.solvers import linalg
from jaxpanel.solvers.multistart import Held, Pose
from jaxpanel.solvers.projected import Group, Projected, Span, factor_slopes, linear_tables
from jaxpanel.solvers.roots import Root

_RIDGE = 1e-11
"""Period effects need it only where no unit links some periods to the others."""
_GROUP_COST = 4
"""A group's projections cost about as much as so many more sources in it."""


class Serving(NamedTuple):
    """The sources in groups of one width. Those of a group serve the same equations, and so share its projections."""

    sources: Int[np.ndarray, "groups width"]
    """A short group repeats its last source."""
    serves: Bool[np.ndarray, "groups equations"]
    slots: Int[np.ndarray, " sources"]
    """Each source's position in the flattened ``sources``."""


@functools.lru_cache(maxsize=64)
def serving_of(structure: Structure) -> Serving:
    """Group the sources, at the width that costs least."""
    table = np.zeros((structure.n_sources, structure.n_equations), dtype=bool)
    table[structure.cells.source, structure.cells.equation] = True
    _, kinds, counts = np.unique(table, axis=0, return_inverse=True, return_counts=True)
    width = min(range(1, counts.max() + 1), key=lambda width: (-(-counts // width)).sum() * (width + _GROUP_COST))
    members = [np.flatnonzero(kinds.ravel() == kind) for kind in range(len(counts))]
    sources = np.concatenate([np.pad(own, (0, -len(own) % width), mode="edge") for own in members])
    return Serving(sources.reshape(-1, width), table[sources[::width]], np.unique(sources, return_index=True)[1])


class PatternProducts(NamedTuple):
    """Means over all units of products of the data, split by the units' patterns of equations."""

    groups: Group
    filled: Float[Array, "sources equations variables"]
    """Each source times the variables, with their gaps filled as ``OwnLoadings.filled`` does."""
    vv: Float[Array, "equations variables equations variables"]
    """The variables' products with each other, net of any unit effects. The starts read these."""


@dataclass(frozen=True)
class OwnLoadings(InstrumentedMoments):
    """Moments without each unit's own loadings. The blocks are beta, f, g and the period effects delta.

    Period means change with the sample, so they cannot stand for the period effects. Those are parameters, and a
    constant is their instrument.
    """

    n_patterns: int = 0
    """How many patterns of equations there is room for. With more, the moments are NaN."""
    has_constant: bool = False
    """Whether the last source is that constant."""

    @property
    def step_size(self) -> float:
        structure = self.structure
        return self.n_patterns * structure.n_sources * structure.n_equations * (structure.n_slopes + 10.0)

    def prepare(self, raw: Sample) -> Sample:
        sample = super().prepare(raw).transformed(self.with_constant)
        return without_period_effects(sample) if self.structure.demean else sample

    def with_constant(self, rows: Rows) -> Rows:
        """Restore the constant, which demeaning has made zero."""
        if not self.has_constant:
            return rows
        return rows._replace(z=namespace(rows.z).concatenate([rows.z[:, :-1], rows.has_z[:, -1:]], axis=1))

    def instrument_root(self, sample: Sample, generalised: bool) -> Root:
        return super().instrument_root(sample, generalised=True)

    def equation_errors(self, params: Params, unit: Rows) -> Array:
        return jnp.asarray(residuals(self._net_of_unit_effects(unit.v[None], unit.has_v[None])[0], params["beta"]))

    def summarise(self, sample: Sample) -> PatternProducts:
        serving, most = serving_of(self.structure), self.n_patterns
        codes, has_room = distinct_codes(sample, lambda unit: unit.has_v, most)

        def total(rows: Rows, weights: Array) -> tuple[tuple[Array, ...], AnyArray]:
            places, z = jnp.searchsorted(codes, pattern_code(rows.has_v)), weights[:, None] * rows.z
            terms = weights[:, None] * rows.has_v, z, z[:, :, None, None] * rows.v[:, None]
            v = self._net_of_unit_effects(rows.v, rows.has_v).reshape(len(weights), -1)
            return tuple(jax.ops.segment_sum(each, places, most) for each in terms), weighted_products(weights, v, v)

        (shares, z, zv), vv = sample.average(total)
        marks = 1.0 * (serving.serves[:, :, None] & (shares.T != 0)[None])
        zv = rows_of(jnp.where(has_room, zv, jnp.nan).transpose(1, 3, 2, 0), serving.sources).swapaxes(1, 2)
        filled = jax.vmap(jax.vmap(self.filled, (0, None)))(zv, marks).sum(axis=-1).transpose(0, 2, 3, 1)
        groups = Group(marks, zv, rows_of(z.T, serving.sources))
        by_source = rows_of(filled.reshape(-1, *filled.shape[2:]), serving.slots)
        return PatternProducts(groups, by_source, jnp.reshape(vv, filled.shape[2:] * 2))

    def filled(self, vectors: Float[Array, "vectors equations units"], marks: Array) -> Array:
        """Put zeros in the gaps or, beside unit effects, each vector's own mean."""
        effects, vectors = self.model.effects, vectors * marks[None]
        if not effects.unit_effects:
            return vectors
        means = vectors.sum(axis=1, keepdims=True) / linalg.positive(marks.sum(axis=0))[None, None]
        return vectors + effects.constant_in_use * means * (1 - marks[None])

    def _net_of_unit_effects(self, v: AnyArray, has: AnyArray) -> AnyArray:
        effects = self.model.effects
        return v + effects.constant_in_use * (deviations(v, has) - v) if effects.unit_effects else v

    def under_restriction(self, statistics: PatternProducts, origin: AnyArray, basis: AnyArray) -> PatternProducts:
        change = jnp.vstack([jnp.eye(1, 1 + basis.shape[1]), jnp.column_stack([-origin, basis])])
        groups = statistics.groups._replace(zv=jnp.einsum("jvwtp,vu->juwtp", statistics.groups.zv, change))
        return statistics._replace(groups=groups, filled=statistics.filled @ change)

    def unit_moments(self, params: Params, unit: Rows) -> Array:
        return for_one_unit(lambda units: self.moment_columns(params, units, jnp.ones(1)))(unit)

    def moment_columns(self, params: Params, units: Rows, scales: Array) -> Array:
        serving, cells, f = serving_of(self.structure), self.structure.cells, self._factors(params)
        errors, shifts = jnp.asarray(residuals(units.v, params["beta"])).T[None], params["delta"]

        def completed(serves: Array) -> Array:
            marks, whole = serves[:, None] * units.has_v.T, Span.of(f, serves[:, None])
            net = Span.of(f, marks).net(errors - shifts[None, :, None] if len(shifts) else errors)
            return (net + whole.fitted(self.filled(errors, marks)))[0]

        table = jax.vmap(completed)(jnp.asarray(1.0 * serving.serves)).reshape(-1, len(units.v))
        places = serving.slots[list(cells.source)] // serving.sources.shape[1] * f.shape[1] + np.array(cells.equation)
        products = rows_of(units.z.T, cells.source) * rows_of(table, places)
        return (products - self._by_cell(params["g"] @ f)[:, None]) * scales[None, :]

    def mean_moments(self, params: Params, statistics: PatternProducts) -> Array:
        f = self._factors(params)

        def net(group: Group) -> Array:
            return Span.of(f, group.marks).net(group.errors(params["beta"], params["delta"])).sum(axis=-1)

        tables = jax.vmap(net)(self._informative(statistics))
        return rows_of(tables.ravel(), self._places) + self._along(params, statistics)

    def _along(self, params: Params, statistics: PatternProducts) -> Array:
        """Return the mean moments' part along F."""
        f, errors = self._factors(params), jnp.asarray(residuals(statistics.filled, params["beta"]))
        return self._by_cell(self._by_source(f).fitted(errors.T[None])[0].T - params["g"] @ f)

    def jacobian(self, params: Params, statistics: PatternProducts) -> Array:
        f, shapes, effects = self._factors(params), self.shapes, self.model.effects

        def slopes(group: Group) -> Array:
            by_b, by_d = jnp.split(linear_tables(group, f, len(params["delta"]))[..., 1:], [self.n_reported], axis=-1)
            by_f = factor_slopes(group, f, group.errors(params["beta"], params["delta"]), int(effects.unit_effects))
            by_f = by_f * (jnp.arange(effects.n_factors) < effects.n_in_use)[None, None, None]
            by_g = jnp.zeros((*by_b.shape[:2], params["g"].size))
            return jnp.dstack([-by_b, by_f.reshape(*by_b.shape[:2], params["f"].size), by_g, -by_d])

        along = jax.jacfwd(lambda theta: self._along(unflatten(theta, shapes), statistics))(flatten(params, shapes))
        return (
            rows_of(jax.vmap(slopes)(self._informative(statistics)).reshape(-1, along.shape[1]), self._places) + along
        )

    def fast_form(self, whitener: Root, statistics: PatternProducts, offset: AnyArray | None) -> Pose:
        columns, (n_shifts,) = factor_columns(self.model.effects, self.structure.n_equations), self.shapes["delta"]
        k, source = statistics.filled.shape[-1] - 1, np.array(self.structure.cells.source)

        def pose(held: Held | None) -> Projected:
            fixed = jnp.zeros(k) if held is None else jnp.where(held.marks, held.values, 0.0)
            own = statistics if held is None else self.under_restriction(statistics, fixed, jnp.diag(1.0 - held.marks))

            def join(x: Array, c: Array) -> Array:
                beta, shifts, g = jnp.split(c, [k, k + n_shifts])
                span = self._by_source(self._factors({"f": x.reshape(self.shapes["f"])}))
                g += span.loadings(jnp.asarray(residuals(own.filled, beta)).T[None])[0].T.ravel()
                return jnp.concatenate([beta + fixed, x, g, shifts])

            taken = jnp.zeros(len(source)) if offset is None else jnp.asarray(offset)
            products = (lambda terms: whitener @ terms), (lambda terms: terms @ whitener)
            return Projected(self._informative(own), columns, n_shifts, self._places, source, *products, taken, join, k)

        return pose

    def _informative(self, statistics: PatternProducts) -> Group:
        """Leave out the patterns that F fits exactly, so that what is left of them is zero and not rounding error."""
        effects, marks = self.model.effects, statistics.groups.marks
        count = effects.n_in_use + effects.unit_effects * effects.constant_in_use
        return statistics.groups._replace(marks=marks * (marks.sum(axis=1, keepdims=True) > count))

    def _factors(self, params: Params) -> Float[Array, "effects equations"]:
        return self.model.effects.with_constant(params["f"]).T

    def _by_source(self, f: Array) -> Span:
        """Return the span of F over all the equations that each source serves."""
        serving = serving_of(self.structure)
        return Span.of(f, jnp.asarray(1.0 * serving.serves[serving.slots // serving.sources.shape[1]].T))

    def _by_cell(self, table: Float[Array, "sources equations"]) -> Float[Array, " moments"]:
        cells = self.structure.cells
        return rows_of(table.ravel(), np.array(cells.source) * self.structure.n_equations + np.array(cells.equation))

    @property
    def _places(self) -> np.ndarray:
        """Where each moment is in the flattened table of groups, their sources and the equations."""
        cells, slots = self.structure.cells, serving_of(self.structure).slots
        return np.asarray(slots[list(cells.source)] * self.structure.n_equations + np.array(cells.equation))


def without_period_effects(sample: Sample) -> Sample:
    """Take out the period effects of a two-way fit. Unlike period means, they do not move with a unit's own level."""

    def total(rows: Rows, weights: Array) -> tuple[AnyArray, AnyArray, AnyArray]:
        within = jnp.tensordot(weights, deviations(rows.v, rows.has_v), 1)
        return weights @ rows.has_v, dummy_products(rows.has_v, weights), within

    counts, products, within = map(jnp.asarray, sample.average(total))
    normal = linalg.add_diagonal(jnp.outer(counts, counts) + products, _RIDGE * counts + (counts == 0))
    effects = linalg.solve(linalg.cholesky(normal), within)
    return sample.transformed(lambda rows: rows._replace(v=rows.v - effects[None] * rows.has_v[:, :, None]))
