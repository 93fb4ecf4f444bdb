"""Let functions that differ only in their constants share one compiled program, which takes those as arguments."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxpanel._arrays import Nested
from jaxpanel.compiling.interpreter import Place, interpret, is_key
from jaxpanel.tracing.fingerprint import Fingerprinted


def shared(functions: Sequence[Fingerprinted]) -> list[tuple[Fingerprinted, Nested]]:
    """For each function, return one that takes some constants before the other arguments, and those constants.

    Constants that all the functions of one shape agree on stay compiled in. Call this within ``float64``.
    """
    found = list(map(_constants, functions)) if len(functions) > 1 else [{}] * len(functions)
    groups = collections.defaultdict(list)
    for index, (function, constants) in enumerate(zip(functions, found, strict=True)):
        groups[_taking(function, constants)].append(index)
    results: dict[int, tuple[Fingerprinted, Nested]] = {}
    for first, *others in groups.values():
        places = [
            place
            for place, value in found[first].items()
            if any(value.tobytes() != found[other][place].tobytes() for other in others)
        ]
        common = _taking(functions[first], {place: found[first][place] for place in places})
        results |= {index: (common, tuple(found[index][place] for place in places)) for index in (first, *others)}
    return [results[index] for index in range(len(functions))]


def _constants(function: Fingerprinted) -> dict[Place, np.ndarray]:
    found, traced = {}, function.trace()

    def note(place: Place, value: Any) -> Any:
        if not is_key(value):
            found[place] = np.asarray(value)
        return value

    jax.eval_shape(lambda *arguments: interpret(traced, jax.tree.leaves(arguments), note), *function.arguments)
    return found


def _taking(function: Fingerprinted, constants: dict[Place, np.ndarray]) -> Fingerprinted:
    call = functools.partial(_with_constants, function.function, tuple(constants))
    if not constants:
        return Fingerprinted(call, function.digest, ((), *function.arguments))
    return Fingerprinted.of(call, tuple(constants.values()), *function.arguments)


def _with_constants(
    function: Callable[..., Nested], places: tuple[Place, ...], values: tuple[Any, ...], *arguments: Nested
) -> Nested:
    if not places:
        return function(*arguments)
    traced, shapes = jax.make_jaxpr(lambda *values: function(*values), return_shape=True)(*arguments)
    results = interpret(traced, jax.tree.leaves(arguments), dict(zip(places, values, strict=True)).get)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
