"""Generalised least squares: Im, Ahn, Schmidt and Wooldridge (1999), Theorems 3.1 and 4.3, and Kiefer (1980)."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.data.equations import Equations
from jaxpanel.data.rows import residuals
from jaxpanel.data.within import deviations
from jaxpanel.estimators.static import SigmaEstimator
from jaxpanel.objectives.linear import LinearModel, regress
from jaxpanel.objectives.models import Params
from jaxpanel.objectives.sample import Sample
from jaxpanel.objectives.sigma import estimate_sigma, pairwise, unit_whiteners
from jaxpanel.solvers import linalg


@dataclass(frozen=True)
class GLSModel(LinearModel):
    """``E[X_i' inverse(Sigma) u_i] = 0``, with Sigma from the residuals of pooled least squares."""

    sigma: str

    def transform(self, sample: Sample) -> Sample:
        v = sample.units.v
        sigma = estimate_sigma(self.sigma, residuals(v, regress(v, sample.weights)), sample)
        whitened = unit_whiteners(sigma, sample) @ v
        return sample._replace(units=sample.units._replace(v=whitened), shared={"sigma": sigma})

    def error_variance(self, params: Params, sample: Sample) -> Array:
        return jnp.ones(())


@dataclass(frozen=True)
class KieferModel(GLSModel):
    """``E[X_i' inverse(Sigma) R u_i] = 0``, where R takes residuals from GLS on a unit intercept (eq. 4.9).

    By Lemma 2 this is GLS on the differences or the deviations, and adding a constant to Sigma changes nothing.
    """

    def transform(self, sample: Sample) -> Sample:
        present = sample.units.has_v
        v = deviations(sample.units.v, present)
        errors = residuals(v, regress(v, sample.weights))
        sigma = estimate_sigma(self.sigma, errors, sample)
        if self.sigma == "unrestricted":
            sigma = _from_differences(errors, sample)
        whiteners = unit_whiteners(sigma, sample)
        whitened, intercept = whiteners @ v, whiteners @ present[:, :, None]
        length = linalg.positive((intercept**2).sum(axis=1, keepdims=True))
        whitened -= intercept * (intercept * whitened).sum(axis=1, keepdims=True) / length
        return sample._replace(units=sample.units._replace(v=whitened), shared={"sigma": sigma})


def _from_differences(errors: Array, sample: Sample) -> Array:
    """Return a Sigma that gives the errors' differences their mean squares, which no unit effect touches.

    On a balanced panel it is the covariance of the deviations, plus a constant that makes it invertible.
    """
    products, counts = pairwise(errors, sample)
    squares = (sample.weights[:, None] * errors**2).T @ sample.units.has_v / linalg.positive(counts)
    centring = jnp.eye(len(counts)) - 1 / len(counts)
    sigma = centring @ (products - (squares + squares.T) / 2) @ centring
    return jnp.where(jnp.all(counts > 0), sigma + linalg.diagonal(sigma).mean(), 0.0)


@dataclass(frozen=True, kw_only=True)
class GLS(SigmaEstimator):
    """Feasible GLS with any covariance of a unit's errors over the periods. See docs/estimators/static.md."""

    _method: ClassVar[str] = "generalised least squares"

    def _model(self, equations: Equations) -> LinearModel:
        return GLSModel(len(equations.names), self._sigma_kind)


@dataclass(frozen=True, kw_only=True)
class KieferGLS(GLS):
    """GLS after removing the unit effects (Kiefer 1980). See docs/estimators/static.md."""

    _has_intercept: ClassVar[bool] = False
    _absorbed: ClassVar[str] = "does not vary over time"

    def _transformed(self, equations: Equations) -> np.ndarray:
        return np.asarray(deviations(equations.rows.v, equations.rows.has_v))

    def _df_resid(self, equations: Equations) -> int:
        return super()._df_resid(equations) - int(equations.used.sum())

    def _model(self, equations: Equations) -> LinearModel:
        return KieferModel(len(equations.names), self._sigma_kind)
