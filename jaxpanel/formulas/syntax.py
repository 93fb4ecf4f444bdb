"""Read a formula's text into terms. Nothing here looks at data, and no text is ever executed."""

import ast
import functools
import itertools
import keyword
import math
import re
from collections.abc import Collection
from typing import NamedTuple

from jaxpanel.errors import FormulaError
from jaxpanel.formulas.brackets import (
    MAX_LENGTH,
    MAX_VARIABLES,
    NAME,
    QUOTED,
    RANGE,
    operand_end,
    outside_brackets,
    split,
)
from jaxpanel.formulas.dialects import Vocabulary, standardised

_DEEPEST = 100
_TOO_DEEP = f"The formula nests more than {_DEEPEST} operations, which is the limit. Compute that term as a column."

_DOTTED = re.compile(rf"(?<![\w.]){NAME}(?:\.\w+)+(?![\w.]|\s*\()")


class Terms(NamedTuple):
    """One side of a formula."""

    products: tuple[tuple[ast.expr, ...], ...]
    """Each term, as the factors that it multiplies. The empty product is an explicit ``1``."""
    intercept: bool
    """False if the formula removes the intercept with ``0 +`` or ``- 1``."""
    nests: bool = False
    """Whether the formula has ``a/b``, which is ``a + a:b`` and no division."""
    is_stata: bool = False
    """Whether the formula has Stata's ``#``, under which a category has a base even in an interaction."""


class Quoting:
    """Hides quoted text and unusual column names behind plain identifiers while the rest is parsed."""

    def __init__(self) -> None:
        self.hidden: dict[str, str] = {}

    def hide(self, match: re.Match[str]) -> str:
        return self._hidden(match[0]) if match[0][0] in "`\"'" else self.hide_name(match[0])

    def hide_name(self, name: str) -> str:
        return name if name.isascii() and name.isidentifier() else self._hidden(f"`{name}`")

    def _hidden(self, text: str) -> str:
        return self.hidden.setdefault(text, f"_quoted{len(self.hidden)}_")

    def hide_odd_names(self, text: str, but: Collection[str] = ("None", "True")) -> str:
        """A column may be called pop.size or class. Python would also respell some letters, such as the micro sign."""
        return re.sub(
            rf"(?<![\w.]){NAME}",
            lambda name: self._hidden(f"`{name[0]}`") if _is_odd(name[0]) and name[0] not in but else name[0],
            _DOTTED.sub(self.hide, text),
        )

    def shown(self, text: str) -> str:
        """Put the hidden text back, for a message."""
        texts = {placeholder: own for own, placeholder in self.hidden.items()}
        return re.sub(r"_quoted\d+_", lambda match: texts.get(match[0], match[0]), text)

    def restore(self, node: ast.expr) -> ast.expr:
        texts = {placeholder: text for text, placeholder in self.hidden.items()}

        class Restore(ast.NodeTransformer):
            def visit_Name(self, name: ast.Name) -> ast.expr:
                text = texts.get(name.id)
                if text is None:
                    return name
                return ast.Name(text[1:-1]) if text[0] == "`" else ast.Constant(text[1:-1])

        return Restore().visit(node)


def _is_odd(name: str) -> bool:
    return keyword.iskeyword(name) or not name.isascii()


def parse_formula(text: str, columns: tuple[str, ...] | None = None) -> tuple[ast.expr, Terms]:
    """Split ``"y ~ terms"`` into the outcome and the regressors. Ranges and wildcards run over the ``columns``."""
    sides = split(text, "~")
    if len(sides) != 2 or not all(sides):
        words = list(filter(None, split(text, " =")))
        meant = f' Write "{words[0]} ~ {" ".join(words[1:])}".' if len(sides) == 1 and len(words) > 1 else ""
        raise FormulaError(f'A formula reads "outcome ~ regressors", as in "y ~ L(y) + x"; got {text!r}.{meant}')
    outcome = [] if len(split(sides[0], "+-*/")) > 1 else parse_terms(sides[0], columns).products
    if len(outcome) != 1 or len(outcome[0]) != 1:
        raise FormulaError(f"The left of {text!r} must be one outcome. Wrap arithmetic in I(), as in I(a - b).")
    return outcome[0][0], parse_terms(sides[1], columns)


