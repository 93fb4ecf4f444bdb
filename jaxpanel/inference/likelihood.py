"""Covariances of a maximum likelihood estimate, by automatic differentiation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.objectives.likelihood import Likelihood
from jaxpanel.solvers import linalg

_RIDGE = 1e-9


def inverse_hessian(hessian: Array, loose: np.ndarray) -> Array:
    """Return N times the classical covariance of every parameter.

    ``hessian`` is that of the mean negative log-likelihood, with any rotation of the factors held fixed. ``loose``
    marks the parameters that need not be identified; a vanishing ridge on them gives a generalised inverse. The
    result is NaN if the Hessian is otherwise singular.
    """
    ridge = jnp.where(loose, _RIDGE * linalg.positive(jnp.abs(linalg.diagonal(hessian))), 0.0)
    return linalg.solve(linalg.checked_cholesky(linalg.add_diagonal(hessian, ridge)), jnp.eye(len(hessian)))


def sandwich(likelihood: Likelihood, theta: Array, response: Array) -> Array:
    """Return N times White's (1982) covariance of the parameters whose rows of the inverse Hessian are given."""
    return likelihood.sample.covariance(lambda unit: response @ jax.grad(likelihood.of_unit)(theta, unit))


def inflation(likelihood: Likelihood, theta: Array) -> Array:
    """Return how far heavy tails and clusters inflate a normal likelihood's ratios, and at least one.

    The tails count by the multivariate kurtosis, and the clusters by the mean design effect of the scores.
    """
    sample, length = likelihood.sample, likelihood.model.magnitude
    assert length is not None
    mean = likelihood.mean(theta)
    variance = sample.mean(lambda unit: (likelihood.of_unit(theta, unit) - mean) ** 2)
    scale = (4 * variance + length**2) / (length * (length + 2))
    if sample.clusters is not None:
        score = functools.partial(jax.grad(likelihood.of_unit), theta)
        alone, together = sample.mean(lambda unit: score(unit) ** 2), sample.mean_over_clusters(score, jnp.square)
        scale *= jnp.mean(together / linalg.positive(alone), where=alone > 0)
    return jnp.maximum(scale, 1.0)
