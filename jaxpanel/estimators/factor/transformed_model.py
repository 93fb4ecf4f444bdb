"""The model of ``TransformedML``. Equation numbers are those of Hayakawa, Pesaran and Smith (2014)."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.engine.model import Effects, Model, Params, Shapes, error_moments, rotations
from jaxpanel.formulas.products import CrossProducts
from jaxpanel.formulas.rows import Rows, residuals
from jaxpanel.solvers import linalg


@dataclass(frozen=True)
class TransformedModel(Model):
    """Eqs. 5 and 7.

    A unit's ``z`` holds its initial differences, and then what they are projected on: a constant, unless there are
    period intercepts, and the regressors' differences. ``effects.counted`` sets to zero the factors that a fit leaves
    idle.
    """

    n_slopes: int
    n_initial: int
    n_equations: int
    n_projected: int
    effects: Effects
    time_effects: bool

    @property
    def length(self) -> int:
        """The number of differences, which the paper calls T."""
        return self.n_initial + self.n_equations

    @property
    def shapes(self) -> Shapes:
        return {
            "beta": (self.n_slopes,),
            "pi": (self.n_initial, self.n_projected),
            "root": (self.n_initial * (self.n_initial + 1) // 2,),
            "log_sigma": (),
            "q": (self.length, self.effects.n_factors),
            "rho": (0 if self.time_effects else self.effects.n_factors,),
        }

    def omega(self, root: Array) -> Array:
        """Return Omega: the covariance of differenced white noise, with a free corner for the initial differences.

        The corner is its least admissible value plus a square, which for one lag keeps omega above (T - 1) / T.
        """
        p = self.n_initial
        fixed = 2 * np.eye(self.length) - np.eye(self.length, k=1) - np.eye(self.length, k=-1)
        fixed[:p, :p] = 0
        if p:
            fixed[p - 1, p - 1] = self.n_equations / (self.n_equations + 1)
        square_root = self.root_of_corner(root)
        return square_root @ square_root.T + fixed

    def root_of_corner(self, root: Array) -> Array:
        """Return the lower triangular root of that square, with a row for each difference."""
        placing = np.zeros((self.length, self.n_initial, len(root)))
        placing[(*np.tril_indices(self.n_initial), np.arange(len(root)))] = 1
        return (placing * root[None, None, :]).sum(axis=-1)

    def whitener(self, params: Params) -> tuple[Array, Array]:
        """Return the inverse root of the covariance, and the log of the density's constant."""
        q = self.effects.counted(params["q"])
        factor = linalg.cholesky(self.omega(params["root"]) + q @ q.T)
        constant = -self.length * (np.log(2 * np.pi) / 2 + params["log_sigma"]) - jnp.log(linalg.diagonal(factor)).sum()
        return linalg.forward(factor, jnp.eye(self.length)) * jnp.exp(-params["log_sigma"]), constant

    def mean(self, params: Params) -> Array:
        """Return the errors' mean, the factors times the mean loading (eq. 5). Period intercepts absorb it."""
        if self.time_effects:
            return jnp.zeros(self.length)
        return jnp.exp(params["log_sigma"]) * self.effects.counted(params["q"]) @ params["rho"]

    def loglik(self, params: Params, unit: Rows) -> Array:
        """Return the log-likelihood of eq. 7, for the errors of eq. 5."""
        initial = unit.z[: self.n_initial] - params["pi"] @ unit.z[self.n_initial :]
        errors = jnp.concatenate([initial, residuals(unit.v, params["beta"])]) - self.mean(params)
        whitener, constant = self.whitener(params)
        return constant - jnp.sum((whitener @ errors) ** 2) / 2

    def start(self, beta: Array, products: CrossProducts) -> Params:
        """Given the slopes, take pi from least squares, and Q and sigma from the eigenvalues of B relative to Omega."""
        p, m = self.n_initial, self.effects.n_factors
        pi = linalg.solve(linalg.cholesky(products.zz[p:, p:]), products.zz[p:, :p]).T
        root = jnp.asarray(np.eye(p)[np.tril_indices(p)])
        second, mean = self.second_moments(beta, pi, products)
        factor = linalg.cholesky(self.omega(root))
        values, vectors = jnp.linalg.eigh(linalg.forward(factor, linalg.forward(factor, second).T))
        is_factor = jnp.arange(self.length) < (m if self.effects.in_use is None else self.effects.in_use)
        variance, leading = values[::-1].mean(where=~is_factor), self.effects.counted(vectors[:, ::-1][:, :m])
        strength = jnp.sqrt(jnp.where(is_factor, values[::-1] / variance - 1, 1.0)[:m])
        rho = (leading.T @ linalg.forward(factor, mean) / strength / jnp.sqrt(variance))[: self.shapes["rho"][0]]
        q = factor @ leading * strength[None, :]
        return {"beta": beta, "pi": pi, "root": root, "log_sigma": jnp.log(variance) / 2, "q": q, "rho": rho}

    def normalisation(self, params: Params) -> list[Params]:
        return [{"q": direction} for direction in rotations(params["q"])]

    def second_moments(self, beta: Array, pi: Array, products: CrossProducts) -> tuple[Array, Array]:
        """Return the errors' second moments, B in the slides, and their mean."""
        initial = jnp.hstack([jnp.eye(self.n_initial), -pi])
        with_z = jnp.hstack([products.zz @ initial.T, products.errors(beta)])
        top = initial @ with_z
        second = jnp.vstack([top, jnp.hstack([top[:, self.n_initial :].T, error_moments(products, beta)])])
        return second, jnp.zeros(self.length) if self.time_effects else with_z[self.n_initial]
