"""Every analytic covariance. The notation is that of ``inference.linearised``.

Each is N times the covariance of ``target @ theta``, where the rows of ``target`` are identified combinations.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpanel._arrays import Nested
from jaxpanel.engine.criteria import ContinuouslyUpdated, Likelihood, Moments
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.linear import n_observations, squared_errors
from jaxpanel.formulas.rows import residuals
from jaxpanel.inference.linearised import Linearised, linearise
from jaxpanel.solvers import linalg
from jaxpanel.solvers.implicit import Gauge, find_gauge
from jaxpanel.solvers.roots import Root

Covariance: TypeAlias = Literal[
    "classical", "robust", "doubly-corrected", "windmeijer", "newey-windmeijer", "nonparametric"
]
_OfTarget: TypeAlias = Callable[[Float[Array, "rows parameters"]], Float[Array, "rows rows"]]
_RIDGE = 1e-9


@dataclass(frozen=True)
class GMMFit:
    """What a covariance of GMM may need."""

    moments: Moments
    last: Linearised
    """The problem of the last step."""
    loose: np.ndarray
    interior: Array
    one_step: bool
    first: tuple[Array, Root]
    """The estimate of the step before, and the root of the first weight."""
    influence: Callable[[Array], Float[Array, "units rows"]]
    refresh_weight: bool

    def linearised(self, theta: Array, whitener: Root) -> Linearised:
        return linearise(self.moments, theta, whitener, self.loose, self.interior)

    def reweighted(self, at: Array | None = None) -> Linearised:
        """Linearise with the efficient weight at some parameters, by default the estimate itself."""
        moments = dataclasses.replace(self.moments, for_tests=True)
        return self.linearised(self.last.theta, moments.efficient_root(self.last.theta if at is None else at))


def _classical(fit: GMMFit) -> _OfTarget:
    if not fit.one_step:
        return functools.partial(_efficient, fit.reweighted() if fit.refresh_weight else fit.last)
    variance = _error_variance(fit.moments, fit.last.theta)
    return lambda target: variance * _efficient(fit.last, target)


GMM_COVARIANCES: dict[Covariance, Callable[[GMMFit], _OfTarget]] = {
    "classical": _classical,
    "robust": lambda fit: functools.partial(_sandwich, fit.moments, fit.last),
    "doubly-corrected": lambda fit: functools.partial(_doubly_corrected, fit),
    "windmeijer": lambda fit: functools.partial(_windmeijer, fit.moments, fit.linearised(*fit.first), fit.last),
    "newey-windmeijer": lambda fit: functools.partial(_newey_windmeijer, fit.moments, fit.last, _gauge(fit)),
    "nonparametric": lambda fit: functools.partial(_nonparametric, fit.moments, fit.last),
}


def _efficient(fit: Linearised, target: Array) -> Array:
    """Return ``inverse(G'WG)``: N times the covariance, if W is efficient."""
    return linalg.gram(fit.response(target))


def _sandwich(moments: Moments, fit: Linearised, target: Array) -> Array:
    """Return N times the covariance under any weight, with S at the estimate."""
    return moments.covariance(fit.theta, left=fit.response(target) @ fit.whitener)


def _windmeijer(moments: Moments, first: Linearised, second: Linearised, target: Array) -> Array:
    """Return N times the two-step covariance, allowing for the estimated weight (Windmeijer 2005).

    The second estimate responds to the first through the weight, by D = K2 (dS/dtheta) W g, where K is a
    step's sensitivity. Its error is then -(K2 + D K1) g. With linear moments the variance of that is
    Windmeijer's V2 + D V2 + V2 D' + D V1 D'. Unlike that sum, it stays positive semidefinite with nonlinear
    moments, and does not depend on how either step normalised the factors.
    """
    direct, multiplier = second.response(target) @ second.whitener, second.residual @ second.whitener
    tilted, scale = moments.tilted(first.theta, multiplier)
    through_weight = direct @ (moments.jacobian(first.theta) - scale * tilted.jacobian(first.theta))
    through_weight += moments.tilt_covariance(first.theta, multiplier, direct)
    return moments.covariance(first.theta, left=direct + first.response(through_weight) @ first.whitener)


def _newey_windmeijer(moments: Moments, fit: Linearised, gauge: Gauge, target: Array) -> Array:
    """Return N times the covariance of CUE under many weak moments (Newey and Windmeijer 2009).

    It is ``inverse(H) D'WD inverse(H)``, where H is half the criterion's Hessian.
    """
    hessian = ContinuouslyUpdated(moments).expand(fit.theta).hessian / 2
    tilted, scale = moments.tilted(fit.theta, fit.residual @ fit.whitener)
    slopes = scale * (fit.whitener @ tilted.jacobian(fit.theta))
    root = jax.vmap(lambda row: slopes @ gauge.solve(hessian, row))(target)
    return root @ root.T


def _gauge(fit: GMMFit) -> Gauge:
    return find_gauge(fit.last.jacobian.T @ fit.last.jacobian, fit.loose, fit.interior)


def _doubly_corrected(fit: GMMFit, target: Array) -> Array:
    """Return N times the covariance that the units' influence implies (Hwang, Kang and Lee 2022)."""
    sample = fit.moments.sample
    rows = sample.size * fit.influence(target)  # They hold the sampling weights already.
    return sample._replace(units=rows, weights=sample.copies, sampling=None).covariance(lambda row: row)


def _nonparametric(moments: Moments, fit: Linearised, target: Array) -> Array:
    """Return the sandwich with the moments at the mean of the units' own estimates (Pesaran 2006).

    The moments must be linear, and each unit's must identify the coefficients exactly.
    """

    def own_estimate(unit: Nested) -> Array:
        jacobian, values = jax.jacfwd(lambda theta: (moments.of_unit(theta, unit),) * 2, has_aux=True)(fit.theta)
        jacobian = jnp.where(jacobian.any(), jacobian, jnp.eye(len(jacobian)))  # A unit with no weight has zeros.
        return fit.theta - jnp.linalg.solve(jacobian, values)

    count, mean_group = moments.sample.n_clusters, moments.sample.mean(own_estimate)
    return count / (count - 1) * _sandwich(moments, fit._replace(theta=mean_group), target)


def _error_variance(moments: Moments, beta: Array) -> Array:
    """Return the multiple of the instruments' second moments that is the covariance of linear moments."""
    objective, sample = moments.objective, moments.sample
    if isinstance(objective, InstrumentedMoments) and objective.stacking is not None:
        n = objective.stacking.n_transformed
        squares = sample.size * sample.mean(lambda unit: jnp.sum(residuals(unit.v[:n], beta) ** 2))
        df = sample.size * sample.mean(lambda unit: unit.has_v[:n].sum()) - len(beta)
        return squares / df / objective.stacking.variance_ratio
    if sample.first_stage.sigma is not None:  # The rows are weighted by their covariance already.
        return jnp.ones(())
    absorbed = 0 if sample.first_stage.n_absorbed is None else sample.first_stage.n_absorbed
    return squared_errors(sample.units.v, beta, sample.weights) / (n_observations(sample) - absorbed - len(beta))


def small_sample_factor(moments: Moments, absorbed: int) -> Array:
    """Return the correction ``(n - 1) / (n - k) * G / (G - 1)``, where k counts some ``absorbed`` coefficients too."""
    objective, sample, first = moments.objective, moments.sample, 0
    if isinstance(objective, InstrumentedMoments) and (stacking := objective.stacking) is not None:
        first = stacking.n_transformed % objective.structure.n_equations  # xtabond2 counts the level rows, if any.
    n = sample.copies @ sample.map(lambda unit: unit.has_v[first:].sum())
    return (n - 1) / (n - objective.n_reported - absorbed) * sample.n_clusters / (sample.n_clusters - 1)


def inverse_hessian(hessian: Array, loose: np.ndarray) -> Array:
    """Return N times the classical covariance of every parameter.

    ``hessian`` is that of the mean negative log-likelihood, with any rotation of the factors held fixed. ``loose``
    marks the parameters that need not be identified; a vanishing ridge on them gives a generalised inverse. The
    result is NaN if the Hessian is otherwise singular.
    """
    ridge = jnp.where(loose, _RIDGE * linalg.positive(jnp.abs(linalg.diagonal(hessian))), 0.0)
    return linalg.solve(linalg.checked_cholesky(linalg.add_diagonal(hessian, ridge)), jnp.eye(len(hessian)))


def likelihood_covariance(kind: Covariance, likelihood: Likelihood, theta: Array, response: Array) -> Array:
    """Return the inverse Hessian, or White's (1982) sandwich, for the parameters whose rows of the former are given.

    With no weighting step, a unit's influence is its score's, so the doubly corrected form is the sandwich.
    """
    if kind == "classical":
        return response[:, : len(response)]
    return likelihood.sample.covariance(lambda unit: response @ jax.grad(likelihood.of_unit)(theta, unit))
