"""Run a traced program with NumPy, and compile nothing.

A closed-form estimate carries out each of its operations once or twice, which takes far less time than compiling them.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.interpreters import partial_eval

from jaxpanel._devices import available_cores
from jaxpanel._runtime import float64, run, uncollected
from jaxpanel.compiling.interpreter import inner_traces, is_call, scanned
from jaxpanel.errors import JaxpanelError
from jaxpanel.tracing.operations import OPERATIONS

_Routine: TypeAlias = Callable[..., Sequence[Any]]
_MOST_THREADS, _AHEAD = 4, 32


def evaluate(function: Callable[..., Any], static: Hashable, *arguments: Any) -> Any:
    """Return what ``_runtime.run`` does. Only a function that NumPy cannot run is compiled."""
    leaves, structure = jax.tree.flatten(arguments)
    leaves = list(map(np.asarray, leaves))
    if found := _translated(function, static, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)):
        with _leaving_failures_to_xla(), np.errstate(all="ignore"):
            return jax.tree.unflatten(found[1], map(np.array, found[0](*leaves)))
    return run(function, static, *arguments)


@contextlib.contextmanager
def _leaving_failures_to_xla() -> Iterator[None]:
    """Leave a block that fails, since a new JAX may change any primitive. XLA raises again if the fault is real."""
    try:
        yield
    except Exception as error:
        if isinstance(error, JaxpanelError | MemoryError):
            raise


@functools.lru_cache(maxsize=256)
def _translated(
    function: Callable[..., Any], static: Hashable, structure: Any, kinds: tuple[Any, ...]
) -> tuple[_Routine, Any] | None:
    with float64(), uncollected, _leaving_failures_to_xla():
        arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*kind) for kind in kinds])
        traced, shapes = jax.make_jaxpr(functools.partial(function, static), return_shape=True)(*arguments)
        pruned, _ = partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)
        return _whole(ClosedJaxpr(pruned, traced.consts)), jax.tree.structure(shapes)
    return None


def _whole(traced: ClosedJaxpr) -> _Routine:
    """Return the NumPy function of a trace."""
    return _routine(traced, traced.jaxpr.eqns, traced.jaxpr.invars, traced.jaxpr.outvars)


def _routine(
    traced: ClosedJaxpr, equations: Sequence[JaxprEqn], given: Sequence[Any], wanted: Sequence[Any]
) -> _Routine:
    """Return the function that carries out some operations of a trace, and frees each array after its last use."""
    places, blank = dict[Any, int](), list[Any]()

    def place(atom: Any, value: Any = None) -> int:
        if isinstance(atom, Literal):
            atom, value = object(), np.asarray(atom.val, getattr(atom.aval, "dtype", None))
        if atom not in places:
            places[atom] = len(blank)
            blank.append(value)
        return places[atom]

    for variable, constant in zip(traced.jaxpr.constvars, traced.consts, strict=True):
        place(variable, np.asarray(constant, getattr(variable.aval, "dtype", None)))
    inputs, outputs = list(map(place, given)), list(map(place, wanted))
    needed, steps = set(outputs), []
    for equation in reversed(equations):
        if needed.intersection(results := list(map(place, equation.outvars))):
            operands = list(map(place, equation.invars))
            steps.append((_operation(equation), operands, results, {*operands, *results} - needed))
            needed.update(operands)

    def routine(*arguments: Any) -> list[Any]:
        values = blank.copy()
        for at, argument in zip(inputs, arguments, strict=True):
            values[at] = argument
        for operation, operands, results, spent in reversed(steps):
            for at, result in zip(results, operation(*[values[at] for at in operands]), strict=True):
                values[at] = result
            for at in spent:
                values[at] = None
        return [values[at] for at in outputs]

    return routine


def _operation(equation: JaxprEqn) -> _Routine:
    name, options = equation.primitive.name, equation.params
    if is_call(equation):
        return _whole(inner_traces(equation)[0])
    if name == "cond":
        branches = list(map(_whole, options["branches"]))
        return lambda index, *operands: branches[int(index)](*operands)
    if name == "while":
        return functools.partial(_repeat, equation, *map(_whole, (options["cond_jaxpr"], options["body_jaxpr"])))
    if name == "scan" and options["length"] and not options["reverse"]:
        return _scan(equation)
    if name == "custom_linear_solve":
        solve, counts = _whole(options["jaxprs"].solve), options["const_lengths"]
        first = counts.matvec + counts.vecmat
        return lambda *operands: solve(*operands[first : first + counts.solve], *operands[sum(counts) :])
    function = functools.partial(OPERATIONS[name], **options)
    return function if equation.primitive.multiple_results else lambda *operands: [function(*operands)]


def _repeat(equation: JaxprEqn, test: _Routine, body: _Routine, *operands: Any) -> Sequence[Any]:
    first, second = equation.params["cond_nconsts"], equation.params["cond_nconsts"] + equation.params["body_nconsts"]
    state: Sequence[Any] = operands[second:]
    while test(*operands[:first], *state)[0]:
        state = body(*operands[first:second], *state)
    return state


def _scan(equation: JaxprEqn) -> _Routine:
    """Return the function of a loop over slices. What does not depend on its state runs ahead, on several cores."""
    body, length = equation.params["jaxpr"], equation.params["length"]
    fixed, state, rows = scanned(equation, list(body.jaxpr.invars))
    behind, early, late = set(state), list[JaxprEqn](), list[JaxprEqn]()
    for step in body.jaxpr.eqns:
        is_late = any(not isinstance(atom, Literal) and atom in behind for atom in step.invars)
        (late if is_late else early).append(step)
        behind.update(step.outvars if is_late else ())
    read = [*(atom for step in late for atom in step.invars), *body.jaxpr.outvars]
    handed = list(dict.fromkeys(atom for atom in read if not isinstance(atom, Literal) and atom not in behind))
    begin, end = (
        _routine(body, early, [*fixed, *rows], handed),
        _routine(body, late, [*state, *handed], body.jaxpr.outvars),
    )

    def routine(*operands: Any) -> list[Any]:
        (fixed, state, rows), turns = scanned(equation, list(operands)), []

        def begun(turn: int) -> Sequence[Any]:
            with np.errstate(all="ignore"):
                return begin(*fixed, *(array[turn] for array in rows))

        with ThreadPoolExecutor(min(available_cores(), _MOST_THREADS)) as pool:
            for first in range(0, length, _AHEAD):
                for values in pool.map(begun, range(first, min(first + _AHEAD, length))):
                    results = list(end(*state, *values))
                    state = results[: len(state)]
                    turns.append(results[len(state) :])
        return [*state, *map(np.stack, zip(*turns, strict=True))]

    return routine
