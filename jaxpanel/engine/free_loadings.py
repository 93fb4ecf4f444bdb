"""The fast form of the factor models whose loadings enter freely: FIVU and projection GMM."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel._arrays import AnyArray
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import Effects, flatten
from jaxpanel.engine.objective import IdleCost
from jaxpanel.formulas.products import CrossProducts
from jaxpanel.solvers.bilinear import Bilinear, Columns
from jaxpanel.solvers.multistart import Held, Pose

_LARGEST_TABLE = 2**24


@dataclass(frozen=True)
class FreeLoadings(InstrumentedMoments):
    """For moments ``errors(beta) - share * pair(g, f)``, where g is the model's last block, or ``zz`` times it."""

    is_projected: bool = False

    @property
    def idle_cost(self) -> IdleCost:
        return "unusual" if self._is_fast else "full"

    @property
    def _is_fast(self) -> bool:
        structure = self.structure
        size = structure.n_sources * structure.n_equations * structure.cells.n_moments
        return structure.cells.pooling is None and size <= _LARGEST_TABLE

    def fast_form(self, whitener: Array, statistics: CrossProducts, offset: AnyArray | None) -> Pose | None:
        if not self._is_fast or not self.model.effects.n_factors:
            return None
        cells, (*_, loadings) = self.structure.cells, self.shapes
        place = np.full(statistics.share.shape, -1)
        place[cells.source, cells.equation] = cells.moment
        table = whitener.T[np.maximum(place, 0)] * ((place >= 0) * statistics.share)[:, :, None]
        if self.is_projected:
            table = jnp.tensordot(statistics.zz, table, axes=1)
        data = statistics.zv[np.array(cells.source), np.array(cells.equation)].T @ whitener.T
        outcome, regressors = data[0] if offset is None else data[0] - whitener @ offset, data[1:]
        columns, transposed = _columns(self.model.effects, self.structure.n_equations), table.swapaxes(0, 1)

        def pose(held: Held | None) -> Bilinear:
            def join(beta: Array, f: Array, g: Array) -> Array:
                beta = beta if held is None else jnp.where(held.marks, held.values, beta)
                return flatten({"beta": beta, "f": f, loadings: g}, self.shapes)

            if held is None:
                return Bilinear(outcome, regressors, table, transposed, columns, join)
            left = outcome - jnp.where(held.marks, held.values, 0.0) @ regressors
            return Bilinear(left, jnp.where(held.marks[:, None], 0.0, regressors), table, transposed, columns, join)

        return pose


def _columns(effects: Effects, length: int) -> Columns:
    known = jnp.full((int(effects.unit_effects), length), effects.constant_in_use, dtype=float)
    if effects.in_use is None:
        return Columns(known, jnp.ones(effects.n_factors, dtype=bool))
    in_use, usual = jnp.arange(effects.n_factors) < effects.in_use, effects.usual
    if usual is None or usual == effects.count:
        return Columns(known, in_use)
    return Columns(known, in_use, (usual, ~known.any() & (effects.in_use <= usual)))
