"""Estimates of Sigma, the covariance of a unit's errors over the periods."""

import jax.numpy as jnp
from jax import Array

from jaxpanel.objectives.sample import Sample
from jaxpanel.solvers import linalg


def pairwise(errors: Array, sample: Sample) -> tuple[Array, Array]:
    """Return the mean product of each two periods' errors over the units that have both, and those units' number."""
    present, weights = sample.units.has_v, sample.weights[:, None]
    counts = (weights * present).T @ present
    return (weights * errors).T @ errors / linalg.positive(counts), counts


def estimate_sigma(kind: str, errors: Array, sample: Sample) -> Array:
    """Return Sigma as footnote 1 of Im, Ahn, Schmidt and Wooldridge (1999) does, or as the user gave it."""
    if kind == "given":
        return jnp.asarray(sample.shared)
    sigma, counts = pairwise(errors, sample)
    if kind == "unrestricted":
        return sigma
    same = jnp.eye(len(sigma))
    total, effect = (jnp.sum(part * counts * sigma) / jnp.sum(part * counts) for part in (same, 1 - same))
    return effect + (total - effect) * same


def unit_whiteners(sigma: Array, sample: Sample) -> Array:
    """Return NaN if Sigma is not positive definite, and otherwise a root of its inverse for each unit's periods."""
    present = sample.units.has_v
    # Two periods that no unit shares have no covariance, and then only the units' own submatrices can be judged.
    sound = jnp.isfinite(linalg.checked_cholesky(sigma).sum()) | ~jnp.all(present.T @ present > 0)

    def whitener(has: Array) -> Array:
        own = jnp.where(jnp.outer(has, has) > 0, sigma, jnp.eye(len(has)))
        return jnp.where(sound, linalg.inverse_root(own), jnp.nan)

    return jnp.asarray(sample.map(lambda unit: whitener(unit.has_v)))
