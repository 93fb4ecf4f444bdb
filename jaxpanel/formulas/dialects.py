"""Rewrite what users of Stata and R type into the few forms that the parser reads. Quoted text is hidden by now."""

import collections
import fnmatch
import functools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxpanel.data.columns import folded
from jaxpanel.errors import FormulaError, listing, warn
from jaxpanel.formulas.brackets import MAX_LENGTH, MAX_VARIABLES, NAME, RANGE, operand_end, outside_brackets, split

_LAGS = r"(?i:[LFD]\d*|[LF]\(-?\d+(?:[/:]-?\d+|(?: +-?\d+)*)\))+"
_OPERATORS = re.compile(rf"(?<![\w.])({_LAGS}\.)+(?=[^\W\d]|\()")
_OPERATOR = re.compile(r"([LFD])(?:\((-?\d+)[/:](-?\d+)\)|\(([\d -]+)\)|(\d*))", re.IGNORECASE)
_FACTOR = re.compile(r"(i|c|i?bn|i?b(\d+)|i?b\((first|last|freq|\d+|#\d+)\)|i?(\d+))\.(?=[^\W\d]|\()")
_JOINED = re.compile(rf"(?:(c|i|ibn|ib\d+)({_LAGS})|({_LAGS})(c|i|ibn|ib\d+))\.(?=({NAME})$|\()")
_CONTINUOUS = "\1"
"""Follows a variable that was typed with ``c.``, until the interactions around it are expanded."""
_WORD = rf"{NAME}(?:\.\w+)*"
_WILDCARD = re.compile(r"[\w.*?]*[*?][\w.*?]*")


class Vocabulary(NamedTuple):
    """The data's columns, in order and without the keys, and how to hide a name from the later rewriting."""

    columns: Sequence[str] | None
    """The data's columns, or None if there are no data yet and only the syntax is to be checked."""
    hide: Callable[[str], str]

    def position(self, name: str) -> int | None:
        columns = list(self.columns or ())
        found = (
            [columns.index(name)]
            if name in columns
            else [i for i, x in enumerate(columns) if folded(x) == folded(name)]
        )
        return found[0] if found else None


def standardised(text: str, vocabulary: Vocabulary) -> str:
    """Return a sum of terms in the parser's own notation."""
    # A column may be called l.gdp, and then it is not a lag.
    text = re.sub(
        rf"(?<![\w.]){NAME}(?:\.\w+)+(?![\w.(])",
        lambda word: vocabulary.hide(word[0]) if word[0] in (vocabulary.columns or ()) else word[0],
        text,
    )
    if re.search(r"(?<![\w.])[LFD](\(-?\d+[/:])?\(?-?\d{10}", text, re.IGNORECASE) and _OPERATORS.search(text):
        raise FormulaError(f"A lag in {text[:100]!r} is too long; the limit is {MAX_VARIABLES:,}.")
    _refuse_other_prefixes(text, vocabulary)
    return _inside_calls(_sum(text, vocabulary).replace(_CONTINUOUS, ""))


def _refuse_other_prefixes(text: str, vocabulary: Vocabulary) -> None:
    """Answer the operators of Stata that formulas lack with the spelling that works."""
    for typed in re.finditer(r"(?<![\w.])[ci]?([LFlf]\([-\d ,/:()]+\))\.", text):
        if not re.fullmatch(_LAGS, typed[1]):
            raise FormulaError(f"Cannot read {typed[1]!r}. List the lags, as in L(0 2 4).x, or span them: L(0/4).x.")
    for typed in re.finditer(rf"(?<![\w.])(\w+|i\([\d /]+\))\.({NAME})(?![\w.(])", text):
        prefix, name = typed.groups()
        if vocabulary.position(name) is None and prefix.isidentifier():
            continue
        if seasonal := re.fullmatch(rf"({_LAGS})?[Ss](\d*)", prefix):
            lags = f"{seasonal[1]}." if seasonal[1] else ""
            remedy = f"For that seasonal difference write {lags}I({name} - L({name}, {seasonal[2] or 1}))."
        elif re.fullmatch(r"i\(.*|i?o\d+|i?\d+(?:o|bn?)", prefix):
            remedy = f"Name each category that you want, as in 2.{name} + 3.{name}, or the base, as in ib2.{name}."
        elif prefix == "o":
            remedy = "Leave an omitted variable out of the formula."
        else:
            continue
        raise FormulaError(f"Cannot read {typed[0]!r}. {remedy}")


def _sum(text: str, vocabulary: Vocabulary) -> str:
    """Expand the lists, ranges, wildcards and factor variables of a sum."""
    parts = split(text, "+")
    items = [item for part in parts for item in _listed(part, vocabulary)]
    expanded = " + ".join(_item(item, items, vocabulary) for item in items)
    if len(expanded) > 10 * MAX_LENGTH:
        raise FormulaError(f"The formula expands to too many terms; the limit is {MAX_VARIABLES:,}.")
    return expanded


