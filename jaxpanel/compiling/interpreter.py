"""Walk through a traced function, or run it with some of its constants or operations replaced."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxpanel._arrays import leading

Place: TypeAlias = tuple[int, ...]
"""Where a constant stands in a trace. Traces of the same operations have the same places."""

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")


def inner_traces(equation: JaxprEqn) -> list[ClosedJaxpr]:
    """Return the functions that an operation calls: the body of a loop, say."""
    values = [item for value in equation.params.values() for item in (value if isinstance(value, tuple) else [value])]
    traces = [value for value in values if isinstance(value, ClosedJaxpr | Jaxpr)]
    return [trace if isinstance(trace, ClosedJaxpr) else ClosedJaxpr(trace, ()) for trace in traces]


def equations(traced: ClosedJaxpr) -> Iterator[JaxprEqn]:
    """Yield every operation, at any depth."""
    for equation in traced.eqns:
        yield equation
        for inner in inner_traces(equation):
            yield from equations(inner)


def is_call(equation: JaxprEqn) -> bool:
    """Whether an operation only calls its one inner function."""
    return equation.primitive.name in _CALLS


def is_control(equation: JaxprEqn) -> bool:
    """Whether an operation is a loop, or a branch that is taken as the program runs and not by the kind of device."""
    return equation.primitive.name in ("cond", "while", "scan") and not equation.params.get("branches_platforms")


def shape_of(atom: Any) -> tuple[int, ...]:
    """Return the shape of an operand or a result."""
    return tuple(atom.aval.shape)


def is_key(value: Any) -> bool:
    """Whether an array, or its type, holds random keys."""
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_random_draw(equation: JaxprEqn) -> bool:
    """Whether an operation turns a key into random numbers, as ``jax.random.normal`` does."""
    name = equation.params["name"] if equation.primitive.name == "jit" else equation.primitive.name
    is_sampler = name in ("random_bits", "random_gamma") or (name[0] == "_" and hasattr(jax.random, name[1:]))
    return is_sampler and any(is_key(atom.aval) for atom in equation.invars)


def source_line(equation: JaxprEqn) -> str:
    """Return the file and line at which the user wrote an operation, if JAX kept them."""
    return str(source_info_util.summarize(equation.source_info))


def perform(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Carry out one operation."""
    with equation.ctx.manager:
        result = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return list(result) if equation.primitive.multiple_results else [result]


def interpret(
    traced: ClosedJaxpr,
    arguments: Sequence[Any],
    constant: Callable[[Place, Any], Any] = lambda _, value: value,
    operate: Callable[[JaxprEqn, Sequence[Any]], list[Any]] = perform,
    place: Place = (),
) -> list[Any]:
    """Run a trace, with each constant passed through ``constant`` and each plain operation done by ``operate``.

    Custom rules of differentiation are lost.
    """
    values = dict(zip(traced.jaxpr.invars, arguments, strict=True))
    for index, (variable, value) in enumerate(zip(traced.jaxpr.constvars, traced.consts, strict=True)):
        values[variable] = constant((*place, -1, index), value)

    def read(atoms: Sequence[Any], step: int) -> list[Any]:
        return [
            constant((*place, step, index), atom.val) if isinstance(atom, Literal) else values[atom]
            for index, atom in enumerate(atoms)
        ]

    def call(step: int, number: int, inner: ClosedJaxpr, *operands: Any) -> list[Any]:
        return interpret(inner, operands, constant, operate, (*place, step, number))

    for step, equation in enumerate(traced.eqns):
        operands = read(equation.invars, step)
        if is_call(equation) and not is_random_draw(equation):
            results = call(step, 0, inner_traces(equation)[0], *operands)
        elif is_control(equation):
            results = enter(equation, operands, functools.partial(call, step))
        else:
            results = operate(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return read(traced.jaxpr.outvars, -2)


def enter(equation: JaxprEqn, operands: list[Any], call: Callable[..., list[Any]]) -> list[Any]:
    """Build a loop or a branch again. ``call`` takes an inner function's number, its trace and its arguments."""
    name, options = equation.primitive.name, equation.params
    if name == "cond":
        branches = [functools.partial(call, *numbered, *operands[1:]) for numbered in enumerate(options["branches"])]
        return list(lax.switch(operands[0], branches))
    if name == "while":
        for_test, for_body, state = _cut(operands, options["cond_nconsts"], options["body_nconsts"])

        def test(state: list[Any]) -> Any:
            return jnp.asarray(call(0, options["cond_jaxpr"], *for_test, *state)[0])

        def turn(state: list[Any]) -> list[Any]:
            after = call(1, options["body_jaxpr"], *for_body, *state)
            if not options["cond_jaxpr"].out_avals[0].shape:
                return after
            running = test(state)  # Under vmap each lane has its own test, and one that has ended keeps its state.
            return [jnp.where(leading(running, old), new, old) for new, old in zip(after, state, strict=True)]

        return lax.while_loop(lambda state: test(state).any(), turn, state)
    fixed, state, rows = scanned(equation, operands)

    def body(state: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = call(0, options["jaxpr"], *fixed, *state, *row)
        return results[: len(state)], results[len(state) :]

    state, stacked = lax.scan(body, state, rows, options["length"], options["reverse"], options["unroll"])
    return [*state, *stacked]


def scanned(equation: JaxprEqn, operands: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """Cut the operands of a scan into those that stay fixed, its state, and those of which each turn takes a row."""
    options = equation.params
    if "num_consts" in options:
        return _cut(operands, options["num_consts"], options["num_carry"])
    fixed, state, _ = options["ft_in"].unpack()  # Newer releases of JAX keep the three groups in place of two counts.
    return _cut(operands, len(fixed), len(state))


def _cut(items: list[Any], first: int, second: int) -> tuple[list[Any], list[Any], list[Any]]:
    return items[:first], items[first : first + second], items[first + second :]
