"""Follow the random keys through a trace, without computing them. Keys that are derived alike are the same key."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxpanel.compiling.interpreter import inner_traces, is_call, is_key, is_random_draw, scanned, shape_of


@dataclass
class KeyUse:
    """What a function does with its keys."""

    repeated: list[tuple[JaxprEqn, JaxprEqn]] = field(default_factory=list)
    """The pairs of draws that share a key."""
    fixed: list[JaxprEqn] = field(default_factory=list)
    """The draws whose key does not come from the function's arguments."""
    varies: list[bool] = field(default_factory=list)
    """Whether each result depends on the arguments."""


def key_use(traced: ClosedJaxpr) -> KeyUse:
    """Find the draws that share a key, or that have a fixed one."""
    walk = _Walk()
    results = walk.through(traced, [walk.name(("argument", index), True) for index in range(len(traced.in_avals))])
    walk.use.varies = [result in walk.varying for result in results]
    return walk.use


class _Walk:
    """Numbers each value by how it was derived."""

    def __init__(self) -> None:
        self.use = KeyUse()
        self.numbers: dict[Hashable, int] = {}
        self.derivations: list[Any] = []
        self.varying: set[int] = set()
        self.drawn: dict[int, JaxprEqn] = {}

    def name(self, derivation: Hashable, varies: bool = False) -> int:
        if derivation not in self.numbers:
            self.numbers[derivation] = len(self.derivations)
            self.derivations.append(derivation)
        if varies:
            self.varying.add(self.numbers[derivation])
        return self.numbers[derivation]

    def through(self, traced: ClosedJaxpr, arguments: list[int]) -> list[int]:
        values: dict[Any, int] = dict(zip(traced.jaxpr.invars, arguments, strict=True))
        names = [self.name(("array", id(constant))) for constant in traced.consts]
        values |= zip(traced.jaxpr.constvars, names, strict=True)

        def read(atom: Any) -> int:
            if not isinstance(atom, Literal):
                return values[atom]
            return self.name(("array", id(atom.val)) if np.ndim(atom.val) else ("number", np.asarray(atom.val).item()))

        for equation in traced.eqns:
            values |= zip(equation.outvars, self.step(equation, list(map(read, equation.invars))), strict=True)
        return list(map(read, traced.jaxpr.outvars))

    def step(self, equation: JaxprEqn, operands: list[int]) -> list[int]:
        name, inner, varies = equation.primitive.name, inner_traces(equation), not self.varying.isdisjoint(operands)
        if is_random_draw(equation):
            self.draw(equation, next(n for n, atom in zip(operands, equation.invars, strict=True) if is_key(atom.aval)))
        elif is_call(equation):
            return self.through(inner[0], operands)
        elif name in ("scan", "while"):
            self.loop(equation, operands, varies)
        elif name == "cond":
            before, after = self.drawn, dict(self.drawn)
            for branch in inner:
                self.drawn = dict(before)
                self.through(branch, operands[1:])
                after |= self.drawn
            self.drawn = after
        elif name == "unstack" and (split := self.derivations[operands[0]])[0] == "random_split":
            # Newer releases of JAX unpack split(key) in one operation. Its rows are children if they are single keys.
            rows = shape_of(equation.outvars[0])
            return [self.name(("child", split[2], index, *rows), varies) for index in range(len(equation.outvars))]
        elif (child := self.child(equation, operands)) is not None:
            return [self.name(child, varies)]
        options = id(equation) if inner else tuple((key, repr(value)) for key, value in equation.params.items())
        return [self.name((name, options, *operands, index), varies) for index in range(len(equation.outvars))]

    def draw(self, equation: JaxprEqn, key: int) -> None:
        if key in self.drawn:
            self.use.repeated.append((self.drawn[key], equation))
        if key not in self.varying:
            self.use.fixed.append(equation)
        self.drawn[key] = equation

    def loop(self, equation: JaxprEqn, operands: list[int], varies: bool) -> None:
        """Take two turns, which shows a key that the loop does not renew."""
        options, rows = equation.params, list[int]()
        if equation.primitive.name == "scan":
            body, (fixed, state, rows) = options["jaxpr"], scanned(equation, operands)
        else:
            body, operands = options["body_jaxpr"], operands[options["cond_nconsts"] :]
            fixed, state = operands[: options["body_nconsts"]], operands[options["body_nconsts"] :]
        for turn in range(min(options.get("length", 2), 2)):
            row = [self.name(("row", array, turn), varies) for array in rows]
            state = self.through(body, [*fixed, *state, *row])[: len(state)]

    def child(self, equation: JaxprEqn, operands: list[int]) -> Hashable | None:
        """Name alike ``split(key, n)[i]``, whatever n is, and ``fold_in(key, i)``. JAX makes them equal."""
        if not operands:
            return None
        name, derivation = equation.primitive.name, self.derivations[operands[0]]
        if name == "random_fold_in" and (number := self.derivations[operands[1]])[0] == "number":
            return "child", operands[0], number[1]
        if name == "slice" and derivation[0] == "random_split" and shape_of(equation.outvars[0]) == (1,):
            return "one child", derivation[2], equation.params["start_indices"][0]
        return ("child", *derivation[1:]) if name == "squeeze" and derivation[0] == "one child" else None
