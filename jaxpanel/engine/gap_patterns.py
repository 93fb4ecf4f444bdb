"""Group the units by which cells they have. A trace needs to know beforehand how many groups to make room for."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from jaxpanel._arrays import AnyArray, Nested, namespace
from jaxpanel.engine.sample import Sample


def pattern_code(has: AnyArray) -> AnyArray:
    """Return a number that tells a pattern from any other, but for a chance of one in 2^52."""
    weights = np.random.default_rng(0).integers(2**52, size=has.shape[-1])
    return namespace(has).where(has > 0, np.broadcast_to(weights, has.shape), 0).sum(axis=-1)


def room_for(has: np.ndarray, n_units: int) -> int:
    """Return how many patterns to make room for: those of these units, and some to spare for a study's other draws."""
    count = len(np.unique(pattern_code(has))) + 1
    return min(int(2 ** (np.ceil(2 * np.log2(count + 3 * np.sqrt(count))) / 2)), n_units)


def distinct_codes(
    sample: Sample, has: Callable[[Nested], AnyArray], most: int
) -> tuple[Int[Array, " patterns"], Bool[Array, ""]]:
    """Return the codes of the units' patterns in order, and whether ``most`` of them are all there are."""
    own = sample.map(lambda unit: pattern_code(has(unit)))
    codes = jnp.unique(own, size=most, fill_value=np.iinfo(np.int64).max)
    return codes, own.max() <= codes[-1]
