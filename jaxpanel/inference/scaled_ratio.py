"""Scale a normal likelihood's ratios for data that are not normal, or not independent."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel.engine.criteria import Likelihood
from jaxpanel.solvers import linalg


def inflation(likelihood: Likelihood, theta: Array) -> Array:
    """Return how far heavy tails and clusters inflate a normal likelihood's ratios, and at least one.

    The tails count by the multivariate kurtosis, and the clusters by the mean design effect of the scores.
    """
    sample, length = likelihood.sample, likelihood.objective.magnitude
    assert length is not None
    mean = likelihood.mean(theta)
    variance = sample.mean(lambda unit: (likelihood.of_unit(theta, unit) - mean) ** 2)
    scale = (4 * variance + length**2) / (length * (length + 2))
    if sample.clusters is not None or sample.sampling is not None:
        score = functools.partial(jax.grad(likelihood.of_unit), theta)
        alone, together = sample.mean(lambda unit: score(unit) ** 2), sample.mean_over_clusters(score, jnp.square)
        scale *= jnp.mean(together / linalg.positive(alone), where=alone > 0)
    return jnp.maximum(scale, 1.0)
