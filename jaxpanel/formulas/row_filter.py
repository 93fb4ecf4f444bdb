"""Evaluate the condition of ``where=``, in the notation of Stata, R or pandas. The text is never executed."""

import ast
import functools
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.columns import sorted_codes
from jaxpanel.data.panel import Panel, encoded, has_row, on_grid, row_labels, series_of, spelling
from jaxpanel.errors import DataError, FormulaError, JaxpanelError, OptionError, suggestion
from jaxpanel.formulas.binding import bind_number
from jaxpanel.formulas.brackets import MAX_LENGTH, QUOTED
from jaxpanel.formulas.dialects import with_lags_as_calls
from jaxpanel.formulas.grids import grid_of
from jaxpanel.formulas.syntax import Quoting

_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
}
_SPELLINGS = {
    r"^\s*if\s": "",
    r"\s*(?:<|[!~]=)\s*\.(?![\w.])": " is not None",
    r"\s*[>=]=\s*\.(?![\w.])": " is None",
    r"~=|<>": "!=",
    r"(?<![<>=!])=(?!=)": "==",
    r"%in%": " in ",
    r"(?<![\w.])c\(": "_list_(",
    r"(?<![\w.])is\.na\(": "missing(",
    r"&+": " and ",
    r"\|+": " or ",
    r"[!~](?!=)": " not ",
    r"\^": "**",
}
_WORDS = ("and", "or", "not", "in", "is", "None", "True", "False")


def selected(where: object, panel: Panel) -> np.ndarray:
    """Mark the cells that meet a condition. One that a missing value leaves open is not met."""
    if isinstance(where, pd.Series) and pd.api.types.is_bool_dtype(where.dtype):
        truth = on_grid(panel, _aligned(where, panel).to_numpy(dtype=float, na_value=np.nan))
    elif isinstance(where, str):
        truth = _truth(_parsed(where, panel), panel)
    else:
        raise OptionError(
            f'where must be text such as "year >= 1986", or a boolean Series; not a {type(where).__name__}.'
        )
    if not (cells := (truth == 1) & has_row(panel)).any():
        raise DataError(f"No row meets {f'where={where!r}' if isinstance(where, str) else 'where'}. Check its values.")
    return cells


def _aligned(marks: pd.Series, panel: Panel) -> pd.Series:
    keys = [series_of(panel, str(key)) for key in (panel.unit, panel.time) if key is not None]
    rows = pd.MultiIndex.from_arrays(keys) if marks.index.nlevels == 2 == len(keys) else row_labels(panel)
    if marks.index.equals(rows):
        return marks
    if not marks.index.is_unique or not rows.isin(marks.index).all():
        raise DataError("The Series in where must have the data's own index, with a value for each row.")
    return marks.reindex(rows)


def _parsed(text: str, panel: Panel) -> ast.expr:
    quoting = Quoting()
    plain = QUOTED.sub(quoting.hide, text[:MAX_LENGTH])
    plain = re.sub(
        r"[\w.]+",
        lambda word: quoting.hide_name(word[0]) if word[0] in panel.columns and not word[0][0].isdigit() else word[0],
        plain,
    )
    for typed, meant in _SPELLINGS.items():
        plain = re.sub(typed, meant, plain)
    try:
        if len(text) > MAX_LENGTH:
            raise ValueError(text)
        plain = quoting.hide_odd_names(with_lags_as_calls(" ".join(plain.split())), but=_WORDS)
        return quoting.restore(ast.parse(plain, mode="eval").body)
    except JaxpanelError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise FormulaError(
            f"""Cannot read where={text[:200]!r}. An example: 'year >= 1986 & region != "north" & !missing(x)'."""
        ) from error


