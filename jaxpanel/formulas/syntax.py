"""Read a formula's text into terms. Nothing here looks at data, and no text is ever executed."""

import ast
import functools
import itertools
import keyword
import math
import re
from typing import NamedTuple

from jaxpanel.errors import FormulaError

MAX_LENGTH = 10_000
MAX_VARIABLES = 1000
_DEEPEST = 100
_TOO_DEEP = f"The formula nests more than {_DEEPEST} operations, which is the limit. Compute that term as a column."
RANGE = "_range_"
"""Stands for ``a:b`` inside ``L(x, a:b)``, which is not Python."""

_QUOTED = re.compile(r"`[^`]*`|\"[^\"]*\"|'[^']*'")
_NAME = r"[^\W\d]\w*"
_STATA_OPERATORS = re.compile(r"(?<![\w.])((?:[LFD]\d*|[LF]\(\d+/\d+\))+\.)+(?=[^\W\d]|\()", re.IGNORECASE)
_STATA_OPERATOR = re.compile(r"([LFD])(?:\((\d+)/(\d+)\)|(\d*))", re.IGNORECASE)
_DOTTED = re.compile(rf"(?<![\w.]){_NAME}(?:\.\w+)+(?![\w.]|\s*\()")


class Terms(NamedTuple):
    """One side of a formula."""

    products: tuple[tuple[ast.expr, ...], ...]
    """Each term, as the factors that it multiplies. The empty product is an explicit ``1``."""
    intercept: bool
    """False if the formula removes the intercept with ``0 +`` or ``- 1``."""


class _Quoting:
    """Hides quoted text and unusual column names behind plain identifiers while the rest is parsed."""

    def __init__(self) -> None:
        self.hidden: dict[str, str] = {}

    def hide(self, match: re.Match[str]) -> str:
        text = match[0] if match[0][0] in "`\"'" else f"`{match[0]}`"
        return self.hidden.setdefault(text, f"_quoted{len(self.hidden)}_")

    def restore(self, node: ast.expr) -> ast.expr:
        texts = {placeholder: text for text, placeholder in self.hidden.items()}

        class Restore(ast.NodeTransformer):
            def visit_Name(self, name: ast.Name) -> ast.expr:
                text = texts.get(name.id)
                if text is None:
                    return name
                return ast.Name(text[1:-1]) if text[0] == "`" else ast.Constant(text[1:-1])

        return Restore().visit(node)


@functools.lru_cache(maxsize=256)
def parse_formula(text: str) -> tuple[ast.expr, Terms]:
    """Split ``"y ~ terms"`` into the outcome and the regressors."""
    sides = split(text, "~")
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f'A formula reads "outcome ~ regressors", as in "y ~ L(y) + x"; got {text!r}.')
    outcome = parse_terms(sides[0]).products
    if len(outcome) != 1 or len(outcome[0]) != 1:
        raise FormulaError(f"The left of {text!r} must be one outcome. Wrap arithmetic in I(), as in I(a - b).")
    return outcome[0][0], parse_terms(sides[1])


