"""Moments with unit effects and observed factors, from which each unit's own effect is removed whatever its gaps."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel._arrays import AnyArray
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import Params
from jaxpanel.engine.own_loadings import serving_of, without_period_effects
from jaxpanel.engine.sample import Sample
from jaxpanel.formulas.products import CrossProducts, sum_products
from jaxpanel.formulas.rows import Rows, residuals
from jaxpanel.formulas.unit_means import deviations, unit_means


@dataclass(frozen=True)
class FilledGaps(InstrumentedMoments):
    """For each source, a unit's gaps get its own means over the equations that it has and that the source serves.

    Its effect is then the same in all those equations, and the model's constant factor takes it out.
    """

    def prepare(self, raw: Sample) -> Sample:
        sample = super().prepare(raw)
        return without_period_effects(sample) if self.structure.demean else sample

    def equation_errors(self, params: Params, unit: Rows) -> Array:
        return jnp.asarray(residuals(deviations(unit.v[None], unit.has_v[None])[0], params["beta"]))

    def summarise(self, sample: Sample) -> CrossProducts:
        return sample.average(self._sum_products)

    def unit_moments(self, params: Params, unit: Rows) -> Array:
        return self.mean_moments(params, self._sum_products(jax.tree.map(lambda leaf: leaf[None], unit), jnp.ones(1)))

    def _sum_products(self, rows: Rows, weights: Array) -> CrossProducts:
        serving = serving_of(self.structure)

        def filled_sums(by_source: AnyArray, values: AnyArray) -> Array:
            def of_group(serves: Array, sources: AnyArray) -> Array:
                has = rows.has_v * serves[None]
                own = values * has[:, :, None]
                filled = own + unit_means(own, has) * (1 - has)[:, :, None]
                return jnp.tensordot(weights[:, None] * sources, filled, (0, 0))

            sums = jax.vmap(of_group, (0, 1))(jnp.asarray(1.0 * serving.serves), by_source[:, serving.sources])
            return sums.reshape(-1, *sums.shape[2:])[np.asarray(serving.slots)]

        assert rows.w is not None
        return sum_products(rows, weights)._replace(zv=filled_sums(rows.z, rows.v), w=filled_sums(rows.has_z, rows.w))
