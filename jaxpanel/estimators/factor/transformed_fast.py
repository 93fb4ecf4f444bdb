"""The likelihood of ``TransformedML`` from cross-products, so that no solver step reads the units."""

from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxpanel._arrays import AnyArray
from jaxpanel.engine.model import Params, unflatten
from jaxpanel.engine.objective import LikelihoodObjective
from jaxpanel.engine.sample import Sample, prepared
from jaxpanel.estimators.factor.transformed_model import TransformedModel
from jaxpanel.formulas.products import CrossProducts, sum_products
from jaxpanel.formulas.rows import Rows
from jaxpanel.solvers import linalg
from jaxpanel.solvers.problems import ROUNDING, Expansion, Problem


@dataclass(frozen=True)
class TransformedLikelihood(LikelihoodObjective):
    """The model's ``loglik`` is the plain form, and the rest here must agree with it."""

    model: TransformedModel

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
        return _Gaussian.of(self.model, statistics)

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


@dataclass(frozen=True)
class _Gaussian:
    """Minus the mean log-likelihood, with its derivatives written out.

    With d for a unit's z and then its v, the errors are ``A d`` and have the covariance V. Let P be its inverse, M the
    second moments of d, and ``K = P A M A' P``. Take as a basis the columns of the identity, of the root of Omega's
    corner, of Q, and the mean. A parameter moves A by ``-alpha a c'`` and V by ``gamma (u v' + v u')``, where a, u and
    v are vectors of that basis and c picks one variable. So each derivative is a few entries of small tables: P
    (``precision``), ``P A M`` (``pulls``) and K (``fits``) in that basis. The exceptions are the slopes, which move
    every row of A, and sigma, which scales V. They have rows of their own.
    """

    model: TransformedModel
    moments: Float[Array, "data data"]
    selectors: Float[np.ndarray, "variables periods data"]
    """The matrices that pick from d the outcome's differences, and each regressor's."""
    with_regressors: Float[Array, "slopes periods data"]
    """The regressors' products with d are kept, since no parameter changes them."""
    is_sum_of_squares: bool = False

    @classmethod
    def of(cls, model: TransformedModel, statistics: CrossProducts) -> Self:
        p, n, width, n_z = model.n_initial, model.n_equations, 1 + model.n_slopes, len(statistics.zz)
        zv = statistics.zv.reshape(n_z, n * width)
        moments = jnp.block([[statistics.zz, zv], [zv.T, statistics.vv.reshape(n * width, -1)]])
        selectors = np.zeros((width, model.length, len(moments)))
        selectors[0, :p, :p] = np.eye(p)
        selectors[:, p:, n_z:] = np.eye(n * width).reshape(n, width, -1).swapaxes(0, 1)
        rows = moments[n_z:].reshape(n, width, -1).swapaxes(0, 1)[1:]
        return cls(model, moments, selectors, jnp.pad(rows, ((0, 0), (p, 0), (0, 0))))

    @property
    def watched(self) -> int:
        return self.model.n_slopes

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        here = self.expand(x)
        return here.value, here.gradient

    def _each(self, **blocks: ArrayLike) -> np.ndarray:
        """Return an integer for each parameter, given those of some blocks. The others get zero."""
        shapes = self.model.shapes
        return np.concatenate([np.broadcast_to(blocks.get(name, 0), shape).ravel() for name, shape in shapes.items()])

    def expand(self, x: Array) -> Expansion:
        model, each, params = self.model, self._each, unflatten(x, self.model.shapes)
        k, p, length, m = model.n_slopes, model.n_initial, model.length, model.effects.n_factors
        n_data, n_means = len(self.moments), len(params["rho"])
        periods, factors, (rows, columns) = np.arange(length)[:, None], np.arange(m), np.tril_indices(p)
        a = each(pi=periods[:p], log_sigma=length + p + m, q=periods, rho=length + p + factors[:n_means])
        c = p + each(pi=np.arange(model.n_projected))  # Without period intercepts, z[p] is one.
        u, v = each(root=rows, q=periods), length + each(root=columns, q=p + factors)
        is_slope, is_sigma, is_rho = each(beta=1), each(log_sigma=1), each(rho=1)
        in_root = each(root=1) + each(q=1) * (each(q=factors) < model.effects.n_in_use)

        sigma, q, mean = jnp.exp(params["log_sigma"]), model.effects.counted(params["q"]), model.mean(params)
        alpha, gamma = jnp.asarray(each(pi=1), dtype=float), sigma**2 * in_root
        if n_means:
            alpha += is_sigma + sigma * (is_rho + each(q=1) * in_root * params["rho"][each(q=factors)])
        basis = jnp.hstack([jnp.eye(length), model.root_of_corner(params["root"]), q, mean[:, None]])
        combination = self.selectors[0] - (params["beta"][:, None, None] * self.selectors[1:]).sum(axis=0)
        combination -= jnp.pad(params["pi"], ((0, length - p), (p, n_data - p - model.n_projected)))
        combination -= mean[:, None] * np.eye(1, n_data, p)

        factor = linalg.cholesky(sigma**2 * (model.omega(params["root"]) + _inner(q, q)))
        whitened = linalg.forward(factor, basis).T
        precision = _inner(whitened, whitened)
        # These have a layer for the errors, and then one for each regressor in the place of the first A d.
        products = jnp.concatenate([_inner(combination, self.moments)[None], self.with_regressors])
        pulls = _inner(products.swapaxes(1, 2), precision[:, :length]).swapaxes(1, 2)
        fits = _inner(_inner(pulls, combination), precision[:, :length])

        by_slopes = _inner(pulls[:, :length].reshape(1 + k, -1), self.selectors[1:].reshape(k, length * n_data))
        by_mean = alpha[None, :] * pulls[:, a, c] + jnp.pad(by_slopes, ((0, 0), (0, len(x) - k)))
        by_covariance = gamma[None, :] * (fits + fits.swapaxes(1, 2))[:, u, v]
        squares = jnp.sum(pulls[0, :length] * combination)
        trace_p, trace_k = 2 * (gamma * precision[u, v] + length * is_sigma), by_covariance[0] + 2 * squares * is_sigma
        gradient = (trace_p - trace_k) / 2 - by_mean[0]

        # The Hessian and Fisher's information are each a half plus its transpose.
        p_uu, p_vv, p_uv, p_aa, p_ua, p_va = _tables(precision, (u, u), (v, v), (u, v), (a, a), (u, a), (v, a))
        k_uu, k_vv, k_vu = _tables(fits[0], (u, u), (v, v), (v, u))
        pull_uc, pull_vc = _tables(pulls[0], (u, c), (v, c))
        gammas, share_column = jnp.outer(gamma, gamma), v[:, None] == np.where(is_rho, a, v)[None, :]
        in_mean = jnp.outer(alpha, alpha) * p_aa * _tables(self.moments, (c, c))[0] / 2
        in_covariance = gammas * (p_uu * p_vv + p_uv * p_uv.T) / 2
        in_errors = gammas * (k_vu * p_uv + (k_vv * p_uu + k_uu * p_vv) / 2)
        mixed = jnp.outer(gamma, alpha) * (p_ua * pull_vc + p_va * pull_uc)
        bend = jnp.outer(gamma, in_root) * (p_uu - k_uu) / 2 - sigma * (in_root[:, None] * is_rho[None, :]) * pull_uc
        slopes = by_mean[1:] * (1 - is_slope / 2)[None, :]
        of_sigma = trace_k * (1 - is_sigma / 2) + by_mean[0] * (1 + each(beta=1, pi=1) + is_sigma / 2)

        def whole(half: Array, slope_rows: Array, sigma_row: Array) -> Array:
            half += jnp.pad(slope_rows, ((0, len(x) - k), (0, 0))) + jnp.outer(is_sigma, sigma_row)
            return half + half.T

        half = in_mean - in_covariance + in_errors + mixed + share_column * bend
        hessian = whole(half, slopes + by_covariance[1:], of_sigma)
        outer = whole(in_mean + in_covariance, slopes, trace_p * (1 - is_sigma / 2))
        scale = jnp.maximum(jnp.abs(jnp.diagonal(hessian)), jnp.diagonal(outer))
        value = jnp.log(jnp.diagonal(factor)).sum() + (squares + length * np.log(2 * np.pi)) / 2
        size = jnp.full((), length, dtype=float)
        return Expansion(value, gradient, hessian, outer, scale, size, ROUNDING * (scale @ x**2), x)


def _tables(matrix: Array, *wanted: tuple[np.ndarray, np.ndarray]) -> Array:
    """Stack ``matrix[rows][:, columns]`` for each such pair, in one lookup."""
    places = np.array([rows[:, None] * matrix.shape[1] + columns for rows, columns in wanted], dtype=np.int32)
    return matrix.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _inner(left: Array, right: AnyArray) -> Array:
    """Return ``left @ right.T``. For small matrices, a sum is quicker to compile and to run than XLA's product."""
    return (left[..., None, :] * right[(None,) * (left.ndim - 1)]).sum(axis=-1)
