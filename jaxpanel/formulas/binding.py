"""Bind a formula's terms to a panel: named variables, each an expression over the panel's columns."""

import ast
import datetime
import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.panel import Panel, as_categories, encoded, locate, row_codes, selected_cells, series_of, spelling
from jaxpanel.errors import DataError, FormulaError, holding_warnings, listing, suggestion, warn
from jaxpanel.formulas import syntax
from jaxpanel.formulas.brackets import MAX_VARIABLES, RANGE
from jaxpanel.formulas.categories import Coding, coding_of
from jaxpanel.formulas.expressions import (
    Call,
    Column,
    Expression,
    Number,
    columns_of,
    differenced,
    evaluate,
    is_plain,
    lagged,
)

_FUNCTIONS = {
    "abs",
    "arcsinh",
    "cos",
    "exp",
    "expm1",
    "log",
    "log10",
    "log1p",
    "log2",
    "sin",
    "sqrt",
    "square",
}
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}


class Variable(NamedTuple):
    """One column of a model, under the name that results show."""

    name: str
    expression: Expression

    def lag(self, lag: int) -> "Variable":
        """Return this variable ``lag`` periods earlier."""
        inner, base = split_lag(self.name)
        total = inner + lag
        name = base if total == 0 else f"{'L' if total > 0 else 'F'}{abs(total)}.{base}"
        return Variable(name, lagged(self.expression, lag))

    def difference(self) -> "Variable":
        """Return this variable less its first lag."""
        if sum(1 for _ in columns_of(self.expression)) > 2048:
            raise FormulaError(f"{self.name} takes too many differences; the limit is 12.")
        return Variable(f"D.{self.name}", differenced(self.expression))


CONSTANT = Variable("const", Number(1.0))


def split_lag(name: str) -> tuple[int, str]:
    """Return the lag in a name such as ``L2.x``, and the rest."""
    prefix, dot, base = name.partition(".")
    if dot and prefix[:1] in ("L", "F") and prefix[1:].isdecimal():
        return int(prefix[1:]) * (1 if prefix[0] == "L" else -1), base
    return 0, name


def formula_terms(text: str, panel: Panel) -> tuple[ast.expr, syntax.Terms]:
    """Parse a formula, with its ranges and wildcards over this panel's columns."""
    return syntax.parse_formula(text, tuple(panel.columns))


def bind_text(text: str, panel: Panel) -> list[Variable]:
    """Return the variables of a sum of terms."""
    return bind_terms(syntax.parse_terms(text, tuple(panel.columns)), panel)


def bind_number(node: ast.expr, panel: Panel) -> Expression:
    """Return the expression of some arithmetic."""
    return _Binder(panel).single(node).expression


def bind_formula(text: str, panel: Panel) -> tuple[Variable, list[Variable]]:
    """Return the outcome and the regressors. ``const`` is among them only if the formula says ``1``."""
    left, right = formula_terms(text, panel)
    outcomes = _Binder(panel).variables(left)
    if len(outcomes) != 1:
        raise FormulaError(f"The left of {text!r} must be one outcome, not {len(outcomes)}.")
    regressors = bind_terms(right, panel)
    for regressor in regressors:
        if regressor.expression == outcomes[0].expression:
            raise FormulaError(f"The outcome {regressor.name!r} is also a regressor. Lag it or remove it.")
    return outcomes[0], regressors


def bind_terms(terms: syntax.Terms, panel: Panel) -> list[Variable]:
    """Expand lag ranges, categories and interactions into variables, in the order written."""
    variables: dict[Expression, Variable] = {}
    for variable in itertools.chain.from_iterable(by_term(terms, panel).values()):
        variables.setdefault(variable.expression, variable)
    names = [variable.name for variable in variables.values()]
    if twins := sorted({name for name in names if names.count(name) > 1}):
        raise FormulaError(f"Two different terms are both called {twins[0]!r}. Rename the column.")
    if terms.nests and not any("[" in name for name in names):
        warn("In a formula, a/b means a + a:b. For a ratio, write I(a / b).")
    return list(variables.values())


