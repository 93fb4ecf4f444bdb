"""Covariances of a maximum likelihood estimate, by automatic differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.objectives.likelihood import Likelihood
from jaxpanel.solvers import linalg

_RIDGE = 1e-9


def covariance(likelihood: Likelihood, theta: Array, hessian: Array, loose: np.ndarray, robust: bool) -> Array:
    """Return N times the covariance of every parameter: the inverse Hessian, or White's (1982) sandwich.

    ``hessian`` is that of the mean negative log-likelihood, with any rotation of the factors held fixed.
    ``loose`` marks the parameters that need not be
    identified; a vanishing ridge on them gives a generalised inverse. The result is NaN if the Hessian is
    otherwise singular.
    """
    ridge = jnp.where(loose, _RIDGE * linalg.positive(jnp.abs(linalg.diagonal(hessian))), 0.0)
    inverse = linalg.solve(linalg.checked_cholesky(linalg.add_diagonal(hessian, ridge)), jnp.eye(len(theta)))
    if not robust:
        return inverse
    return likelihood.sample.covariance(lambda unit: inverse @ jax.grad(likelihood.of_unit)(theta, unit))
