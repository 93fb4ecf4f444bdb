"""The likelihood of first differences: Hayakawa, Pesaran and Smith (2014), eqs. 5, 7 and 12.

With p lags of the outcome, a unit's vector of errors stacks p initial differences, each less its projection on
the regressors' differences, and then the differenced equations. It is normal with mean ``sigma Q rho`` and
covariance ``sigma^2 (Omega + QQ')``.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.data.rows import CrossProducts, Rows, residuals, sum_products
from jaxpanel.objectives.factors import error_moments, rotations, trial_slopes
from jaxpanel.objectives.models import LikelihoodModel, Params, Shapes
from jaxpanel.objectives.sample import Sample, prepared
from jaxpanel.solvers import linalg


@dataclass(frozen=True)
class TransformedModel(LikelihoodModel):
    """``z`` holds the initial differences and then their predictors, led by a constant unless the data are demeaned."""

    n_slopes: int
    n_initial: int
    n_equations: int
    n_projected: int
    n_factors: int
    time_effects: bool

    @property
    def length(self) -> int:
        """T, the number of differences."""
        return self.n_initial + self.n_equations

    @property
    def shapes(self) -> Shapes:
        return {
            "beta": (self.n_slopes,),
            "pi": (self.n_initial, self.n_projected),
            "root": (self.n_initial * (self.n_initial + 1) // 2,),
            "log_sigma": (),
            "q": (self.length, self.n_factors),
            "rho": (0 if self.time_effects else self.n_factors,),
        }

    @property
    def magnitude(self) -> float:
        return self.length

    def omega(self, root: Array) -> Array:
        """Return the covariance of differenced white noise, with a free block for the initial differences.

        The block is its least admissible value plus a square, which for one lag keeps omega above (T - 1) / T.
        """
        p = self.n_initial
        fixed = 2 * np.eye(self.length) - np.eye(self.length, k=1) - np.eye(self.length, k=-1)
        fixed[:p, :p] = 0
        if p:
            fixed[p - 1, p - 1] = self.n_equations / (self.n_equations + 1)
        placing = np.zeros((self.length, p, len(root)))
        placing[(*np.tril_indices(p), np.arange(len(root)))] = 1
        square_root = jnp.matmul(placing, root)
        return square_root @ square_root.T + fixed

    def _whitener(self, params: Params) -> tuple[Array, Array]:
        """Return the inverse root of the covariance, and the log of the density's constant."""
        factor = linalg.cholesky(self.omega(params["root"]) + params["q"] @ params["q"].T)
        constant = -self.length * (np.log(2 * np.pi) / 2 + params["log_sigma"]) - jnp.log(linalg.diagonal(factor)).sum()
        return linalg.forward(factor, jnp.eye(self.length)) * jnp.exp(-params["log_sigma"]), constant

    def _mean(self, params: Params) -> Array:
        return (
            jnp.zeros(self.length) if self.time_effects else jnp.exp(params["log_sigma"]) * params["q"] @ params["rho"]
        )

    def unit_loglik(self, params: Params, unit: Rows) -> Array:
        initial = unit.z[: self.n_initial] - params["pi"] @ unit.z[self.n_initial :]
        errors = jnp.concatenate([initial, residuals(unit.v, params["beta"])]) - self._mean(params)
        whitener, constant = self._whitener(params)
        return constant - jnp.sum((whitener @ errors) ** 2) / 2

    def mean_loglik(self, params: Params, statistics: CrossProducts) -> Array:
        whitener, constant = self._whitener(params)
        return constant - jnp.sum((whitener @ self._scatter(params, statistics)) * whitener) / 2

    def _moments(self, beta: Array, pi: Array, statistics: CrossProducts) -> tuple[Array, Array]:
        """Return the errors' second moments, B in the slides, and their mean."""
        initial = jnp.hstack([jnp.eye(self.n_initial), -pi])
        with_z = jnp.hstack([statistics.zz @ initial.T, statistics.errors(beta)])
        top = initial @ with_z
        second = jnp.vstack([top, jnp.hstack([top[:, self.n_initial :].T, error_moments(statistics, beta)])])
        return second, jnp.zeros(self.length) if self.time_effects else with_z[self.n_initial]

    def _scatter(self, params: Params, statistics: CrossProducts) -> Array:
        """Return the errors' second moments about the model's mean."""
        second, mean = self._moments(params["beta"], params["pi"], statistics)
        gap = mean - self._mean(params)
        return second - jnp.outer(mean, mean) + jnp.outer(gap, gap)

    def discrepancy(self, params: Params, statistics: CrossProducts) -> Array:
        # The likelihood ratio against an unrestricted covariance, with the rest held at the estimate.
        log_root = jnp.log(linalg.diagonal(linalg.cholesky(self._scatter(params, statistics)))).sum()
        return -2 * (self.mean_loglik(params, statistics) + log_root) - self.length * (1 + np.log(2 * np.pi))

    def prepare(self, raw: Sample) -> Sample:
        return prepared(raw, self.time_effects, complete=True)

    def summarise(self, sample: Sample) -> CrossProducts:
        return CrossProducts(*sample.average(sum_products))

    def starts(self, sample: Sample, statistics: CrossProducts, count: int) -> Array:
        # Least squares on differences is biased downwards, so undo the differencing's serial correlation first.
        inner = np.linalg.inv(
            2 * np.eye(self.n_equations) - np.eye(self.n_equations, k=1) - np.eye(self.n_equations, k=-1)
        )
        within = jnp.einsum("satb,st->ab", statistics.vv, inner)
        return trial_slopes(statistics._replace(vv=within[None, :, None, :]), count)

    def complete(self, beta: Array, statistics: CrossProducts) -> Params:
        """Given the slopes, take pi from least squares, and Q and sigma from the eigenvalues of B relative to Omega."""
        p, m = self.n_initial, self.n_factors
        pi = linalg.solve(linalg.cholesky(statistics.zz[p:, p:]), statistics.zz[p:, :p]).T
        root = jnp.asarray(np.eye(p)[np.tril_indices(p)])
        second, mean = self._moments(beta, pi, statistics)
        factor = linalg.cholesky(self.omega(root))
        values, vectors = jnp.linalg.eigh(linalg.forward(factor, linalg.forward(factor, second).T))
        variance, leading = values[: self.length - m].mean(), vectors[:, self.length - m :]
        strength = jnp.sqrt(values[self.length - m :] / variance - 1)
        rho = (leading.T @ linalg.forward(factor, mean) / strength / jnp.sqrt(variance))[: self.shapes["rho"][0]]
        q = factor @ leading * strength[None, :]
        return {"beta": beta, "pi": pi, "root": root, "log_sigma": jnp.log(variance) / 2, "q": q, "rho": rho}

    def normalisation(self, params: Params) -> list[Params]:
        return [{"q": direction} for direction in rotations(params["q"])]