def by_term(terms: syntax.Terms, panel: Panel, every_level: bool = False) -> dict[tuple[str, ...], list[Variable]]:
    """Return the variables of each term, by its factors. With ``every_level``, no category has a base."""
    binder, found = _Binder(panel, every_level), dict[tuple[str, ...], list[Variable]]()
    present = {frozenset(map(_identity, product)) for product in terms.products}
    if terms.intercept:
        present.add(frozenset())
    for product in terms.products:
        keys = frozenset(map(_identity, product))
        # A category loses its first level when the rest of its term is in the model too, as in R.
        factors = [binder.variables(node, keys - {_identity(node)} in present) for node in product]
        _limit(sum(map(len, found.values())) + math.prod(map(len, factors)))
        found[tuple(map(ast.unparse, product))] = [
            functools.reduce(_interact, parts) if parts else CONSTANT for parts in itertools.product(*factors)
        ]
    return found


def base_cells(terms: syntax.Terms, panel: Panel) -> list[str]:
    """Name the variables of the interactions that hold a base category, with those that hold the most bases last.

    Without its main effects, an interaction keeps every level. If it then has some too many, these are the ones.
    """
    binder, counts = _Binder(panel), dict[str, int]()
    for product in (each for each in terms.products if len(each) > 1):
        named = [own is not None and (own.names_base or terms.is_stata) for own in map(_coding_within, product)]
        if not any(named):
            continue
        with holding_warnings():
            levels = [_marked(binder, node, is_named) for node, is_named in zip(product, named, strict=True)]
        if math.prod(map(len, levels)) <= 4 * MAX_VARIABLES:
            counts |= {":".join(x for x, _ in cell): sum(n for _, n in cell) for cell in itertools.product(*levels)}
    return sorted(filter(counts.get, counts), key=counts.__getitem__)


def _coding_within(node: ast.expr) -> Coding | None:
    return next(filter(None, (coding_of(inner) for inner in ast.walk(node) if isinstance(inner, ast.Call))), None)


def _marked(binder: "_Binder", node: ast.expr, has_base: bool) -> list[tuple[str, bool]]:
    """Return each name that a factor's variables may have, and whether it is that of the base."""
    every, others = binder.variables(node, False), binder.variables(node, True)
    kept = {x.expression for x in others}
    return [(x.name, has_base and x.expression not in kept) for x in dict.fromkeys([*every, *others])]


def _identity(node: ast.expr) -> str:
    """Identify a factor. A category is the same whatever its base."""
    return f"C {ast.dump(coding.argument)}" if (coding := coding_of(node)) else ast.dump(node)


def column_names(expressions: Iterable[Expression]) -> tuple[str, ...]:
    """Return the columns that the expressions read, each once."""
    return tuple(dict.fromkeys(column.name for item in expressions for column in columns_of(item)))


def require_defined(variables: Sequence[Variable], panel: Panel, cells: np.ndarray | None = None) -> None:
    """Raise if a variable is undefined in a cell whose inputs are present, as the log of zero is.

    If some ``cells`` are marked, only those count.
    """
    for name, expression in variables:
        if isinstance(expression, Call) and not is_plain(expression) and (columns := column_names([expression])):
            undefined = np.isinf(evaluate(expression, {c: encoded(panel, c).values for c in columns}))
            if (undefined := undefined if cells is None else undefined & cells).any():
                raise DataError(
                    f"{name} is infinite or undefined at {locate(panel, undefined)}, as with the log of zero "
                    f"or a division by zero. Correct {listing(columns)} there, or set it to NaN to treat "
                    "those values as missing, or leave them out with where=."
                )


def _interact(left: Variable, right: Variable) -> Variable:
    return Variable(f"{left.name}:{right.name}", Call("multiply", (left.expression, right.expression)))


def _limit(n_variables: int) -> None:
    if n_variables > MAX_VARIABLES:
        raise FormulaError(
            f"The terms expand to {n_variables:,} variables; the limit is {MAX_VARIABLES:,}. Check for C() of "
            "a continuous column, or for too long a range of lags."
        )


