"""Types and helpers for code that runs both on the host (NumPy) and under a trace (JAX)."""

from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree, Shaped

AnyArray: TypeAlias = np.ndarray | Array
"""NumPy's on the host, and JAX's under a trace. docs/architecture.md explains the axes that annotations name."""
Alike = TypeVar("Alike", bound=AnyArray)
"""An array that comes back in the same kind."""
ByUnit: TypeAlias = PyTree[Shaped[AnyArray, "units ..."]]
"""Arrays in nested tuples, each with a row for each unit."""
Nested: TypeAlias = PyTree[Shaped[AnyArray, "..."]]
"""Arrays of any shapes in nested tuples, such as one unit's data, or a sample's statistics."""
Same = TypeVar("Same")
"""Nested arrays that come back with the same structure."""


def namespace(array: AnyArray) -> Any:
    """Return ``numpy`` or ``jax.numpy``, whichever the array belongs to."""
    return np if isinstance(array, np.generic) else array.__array_namespace__()  # NumPy 2.0's scalars lack the method.


def leading(vector: Alike, like: AnyArray) -> Alike:
    """Append axes to ``vector`` so that it broadcasts along the leading axes of ``like``."""
    return namespace(vector).reshape(vector, vector.shape + (1,) * (like.ndim - vector.ndim))


def rows_of(array: AnyArray, index: Sequence[int] | np.ndarray) -> Array:
    """Return ``array[index]`` for a fixed index, without the checks of its bounds that a trace would gain."""
    if np.array_equal(index, np.arange(len(array))):
        return jnp.asarray(array)
    return jnp.asarray(array).at[np.asarray(index)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def weighted_products(weights: AnyArray, left: Alike, right: Alike) -> Alike:
    """Return the weighted sum over units of ``outer(left, right)``."""
    if isinstance(left, np.ndarray) and isinstance(weights, np.ndarray):
        return (leading(weights, left) * left).T @ right
    # XLA's product with a transposed left side is four times slower, and it would compute that side a second time.
    weighted: Any = (leading(weights, left) * lax.optimization_barrier(left)).T
    return lax.optimization_barrier(weighted) @ right