def _listed(text: str, vocabulary: Vocabulary) -> list[str]:
    """Split where a space alone stands between two terms, as in Stata's lists of variables."""
    items: list[str] = []
    for word in filter(None, split(text, " \t\n\r")):
        last = items[-1] if items else ""
        ends = bool(re.search(r"[\w)?]$", last)) or (
            bool(re.search(r"\w\*$", last)) and _matches(last, vocabulary) is not None
        )
        is_call = word[0] == "(" and bool(re.search(r"\w$", last))
        starts = bool(re.match(r"[\w(]", word)) or (bool(re.match(r"\*\w", word)) and bool(_matches(word, vocabulary)))
        if not items or (ends and starts and not is_call):
            items.append(word)
        else:
            items[-1] += f" {word}"
    return items or [""]


def _matches(word: str, vocabulary: Vocabulary) -> list[str] | None:
    """Return the columns that a wildcard names, or None if the star multiplies."""
    if not _WILDCARD.fullmatch(word) or "**" in word or not word.strip("*?."):
        return None
    sides = word.split("*")
    if vocabulary.columns is None:
        return [] if "?" in word or not all(sides) else None
    found = [name for name in vocabulary.columns if fnmatch.fnmatchcase(name, word)]
    found = found or [name for name in vocabulary.columns if fnmatch.fnmatchcase(folded(name), folded(word))]
    if all(sides) and "?" not in word:
        return found if found and any(vocabulary.position(side) is None for side in sides) else None
    return found


def _item(text: str, siblings: list[str], vocabulary: Vocabulary) -> str:
    """Rewrite one term, with whatever is subtracted from it."""
    if (found := _matches(text, vocabulary)) is not None:
        if not found and (prefix := _FACTOR.match(text) or _OPERATORS.match(text)):
            return _item(f"{prefix[0]}({text[prefix.end() :]})", siblings, vocabulary)
        if not found and vocabulary.columns is not None:
            raise FormulaError(f"No column matches {text!r}. The columns are: {listing(vocabulary.columns, 30)}.")
        return " + ".join(map(vocabulary.hide, found or [text]))
    if (
        (ends := re.fullmatch(rf"({_WORD})-({_WORD})", text))
        and not (_OPERATORS.search(text) or _FACTOR.match(text))
        and ends[2] not in siblings
    ):
        return _range(ends[1], ends[2], vocabulary)
    if len(parts := split(text, "-")) > 1:
        return " - ".join(
            f"({_item(part, siblings, vocabulary)})"
            if _matches(part, vocabulary) is not None
            else _item(part, siblings, vocabulary)
            for part in parts
        )
    if len(split(text, "#")) > 1:
        return _interaction(text, vocabulary)
    if len(parts := split(text, ":*/^%")) > 1:
        marks = [char for char in outside_brackets(text) if char in ":*/^%"]
        return "".join(_item(part, [], vocabulary) + mark for part, mark in zip(parts, [*marks, ""], strict=True))
    if text[:1] == "(" and operand_end(text, 0) == len(text) and text[-1] == ")":
        return f"({_sum(text[1:-1], vocabulary)})"
    if (joined := _JOINED.match(text)) and _is_known(joined[5], vocabulary):  # cL.x is c.L.x
        text = f"{joined[1] or joined[4]}.{joined[2] or joined[3]}.{text[joined.end() :]}"
    if kind := _FACTOR.match(text):
        return _each(text[kind.end() :], vocabulary, functools.partial(_factor, kind))
    if (prefix := _OPERATORS.match(text)) and (operand := text[prefix.end() :]) and not _is_arithmetic(operand):
        return _each(operand, vocabulary, lambda operand: _lagged(prefix[0], operand))
    return text


def _is_known(name: str | None, vocabulary: Vocabulary) -> bool:
    return name is None or vocabulary.columns is None or name.startswith("_quoted") or name in vocabulary.columns


def _is_arithmetic(operand: str) -> bool:
    """Whether ``L.(a - b)`` lags one variable, where ``L.(a b)`` and ``L.(yr1-yr3)`` lag each of a list."""
    if operand[0] != "(":
        return False
    return not re.fullmatch(r"\([\w.\s]*(?:(?:(?<=\d)-(?=\w)|\*(?=[\s)])|\?)[\w.\s]*)*\)", operand) or " * " in operand


def _each(operand: str, vocabulary: Vocabulary, apply: Callable[[str], str]) -> str:
    """Apply an operator to one variable, or to each of a list."""
    inner = _item(operand, [], vocabulary)
    is_bracketed = inner[:1] == "(" and operand_end(inner, 0) == len(inner)
    names = split(inner[1:-1] if is_bracketed else inner, "+")
    return apply(names[0]) if len(names) == 1 else f"({' + '.join(map(apply, names))})"


