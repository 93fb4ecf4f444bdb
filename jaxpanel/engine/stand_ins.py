"""A few artificial units with a sample's means and covariances. Any quadratic in the data has the same mean on both."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import helmert

from jaxpanel._arrays import Nested
from jaxpanel.engine.sample import Sample
from jaxpanel.solvers import linalg

_WORTH = 3
"""There must be this many real units for each artificial one."""


def stand_ins(sample: Sample, is_general: bool = False) -> Sample:
    """Replace units that hold a (values, observed) pair for each column, if that leaves far fewer.

    If it ``is_general``, the sample may have negative weights and the result has derivatives. It takes twice the units.
    """
    shape = (len(sample.units), *sample.units[0][0].shape[1:])
    if _WORTH * (count := int(np.prod(shape)) + 1) * (1 + is_general) > len(sample.weights):
        return sample

    def values(unit: Nested) -> Array:
        return jnp.stack([column for column, _ in unit]).ravel()

    mean, simplex = sample.mean(values), np.sqrt(count) * helmert(count).T
    covariance = sample.second_moments(lambda unit: values(unit) - mean)
    spread = lax.stop_gradient(jnp.sqrt(jnp.abs(linalg.diagonal(covariance))))
    scaled = covariance / jnp.outer(*(linalg.positive(spread),) * 2)
    if is_general:  # The first units have too much variance, which the next take away.
        excess, spread = lax.stop_gradient(1 + jnp.linalg.norm(scaled)), linalg.positive(spread)
        root = linalg.cholesky(scaled + excess * jnp.eye(count - 1)).T
        points = jnp.vstack([simplex @ root, jnp.sqrt(excess) * simplex, jnp.zeros(count - 1)])
        weights = np.repeat([1.0, -1.0, count], [count, count, 1])
    else:
        roots, vectors = jnp.linalg.eigh(scaled)
        points, weights = simplex @ (jnp.sqrt(jnp.maximum(roots, 0.0))[:, None] * vectors.T), np.ones(count)
    columns = (mean[None, :] + points * spread[None, :]).reshape(-1, *shape).swapaxes(0, 1)
    return Sample(tuple((column, jnp.ones(column.shape, dtype=bool)) for column in columns), jnp.asarray(weights))
