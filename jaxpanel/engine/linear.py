"""Linear moments ``E[Z_i'(y_i - X_i b)] = 0`` on transformed rows: the objective of every static estimator."""

from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpanel._arrays import AnyArray
from jaxpanel.engine.model import Params, Slopes
from jaxpanel.engine.objective import MomentObjective
from jaxpanel.engine.sample import UNCHANGED, Sample, Transformation, prepared
from jaxpanel.formulas.rows import Rows, residuals
from jaxpanel.formulas.strict_sets import InstrumentParts, StrictSet
from jaxpanel.solvers import linalg


@dataclass(frozen=True)
class LinearMoments(MomentObjective):
    """Least squares on the transformed rows, or instrumental variables if there are instruments."""

    model: Slopes
    transformation: Transformation = UNCHANGED
    instrument_set: StrictSet | None = None
    complete_units: bool = False
    exogenous: tuple[int, ...] | None = None
    """For two-stage least squares: the regressors that instrument themselves, beside the auxiliary variables."""

    def prepare(self, raw: Sample) -> Sample:
        sample = prepared(raw, demean=False, complete_units=self.complete_units)
        if self.instrument_set is not None:
            sample = sample._replace(units=sample.units._replace(z=self.instrument_set.parts(sample.units)))
        return self.transformation(sample)

    def summarise(self, sample: Sample) -> Float[Array, "moments variables"]:
        return sample.average(lambda rows, weights: cross(self._instruments(rows), rows.v, weights))

    def mean_moments(self, params: Params, statistics: Array) -> Array:
        return jnp.asarray(residuals(statistics, params["beta"]))

    def unit_moments(self, params: Params, unit: Rows) -> Array:
        return jnp.matmul(
            residuals(unit.v, params["beta"]), self._instruments(jax.tree.map(lambda x: x[None], unit))[0]
        )

    def row_moments(self, params: Params, unit: Rows) -> Array:
        instruments = self._instruments(jax.tree.map(lambda x: x[None], unit))[0]
        return jnp.multiply(residuals(unit.v, params["beta"])[:, None], instruments)

    def instrument_moments(self, sample: Sample) -> Array:
        coupling = sample.first_stage.coupling

        def total(rows: Rows, weights: Array) -> Array:
            z = self._instruments(rows)
            return cross(z, z if coupling is None else jnp.einsum("st,ntm->nsm", coupling, z), weights)

        return sample.average(total)

    def _instruments(self, rows: Rows) -> Float[Array, "units periods moments"]:
        if self.exogenous is not None:
            return jnp.concatenate([pick(rows.v, self.exogenous)[:, :, 1:], cast(Array, rows.w)], axis=2)
        if self.instrument_set is None:
            return jnp.asarray(rows.v[:, :, 1:])
        return jnp.asarray(self.instrument_set.matrix(cast(InstrumentParts, rows.z), rows.has_v))


def cross(left: AnyArray, right: AnyArray, weights: Array) -> Array:
    """Return the weighted sum of ``left_i' right_i`` over a slice of units."""
    return jnp.reshape(weights[:, None, None] * left, (-1, left.shape[-1])).T @ right.reshape(-1, right.shape[-1])


def n_observations(sample: Sample) -> Array:
    """Count the rows, by weight."""
    return jnp.asarray(sample.weights @ sample.units.has_v.sum(axis=1))


def squared_errors(v: AnyArray, beta: Array, weights: Array) -> Array:
    """Return the weighted sum of the squares of ``y - x'beta``."""
    return jnp.asarray(weights @ (residuals(v, beta) ** 2).sum(axis=1))


def regress(v: AnyArray, weights: Array) -> Array:
    """Return the least-squares coefficients of the first variable of ``v`` on the others."""
    gram = cross(v, v, weights)
    return linalg.solve(linalg.cholesky(gram[1:, 1:]), gram[1:, 0])


def two_stage(zv: AnyArray, zz: Array) -> Array:
    """Return the two-stage least-squares coefficients, from the cross-products with the instruments."""
    return regress(linalg.forward(linalg.cholesky(zz), zv)[None], jnp.ones(1))


def pick(v: AnyArray, regressors: tuple[int, ...]) -> Array:
    """Keep the outcome and some of the regressors."""
    return jnp.asarray(v)[..., np.array([0, *(1 + index for index in regressors)])]
