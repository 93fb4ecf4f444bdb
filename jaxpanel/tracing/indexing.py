"""Find an index that is out of range. NumPy raises; JAX reads the nearest entry instead, or skips the write."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpanel._arrays import Nested
from jaxpanel._runtime import run
from jaxpanel.compiling.interpreter import equations, interpret, is_key, perform, shape_of
from jaxpanel.tracing.fingerprint import Fingerprinted


def out_of_range(
    function: Fingerprinted, traced: ClosedJaxpr, arguments: tuple[Nested, ...], axes: tuple[int | None, ...] | None
) -> list[JaxprEqn]:
    """Return the operations whose index is out of range where it affects what the function returns.

    Each is found by spoiling what it gives there, so a read that the function goes on to mask does not count. With
    ``axes``, the function is mapped over its arguments as by ``vmap``.
    """
    sites = _sites(traced)

    def matters(marks: np.ndarray) -> bool:
        return bool(run(_is_changed, (function, axes), marks, arguments).any())

    if not sites or not matters(np.ones(len(sites), dtype=bool)):
        return []
    return [site for index, site in enumerate(sites) if matters(np.arange(len(sites)) == index)]


def is_write(equation: JaxprEqn) -> bool:
    return equation.primitive.name.startswith("scatter")


def _sites(traced: ClosedJaxpr) -> list[JaxprEqn]:
    def is_unchecked(equation: JaxprEqn) -> bool:
        if equation.primitive.name == "gather":  # Another mode means that the user chose what should happen.
            return bool(equation.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS)
        if is_write(equation):  # Sums by group rely on skipping, so only a write to a single place counts.
            skips = equation.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
            return bool(skips and shape_of(equation.invars[1])[:-1] == ())
        return equation.primitive.name == "dynamic_slice"

    return list(filter(is_unchecked, equations(traced)))


def _is_changed(static: tuple[Fingerprinted, Any], marks: Array, arguments: tuple[Nested, ...]) -> Array:
    function, axes = static
    traced = function.trace()
    numbers = {id(site): number for number, site in enumerate(_sites(traced))}

    def operate(marks: Array, equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
        results = perform(equation, operands)
        if id(equation) not in numbers:
            return results
        return [_spoiled(results[0], marks[numbers[id(equation)]] & _is_outside(equation, operands, results[0]))]

    def differs(*arguments: Nested) -> Array:
        leaves = jax.tree.leaves(arguments)
        both = lax.map(
            lambda marks: interpret(traced, leaves, operate=functools.partial(operate, marks)),
            jnp.stack([marks, jnp.zeros_like(marks)]),
        )
        return jnp.stack([~jnp.array_equal(pair[0], pair[1], equal_nan=True) for pair in both]).any()

    return differs(*arguments) if axes is None else jax.vmap(differs, axes)(*arguments)


def _is_outside(equation: JaxprEqn, operands: Sequence[Any], result: Array) -> Array:
    """Mark the entries of the result that an index out of range gave."""
    shape, options = np.array(jnp.shape(operands[0]), dtype=int), equation.params
    if equation.primitive.name == "dynamic_slice":
        index, last = jnp.array(operands[1:], dtype=int), shape - options["slice_sizes"]
        return jnp.any((index < 0) | (index > last))
    index, layout = jnp.asarray(operands[1]), options["dimension_numbers"]
    if is_write(equation):
        return jnp.any((index < 0) | (index >= shape[list(layout.scatter_dims_to_operand_dims)]))
    last = jnp.broadcast_to((shape - options["slice_sizes"])[list(layout.start_index_map)], index.shape)
    axes = [axis for axis in range(result.ndim) if axis not in layout.offset_dims]
    return lax.broadcast_in_dim(jnp.any((index < 0) | (index > last), axis=-1), result.shape, axes)


def _spoiled(values: Array, marks: Array) -> Array:
    if is_key(values):
        data = _spoiled(jax.random.key_data(values), marks[..., None] if marks.ndim else marks)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(values))
    other = ~values if values.dtype == bool else values + 1 + jnp.abs(values) // 3
    return jnp.where(marks, other.astype(values.dtype), values)