def _range(first: str, last: str, vocabulary: Vocabulary) -> str:
    if vocabulary.columns is None:
        return f"{first} + {last}"
    start, stop = map(vocabulary.position, (first, last))
    if start is None or stop is None:
        return f"{first} - {last}" if "_quoted" in first + last else f"{first} + {last}"  # A later error names it.
    difference = f"For their difference, write I({first} - {last})."
    if stop < start:
        raise FormulaError(
            f"In {first}-{last}, the column {last} comes first. Write {last}-{first} for that range. {difference}"
        )
    names = vocabulary.columns[start : stop + 1]
    if len({re.sub(r"\d+", "", folded(name)) for name in names}) > 1:
        warn(f"{first}-{last} was read as the range of columns {listing(names, 10)}. {difference}")
    return " + ".join(map(vocabulary.hide, names))


def _factor(prefix: re.Match[str], operand: str) -> str:
    kind, base, level = prefix[1], prefix[2] or prefix[3], prefix[4]
    if kind == "c":
        return operand + _CONTINUOUS
    if level:
        return f"I({operand} == {int(level)})"
    if kind.endswith("bn"):
        return f"C({operand}, base=None)"
    if base and not base.isdecimal():
        rank = int(base[1:]) if base[0] == "#" else {"first": 1, "last": -1, "freq": 0}[base]
        return f"C({operand}, rank={rank})"
    return f"C({operand}, base={int(base)})" if base else f"C({operand})"


def _interaction(text: str, vocabulary: Vocabulary) -> str:
    """Expand # and ##. As in Stata, a variable without a prefix is categorical, and ``c.x#c.x`` is a square."""
    terms: list[tuple[str, ...]] = []
    for crossed in _split_double(text):
        products: list[tuple[str, ...]] = [()]
        for factor in split(crossed, "#"):
            if not factor:
                raise FormulaError(f"Cannot read {text!r}. An interaction reads i.group#c.x, or i.group##c.x.")
            names = _each(factor, vocabulary, _categorical_unless_marked)
            choices = split(names[1:-1], "+") if names[:1] == "(" else [names]
            products = [(*product, choice) for product in products for choice in choices]
            if len(products) * (1 + len(terms)) > 4 * MAX_VARIABLES:
                raise FormulaError(f"{text[:100]!r} expands to too many terms; the limit is {MAX_VARIABLES:,}.")
        terms += products + [old + new for old in terms for new in products]

    def product(factors: tuple[str, ...]) -> str:
        powers = collections.Counter(factors).items()
        return ":".join(f"I({x}**{n})" if n > 1 and not x.startswith("C(") else x for x, n in powers)

    return f"({' + '.join(map(product, terms))})"


def _categorical_unless_marked(variable: str) -> str:
    is_marked = _CONTINUOUS in variable or re.match(r"I\(|(?:L\()*(?:C|(?:as\.)?factor)\(", variable)
    return variable if is_marked else f"C({variable}, whole=True)"


def _split_double(text: str) -> list[str]:
    return split(text.replace("##", "\0"), "\0")


def _lagged(operators: str, operand: str) -> str:
    for letter, first, last, some, order in reversed(_OPERATOR.findall(operators)):
        sign = -1 if letter in "Ff" else 1
        if letter in "Dd":
            if (depth := int(order or 1)) > 9:
                raise FormulaError(f"{operators}{operand} takes too many differences; the limit is 9.")
            operand = "D(" * depth + operand + ")" * depth
        elif first:
            operand = f"L({operand}, {RANGE}({sign * int(first)}, {sign * int(last)}))"
        elif some:
            operand = f"L({operand}, {[sign * int(lag) for lag in some.split()]})"
        else:
            operand = f"L({operand}, {sign * int(order or 1)})"
    return operand


def with_lags_as_calls(text: str) -> str:
    """Rewrite ``L2.x``, ``L(1/2).x`` and ``LD.x`` as calls, wherever they stand, from the inside out."""
    while matches := list(_OPERATORS.finditer(text)):
        if len(text) > 10 * MAX_LENGTH:
            raise FormulaError(f"The lag operators expand to too many terms; the limit is {MAX_VARIABLES:,}.")
        match = matches[-1]
        end = operand_end(text, match.end())
        text = text[: match.start()] + _lagged(match[0], text[match.end() : end]) + text[end:]
    return text


def _inside_calls(text: str) -> str:
    """Rewrite the lags that are left, R's names for a category, and a ^ within a call, where it is a power."""
    text = re.sub(r"(?<![\w.])(?:as\.)?factor\(", "C(", with_lags_as_calls(text))
    rewritten, in_call = [], [False]
    for position, char in enumerate(text):
        if char == "(":
            in_call.append(in_call[-1] or bool(re.search(r"\w\s*$", text[max(position - 20, 0) : position])))
        elif char == ")" and len(in_call) > 1:
            in_call.pop()
        rewritten.append("**" if char == "^" and in_call[-1] else char)
    return "".join(rewritten)
