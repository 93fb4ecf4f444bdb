"""The objective of a ``MomentModel``: that of every factor and dynamic GMM estimator."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxpanel._arrays import AnyArray, Nested, rows_of
from jaxpanel.engine.model import MomentModel, Params
from jaxpanel.engine.objective import MomentObjective
from jaxpanel.engine.sample import UNCHANGED, Sample, Transformation, prepared
from jaxpanel.engine.slots import slots_of
from jaxpanel.formulas.layout import Stacking, Structure
from jaxpanel.formulas.products import CrossProducts, UnitErrors, UnitProducts, sum_products
from jaxpanel.formulas.rows import Rows, both_ways, couple, is_pooled_heavily, sum_cell_products, sum_coupled
from jaxpanel.solvers import linalg
from jaxpanel.solvers.roots import Blocks, Root


@dataclass(frozen=True)
class InstrumentedMoments(MomentObjective):
    """One formula gives a unit's moments, and their mean from cross-products that are gathered in one pass."""

    model: MomentModel
    homoskedastic: bool = False
    """Whether the efficient weight assumes that the errors' covariance does not depend on the instruments."""
    stacking: Stacking | None = None
    transformation: Transformation = UNCHANGED

    @property
    def structure(self) -> Structure:
        return self.model.structure

    def coupling(self) -> Float[np.ndarray, "equations equations"]:
        """Return H, the covariance of the equations' errors that the first-step weight assumes."""
        dates = self.structure.dates
        return np.eye(len(dates)) if self.stacking is None else self.stacking.coupling(dates)

    def prepare(self, raw: Sample) -> Sample:
        return self.transformation(prepared(raw, self.structure.demean, self.structure.complete_units))

    def equation_errors(self, params: Params, unit: Rows) -> Float[Array, " equations"]:
        """Return the errors that the instruments multiply."""
        return jnp.asarray(self.model.moments(params, UnitErrors(unit.v)))

    def summarise(self, sample: Sample) -> Nested:
        return self._cross_products(sample)

    def _cross_products(self, sample: Sample) -> CrossProducts:
        products = CrossProducts(*sample.average(sum_products))
        return products._replace(share=jnp.ones(products.share.shape)) if self.structure.complete_units else products

    def unit_moments(self, params: Params, unit: Rows) -> Array:
        return self._pooled(self.model.moments(params, UnitProducts(unit, self.structure.cells)))

    def mean_moments(self, params: Params, statistics: Nested) -> Array:
        cells, table = self.structure.cells, jnp.ravel(self.model.moments(params, statistics))
        index = np.array(cells.source) * self.structure.n_equations + np.array(cells.equation)
        return self._pooled(table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False))

    def instrument_moments(self, sample: Sample) -> Array:
        cells, coupling = self.structure.cells, self.coupling()
        if is_pooled_heavily(cells):
            return jnp.asarray(sample.average(partial(sum_coupled, cells=cells, coupling=coupling)))
        return jnp.asarray(couple(self._cell_products(sample), cells, coupling))

    def instrument_columns(self, units: Rows, vector: Array) -> Float[Array, "moments units"]:
        """Return each unit's term of ``instrument_moments``, times a vector."""
        cells, structure = self.structure.cells, self.structure
        table = jnp.zeros((structure.n_equations, structure.n_sources))
        table = table.at[np.array(cells.equation), np.array(cells.source)].add(vector[np.array(cells.moment)])
        by_equation = (self.coupling() @ ((table @ units.z.T) * units.has_v.T)) * units.has_v.T
        return self._pooled((rows_of(units.z.T, cells.source) * rows_of(by_equation, cells.equation)).T).T

    def assumed_covariance(self, sample: Sample) -> Callable[[Params], Array] | None:
        if not self.homoskedastic:
            return None
        products = self._cell_products(sample)
        pairs = linalg.positive(sample.second_moments(lambda unit: unit.has_v))

        def covariance(params: Params) -> Array:
            errors = sample.second_moments(lambda unit: self.equation_errors(params, unit)) / pairs
            return jnp.asarray(couple(products, self.structure.cells, errors))

        return covariance

    def error_variances(self, sample: Sample, params: Params) -> Float[Array, " equations"]:
        """Return the mean square of each equation's errors, over the units that have it."""
        squares, counts = sample.mean(lambda unit: (self.equation_errors(params, unit) ** 2, unit.has_v))
        return squares / linalg.positive(counts)

    def instrument_root(self, sample: Sample, generalised: bool) -> Root:
        if self.structure.cells.pooling is not None or self.stacking is not None:
            return super().instrument_root(sample, generalised)
        slots, root = slots_of(self.structure), linalg.generalised_root if generalised else linalg.inverse_root
        if self.structure.complete_units and slots.is_nested:  # Each block's factor is a leading part of the widest.
            within = root(jnp.asarray(both_ways(self._cross_products(sample).zz, slots.order.tolist())))
        else:
            both = slots.filled[:, :, None] & slots.filled[:, None, :]
            within = both * jax.vmap(root)(jnp.where(both, self._block_products(sample), np.eye(both.shape[-1])[None]))
        return Blocks(within, jnp.ones(len(slots.filled)), slots.places)

    def judging_root(self, sample: Sample) -> Callable[[Params], Root]:
        """Return the function from parameters to the root of the scaled J's weight.

        That is the first step's default weight, with each equation divided by the variance of its errors. It leaves
        out their correlations on purpose: a missing factor shows in those, and would discount its own misfit.
        """
        cells = self.structure.cells
        if cells.pooling is not None or self.stacking is not None:
            products = self._cell_products(sample)
            return lambda params: linalg.generalised_root(
                jnp.asarray(couple(products, cells, jnp.diag(self.error_variances(sample, params))))
            )
        plain = InstrumentedMoments.instrument_root(self, sample, generalised=True)
        assert isinstance(plain, Blocks)

        def scaled(params: Params) -> Blocks:
            variances = self.error_variances(sample, params)
            return dataclasses.replace(plain, across=jnp.where(variances == 0, 0.0, lax.rsqrt(variances)))

        return scaled

    def _cell_products(self, sample: Sample) -> Array:
        cells = self.structure.cells
        return self._products(sample, lambda zz: both_ways(zz, cells.source), partial(sum_cell_products, cells=cells))

    def _block_products(self, sample: Sample) -> Float[Array, "equations slots slots"]:
        source = slots_of(self.structure).source

        def total(rows: Rows, weights: Array) -> Array:
            z = rows_of(rows.z.T, source)
            return (z * (weights[None, :] * rows.has_v.T)[:, None, :]) @ z.mT

        return self._products(sample, lambda zz: zz[source[:, :, None], source[:, None, :]], total)

    def _products(
        self, sample: Sample, pick: Callable[[Array], AnyArray], total: Callable[[Rows, Array], AnyArray]
    ) -> Array:
        """Average products of instruments. If every equation has the same units, pick them from the sources' own."""

        def same_units() -> Array:
            return jnp.asarray(pick(jnp.asarray(self._cross_products(sample).zz)))

        if self.structure.complete_units:
            return same_units()
        is_same = sample.mean(lambda unit: jnp.ptp(unit.has_v)) == 0
        return lax.cond(is_same, same_units, lambda: jnp.asarray(sample.average(total)))

    def _pooled(self, cells: AnyArray) -> Array:
        pooling = self.structure.cells.pooling
        return jnp.asarray(cells if pooling is None else cells @ pooling)
