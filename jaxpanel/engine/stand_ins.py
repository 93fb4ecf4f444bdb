"""A few artificial units with a sample's means and covariances. Any quadratic in the data has the same mean on both."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import helmert

from jaxpanel._arrays import Nested
from jaxpanel.engine.sample import Sample
from jaxpanel.solvers import linalg

_WORTH = 3
"""There must be this many real units for each artificial one."""


def stand_ins(sample: Sample) -> Sample:
    """Replace units that hold a (values, observed) pair for each column, if that leaves far fewer.

    They serve the solver alone. Rounding would hide an exact zero in a Jacobian, by which a failure is known.
    """
    shape = (len(sample.units), *sample.units[0][0].shape[1:])
    if _WORTH * (count := int(np.prod(shape)) + 1) > len(sample.weights):
        return sample

    def values(unit: Nested) -> Array:
        return jnp.stack([jnp.where(seen, column, 0.0) for column, seen in unit]).ravel()

    mean = sample.mean(values)
    covariance = sample.second_moments(lambda unit: values(unit) - mean)
    spread = jnp.sqrt(linalg.diagonal(covariance))
    variances, vectors = jnp.linalg.eigh(covariance / jnp.outer(*(linalg.positive(spread),) * 2))
    root = jnp.sqrt(count * jnp.maximum(variances, 0.0))[:, None] * vectors.T * spread[None, :]
    points = (mean[None, :] + helmert(count).T @ root).reshape(count, *shape).swapaxes(0, 1)
    return Sample(tuple((column, jnp.ones(column.shape, dtype=bool)) for column in points), jnp.ones(count))
