"""A trace as a plain list of steps: its calls are opened, and repeated or unused work is dropped."""

from collections.abc import Callable, Hashable, Sequence
from itertools import count
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxpanel.compiling.interpreter import inner_traces, is_call, is_key


class Step(NamedTuple):
    """One operation, with the numbers of the values that it reads and writes."""

    equation: JaxprEqn
    reads: tuple[int, ...]
    writes: tuple[int, ...]


class Listing(NamedTuple):
    """The steps of a trace, the values that it begins with, and the numbers of its results."""

    steps: list[Step]
    given: dict[int, Any]
    results: list[int]


def listed(traced: ClosedJaxpr, arguments: Sequence[Any]) -> Listing:
    """List the steps of a trace that is final: rules of differentiation and of batching are lost."""
    numbers, given = count(), dict[int, Any]()
    known, steps = dict[Hashable, int](), dict[Hashable, Step]()

    def number_of(value: Any, kind: Hashable) -> int:
        is_opaque = isinstance(value, jax.core.Tracer) or is_key(value)
        number = known.setdefault(id(value) if is_opaque else (kind, np.asarray(value).tobytes()), next(numbers))
        given.setdefault(number, value)
        return number

    def walk(trace: ClosedJaxpr, arguments: Sequence[int]) -> list[int]:
        names = dict(zip(trace.jaxpr.invars, arguments, strict=True))
        names |= {
            name: number_of(value, name.aval) for name, value in zip(trace.jaxpr.constvars, trace.consts, strict=True)
        }

        def read(atoms: Sequence[Any]) -> tuple[int, ...]:
            return tuple(number_of(atom.val, atom.aval) if isinstance(atom, Literal) else names[atom] for atom in atoms)

        for equation in trace.eqns:
            reads = read(equation.invars)
            if is_opened(equation):
                writes: Sequence[int] = walk(inner_traces(equation)[0], reads)
            else:
                step = Step(equation, reads, tuple(next(numbers) for _ in equation.outvars))
                writes = steps.setdefault(_identity(step), step).writes
            names.update(zip(equation.outvars, writes, strict=True))
        return list(read(trace.jaxpr.outvars))

    results = walk(traced, [number_of(*pair) for pair in zip(arguments, traced.in_avals, strict=True)])
    return Listing(needed(list(steps.values()), results), given, results)


def is_opened(equation: JaxprEqn) -> bool:
    """Whether an operation gives way to the steps of its inner function."""
    return is_call(equation) or equation.primitive.name == "custom_vmap_call"


def take(steps: Sequence[Step], values: dict[int, Any], operate: Callable[[JaxprEqn, list[Any]], list[Any]]) -> None:
    """Take some steps, and add what they write to the values."""
    for equation, reads, writes in steps:
        values.update(zip(writes, operate(equation, [values[number] for number in reads]), strict=True))


def _identity(step: Step) -> Hashable:
    """Return what is equal between two steps that give the same values."""
    identity = step.equation.primitive, step.reads, tuple(step.equation.params.items())
    try:
        hash(identity)
    except TypeError:
        return object()
    return object() if step.equation.effects else identity


def needed(steps: list[Step], results: list[int]) -> list[Step]:
    """Keep the steps that lead to some results, or that have an effect."""
    wanted, kept = set(results), []
    for step in reversed(steps):
        if step.equation.effects or wanted.intersection(step.writes):
            wanted.update(step.reads)
            kept.append(step)
    return kept[::-1]
