"""Refuse, or warn of, the slips in a traced function that JAX lets pass without a word."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpanel._arrays import Nested
from jaxpanel._runtime import float64
from jaxpanel.compiling.interpreter import shape_of, source_line
from jaxpanel.errors import FunctionError, warn
from jaxpanel.tracing.fingerprint import Fingerprinted, constants, digest_of_constants
from jaxpanel.tracing.indexing import is_write, out_of_range
from jaxpanel.tracing.keys import key_use
from jaxpanel.tracing.python_code import names_used


def check_function(
    noun: str,
    function: Fingerprinted,
    for_randomness: str,
    arguments: tuple[Nested, ...] | None,
    axes: tuple[int | None, ...] | None = None,
) -> ClosedJaxpr:
    """Check a function on these arguments, mapped over ``axes`` if given, and return its trace.

    ``for_randomness`` tells the user where random numbers should come from. Without arguments, indices are not checked.
    """
    with float64():
        traced, again = function.trace(), function.trace()
    if digest_of_constants(traced) != digest_of_constants(again):
        raise FunctionError(
            f"The {noun} gives other numbers each time it is called, as it does with NumPy's or SciPy's random "
            f"numbers. It is called once and then compiled, so those numbers would never change. {for_randomness}"
        )
    for site in [] if arguments is None else out_of_range(function, traced, arguments, axes):
        verb, effect = ("writes", "skip that write") if is_write(site) else ("reads", "take the nearest entry instead")
        message = (
            f"The {noun} {verb} past the end of an array of shape {shape_of(site.invars[0])}{_at(site)}. JAX "
            f"would {effect}. Positions run from 0 to one less than the length; check the index and the array's size."
        )
        if not is_write(site):
            raise FunctionError(message)
        warn(message)
    for first, second in key_use(traced).repeated[:1]:
        again_at = (
            ", and again on the loop's next turn" if first is second else _at(second).replace(" at", " and at", 1)
        )
        warn(
            f"The {noun} draws twice from one random key{_at(first)}{again_at}, so the two draws are the same or "
            "dependent. Give each draw its own key, as in: key_x, key_e = jax.random.split(key)."
        )
    return traced


def has_fixed_noise(function: Callable[..., Any], traced: ClosedJaxpr) -> bool:
    """Whether a draw makes a whole panel of random numbers from a seed of its own, and not for a fixed regressor."""
    use, size = key_use(traced), max(result.size for result in traced.out_avals)
    seeded = [shape_of(draw.outvars[0]) for draw in use.fixed]
    if names_used(function) & {"default_rng", "RandomState", "Generator", "seed", "rvs"}:
        seeded += map(np.shape, constants(traced))
    varies = {varies for varies, result in zip(use.varies, traced.out_avals, strict=True) if result.size == size}
    return len(varies) == 1 and any(math.prod(shape) >= size for shape in seeded)


def failure(noun: str, error: Exception) -> str:
    """Begin the message for an exception in a user's function."""
    first_line = str(error).partition("\n")[0].rstrip(".")
    return f"The {noun} failed with {type(error).__name__}: {first_line}."


def _at(equation: JaxprEqn) -> str:
    return f" at {line}" if (line := source_line(equation)) else ""
