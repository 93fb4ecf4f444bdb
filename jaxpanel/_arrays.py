"""Types and helpers for code that runs both on the host (NumPy) and under a trace (JAX)."""

from typing import Any, TypeAlias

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
