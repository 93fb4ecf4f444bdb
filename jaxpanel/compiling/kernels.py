"""Pack a program's small operations into few kernels of a CPU.

XLA starts each operation by itself, which for a solver's small matrices costs more than the arithmetic. But it compiles
a call that bears a certain mark as one function, loops and all. So each run of small operations becomes such a call.
Large products and factorisations stay apart, for the libraries that do them well.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax import lax
from jax.core import Tracer
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpanel._arrays import Same
from jaxpanel.compiling import small_matrices
from jaxpanel.compiling.interpreter import enter, inner_traces, is_control, perform, shape_of
from jaxpanel.compiling.steps import Step, is_opened, listed, needed, take

TRIED = ("0.9.2", "0.12.1")
"""The releases of jaxlib that are packed. The mark is no public part of XLA: 0.11.1 and 0.12.0 fail on a large sum."""
_PLAIN = frozenset((
    "abs", "add", "add_any", "and", "argmax", "argmin", "bitcast_convert_type", "broadcast_in_dim", "clamp",
    "concatenate", "convert_element_type", "copy", "div", "dynamic_slice", "dynamic_update_slice", "eq", "erf_inv",
    "exp", "expm1", "gather", "ge", "gt", "integer_pow", "iota", "is_finite", "le", "log", "log1p", "logistic", "lt",
    "max", "min", "mul", "ne", "neg", "not", "optimization_barrier", "or", "pad", "pow", "reduce_and", "reduce_max",
    "reduce_min", "reduce_or", "reduce_sum", "rem", "reshape", "rev", "round", "rsqrt", "select_n", "shift_left",
    "shift_right_logical", "sign", "slice", "split", "sqrt", "square", "squeeze", "stack", "stop_gradient", "sub",
    "tanh", "tile", "transpose", "unstack", "xor",
))  # fmt: skip
"""The operations that a kernel holds as they are. It cannot hold a sort, a scatter or a call of a library."""
_TYPES = frozenset(("bool", "int32", "int64", "uint32", "uint64", "float32", "float64"))
_LARGEST_FACTOR, _LONGEST_SOLVE = 40, 50_000
"""Beyond this order, or this many multiplications, LAPACK is quicker than a plain loop."""
LONGEST_SMALL_SUM = 128
"""XLA leaves a product of matrices to a library if each entry sums more terms."""
_LARGEST_UPDATED = 4096
_FEWEST_STEPS = 8
"""A shorter run without a loop would be a kernel or two anyway."""
_WORTH_COPYING = {"concatenate": 64, "gather": 4096}
"""From these sizes on, copying whole rows is quicker than the search for each entry that XLA would fuse."""


def packed(work: Callable[[], Same]) -> Same:
    """Return ``work()``, in few kernels. The result must be compiled as it is, and never mapped or differentiated."""
    if jaxlib.__version__ not in TRIED:
        return work()
    traced, shapes = jax.make_jaxpr(work, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), _in_kernels(traced))


def _in_kernels(traced: ClosedJaxpr, *arguments: Any) -> list[Any]:
    steps, values, results = listed(traced, arguments)
    # What follows from constants is made again wherever it is read, so that XLA can simplify it there.
    fixed, others = _by_constancy(steps, {number for number, value in values.items() if not isinstance(value, Tracer)})
    runs = list(_runs(others))
    last_read = {number: at for at, (_, run) in enumerate(runs) for step in run for number in step.reads}
    last_read |= dict.fromkeys(results, len(runs))
    for at, (is_small, run) in enumerate(runs):
        whole = needed(fixed, [number for step in run for number in step.reads]) + run
        if not is_small:
            take(whole, values, _apart)
        elif len(run) < _FEWEST_STEPS and not any(is_control(step.equation) for step in run):
            take(whole, values, perform)
        else:
            kept = [number for step in run for number in step.writes if last_read.get(number, at) > at]
            values.update(zip(kept, _kernel(whole, values, kept), strict=True))
    take(needed(fixed, results), values, perform)
    return [values[number] for number in results]


def _by_constancy(steps: Iterable[Step], constants: set[int]) -> tuple[list[Step], list[Step]]:
    """Return the plain steps that read constants alone, and the others."""
    fixed, others = [], []
    for step in steps:
        if constants.issuperset(step.reads) and step.equation.primitive.name in _PLAIN and _is_small(step.equation):
            constants.update(step.writes)
            fixed.append(step)
        else:
            others.append(step)
    return fixed, others


def _runs(steps: Sequence[Step]) -> Iterator[tuple[bool, list[Step]]]:
    """Cut the steps into runs of small ones and of others. Beside a library's call, a transposition costs nothing."""
    small = [_is_small(step.equation) for step in steps]
    for order in (range(1, len(steps)), range(len(steps) - 2, -1, -1)):
        for at in order:
            small[at] &= small[at - order.step] or steps[at].equation.primitive.name != "transpose"
    for is_small, places in itertools.groupby(range(len(steps)), small.__getitem__):
        yield is_small, [steps[at] for at in places]