def _truth(node: ast.expr, panel: Panel) -> np.ndarray:
    """Return 1, 0, or 0.5 where a missing value leaves it open. Then "and" is the least, and "or" the most."""
    match node:
        case ast.BoolOp(joint, parts):
            return functools.reduce(
                np.minimum if isinstance(joint, ast.And) else np.maximum, (_truth(x, panel) for x in parts)
            )
        case ast.UnaryOp(ast.Not(), operand):
            return 1 - _truth(operand, panel)
        case ast.Call(ast.Name("missing" | "mi"), [_, *_] as parts, []):
            return 1.0 * np.any([~np.isfinite(_values(part, panel)) for part in parts], axis=0)
        case ast.Call(ast.Name("inrange"), [value, low, high], []):
            return _truth(ast.Compare(low, [ast.LtE(), ast.LtE()], [value, high]), panel)
        case ast.Call(ast.Name("inlist"), [value, *choices], []) if choices:
            return _truth(ast.BoolOp(ast.Or(), [ast.Compare(value, [ast.Eq()], [x]) for x in choices]), panel)
        case ast.Compare(
            value,
            [ast.In() | ast.NotIn() as kind],
            [ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name("_list_"), items)],
        ):
            inside = _truth(ast.Call(ast.Name("inlist"), [value, *items], []), panel)
            return inside if isinstance(kind, ast.In) else 1 - inside
        case ast.Compare(value, [ast.Is() | ast.IsNot() as kind], [ast.Constant(None)]):
            return 1.0 * (np.isfinite(_values(value, panel)) != isinstance(kind, ast.Is))
        case ast.Compare(first, kinds, rest) if all(type(kind) in _COMPARISONS for kind in kinds):
            pairs = zip([first, *rest], kinds, rest, strict=False)
            return functools.reduce(np.minimum, (_compared(*pair, panel) for pair in pairs))
    values = _values(node, panel)
    return np.where(np.isfinite(values), values != 0, 0.5)


def _is_condition(node: ast.AST) -> bool:
    """Whether a node is true or false, and so stands for 1 or 0 among numbers."""
    match node:
        case ast.BoolOp() | ast.UnaryOp(ast.Not()) | ast.Call(ast.Name("missing" | "mi"), [_, *_], []):
            return True
        case ast.Call(ast.Name("inrange"), [_, _, _], []) | ast.Call(ast.Name("inlist"), [_, _, *_], []):
            return True
        case ast.Compare(_, kinds):
            return all(type(kind) in _COMPARISONS for kind in kinds)
    return False


def _values(node: ast.expr, panel: Panel) -> np.ndarray:
    if isinstance(node, ast.Name):
        return encoded(panel, node.id).values
    if _is_condition(node):
        return np.where((truth := _truth(node, panel)) == 0.5, np.nan, truth)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mod):
        return np.asarray(_values(node.left, panel) % _values(node.right, panel))
    if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC and any(map(_is_condition, ast.walk(node))):
        return np.asarray(_ARITHMETIC[type(node.op)](_values(node.left, panel), _values(node.right, panel)))
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "mod" and len(node.args) == 2:
        return _values(ast.BinOp(node.args[0], ast.Mod(), node.args[1]), panel)
    return grid_of(bind_number(node, panel), panel)


def _compared(left: ast.expr, kind: ast.cmpop, right: ast.expr, panel: Panel) -> np.ndarray:
    compare = _COMPARISONS[type(kind)]
    match left, right:
        case ast.Name(name), ast.Constant(str(label)):
            return _with_label(name, label, compare, panel)
        case ast.Constant(str(label)), ast.Name(name):
            return _with_label(name, label, lambda column, value: compare(value, column), panel)
        case ast.Name(name), ast.Constant(int(code)) if abs(code) >= 2**53:
            return _with_label(name, str(code), compare, panel)
    first, second = (
        grid_of(bind_number(x, panel), panel) if isinstance(x, ast.Name) else _values(x, panel) for x in (left, right)
    )
    # A value that was stored in single precision equals the decimal that was typed for it.
    with np.errstate(all="ignore"):
        second = np.where((first % 1 != 0) & (first == second.astype(np.float32)), first, second)
    return np.where(np.isfinite(first + second), compare(first, second), 0.5)


def _with_label(name: str, label: str, compare: Callable[[Any, Any], Any], panel: Panel) -> np.ndarray:
    """Compare a column with text: a date, a period in the calendar's order, or a category."""
    column = series_of(panel, name)
    if pd.api.types.is_datetime64_any_dtype(column.dtype) or isinstance(column.dtype, pd.PeriodDtype):
        try:
            marks = compare(column, label)
        except (TypeError, ValueError) as error:
            raise FormulaError(f'{name} holds dates, and {label!r} is not one. Write it as "2001-12-31".') from error
        return np.nan_to_num(on_grid(panel, np.where(column.isna(), 0.5, marks)), nan=0.5)
    if spelling(panel, name) == str(panel.time):
        labels, positions = (
            list(map(str, panel.periods)),
            np.broadcast_to(np.arange(panel.n_periods), has_row(panel).shape),
        )
    else:
        codes, levels = sorted_codes(column)
        labels, positions = [str(level).strip() for level in levels], on_grid(panel, np.where(codes < 0, np.nan, codes))
    if label not in labels:
        raise DataError(f"Column {name!r} never has the value {label!r}. {suggestion(label, labels, 'values')}")
    return np.where(np.isnan(positions), 0.5, compare(positions, labels.index(label)))
