"""JAX's random bits, in a form that a CPU draws several times as fast. The numbers are the same."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxpanel._arrays import Same
from jaxpanel.compiling.interpreter import equations, inner_traces, interpret, is_call, perform, shape_of

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def unrolled(draw: Callable[[], Same]) -> Same:
    """Return ``draw()``, with the rounds of its generator written out. JAX runs them as a loop on a CPU."""
    traced, shapes = jax.make_jaxpr(draw, return_shape=True)()
    if any(map(_is_plain, equations(traced))):
        results = interpret(traced, [], operate=_operate)
    else:
        results = jax.core.eval_jaxpr(traced.jaxpr, traced.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _is_plain(equation: JaxprEqn) -> bool:
    """Whether an operation draws an array of 64-bit numbers from one key, by JAX's default generator and order."""
    if equation.primitive.name != "random_bits" or not jax.config.values["jax_threefry_partitionable"]:
        return False
    key: Any = equation.invars[0].aval
    is_array = 1 < math.prod(shape_of(equation.outvars[0])) < 2**32
    return is_array and equation.params["bit_width"] == 64 and str(key.dtype) == "key<fry>" and not key.shape


def _operate(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    if _is_plain(equation):
        shape = shape_of(equation.outvars[0])
        return [_bits(jax.random.key_data(operands[0]), math.prod(shape)).reshape(shape)]
    if is_call(equation) and any(map(_is_plain, equations(inner := inner_traces(equation)[0]))):
        return interpret(inner, operands, operate=_operate)
    return perform(equation, operands)


def _bits(key: Array, count: int) -> Array:
    """Encrypt the first numbers by Threefry (Salmon, Moraes, Dror and Shaw 2011)."""
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    high, low = jnp.full(count, keys[0]), lax.iota(np.uint32, count) + keys[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            high += low
            low = ((low << np.uint32(turn)) | (low >> np.uint32(32 - turn))) ^ high
        high, low = high + keys[group % 3], low + keys[(group + 1) % 3] + np.uint32(group)
    return lax.optimization_barrier((high.astype(np.uint64) << np.uint64(32)) | low.astype(np.uint64))
