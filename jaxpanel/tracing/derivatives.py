"""Derivatives of a user's function where JAX's usual mixture of modes fails, or misleads.

JAX differentiates ``while_loop`` in forward mode alone, and ``custom_vjp`` in reverse mode alone. Reverse mode lets a
NaN through from the unused branch of ``where``. The engine needs both modes, so such a function gets a rule that
multiplies by its Jacobian, which is computed in the mode that works.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr

from jaxpanel._arrays import Nested
from jaxpanel.compiling.interpreter import inner_traces

Differentiation: TypeAlias = Literal["any", "forward", "reverse"]

_STEPS = {"lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "rem", "argmax", "argmin"}
_UNTRUSTED = {"while", "stop_gradient", "custom_vjp_call"}
_PIECES = 64


def differentiated(mode: Differentiation, function: Callable[..., Array], *arguments: Nested) -> Array:
    """Call a function, and have its derivatives of every order taken in one mode where that is possible."""
    if mode == "any":
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    modes = (jax.jacfwd, jax.jacrev) if mode == "forward" else (jax.jacrev, jax.jacfwd)
    return _by_jacobian(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), modes)(*leaves)


def _by_jacobian(function: Callable[..., Array], modes: Sequence[Callable[..., Any]]) -> Callable[..., Array]:
    # Under vmap, a value must be batched wherever its derivative is. So even a constant one reads every argument.
    wrapped = jax.custom_jvp(lambda *arrays: function(*arrays) + 0.0 * sum((a.ravel()[:1] == 0).sum() for a in arrays))

    def jacobian(position: int, arrays: Sequence[Array]) -> Array:
        try:
            derivative = modes[0](function, position)
            jax.eval_shape(derivative, *arrays)
        except (TypeError, ValueError, NotImplementedError):
            derivative = modes[1](function, position)
        return _by_jacobian(derivative, modes)(*arrays)

    def rule(arrays: Sequence[Array], changes: Sequence[Any]) -> tuple[Array, Array]:
        value, moved = wrapped(*arrays), [(at, d) for at, d in enumerate(changes) if not isinstance(d, SymbolicZero)]
        return value, sum((jnp.tensordot(jacobian(at, arrays), d, d.ndim) for at, d in moved), jnp.zeros_like(value))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def may_mislead(traced: ClosedJaxpr, varying: Sequence[bool]) -> bool:
    """Whether the varying arguments reach a comparison, a rounding or a loop, whose derivative may mislead."""
    reached: set[Any] = {variable for variable, varies in zip(traced.jaxpr.invars, varying, strict=True) if varies}
    for equation in traced.eqns:
        marks, name = (
            [not hasattr(atom, "val") and atom in reached for atom in equation.invars],
            equation.primitive.name,
        )
        if not any(marks):
            continue
        truncates = name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.integer)
        if truncates or name in _STEPS | _UNTRUSTED:
            return True
        for inner in [] if name == "custom_jvp_call" else inner_traces(equation):
            if may_mislead(inner, marks if name == "jit" else [True] * len(inner.in_avals)):
                return True
        reached.update(equation.outvars)
    return False


def unexplained_change(function: Callable[[Array], Array], start: Array, step: Array) -> tuple[Array, Array]:
    """Return the part of a function's change along a step that its derivative does not account for, and a yardstick.

    The yardstick is the total of its changes' sizes. The first is a small share of it at a kink, but not at a jump.
    """
    values, slopes = jax.lax.map(
        lambda share: jax.jvp(function, (start + share * step,), (step,)), jnp.linspace(0, 1, _PIECES + 1)
    )
    changes = jnp.diff(values, axis=0)
    gaps = changes - (slopes[1:] + slopes[:-1]) / (2 * _PIECES)
    finite = jnp.isfinite(gaps).all(axis=0)
    return jnp.where(finite, gaps.sum(axis=0), 0.0), jnp.where(finite, jnp.abs(changes).sum(axis=0), 0.0)
