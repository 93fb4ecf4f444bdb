"""Types and helpers for code that runs both on the host (NumPy) and under a trace (JAX)."""

from typing import Any, TypeAlias

import numpy as np

Tensor: TypeAlias = Any
"""A NumPy array, a JAX array or a tracer."""

Tree: TypeAlias = Any
"""Arrays nested in tuples and dictionaries: a JAX pytree."""


def namespace(array: Tensor) -> Any:
    """Return ``numpy`` or ``jax.numpy``, whichever the array belongs to."""
    return array.__array_namespace__()


def leading(vector: Tensor, like: Tensor) -> Tensor:
    """Append axes to ``vector`` so that it broadcasts along the leading axes of ``like``."""
    return vector.reshape(vector.shape + (1,) * (like.ndim - vector.ndim))


def weighted_products(weights: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Return the weighted sum over units of ``outer(left, right)``."""
    weighted = (leading(weights, left) * left).T
    if namespace(weighted) is not np:
        from jax import lax

        weighted = lax.optimization_barrier(weighted)  # XLA's product with a transposed left side is four times slower.
    return weighted @ right
