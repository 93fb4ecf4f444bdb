"""The fast form of the factor models whose loadings enter freely: FIVU and projection GMM."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpanel._arrays import AnyArray, leading, rows_of
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import Effects, flatten
from jaxpanel.engine.objective import IdleCost
from jaxpanel.engine.slots import slots_of
from jaxpanel.formulas.products import CrossProducts
from jaxpanel.solvers import linalg
from jaxpanel.solvers.bilinear import Bilinear, Columns, Table
from jaxpanel.solvers.multistart import Held, Pose
from jaxpanel.solvers.roots import Blocks, Root
from jaxpanel.solvers.tables import Blocked, Dense, Masked

_LARGEST_TABLE = 2**24


@dataclass(frozen=True)
class FreeLoadings(InstrumentedMoments):
    """For moments ``errors(beta) - share * pair(g, f)``, where g is the model's last block, or ``zz`` times it."""

    is_projected: bool = False

    @property
    def idle_cost(self) -> IdleCost:
        return "unusual" if self.structure.cells.pooling is None else "full"

    @property
    def _is_nested(self) -> bool:
        return self.structure.cells.pooling is None and slots_of(self.structure).is_nested

    @property
    def is_masked(self) -> bool:
        """Whether one root of the sources' second moments makes every equation's instruments orthonormal."""
        return self.structure.complete_units and self._is_nested

    def masked(self, root: Blocks) -> tuple[Float[Array, "slots sources"], Float[Array, "equations slots"]]:
        """Return that root for the sources in their own order, and the root of each cell's weight after it."""
        slots = slots_of(self.structure)
        weights = root.across[:, None] * root.within.any(axis=1)[None, :] * slots.filled
        return rows_of(root.within.T, np.argsort(slots.order)).T, weights

    def for_complete_units(self) -> Self:
        if not self._is_nested:
            return self
        structure = dataclasses.replace(self.structure, complete_units=True)
        return dataclasses.replace(self, model=dataclasses.replace(self.model, structure=structure))

    def fast_form(self, whitener: Root, statistics: CrossProducts, offset: AnyArray | None) -> Pose | None:
        structure, (*_, loadings) = self.structure, self.shapes
        cells, size = structure.cells, structure.n_sources * structure.n_equations
        is_too_large = not isinstance(whitener, Blocks) and size * cells.n_moments > _LARGEST_TABLE
        if cells.pooling is not None or is_too_large or not self.model.effects.n_factors:
            return None
        index = np.array(cells.source) * structure.n_equations + np.array(cells.equation)
        data = rows_of(statistics.zv.reshape(size, -1), index)
        data = data if offset is None else data.at[:, 0].add(-offset)
        if isinstance(whitener, Blocks):
            table, data = self._by_blocks(whitener, statistics), whitener.times_table(whitener.stacked(data))
            data = jnp.moveaxis(data, -1, 0) * whitener.filled[None]
        else:
            table, data = self._by_cells(whitener, statistics), data.T @ whitener.T
        columns = _columns(self.model.effects, structure.n_equations)

        def pose(held: Held | None) -> Bilinear:
            def join(beta: Array, f: Array, g: Array) -> Array:
                beta = beta if held is None else jnp.where(held.marks, held.values, beta)
                return flatten({"beta": beta, "f": f, loadings: g}, self.shapes)

            if held is None:
                return Bilinear(table, data, columns, join)
            left = data[0] - (leading(jnp.where(held.marks, held.values, 0.0), data) * data[1:]).sum(axis=0)
            regressors = jnp.where(leading(held.marks, data), 0.0, data[1:])
            return Bilinear(table, jnp.concatenate([left[None], regressors]), columns, join)

        return pose

    def _by_blocks(self, root: Blocks, statistics: CrossProducts) -> Table:
        slots = slots_of(self.structure)
        if root.is_shared:
            whitening, weights = self.masked(root)
            return Masked(weights, whitening if self.is_projected else whitening @ statistics.zz)
        in_slot = (slots.source[:, :, None] == np.arange(len(slots.order))[None, None]) & slots.filled[:, :, None]
        table = root.times_table(in_slot * statistics.share.T[:, None, :]).mT
        return Blocked.of(statistics.zz[None] @ table if self.is_projected else table)

    def _by_cells(self, root: Array, statistics: CrossProducts) -> Table:
        cells, place = self.structure.cells, np.full(statistics.share.shape, -1)
        place[cells.source, cells.equation] = cells.moment
        table = root.T[np.maximum(place, 0)] * ((place >= 0) * statistics.share)[:, :, None]
        return Dense.of(jnp.tensordot(statistics.zz, table, axes=1) if self.is_projected else table)


def _columns(effects: Effects, length: int) -> Columns:
    known = jnp.full((int(effects.unit_effects), length), effects.constant_in_use, dtype=float)
    if effects.in_use is None:
        return Columns(known, jnp.ones(effects.n_factors, dtype=bool))
    in_use, usual = jnp.arange(effects.n_factors) < effects.in_use, effects.usual
    if usual is None or usual == effects.count:
        return Columns(known, in_use)
    return Columns(known, in_use, (usual, ~known.any() & (effects.in_use <= usual)))
