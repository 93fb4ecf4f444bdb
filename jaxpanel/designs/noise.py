"""Random arrays. They equal those of ``jax.random``, but a CPU draws them several times as fast."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl, threefry_prng_impl

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """Return standard normal numbers."""
    return _shaped(jax.random.normal(_quick(key), (math.prod(shape),), dtype=float), shape)


def uniform(key: Array, shape: tuple[int, ...], low: float, high: float) -> Array:
    """Return numbers that are uniform between two limits."""
    return _shaped(jax.random.uniform(_quick(key), (math.prod(shape),), dtype=float, minval=low, maxval=high), shape)


def _shaped(vector: Array, shape: tuple[int, ...]) -> Array:
    return lax.optimization_barrier(vector).reshape(shape)  # Otherwise XLA moves the reshaping up.


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    """Encrypt a count by Threefry (Salmon, Moraes, Dror and Shaw 2011), with its twenty rounds written out.

    JAX runs them as a loop on a CPU, which the compiler cannot vectorise.
    """
    assert width == 64
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    high, low = jnp.full(shape, keys[0]), lax.iota(np.uint32, shape[0]) + keys[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            high += low
            low = ((low << np.uint32(turn)) | (low >> np.uint32(32 - turn))) ^ high
        high, low = high + keys[group % 3], low + keys[(group + 1) % 3] + np.uint32(group)
    return lax.optimization_barrier((high.astype(np.uint64) << np.uint64(32)) | low.astype(np.uint64))


_UNROLLED = define_prng_impl(
    key_shape=(2,),
    seed=threefry_prng_impl.seed,
    split=threefry_prng_impl.split,
    random_bits=_bits,
    fold_in=threefry_prng_impl.fold_in,
    name="unrolled threefry",
    tag="ufry",
)


def _quick(key: Array) -> Array:
    """Return the key for the quicker generator, if that gives the same numbers."""
    settings = jax.config.values
    if str(key.dtype) != "key<fry>" or not (settings["jax_threefry_partitionable"] and settings["jax_enable_x64"]):
        return key
    return jax.random.wrap_key_data(jax.random.key_data(key), impl=_UNROLLED)
