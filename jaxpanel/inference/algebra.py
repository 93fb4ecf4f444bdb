"""Arithmetic on coefficients, written as text: ``"x / (1 - L1.y)"``. The text is parsed and never executed."""

import ast
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxpanel._arrays import AnyArray, namespace
from jaxpanel.errors import FormulaError, suggestion
from jaxpanel.formulas.brackets import MAX_LENGTH
from jaxpanel.solvers import rank

_FUNCTIONS = ("abs", "exp", "log", "sqrt")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


class Algebra:
    """Expressions separated by commas. An equation stands for its left side less its right."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self.text, self.size = text, len(names)
        # "a = b = 0" is two restrictions.
        chains = [re.split("==?", part) for part in re.split("[,;]", _with_placeholders(text, names))]
        sides = [f"({side}) - ({chain[-1]})" if chain[1:] else side for chain in chains for side in chain[:-1] or chain]
        try:
            self.nodes = [ast.parse(" ".join(side.split()), mode="eval").body for side in sides]
            self.is_linear = max(map(_degree, self.nodes)) <= 1
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise FormulaError(f'Cannot read {text!r}. An example: "a + b = 1, c / (1 - a) = 0".') from error

    def __call__(self, beta: AnyArray) -> AnyArray:
        """Evaluate the expressions, under NumPy or JAX."""
        with np.errstate(all="ignore"):
            return namespace(beta).stack([_evaluate(node, beta) for node in self.nodes])

    def linear(self) -> tuple[np.ndarray, np.ndarray]:
        """Return R and r of the restrictions ``R @ params = r``."""
        if not self.is_linear:
            raise FormulaError(f"{self.text!r} is not linear, as this test needs. wald_test takes nonlinear ones.")
        values = -self(np.zeros(self.size))
        matrix = np.array([_slopes(node, self.size) for node in self.nodes])
        if not matrix.any() or not np.isfinite(matrix).all() or not np.isfinite(values).all():
            raise FormulaError(f"{self.text!r} restricts no coefficient.")
        if rank.rank(np.column_stack([matrix, values])) > rank.rank(matrix):
            raise FormulaError(f"The restrictions {self.text!r} contradict each other, or one names no coefficient.")
        return matrix, np.asarray(values)


def _with_placeholders(text: str, names: Sequence[str]) -> str:
    """Replace each name by ``p0_``, ``p1_`` and so on, since one such as ``L1.log(x)`` would read as an operation."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"The hypothesis has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    known = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    plain = re.sub(
        rf"`({known})`|(?<![\w.])({known})(?![\w.(\[:])",
        lambda match: f" p{names.index(match[1] or match[2])}_ ",
        re.sub(r"(?<![\w.])([LF])\.", r"\g<1>1.", text),
    )
    for word, bracket in re.findall(r"(?<![\w.])([^\W\d][\w.]*)(\(?)", plain):
        is_coefficient = re.fullmatch(r"p\d+_", word) and word not in text
        if not is_coefficient and not (bracket and word in _FUNCTIONS):
            raise FormulaError(f"{word!r} in {text!r} is not a coefficient. {suggestion(word, names, 'coefficients')}")
    return plain.replace("^", "**")


def _degree(node: ast.expr) -> int:
    """Return 0 for a number, 1 for a linear expression and 2 for any other. Raise on what is not arithmetic."""
    match node:
        case ast.Constant(int() | float() as value) if abs(value) < 1e300:
            return 0
        case ast.Name(name) if name not in _FUNCTIONS:
            return 1
        case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
            return _degree(operand)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return max(_degree(left), _degree(right))
        case ast.BinOp(left, ast.Mult(), right):
            return min(_degree(left) + _degree(right), 2)
        case ast.BinOp(left, ast.Div(), right):
            return max(_degree(left), 2 * bool(_degree(right)))
        case ast.BinOp(left, ast.Pow(), right):
            return 2 * bool(_degree(left) + _degree(right))
        case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
            return 2 * bool(_degree(argument))
    raise ValueError(ast.unparse(node))


def _evaluate(node: Any, beta: AnyArray) -> AnyArray:
    xp = namespace(beta)
    match node:
        case ast.Constant(int() | float() as value):
            return xp.asarray(float(value))
        case ast.Name(name):
            return beta[int(name[1:-1])]
        case ast.UnaryOp(op, operand):
            return _OPERATORS[type(op)](_evaluate(operand, beta))
        case ast.BinOp(left, op, right):
            return _OPERATORS[type(op)](_evaluate(left, beta), _evaluate(right, beta))
    return getattr(xp, node.func.id)(_evaluate(node.args[0], beta))


def _slopes(node: ast.expr, size: int) -> np.ndarray:
    """Return a linear expression's coefficients. Imaginary unit steps keep them clear of its constant's rounding."""
    with np.errstate(all="ignore"):
        return np.broadcast_to(_evaluate(node, 1j * np.eye(size)).imag, size)