def parse_terms(text: str, columns: tuple[str, ...] | None = None) -> Terms:
    """Expand ``+``, ``-``, ``:``, ``*`` and parentheses into a list of terms, in our notation or in Stata's."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    quoting = Quoting()
    plain = QUOTED.sub(quoting.hide, text)
    _refuse_other_syntax(plain, text, columns)
    plain = quoting.hide_odd_names(standardised(plain, Vocabulary(columns, quoting.hide_name)))
    plain = re.sub(r",\s*(?:k\s*=\s*)?(-?\d+)\s*:\s*(-?\d+)\s*\)", rf", {RANGE}(\1, \2))", plain)
    if _most_terms(plain) > 4 * MAX_VARIABLES:
        raise FormulaError(
            f"{text[:100]!r} expands to too many terms; the limit is {MAX_VARIABLES:,}. Use fewer interactions."
        )
    try:
        _check_operators(plain, quoting, subtraction=columns is not None)
        products = tuple(
            tuple(quoting.restore(ast.parse(factor, mode="eval").body) for factor in term if factor != "1")
            for term in _expanded(plain)
        )
        intercept = ("1",) in _expanded(plain, True)
    except FormulaError:
        raise
    except RecursionError as error:
        raise FormulaError(_TOO_DEEP) from error
    except Exception as error:  # formulaic lets several built-in error types through
        raise FormulaError(
            f"Cannot read {text!r}. Join terms with +, put arithmetic inside I(), and put a name with spaces or "
            "symbols between backticks, as in: L(y) + I(2 * x) + `log wage`."
        ) from error
    if any(_is_too_deep(node) for product in products for node in product):
        raise FormulaError(_TOO_DEEP)
    return Terms(products, intercept, len(split(plain, "/")) > 1, "#" in QUOTED.sub("", text))


@functools.lru_cache(maxsize=2048)
def _expanded(plain: str, intercept: bool = False) -> tuple[tuple[str, ...], ...]:
    from formulaic.parser import DefaultFormulaParser

    terms = DefaultFormulaParser(include_intercept=intercept).get_terms(plain).root
    return tuple(tuple(factor.expr for factor in term.factors) for term in terms)


def _refuse_other_syntax(plain: str, text: str, columns: tuple[str, ...] | None) -> None:
    """Answer what other programs accept, and we do not, with the spelling that works."""
    depths = list(itertools.accumulate((char in "([{") - (char in ")]}") for char in plain))
    if max(depths, default=0) > _DEEPEST:
        raise FormulaError(_TOO_DEEP)
    hints = [
        (min(depths, default=0) < 0 or any(depths[-1:]), "its brackets do not match."),
        (len(split(plain, "|~")) > 1, "'|' and '~' do not belong here. Give instruments= separately."),
        (re.search(r"\sif\s", plain), 'give the condition to fit, as in fit(data, where="year >= 1986").'),
        (re.search(r"\[\s*[afip]?w\w*\s*=", plain), 'give the weights as an option, as in weights="size".'),
        (
            re.search(r"(?<![\w.])\([^()=<>!]+=[^=]", plain),
            'list that regressor as usual, and set endogenous=["x"], instruments="iv(z)".',
        ),
        (len(split(plain, ",")) > 1, "join terms with +, not commas. Options are keywords of the estimator."),
        (re.search(r"\[\s*_n\b", plain), "write a lag as L(x, 1), which keeps to the unit and the calendar."),
        ("$" in plain, "name a column by itself, as x and not data$x, and write out any macro."),
        (
            columns is not None and set(re.findall(r"\b(?:Entity|Fixed|Time)Effects\b", plain)) - set(columns),
            "leave the effects out of the formula. Within has unit effects, and time_effects=True adds the periods'.",
        ),
        (re.search(r"(?<![\w.])poly\(", plain), "write the powers out, as in x + I(x**2)."),
        (
            re.search(r"(?<![\w.)])\.(?![\w.(])", plain),
            "a dot does not stand for the other columns. List them, or give a range or a wildcard such as x1-x9 or x*.",
        ),
    ]
    for applies, hint in hints:
        if applies:
            raise FormulaError(f"Cannot read {text!r}: {hint}")


def _check_operators(plain: str, quoting: Quoting, subtraction: bool) -> None:
    """Refuse a power or a subtraction that the rules of formulas would pass over without a word."""
    so_far, signs = "0", ["+", *(char for char in outside_brackets(plain) if char in "+-")]
    for sign, part in zip(signs, split(plain, "+-"), strict=True):
        if sign == "-" and part not in ("0", "1", "") and subtraction:
            present = set(map(frozenset, _expanded(so_far)))
            if absent := [term for term in _expanded(part) if frozenset(term) not in present]:
                raise FormulaError(
                    f"The formula subtracts {quoting.shown(':'.join(absent[0]))}, which is not among its terms. For a "
                    "difference write I(a - b). A range of columns has no spaces, as in a-b, L.(a-b) or i.(a-b)."
                )
        so_far += f" {sign} {part}"
        for factor in split(part.replace("**", "^"), ":*/"):
            base, *powers = split(factor, "^")
            is_group = base[:1] == "(" and operand_end(base, 0) == len(base)
            if is_group:
                _check_operators(base[1:-1].replace("^", "**"), quoting, subtraction)
            if powers and not (is_group and len(_expanded(base.replace("^", "**"))) > 1):
                raise FormulaError(f"Write a power inside I(), as in I({quoting.shown(base)}**{powers[0] or 2}).")


def _most_terms(text: str) -> int:
    """Bound the work of expanding some terms, before any is done."""
    if len(parts := split(text, "+-")) > 1:
        return sum(map(_most_terms, parts))
    if len(parts := split(text.replace("**", "^"), "*/%")) > 1:
        return math.prod(1 + _most_terms(part) for part in parts) - 1
    if len(parts := split(text, ":")) > 1:
        return math.prod(map(_most_terms, parts))
    base, *powers = split(text.replace("**", "^"), "^")
    count = _most_terms(base[1:-1]) if base[:1] + base[-1:] == "()" else 1
    for power in powers:
        digits = power.strip("() ")
        count = min(max(count, 2), MAX_LENGTH) ** (int(digits) if re.fullmatch(r"\d\d?", digits) else 20)
    return count


def _is_too_deep(node: ast.AST) -> bool:
    level = [node]
    for _ in range(_DEEPEST):
        level = [child for parent in level for child in ast.iter_child_nodes(parent)]
    return bool(level)
