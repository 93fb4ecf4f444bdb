"""Identify a user's function by what it computes, not by which Python object it is.

JAX caches a compiled program under the function's identity. If the function reads a global that the user
then changes, the cached program silently keeps the old value. Tracing is cheap, so every call traces the
function afresh, and a program is reused exactly when the trace and its constants are the same.
"""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxpanel._arrays import Nested


@dataclass(frozen=True)
class Fingerprinted:
    """A function that equals another if they compute the same thing."""

    function: Callable[..., Any] = field(compare=False)
    digest: str
    arguments: tuple[Nested, ...] = field(default=(), compare=False)
    """The shapes at which it was traced, if it is a user's."""

    @property
    def has_changed(self) -> bool:
        """Whether it now computes something else. Ask within ``float64``."""
        return digest(self.function, *self.arguments) != self.digest


def digest(function: Callable[..., Nested], *arguments: Nested) -> str:
    """Trace the function, and hash the program with every constant in it."""
    traced, shapes = jax.make_jaxpr(lambda *values: function(*values), return_shape=True)(*arguments)
    hasher = hashlib.sha256(f"{traced}{jax.tree.structure(shapes)}".encode())
    for constant in _constants(traced):
        is_key = hasattr(constant, "dtype") and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        hasher.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return hasher.hexdigest()


def _constants(node: Any) -> Iterator[Any]:
    if isinstance(node, tuple | list):
        for item in node:
            yield from _constants(item)
    elif hasattr(node, "eqns"):
        yield from getattr(node, "consts", ())
        program = getattr(node, "jaxpr", node)
        atoms = [*program.outvars, *(atom for equation in program.eqns for atom in equation.invars)]
        yield from (atom.val for atom in atoms if hasattr(atom, "val"))
        for equation in program.eqns:
            yield from _constants(list(equation.params.values()))
