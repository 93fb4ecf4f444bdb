"""Random arrays. They equal those of ``jax.random``, but a CPU draws a vector up to twice as fast as a table."""

import math

import jax
from jax import Array, lax


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """Return standard normal numbers."""
    return _shaped(jax.random.normal(key, (math.prod(shape),), dtype=float), shape)


def uniform(key: Array, shape: tuple[int, ...], low: float, high: float) -> Array:
    """Return numbers that are uniform between two limits."""
    return _shaped(jax.random.uniform(key, (math.prod(shape),), dtype=float, minval=low, maxval=high), shape)


def _shaped(vector: Array, shape: tuple[int, ...]) -> Array:
    return lax.optimization_barrier(vector).reshape(shape)  # Otherwise XLA moves the reshaping up.
