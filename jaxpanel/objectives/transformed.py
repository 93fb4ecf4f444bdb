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
from jaxpanel.objectives.factors import error_moments, leading_columns, rotations, special_slopes, trial_slopes
from jaxpanel.objectives.models import LikelihoodModel, Params, Shapes, unflatten
from jaxpanel.objectives.sample import Sample, prepared
from jaxpanel.solvers import linalg
from jaxpanel.solvers.gaussian import Gaussian
from jaxpanel.solvers.problems import Problem


@dataclass(frozen=True)
class TransformedModel(LikelihoodModel):
    """``z`` holds the initial differences and then their predictors, led by a constant unless the data are demeaned."""

    n_slopes: int
    n_initial: int
    n_equations: int
    n_projected: int
    n_factors: int
    time_effects: bool
    in_use: Array | None = None
    """Within a trace, how many of the factors count, if not all."""

    @property
    def can_idle_factors(self) -> bool:
        return True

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
        q = leading_columns(params["q"], self.in_use)
        factor = linalg.cholesky(self.omega(params["root"]) + q @ q.T)
        constant = -self.length * (np.log(2 * np.pi) / 2 + params["log_sigma"]) - jnp.log(linalg.diagonal(factor)).sum()
        return linalg.forward(factor, jnp.eye(self.length)) * jnp.exp(-params["log_sigma"]), constant

    def _mean(self, params: Params) -> Array:
        if self.time_effects:
            return jnp.zeros(self.length)
        return jnp.exp(params["log_sigma"]) * leading_columns(params["q"], self.in_use) @ params["rho"]

    def unit_loglik(self, params: Params, unit: Rows) -> Array:
        initial = unit.z[: self.n_initial] - params["pi"] @ unit.z[self.n_initial :]
        errors = jnp.concatenate([initial, residuals(unit.v, params["beta"])]) - self._mean(params)
        whitener, constant = self._whitener(params)
        return constant - jnp.sum((whitener @ errors) ** 2) / 2

    def mean_loglik(self, params: Params, statistics: CrossProducts) -> Array:
        whitener, constant = self._whitener(params)
        return constant - jnp.sum((whitener @ self._scatter(params, statistics)) * whitener) / 2

    def structured_form(self, statistics: CrossProducts) -> Problem:
        # The data are z and then v. Without period intercepts, z holds a one just after the initial differences.
        p, n, length = self.n_initial, self.n_equations, self.length
        zv = statistics.zv.reshape(len(statistics.zz), n * (1 + self.n_slopes))
        moments = jnp.block([[statistics.zz, zv], [zv.T, statistics.vv.reshape(zv.shape[1], -1)]])
        start, slopes = (
            np.zeros((length, len(moments))),
            np.zeros((self.n_slopes + p * self.n_projected, length, len(moments))),
        )
        start[:p, :p], start[p:, len(zv) :] = np.eye(p), np.kron(np.eye(n), np.eye(1, 1 + self.n_slopes))
        for k in range(self.n_slopes):
            slopes[k, p:, len(zv) :] = -np.kron(np.eye(n), np.eye(1, 1 + self.n_slopes, 1 + k))
        for k, (row, column) in enumerate(np.ndindex(p, self.n_projected), self.n_slopes):
            slopes[k, row, p + column] = -1

        def parts(theta: Array) -> tuple[Array, Array]:
            params = unflatten(theta, self.shapes)
            q = leading_columns(params["q"], self.in_use)
            combination = jnp.tensordot(theta[: len(slopes)], slopes, axes=1) + start
            if not self.time_effects:
                combination -= jnp.outer(self._mean(params), np.eye(len(moments))[p])
            return jnp.exp(2 * params["log_sigma"]) * (self.omega(params["root"]) + q @ q.T), combination

        return Gaussian(parts, moments, self.n_slopes)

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
        return trial_slopes(self._within(statistics), count)

    def special_starts(self, statistics: CrossProducts, lag: int | None) -> Array:
        return special_slopes(self._within(statistics), lag, differenced=True)

    def _within(self, statistics: CrossProducts) -> CrossProducts:
        # Least squares on differences is biased downwards, so undo the differencing's serial correlation first.
        inner = np.linalg.inv(
            2 * np.eye(self.n_equations) - np.eye(self.n_equations, k=1) - np.eye(self.n_equations, k=-1)
        )
        within = jnp.einsum("satb,st->ab", statistics.vv, inner)
        return statistics._replace(vv=within[None, :, None, :])

    def complete(self, beta: Array, statistics: CrossProducts) -> Params:
        """Given the slopes, take pi from least squares, and Q and sigma from the eigenvalues of B relative to Omega."""
        p, m = self.n_initial, self.n_factors
        pi = linalg.solve(linalg.cholesky(statistics.zz[p:, p:]), statistics.zz[p:, :p]).T
        root = jnp.asarray(np.eye(p)[np.tril_indices(p)])
        second, mean = self._moments(beta, pi, statistics)
        factor = linalg.cholesky(self.omega(root))
        values, vectors = jnp.linalg.eigh(linalg.forward(factor, linalg.forward(factor, second).T))
        is_factor = jnp.arange(self.length) < (m if self.in_use is None else self.in_use)
        variance, leading = values[::-1].mean(where=~is_factor), leading_columns(vectors[:, ::-1][:, :m], self.in_use)
        strength = jnp.sqrt(jnp.where(is_factor, values[::-1] / variance - 1, 1.0)[:m])
        rho = (leading.T @ linalg.forward(factor, mean) / strength / jnp.sqrt(variance))[: self.shapes["rho"][0]]
        q = factor @ leading * strength[None, :]
        return {"beta": beta, "pi": pi, "root": root, "log_sigma": jnp.log(variance) / 2, "q": q, "rho": rho}

    def resumed(self, params: Params) -> Params:
        # On its boundary the root is zero, where its gradient vanishes whatever the data.
        return params | {"root": jnp.where(jnp.abs(params["root"]) < 0.1, 0.1, params["root"])}

    def normalisation(self, params: Params) -> list[Params]:
        return [{"q": direction} for direction in rotations(params["q"])]
