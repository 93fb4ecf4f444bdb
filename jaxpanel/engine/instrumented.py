"""The objective of a ``MomentModel``: that of every factor and dynamic GMM estimator."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxpanel._arrays import AnyArray
from jaxpanel.engine.model import MomentModel, Params
from jaxpanel.engine.objective import MomentObjective
from jaxpanel.engine.sample import UNCHANGED, Sample, Transformation, prepared
from jaxpanel.formulas.layout import Stacking, Structure
from jaxpanel.formulas.products import CrossProducts, UnitErrors, UnitProducts, sum_products
from jaxpanel.formulas.rows import Rows, both_ways, couple, is_pooled_heavily, sum_cell_products, sum_coupled
from jaxpanel.solvers import linalg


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

    def summarise(self, sample: Sample) -> CrossProducts:
        return CrossProducts(*sample.average(sum_products))

    def unit_moments(self, params: Params, unit: Rows) -> Array:
        return self._pooled(self.model.moments(params, UnitProducts(unit, self.structure.cells)))

    def mean_moments(self, params: Params, statistics: CrossProducts) -> Array:
        cells, table = self.structure.cells, jnp.ravel(self.model.moments(params, statistics))
        index = np.array(cells.source) * self.structure.n_equations + np.array(cells.equation)
        return self._pooled(table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False))

    def instrument_moments(self, sample: Sample) -> Array:
        cells, coupling = self.structure.cells, self.coupling()
        if is_pooled_heavily(cells):
            return jnp.asarray(sample.average(functools.partial(sum_coupled, cells=cells, coupling=coupling)))
        return jnp.asarray(couple(self._cell_products(sample), cells, coupling))

    def unit_instrument_moments(self, unit: Rows, vector: Array) -> Array:
        """Return one unit's term of ``instrument_moments``, times a vector."""
        cells = self.structure.cells
        z, equations = (
            UnitProducts(unit, cells).instrumented(unit.has_v),
            np.eye(self.structure.n_equations)[list(cells.equation)],
        )
        by_equation = (z * vector[np.array(cells.moment)]) @ equations
        return self._pooled(z * (by_equation @ (self.coupling() @ equations.T)))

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

    def judging_root(self, sample: Sample) -> Callable[[Params], Array]:
        """Return the function from parameters to the root of the scaled J's weight.

        That is the first step's default weight, with each equation divided by the variance of its errors. It leaves
        out their correlations on purpose: a missing factor shows in those, and would discount its own misfit.
        """
        cells, products = self.structure.cells, self._cell_products(sample)

        def root(by_equation: AnyArray) -> Array:
            return linalg.generalised_root(jnp.asarray(couple(products, cells, by_equation)))

        if cells.pooling is not None:
            return lambda params: root(jnp.diag(self.error_variances(sample, params)))
        plain = root(np.eye(self.structure.n_equations))  # Each moment has one equation, whose variance scales it.

        def scaled(params: Params) -> Array:
            own = self.error_variances(sample, params)[np.array(cells.equation)]
            return plain * jnp.where(own == 0, 0.0, lax.rsqrt(own))[None, :]

        return scaled

    def _cell_products(self, sample: Sample) -> Array:
        cells = self.structure.cells

        def same_units() -> Array:
            return jnp.asarray(both_ways(self.summarise(sample).zz, cells.source))

        def any_units() -> Array:
            return jnp.asarray(sample.average(functools.partial(sum_cell_products, cells=cells)))

        if self.structure.complete_units:
            return same_units()
        return lax.cond(sample.mean(lambda unit: jnp.ptp(unit.has_v)) == 0, same_units, any_units)

    def _pooled(self, cells: AnyArray) -> Array:
        pooling = self.structure.cells.pooling
        return jnp.asarray(cells if pooling is None else cells @ pooling)