class _Binder:
    """Turns the syntax tree of one factor into variables."""

    def __init__(self, panel: Panel, every_level: bool = False) -> None:
        self.panel, self.every_level = panel, every_level

    def variables(self, node: ast.expr, drop_first: bool | None = None) -> list[Variable]:
        """Bind a factor. Categories are allowed only where ``drop_first`` says how to code them."""
        match node:
            case ast.Name(name) if drop_first is not None and encoded(self.panel, name).levels is not None:
                if isinstance(encoded(self.panel, name).levels[0], datetime.date | pd.Period):  # type: ignore[index]
                    warn(f"{name} holds dates, so it gives a dummy for each. For a trend, use a column of numbers.")
                return self._dummies(name, Coding(node), drop_first)
            case ast.Call() if drop_first is not None and (coding := coding_of(node)):
                return self._dummies(f"C({ast.unparse(coding.argument)})", coding, drop_first)
            case ast.Call(ast.Name("L" | "lag" | "F" | "lead") as name, [argument], [ast.keyword("k" | "n", lag)]):
                return self.variables(ast.Call(name, [argument, lag], []), drop_first)
            case ast.Call(ast.Name("L" | "lag" | "F" | "lead" as name), [argument, *rest], []) if len(rest) <= 1:
                lags = [lag if name in ("L", "lag") else -lag for lag in (_lags(rest[0]) if rest else [1])]
                inner = self._operand(argument, drop_first)
                _limit(len(inner) * len(lags))
                return [variable.lag(lag) for variable in inner for lag in lags]
            case ast.Call(ast.Name("D" | "diff"), [argument], []):
                return [variable.difference() for variable in self._operand(argument, drop_first)]
        return [self.single(node)]

    def _operand(self, node: ast.expr, drop_first: bool | None) -> list[Variable]:
        """Bind what a lag or difference applies to. Arithmetic is bracketed, so that names stay unambiguous."""
        if isinstance(node, ast.BinOp | ast.Compare | ast.UnaryOp):
            name, expression = self.single(node)
            return [Variable(f"({name})", expression)]
        return self.variables(node, drop_first)

    def single(self, node: ast.expr) -> Variable:
        shown, expression = self._numeric(node)
        return Variable(ast.unparse(shown), expression)

    def _numeric(self, node: ast.expr) -> tuple[ast.expr, Expression]:
        """Return the node as results show it, and its expression."""
        match node:
            case ast.Name(name):
                self.panel[name]
                return node, Column(spelling(self.panel, name))
            case ast.Constant(int() | float() as value) if abs(value) < 1e300:
                return node, Number(float(value))
            case ast.UnaryOp(ast.USub(), operand):
                shown, expression = self._numeric(operand)
                return ast.UnaryOp(node.op, shown), Call("negative", (expression,))
            case ast.Compare(ast.Name(name), [ast.Eq() | ast.NotEq() as op], [ast.Constant(str(label))]):
                return node, Call(
                    _OPERATORS[type(op)], (Column(spelling(self.panel, name)), Number(self._code(name, label)))
                )
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                (a, first), (b, second) = self._numeric(left), self._numeric(right)
                return ast.BinOp(a, operator, b), Call(_OPERATORS[type(operator)], (first, second))
            case ast.Compare(left, [comparison], [right]) if type(comparison) in _OPERATORS:
                (a, first), (b, second) = self._numeric(left), self._numeric(right)
                return ast.Compare(a, [comparison], [b]), Call(_OPERATORS[type(comparison)], (first, second))
            case ast.Call():
                return self._call(node)
        raise FormulaError(f"Cannot use {ast.unparse(node)!r} in a formula. Compute it as a column first.")

    def _call(self, node: ast.Call) -> tuple[ast.expr, Expression]:
        function = ast.unparse(node.func).removeprefix("np.").removeprefix("numpy.")
        known = sorted(_FUNCTIONS | {"C", "D", "F", "I", "L", "ln"})
        if function not in (*known, "lag", "lead", "diff"):
            raise FormulaError(f"Formulas have no function {function!r}. {suggestion(function, known, 'functions')}")
        is_lag = function in ("L", "lag", "F", "lead")
        if node.keywords or not 1 <= len(node.args) <= 1 + is_lag or function == "C":
            raise FormulaError(
                f"Cannot read {ast.unparse(node)!r}. A function takes one argument, L takes a lag as well, "
                "and C(x) stands only as a regressor or in an interaction."
            )
        if is_lag or function in ("D", "diff"):
            variables = self.variables(ast.Call(ast.Name(function), node.args, []))
            if len(variables) != 1:
                raise FormulaError("A range of lags must be outermost: write L(log(x), 1:2), not log(L(x, 1:2)).")
            return ast.Name(variables[0].name), variables[0].expression
        shown, argument = self._numeric(node.args[0])
        function = "log" if function == "ln" else function
        return ast.Call(node.func, [shown], []), argument if function == "I" else Call(function, (argument,))

    def _code(self, name: str, label: str) -> float:
        """Return the number that stands for a label in a text column."""
        values, levels = encoded(self.panel, name)
        if levels is None:
            labelled = (series_of(self.panel, name).astype(str).str.strip() == label).to_numpy()
            if labelled.any():
                return float(values[row_codes(self.panel)][labelled][0])
        elif label in (known := [str(level) for level in levels]):
            return float(known.index(label))
        raise DataError(f"Column {name!r} never has the value {label!r}. Check the spelling.")

    def _dummies(self, name: str, coding: Coding, drop_first: bool) -> list[Variable]:
        node, panel = coding.argument, self.panel
        column = spelling(panel, node.id) if isinstance(node, ast.Name) else None
        if column is not None and np.nanmax(np.abs(encoded(panel, column).values), initial=0) >= 2**53:
            column = as_categories(panel, column)
        levels = None if column is None else encoded(panel, column).levels
        expression = self._numeric(node)[1] if column is None else Column(column)
        grids = {column: encoded(panel, column).values for column in column_names([expression])}
        if not grids:
            raise FormulaError(f"{name} must name a column.")
        values = evaluate(expression, grids)
        codes, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        if coding.whole and (codes % 1).any():
            raise FormulaError(
                f"Beside #, a variable is categorical. For a continuous one, write c.{ast.unparse(node)}."
            )
        _limit(len(codes))
        labels = [
            str(levels[int(code)]) if levels else format(code, ".0f" if code % 1 == 0 else ".15g") for code in codes
        ]
        drops = drop_first and not self.every_level and coding.has_base
        if (wanted := selected_cells(panel)) is not None and np.isfinite(values[wanted]).any():
            counts = np.bincount(np.searchsorted(codes, values[wanted & np.isfinite(values)]), minlength=len(codes))
        base = coding.base_among(name, labels, counts) if drops and labels else None
        if len(labels) == 1 and drops:
            warn(f"{name} has the one value {labels[0]}, so it gives no dummy.")
        return [
            Variable(f"{name}[{'T.' * drops}{label}]", Call("equal", (expression, Number(float(code)))))
            for position, (label, code) in enumerate(zip(labels, codes, strict=True))
            if position != base
        ]


def _lags(node: ast.expr) -> Sequence[int]:
    """Read the second argument of ``L``: a number, a range or a list."""
    is_range = isinstance(node, ast.Call) and ast.unparse(node.func) == RANGE
    try:
        value = ast.literal_eval(ast.Tuple(node.args) if isinstance(node, ast.Call) and is_range else node)
    except (ValueError, TypeError):
        value = None
    lags = list(value) if isinstance(value, list | tuple) else [value]
    if not lags or not all(type(lag) is int for lag in lags):
        raise FormulaError(f"A lag must be a whole number or a range such as 1:2, not {ast.unparse(node)!r}.")
    if (longest := max(map(abs, lags))) > MAX_VARIABLES:
        raise FormulaError(f"A lag or lead of {longest:,} periods is too long; the limit is {MAX_VARIABLES:,}.")
    return range(min(lags), max(lags) + 1) if is_range else lags
