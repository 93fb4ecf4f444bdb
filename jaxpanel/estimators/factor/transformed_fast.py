"""The likelihood of ``TransformedML`` from cross-products, so that no solver step reads the units."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.engine.model import Params, unflatten
from jaxpanel.engine.objective import LikelihoodObjective
from jaxpanel.engine.sample import Sample, prepared
from jaxpanel.formulas.products import CrossProducts, sum_products
from jaxpanel.formulas.rows import Rows
from jaxpanel.solvers import linalg
from jaxpanel.solvers.gaussian import Gaussian
from jaxpanel.solvers.problems import Problem

if TYPE_CHECKING:
    from jaxpanel.estimators.factor.transformed_ml import TransformedModel


@dataclass(frozen=True)
class TransformedLikelihood(LikelihoodObjective):
    """The model's ``loglik`` is the plain form, and the rest here must agree with it."""

    model: "TransformedModel"

    @property
    def magnitude(self) -> float:
        return self.model.length

    def prepare(self, raw: Sample) -> Sample:
        return prepared(raw, self.model.time_effects, complete_units=True)

    def summarise(self, sample: Sample) -> CrossProducts:
        return sample.average(sum_products)

    def unit_loglik(self, params: Params, unit: Rows) -> Array:
        return self.model.loglik(params, unit)

    def mean_loglik(self, params: Params, statistics: CrossProducts) -> Array:
        whitener, constant = self.model.whitener(params)
        return constant - jnp.sum((whitener @ self._scatter(params, statistics)) * whitener) / 2

    def fast_form(self, statistics: CrossProducts) -> Problem:
        # The data are z and then v. Without period intercepts, z holds a one just after the initial differences.
        p, n, length = self.model.n_initial, self.model.n_equations, self.model.length
        zv = statistics.zv.reshape(len(statistics.zz), n * (1 + self.model.n_slopes))
        moments = jnp.block([[statistics.zz, zv], [zv.T, statistics.vv.reshape(zv.shape[1], -1)]])
        start, slopes = (
            np.zeros((length, len(moments))),
            np.zeros((self.model.n_slopes + p * self.model.n_projected, length, len(moments))),
        )
        start[:p, :p], start[p:, len(zv) :] = np.eye(p), np.kron(np.eye(n), np.eye(1, 1 + self.model.n_slopes))
        for k in range(self.model.n_slopes):
            slopes[k, p:, len(zv) :] = -np.kron(np.eye(n), np.eye(1, 1 + self.model.n_slopes, 1 + k))
        for k, (row, column) in enumerate(np.ndindex(p, self.model.n_projected), self.model.n_slopes):
            slopes[k, row, p + column] = -1

        def parts(theta: Array) -> tuple[Array, Array]:
            params = unflatten(theta, self.shapes)
            q = self.model.effects.counted(params["q"])
            combination = jnp.tensordot(theta[: len(slopes)], slopes, axes=1) + start
            if not self.model.time_effects:
                combination -= jnp.outer(self.model.mean(params), np.eye(len(moments))[p])
            return jnp.exp(2 * params["log_sigma"]) * (self.model.omega(params["root"]) + q @ q.T), combination

        return Gaussian(parts, moments, self.model.n_slopes)

    def _scatter(self, params: Params, statistics: CrossProducts) -> Array:
        """Return the errors' second moments about the model's mean."""
        second, mean = self.model.second_moments(params["beta"], params["pi"], statistics)
        gap = mean - self.model.mean(params)
        return second - jnp.outer(mean, mean) + jnp.outer(gap, gap)

    def discrepancy(self, params: Params, statistics: CrossProducts) -> Array:
        # The likelihood ratio against an unrestricted covariance, with the rest held at the estimate.
        log_root = jnp.log(linalg.diagonal(linalg.cholesky(self._scatter(params, statistics)))).sum()
        return -2 * (self.mean_loglik(params, statistics) + log_root) - self.model.length * (1 + np.log(2 * np.pi))

    def for_starts(self, statistics: CrossProducts) -> CrossProducts:
        # Least squares on differences is biased downwards, so undo the differencing's serial correlation first.
        inner = np.linalg.inv(
            2 * np.eye(self.model.n_equations)
            - np.eye(self.model.n_equations, k=1)
            - np.eye(self.model.n_equations, k=-1)
        )
        within = jnp.einsum("satb,st->ab", statistics.vv, inner)
        return statistics._replace(vv=within[None, :, None, :])

    def resumed(self, params: Params) -> Params:
        # On its boundary the root is zero, where its gradient vanishes whatever the data.
        return params | {"root": jnp.where(jnp.abs(params["root"]) < 0.1, 0.1, params["root"])}
