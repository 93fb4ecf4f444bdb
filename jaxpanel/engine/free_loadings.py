"""The fast form of the factor models whose loadings enter freely: FIVU and projection GMM."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpanel._arrays import AnyArray, leading, rows_of
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import Effects, Params
from jaxpanel.engine.objective import IdleCost
from jaxpanel.engine.slots import slots_of
from jaxpanel.formulas.products import CrossProducts
from jaxpanel.formulas.rows import Rows, residuals
from jaxpanel.solvers import linalg
from jaxpanel.solvers.bilinear import Bilinear, Columns, Fitter
from jaxpanel.solvers.multistart import Held, Pose
from jaxpanel.solvers.roots import Blocks, Root
from jaxpanel.solvers.tables import Blocked, Dense, jointly, source_by_source

_LARGEST_TABLE = 2**24


@dataclass(frozen=True)
class FreeLoadings(InstrumentedMoments):
    """The fast form of the moments ``errors(beta) - share * pair(g, f)``, with the blocks beta, f and g in that order.

    If it ``is_projected``, g is ``zz`` times the last block.
    """

    is_projected: bool = False

    @property
    def idle_cost(self) -> IdleCost:
        return "unusual" if self.structure.cells.pooling is None else "full"

    @property
    def gains_from_blocks(self) -> bool:
        return self.model.effects.n_factors > 0

    @property
    def _is_nested(self) -> bool:
        return self.structure.cells.pooling is None and slots_of(self.structure).is_nested

    @property
    def is_masked(self) -> bool:
        """Whether one root of the sources' second moments makes every equation's instruments orthonormal."""
        return self.structure.complete_units and self._is_nested

    def masked(self, root: Blocks) -> tuple[Float[Array, "slots sources"], Float[Array, "equations slots"]]:
        """Return the shared root for the sources in their own order, and the root of each pair's weight after it."""
        slots = slots_of(self.structure)
        weights = root.across[:, None] * root.within.any(axis=1)[None, :] * slots.filled
        return rows_of(root.within.T, np.argsort(slots.order)).T, weights

    def for_complete_units(self) -> Self:
        if not self._is_nested:
            return self
        structure = dataclasses.replace(self.structure, complete_units=True)
        return dataclasses.replace(self, model=dataclasses.replace(self.model, structure=structure))

    def under_restriction(self, statistics: CrossProducts, origin: AnyArray, basis: AnyArray) -> CrossProducts | None:
        if "beta" in self.searched:
            return None
        zv = jnp.concatenate([statistics.errors(origin)[..., None], statistics.zv[..., 1:] @ basis], axis=-1)
        return statistics._replace(zv=zv)

    def fast_form(self, whitener: Root, statistics: CrossProducts, offset: AnyArray | None) -> Pose | None:
        structure = self.structure
        cells, size = structure.cells, structure.n_sources * structure.n_equations
        is_too_large = not isinstance(whitener, Blocks) and size * cells.n_moments > _LARGEST_TABLE
        if cells.pooling is not None or is_too_large or not self.model.effects.n_factors:
            return None
        index = np.array(cells.source) * structure.n_equations + np.array(cells.equation)
        data = rows_of(statistics.zv.reshape(size, -1), index)
        data = data if offset is None else data.at[:, 0].add(-offset)
        fitter, data, restore = self._whitened(whitener, statistics, data)
        columns = factor_columns(self.model.effects, structure.n_equations)

        def pose(held: Held | None) -> Bilinear:
            def join(beta: Array, f: Array, g: Array) -> Array:
                beta = beta if held is None else jnp.where(held.marks, held.values, beta)
                return jnp.concatenate([beta, f, restore(g).ravel()])

            own = data
            if held is not None:
                left = data[0] - (leading(jnp.where(held.marks, held.values, 0.0), data) * data[1:]).sum(axis=0)
                own = jnp.concatenate([left[None], jnp.where(leading(held.marks, data), 0.0, data[1:])])
            return Bilinear(fitter(own), len(own) - 1, jnp.sum(own[0] ** 2), columns, join)

        return pose

    def _whitened(
        self, root: Root, statistics: CrossProducts, data: Float[Array, "moments variables"]
    ) -> tuple[Callable[[Array], Fitter], Array, Callable[[Array], Array]]:
        """Return how to fit under a weight, the whitened data, and the map from the fitted g to the model's."""
        slots, zz = slots_of(self.structure), jnp.asarray(statistics.zz)
        of_sources = linalg.generalised_root(zz) if self.is_projected else None

        def restore(g: Array) -> Array:
            return g if of_sources is None else of_sources.T @ (of_sources @ g)

        if not isinstance(root, Blocks):
            return partial(jointly, Dense.of(root, statistics.share.T, self._moment_at.T)), data.T @ root.T, restore
        table = jnp.moveaxis(root.times_table(root.stacked(data)), -1, 0) * slots.filled[None]
        if root.is_shared:
            whitening, weights = self.masked(root)
            back = whitening.T if self.is_projected else zz @ whitening.T
            return partial(source_by_source, weights), table, partial(jnp.matmul, back)
        in_slot = (slots.source[:, :, None] == np.arange(len(slots.order))[None, None]) & slots.filled[:, :, None]
        weight = Blocked.of(root.times_table(in_slot * statistics.share.T[:, None, :]))
        return partial(jointly, weight), table.reshape(len(table), -1), restore

    def jacobian(self, params: Params, statistics: CrossProducts) -> Array:
        cells, (g, f), n_known = self.structure.cells, self.factors(params), int(self.model.effects.unit_effects)
        if cells.pooling is not None:
            return super().jacobian(params, statistics)
        source, equation = np.array(cells.source), np.array(cells.equation)
        by_source = rows_of(statistics.zz if self.is_projected else np.eye(len(g)), source)
        by_source *= statistics.share[source, equation][:, None]
        by_f = np.eye(len(f))[equation, :, None] * self.model.effects.counted(by_source @ g[:, n_known:])[:, None]
        by_g = by_source[:, :, None] * rows_of(f, equation)[:, None]
        by_b = statistics.zv[source, equation, 1:]
        return -jnp.hstack([each.reshape(len(source), math.prod(each.shape[1:])) for each in (by_b, by_f, by_g)])

    def moment_columns(self, params: Params, units: Rows, scales: Array) -> Array:
        cells, (errors, g, f) = self.structure.cells, self._terms(params, units)
        if cells.pooling is not None:
            return super().moment_columns(params, units, scales)
        columns = rows_of(units.z.T, cells.source) * rows_of(errors.T * scales[None, :], cells.equation)
        if self.is_projected:
            return columns
        present = rows_of(units.has_v.T * scales[None, :], cells.equation)
        present = present if self.structure.complete_units else present * rows_of(units.has_z.T, cells.source)
        return columns - (rows_of(g, cells.source) * rows_of(f, cells.equation)).sum(axis=1, keepdims=True) * present

    def combined(self, params: Params, unit: Rows, left: Array) -> Array:
        cells, (errors, g, f) = self.structure.cells, self._terms(params, unit)
        if cells.pooling is not None:
            return super().combined(params, unit, left)
        tables = self.as_table(left.T).mT
        total = (jnp.tensordot(unit.z, tables, 1) * errors[None, :]).sum(axis=1)
        if self.is_projected:
            return total
        pairs = tables * (g @ f.T)[:, None, :]
        if self.structure.complete_units:
            return total - unit.has_v[0] * pairs.sum(axis=(0, 2))
        return total - (jnp.tensordot(unit.has_z, pairs, 1) * unit.has_v[None, :]).sum(axis=1)

    def factors(self, params: Params) -> tuple[Array, Array]:
        """Return the last block of the parameters, and F with its constant column."""
        _, factors, loadings = self.shapes
        return params[loadings], self.model.effects.with_constant(params[factors])

    def as_table(self, by_moment: AnyArray) -> Float[Array, "sources equations ..."]:
        """Lay the leading axis out by source and equation, with zeros where there is no moment."""
        return rows_of(jnp.concatenate([by_moment, jnp.zeros_like(by_moment[:1])]), self._moment_at)

    @property
    def _moment_at(self) -> np.ndarray:
        cells = self.structure.cells
        places = np.full((self.structure.n_sources, self.structure.n_equations), cells.n_moments)
        places[cells.source, cells.equation] = cells.moment
        return places

    def _terms(self, params: Params, rows: Rows) -> tuple[Array, Array, Array]:
        """Return the errors that the instruments multiply, of one unit or many, and the ``factors``."""
        errors, (g, f) = jnp.asarray(residuals(rows.v, params["beta"])), self.factors(params)
        return errors - (rows.z @ g) @ f.T if self.is_projected else errors, g, f


def factor_columns(effects: Effects, length: int) -> Columns:
    """Tell a solver which columns of F are known, and which of the others count."""
    known = jnp.full((int(effects.unit_effects), length), effects.constant_in_use, dtype=float)
    if effects.in_use is None:
        return Columns(known, jnp.ones(effects.n_factors, dtype=bool))
    in_use, usual = jnp.arange(effects.n_factors) < effects.in_use, effects.usual
    if usual is None or usual == effects.count:
        return Columns(known, in_use)
    return Columns(known, in_use, (usual, ~known.any() & (effects.in_use <= usual)))
