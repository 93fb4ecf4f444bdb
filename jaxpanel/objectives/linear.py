"""Linear moments ``E[Z_i'(y_i - X_i b)] = 0`` on transformed data: the form of every static estimator.

A model states its transformation, with any preliminary estimate that it needs. The engine then solves it in one
step, and supplies the covariances.
"""

import abc
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel._arrays import Tensor
from jaxpanel.data.rows import Rows, residuals
from jaxpanel.objectives.models import MomentModel, Params, Shapes
from jaxpanel.objectives.sample import Sample, prepared
from jaxpanel.solvers import linalg


@dataclass(frozen=True)
class LinearModel(MomentModel):
    """Least squares on the transformed rows, unless a subclass gives other instruments."""

    n_slopes: int

    @property
    def shapes(self) -> Shapes:
        return {"beta": (self.n_slopes,)}

    @property
    def linear(self) -> tuple[str, ...]:
        return ("beta",)

    @property
    def complete_units(self) -> bool:
        """Whether a unit needs every period."""
        return False

    @abc.abstractmethod
    def transform(self, sample: Sample) -> Sample:
        """Return the transformed rows. ``shared`` takes the preliminary estimates that results should show."""

    def instruments(self, rows: Rows) -> Array:
        """Return Z for a block of units: (units, periods, moments)."""
        return jnp.asarray(rows.v[:, :, 1:])

    def coupling(self, sample: Sample) -> Array | None:
        """Return H of the first-step weight, the inverse of ``Z'HZ``; None for the identity."""
        return None

    def n_absorbed(self, sample: Sample) -> Tensor:
        """Count the effects that the transformation removed."""
        return 0

    def prepare(self, raw: Sample) -> Sample:
        return self.transform(prepared(raw, demean=False, complete=self.complete_units))

    def summarise(self, sample: Sample) -> Array:
        return jnp.asarray(sample.average(lambda rows, weights: products(self.instruments(rows), rows.v, weights)))

    def mean_moments(self, params: Params, statistics: Array) -> Array:
        return jnp.asarray(residuals(statistics, params["beta"]))

    def unit_moments(self, params: Params, unit: Rows) -> Array:
        return residuals(unit.v, params["beta"]) @ self.instruments(as_block(unit))[0]

    def instrument_moments(self, sample: Sample) -> Array:
        coupling = self.coupling(sample)

        def total(rows: Rows, weights: Array) -> Array:
            z = self.instruments(rows)
            return products(z, z if coupling is None else jnp.einsum("st,ntm->nsm", coupling, z), weights)

        return jnp.asarray(sample.average(total))

    def error_variance(self, params: Params, sample: Sample) -> Array:
        df = n_observations(sample) - self.n_absorbed(sample) - self.n_slopes
        return sum_of_squares(sample.units.v, params["beta"], sample.weights) / df

    def small_sample_factor(self, sample: Sample) -> Array:
        return (n_observations(sample) - 1) / (n_observations(sample) - self.n_slopes)


def as_block(unit: Rows) -> Rows:
    """Return one unit as a block of one."""
    return Rows(*jax.tree.map(lambda leaf: leaf[None], tuple(unit)))


def products(left: Array, right: Array, weights: Array) -> Array:
    """Return the weighted sum of ``left_i' right_i`` over a block of units."""
    return (weights[:, None, None] * left).reshape(-1, left.shape[-1]).T @ right.reshape(-1, right.shape[-1])


def n_observations(sample: Sample) -> Array:
    """Count the rows, by weight."""
    return jnp.asarray(sample.weights @ sample.units.has_v.sum(axis=1))


def sum_of_squares(v: Array, beta: Array, weights: Array) -> Array:
    """Return the weighted sum of the squares of ``y - x'beta``."""
    return jnp.asarray(weights @ (residuals(v, beta) ** 2).sum(axis=1))


def regress(v: Array, weights: Array) -> Array:
    """Return the least-squares coefficients of the first variable of ``v`` on the others."""
    gram = products(v, v, weights)
    return linalg.solve(linalg.cholesky(gram[1:, 1:]), gram[1:, 0])


def two_stage(zv: Array, zz: Array) -> Array:
    """Return the two-stage least-squares coefficients, from the cross-products with the instruments."""
    return regress(linalg.forward(linalg.cholesky(zz), zv)[None], jnp.ones(1))


def pick(v: Array, regressors: tuple[int, ...]) -> Array:
    """Keep the outcome and some of the regressors."""
    return v[..., np.array([0, *(1 + index for index in regressors)])]
