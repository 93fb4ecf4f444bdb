"""Identify a user's function by what it computes, not by which Python object it is.

JAX caches a compiled program under the function's identity. If the function reads a global that the user
then changes, the cached program silently keeps the old value. Tracing is cheap, so every call traces the
function afresh, and a program is reused exactly when the trace and its constants are the same.
"""

import hashlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from jaxpanel._arrays import Nested
from jaxpanel._runtime import float64
from jaxpanel.compiling.interpreter import inner_traces, is_key
from jaxpanel.errors import FunctionError


@dataclass(frozen=True)
class Fingerprinted:
    """A function that equals another if they compute the same thing."""

    function: Callable[..., Any] = field(compare=False)
    digest: str
    arguments: tuple[Nested, ...] = field(default=(), compare=False)
    """The shapes at which it was traced, if it is a user's."""

    @classmethod
    def of(cls, function: Callable[..., Nested], *arguments: Nested) -> "Fingerprinted":
        """Trace the function, and hash the program with every constant in it. Call this within ``float64``."""
        traced, shapes = jax.make_jaxpr(lambda *values: function(*values), return_shape=True)(*arguments)
        text = f"{traced}{jax.tree.structure(shapes)}"
        if "callback" not in text:  # Only a callback is told from another by its address.
            text = re.sub(r" at 0x\w+", "", text)
        return cls(function, hashlib.sha256(text.encode() + digest_of_constants(traced)).hexdigest(), arguments)

    @property
    def has_changed(self) -> bool:
        """Whether the function now computes something else. Ask within ``float64``."""
        return self.of(self.function, *self.arguments) != self

    def require_unchanged(self) -> None:
        with float64():
            if self.has_changed:
                raise FunctionError(
                    "Your function, or a variable that it reads, has changed since this fit. Fit again."
                )

    def trace(self) -> ClosedJaxpr:
        """Trace the function afresh, within ``float64``."""
        return jax.make_jaxpr(lambda *values: self.function(*values))(*self.arguments)


def digest_of_constants(traced: ClosedJaxpr) -> bytes:
    """Hash every number that is built into a trace."""
    hasher = hashlib.sha256()
    for constant in constants(traced):
        hasher.update(np.asarray(jax.random.key_data(constant) if is_key(constant) else constant).tobytes())
    return hasher.digest()


def constants(traced: ClosedJaxpr) -> Iterator[Any]:
    """Yield every constant that is built into a trace, at any depth."""
    yield from traced.consts
    atoms = [*traced.jaxpr.outvars, *(atom for equation in traced.eqns for atom in equation.invars)]
    yield from (atom.val for atom in atoms if isinstance(atom, Literal))
    for equation in traced.eqns:
        for inner in inner_traces(equation):
            yield from constants(inner)