def _kernel(steps: Sequence[Step], values: dict[int, Any], kept: list[int]) -> list[Any]:
    written = {number for step in steps for number in step.writes}
    read = {number: values[number] for step in steps for number in step.reads if number not in written}
    traced = {number: value for number, value in read.items() if isinstance(value, Tracer)}

    def kernel(passed: dict[int, Any]) -> tuple[list[Any], Any]:
        own = read | {number: jnp.zeros_like(value) for number, value in traced.items() if not value.size} | passed
        take(steps, own, _within)
        # The mark goes to whatever makes a value, so none may be an argument that JAX passes around the call.
        return jax.tree.map(jnp.copy, ([own[number] for number in kept], _touch(passed.values())))

    found = jax.jit(kernel)({number: value for number, value in traced.items() if value.size})
    return list(lax.optimization_barrier(set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false"))[0])


def _touch(arrays: Iterable[Any]) -> Any:
    """Add up an entry of each array. XLA aborts on an argument that it finds a kernel not to need."""
    entries = (lax.reshape(lax.slice(array, (0,) * array.ndim, (1,) * array.ndim), ()) for array in arrays)
    return functools.reduce(lax.add, (lax.convert_element_type(entry, float) for entry in entries), jnp.zeros(()))


def _apart(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    if is_control(equation):
        return enter(equation, operands, lambda _, inner, *arguments: _in_kernels(inner, *arguments))
    return perform(equation, operands)


def _within(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    def call(_: int, inner: ClosedJaxpr, *arguments: Any) -> list[Any]:
        steps, values, results = listed(inner, arguments)
        take(steps, values, _within)
        return [values[number] for number in results]

    name = equation.primitive.name
    if is_control(equation):
        return enter(equation, operands, call)
    if name == "cholesky":
        return [small_matrices.cholesky(*operands)]
    if name == "triangular_solve":
        return [small_matrices.triangular_solve(*operands, **equation.params)]
    copied = equation.outvars if name == "concatenate" else equation.invars
    if name in _WORTH_COPYING and math.prod(shape_of(copied[0])) >= _WORTH_COPYING[name]:
        alone = jax.jit(lambda *parts: jnp.copy(perform(equation, parts)[0]))
        return [set_xla_metadata(alone(*operands), inlineable="false")]  # XLA fuses nothing across a call.
    return perform(equation, operands)


def _is_small(equation: JaxprEqn) -> bool:
    name, atoms = equation.primitive.name, [*equation.invars, *equation.outvars]
    if equation.effects or any(str(getattr(atom.aval, "dtype", None)) not in _TYPES for atom in atoms):
        return False
    if is_control(equation) or is_opened(equation):
        return all(_is_small(each) for inner in inner_traces(equation) for each in inner.eqns)
    if name in ("cholesky", "triangular_solve"):
        order, is_usual = shape_of(atoms[0])[-1], not equation.params.get("unit_diagonal")
        return is_usual and order <= _LARGEST_FACTOR and 0 < order * math.prod(shape_of(atoms[-1])) <= _LONGEST_SOLVE
    if name == "dynamic_update_slice":  # A kernel would copy the whole array, which XLA otherwise changes in place.
        return math.prod(shape_of(atoms[0])) <= _LARGEST_UPDATED
    return _is_small_product(equation) if name == "dot_general" else name in _PLAIN


def _is_small_product(equation: JaxprEqn) -> bool:
    """Whether XLA writes quick code of its own for a product: one with a vector, or of matrices within these limits."""
    (summed, _), (mapped, _) = equation.params["dimension_numbers"]
    left, right = map(shape_of, equation.invars)
    inner, copies = (max(math.prod(left[axis] for axis in axes), 1) for axes in (summed, mapped))
    least, most = sorted(math.prod(shape) // (inner * copies) for shape in (left, right))
    return least <= 1 or inner == 1 or (inner <= LONGEST_SMALL_SUM and least <= 32 and most <= 128)
