"""Moments that are products of an instrument and an equation's error: the form of every built-in GMM estimator."""

import abc
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.data.layout import Cells
from jaxpanel.data.rows import (
    CrossProducts,
    Rows,
    UnitProducts,
    both_ways,
    couple,
    is_pooled_heavily,
    residuals,
    sum_cell_products,
    sum_coupled,
    sum_products,
)
from jaxpanel.objectives.models import MomentModel, Params
from jaxpanel.objectives.sample import Sample, prepared
from jaxpanel.solvers import linalg

Products: TypeAlias = CrossProducts | UnitProducts


@dataclass(frozen=True)
class Structure:
    """The shape of a set of instrumented equations."""

    n_slopes: int
    dates: tuple[int, ...]
    """Each equation's position on the calendar, counted from the first equation."""
    cells: Cells
    demean: bool
    complete: bool
    homoskedastic: bool = False
    """Whether the efficient weight assumes that the errors' covariance does not depend on the instruments."""

    @property
    def n_equations(self) -> int:
        return len(self.dates)

    @property
    def n_sources(self) -> int:
        return max(self.cells.source) + 1


@dataclass(frozen=True)
class InstrumentedModel(MomentModel):
    """A model that states its moments once, in terms of products of the data.

    The same formula then gives one unit's moments, and their mean from cross-products gathered in one pass.
    """

    structure: Structure

    @abc.abstractmethod
    def moments(self, params: Params, products: Products) -> Array:
        """Return the moment of each source and equation, laid out as the products are."""

    def coupling(self) -> np.ndarray:
        """Return H, the covariance of the equations' errors that the first-step weight assumes."""
        return np.eye(self.structure.n_equations)

    def prepare(self, raw: Sample) -> Sample:
        return prepared(raw, self.structure.demean, self.structure.complete)

    def summarise(self, sample: Sample) -> CrossProducts:
        return CrossProducts(*sample.average(sum_products))

    def unit_moments(self, params: Params, unit: Rows) -> Array:
        return self._pooled(self.moments(params, UnitProducts(unit, self.structure.cells)))

    def mean_moments(self, params: Params, statistics: CrossProducts) -> Array:
        cells, table = self.structure.cells, jnp.ravel(self.moments(params, statistics))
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
        z, equations = UnitProducts(unit, cells).instruments, np.eye(self.structure.n_equations)[list(cells.equation)]
        by_equation = (z * vector[np.array(cells.moment)]) @ equations
        return self._pooled(z * (by_equation @ (self.coupling() @ equations.T)))

    def assumed_covariance(self, sample: Sample) -> Callable[[Params], Array] | None:
        if not self.structure.homoskedastic:
            return None
        products = self._cell_products(sample)
        pairs = linalg.positive(sample.second_moments(lambda unit: unit.has_v))

        def covariance(params: Params) -> Array:
            errors = sample.second_moments(lambda unit: self.equation_errors(params, unit)) / pairs
            return jnp.asarray(couple(products, self.structure.cells, errors))

        return covariance

    def judging_root(self, sample: Sample) -> Callable[[Params], Array]:
        """Return the function from parameters to the root of the scaled J's weight.

        That is the first step's default weight, with each equation divided by the variance of its errors. It leaves
        out their correlations on purpose: a missing factor shows in those, and would discount its own misfit.
        """
        products, cells = self._cell_products(sample), self.structure.cells
        counts = linalg.positive(sample.mean(lambda unit: unit.has_v))

        def root(params: Params) -> Array:
            variances = sample.mean(lambda unit: self.equation_errors(params, unit) ** 2) / counts
            return linalg.generalised_root(jnp.asarray(couple(products, cells, jnp.diag(variances))))

        return root

    def equation_errors(self, params: Params, unit: Rows) -> Array:
        """Return the errors whose covariance a homoskedastic weight uses."""
        return jnp.asarray(residuals(unit.v, params["beta"]))

    def _cell_products(self, sample: Sample) -> Array:
        if self.structure.complete:  # Then every equation has the same units.
            return jnp.asarray(both_ways(self.summarise(sample).zz, self.structure.cells.source))
        return jnp.asarray(sample.average(functools.partial(sum_cell_products, cells=self.structure.cells)))

    def _pooled(self, cells: Array) -> Array:
        pooling = self.structure.cells.pooling
        return cells if pooling is None else cells @ pooling
