"""The degree of a traced function as a polynomial in some of its arguments."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxpanel.compiling.interpreter import inner_traces

_SUMS = {
    "add", "add_any", "broadcast_in_dim", "concatenate", "copy", "cumsum", "neg", "pad", "reduce_sum",
    "reshape", "rev", "slice", "split", "squeeze", "stack", "sub", "tile", "transpose", "unstack",
}  # fmt: skip
_PRODUCTS = {"dot_general", "mul"}
_CHOOSERS = {
    "div": slice(1, None),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, None),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
    "select_n": slice(1),
}
"""These are linear in their other operands, so long as these ones are constant."""


def degrees(traced: ClosedJaxpr, given: Sequence[float]) -> list[float]:
    """Return a bound on each result's degree, given the arguments'. It is infinite for anything but a polynomial."""
    known: dict[Any, float] = dict(zip(traced.jaxpr.invars, given, strict=True))

    def of(atom: Any) -> float:
        return 0 if isinstance(atom, Literal) else known.get(atom, 0)

    for equation in traced.eqns:
        operands = list(map(of, equation.invars))
        if equation.primitive.name == "jit":
            found = degrees(inner_traces(equation)[0], operands)
        else:
            found = [_degree(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, found, strict=True))
    return list(map(of, traced.jaxpr.outvars))


def _degree(equation: JaxprEqn, operands: list[float]) -> float:
    name, highest = equation.primitive.name, max(operands, default=0)
    keeps_digits = name == "convert_element_type" and equation.params["new_dtype"] == jnp.float64
    if not highest or name in _SUMS or keeps_digits or (name in _CHOOSERS and not any(operands[_CHOOSERS[name]])):
        return highest
    if name in _PRODUCTS:
        return sum(operands)
    power = 2 if name == "square" else equation.params["y"] if name == "integer_pow" else 0
    return power * highest if power > 0 else math.inf
