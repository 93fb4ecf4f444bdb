"""Generalised least squares: Im, Ahn, Schmidt and Wooldridge (1999), Theorems 3.1 and 4.3, and Kiefer (1980)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxpanel._arrays import AnyArray
from jaxpanel._options import checked
from jaxpanel.data.panel import Panel
from jaxpanel.engine.linear import regress
from jaxpanel.engine.sample import Sample, Transformation
from jaxpanel.estimators.option_texts import documented
from jaxpanel.estimators.static.sigma import (
    Sigma,
    SigmaKind,
    estimate_sigma,
    pairwise,
    read_sigma,
    sigma_matrix,
    unit_whiteners,
)
from jaxpanel.estimators.static.static_setup import StaticEstimator, StaticFit, static_equations
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.regressors import full_rank, level_equations
from jaxpanel.formulas.rows import gram, residuals
from jaxpanel.formulas.unit_means import deviations
from jaxpanel.selection.setup import Setup
from jaxpanel.solvers import linalg


def _whitened(sample: Sample, kind: SigmaKind) -> Sample:
    """``E[X_i' inverse(Sigma) u_i] = 0``, with Sigma from the residuals of pooled least squares."""
    v = sample.units.v
    sigma = estimate_sigma(kind, residuals(v, regress(v, sample.weights)), sample)
    whitened = unit_whiteners(sigma, sample) @ v
    return sample.with_variables(whitened, sigma=sigma)


@documented("solver")
@dataclass(frozen=True, kw_only=True)
class GLS(StaticEstimator):
    r"""Feasible GLS with any covariance :math:`\Sigma` of a unit's errors over the periods, as plm's ``pggls``.

    .. math:: E[X_i' \Sigma^{-1} (y_i - X_i \beta)] = 0

    It assumes that the regressors are strictly exogenous, and uncorrelated with any unit effect. See Wooldridge (2010),
    chapter 10.

    Example:
        >>> import jaxpanel as jp
        >>> model = jp.GLS("lwage ~ union")
        >>> model.fit(jp.datasets.wages()).params.round(3).to_dict()
        {'const': 1.621, 'union': 0.092}
    """

    sigma: Sigma = checked("unrestricted", sigma_matrix)

    def _set_up(self, panel: Panel) -> Setup:
        equations = static_equations(self, panel)
        kind, inputs = read_sigma(self.sigma, equations)
        return StaticFit(self, equations, "generalised least squares", Transformation(_whitened, (kind,))).set_up(
            inputs
        )


def _whitened_within(sample: Sample, kind: SigmaKind) -> Sample:
    """``E[X_i' inverse(Sigma) R u_i] = 0``, where R takes residuals from GLS on a unit intercept (eq. 4.9).

    By Lemma 2 this is GLS on the differences or the deviations, and adding a constant to Sigma changes nothing.
    """
    present = sample.units.has_v
    v = deviations(sample.units.v, present)
    errors = residuals(v, regress(v, sample.weights))
    sigma = estimate_sigma(kind, errors, sample)
    if kind == "unrestricted":
        sigma = _from_differences(errors, sample)
    whiteners = unit_whiteners(sigma, sample)
    whitened, intercept = whiteners @ v, whiteners @ present[:, :, None]
    length = linalg.positive((intercept**2).sum(axis=1, keepdims=True))
    whitened -= intercept * (intercept * whitened).sum(axis=1, keepdims=True) / length
    return sample.with_variables(whitened, sigma=sigma)


def _from_differences(errors: AnyArray, sample: Sample) -> Array:
    """Return a Sigma that gives the errors' differences their mean squares, which no unit effect touches.

    On a balanced panel it is the covariance of the deviations, plus a constant that makes it invertible.
    """
    products, counts = pairwise(errors, sample)
    squares = (sample.weights[:, None] * errors**2).T @ sample.units.has_v / linalg.positive(counts)
    centring = jnp.eye(len(counts)) - 1 / len(counts)
    sigma = centring @ (products - (squares + squares.T) / 2) @ centring
    return jnp.where(jnp.all(counts > 0), sigma + linalg.diagonal(sigma).mean(), 0.0)


def _in_deviations(equations: Equations) -> AnyArray:
    return deviations(equations.rows.v, equations.rows.has_v)


@documented("solver")
@dataclass(frozen=True, kw_only=True)
class KieferGLS(StaticEstimator):
    r"""GLS after the unit effects are removed (Kiefer 1980).

    With Q the matrix that takes out a unit's means, and :math:`\Sigma` any covariance of its errors:

    .. math:: E[X_i' Q (Q \Sigma Q)^{+} Q (y_i - X_i \beta)] = 0

    It assumes that the regressors are strictly exogenous. They may be correlated with the unit effects.

    Example:
        >>> import jaxpanel as jp
        >>> model = jp.KieferGLS("lwage ~ union")
        >>> model.fit(jp.datasets.wages()).params.round(3).to_dict()
        {'union': 0.066}
    """

    sigma: Sigma = checked("unrestricted", sigma_matrix)

    def _set_up(self, panel: Panel) -> Setup:
        levels = level_equations(self.formula, panel, intercept=False, dummies=self.time_effects)
        equations = full_rank(levels, gram(_in_deviations(levels)), "does not vary over time")
        (kind, inputs), n_absorbed = read_sigma(self.sigma, equations), int(equations.used.sum())
        method, transformation = "generalised least squares", Transformation(_whitened_within, (kind,))
        return StaticFit(self, equations, method, transformation, _in_deviations, n_absorbed=n_absorbed).set_up(inputs)