@functools.lru_cache(maxsize=1024)
def parse_terms(text: str) -> Terms:
    """Expand ``+``, ``-``, ``:``, ``*`` and parentheses into a list of terms."""
    from formulaic.parser import DefaultFormulaParser

    if len(text) > MAX_LENGTH:
        raise FormulaError(f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    quoting = _Quoting()
    if re.search(r"(?<![\w.])[LFD](\(\d+/)?\(?\d{10}", text, re.IGNORECASE) and _STATA_OPERATORS.search(text):
        raise FormulaError(f"A lag in {text[:100]!r} is too long; the limit is {MAX_VARIABLES:,}.")
    plain = _rewrite_stata(_QUOTED.sub(quoting.hide, text))
    plain = _DOTTED.sub(quoting.hide, plain)
    # A column may be called "class" or "yield". Python would also respell some letters, such as the micro sign.
    plain = re.sub(
        rf"(?<![\w.]){_NAME}",
        lambda name: quoting.hide(name) if keyword.iskeyword(name[0]) or not name[0].isascii() else name[0],
        plain,
    )
    plain = re.sub(r",\s*(-?\d+)\s*:\s*(-?\d+)\s*\)", rf", {RANGE}(\1, \2))", plain)
    if len(split(plain, "|~")) > 1:
        raise FormulaError(f"Cannot read {text!r}: '|' and '~' do not belong here. Give instruments= separately.")
    if any(not part.endswith(")") for part in split(plain.replace("**", "^"), "^")[:-1]):
        raise FormulaError(f"In {text!r}, write a power inside I(), as in I(x**2).")
    if max(itertools.accumulate((char in "([{") - (char in ")]}") for char in plain), default=0) > _DEEPEST:
        raise FormulaError(_TOO_DEEP)
    if _most_terms(plain) > 4 * MAX_VARIABLES:
        raise FormulaError(
            f"{text[:100]!r} expands to too many terms; the limit is {MAX_VARIABLES:,}. Use fewer interactions."
        )
    try:
        explicit, implicit = (
            [[factor.expr for factor in term.factors] for term in parser.get_terms(plain).root]
            for parser in (DefaultFormulaParser(include_intercept=option) for option in (False, True))
        )
        products = tuple(
            tuple(quoting.restore(ast.parse(factor, mode="eval").body) for factor in term if factor != "1")
            for term in explicit
        )
    except RecursionError as error:
        raise FormulaError(_TOO_DEEP) from error
    except Exception as error:  # formulaic lets several built-in error types through
        reason = re.sub(r"_quoted\d+_", "...", str(error).partition("\n")[0])
        raise FormulaError(f"Cannot read {text!r}: {reason}") from error
    if any(_is_too_deep(node) for product in products for node in product):
        raise FormulaError(_TOO_DEEP)
    return Terms(products, ["1"] in implicit)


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


def split(text: str, separators: str) -> list[str]:
    """Split at the separators that stand outside all brackets and quotes."""
    masked = _QUOTED.sub(lambda match: "_" * len(match[0]), text)
    parts, depth, start = [], 0, 0
    for position, char in enumerate(masked):
        depth += (char in "([{") - (char in ")]}")
        if depth == 0 and char in separators:
            parts.append(text[start:position].strip())
            start = position + 1
    return [*parts, text[start:].strip()]


def _rewrite_stata(text: str) -> str:
    """Rewrite ``L2.x``, ``L(1/2).x``, ``LD.x`` and ``L.(a b)`` as calls, from the inside out."""
    while matches := list(_STATA_OPERATORS.finditer(text)):
        if len(text) > 10 * MAX_LENGTH:
            raise FormulaError(f"The lag operators expand to too many terms; the limit is {MAX_VARIABLES:,}.")
        match = matches[-1]
        end = _operand_end(text, match.end())
        operand = text[match.end() : end]
        is_list = re.fullmatch(rf"\(\s*{_NAME}(\s+{_NAME})+\s*\)", operand)
        calls = [_apply_stata(match[0], name) for name in (operand[1:-1].split() if is_list else [operand])]
        text = text[: match.start()] + (f"({' + '.join(calls)})" if is_list else calls[0]) + text[end:]
    return text


def _apply_stata(operators: str, operand: str) -> str:
    for letter, first, last, order in reversed(_STATA_OPERATOR.findall(operators)):
        sign = "-" if letter in "Ff" else ""
        if letter in "Dd":
            depth = int(order or 1)
            if depth > 9:
                raise FormulaError(f"{operators}{operand} takes too many differences; the limit is 9.")
            operand = "D(" * depth + operand + ")" * depth
        elif first:
            operand = f"L({operand}, {RANGE}({sign}{int(first)}, {sign}{int(last)}))"
        else:
            operand = f"L({operand}, {sign}{int(order or 1)})"
    return operand


def _operand_end(text: str, start: int) -> int:
    """Return the end of the name, call or bracket that begins at ``start``."""
    end = start
    while end < len(text) and (text[end].isalnum() or text[end] in "_."):
        end += 1
    if text[end : end + 1] != "(":
        return end
    depth = 0
    for position in range(end, len(text)):
        depth += (text[position] == "(") - (text[position] == ")")
        if depth == 0:
            return position + 1
    return len(text)
