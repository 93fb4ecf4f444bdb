"""Which variables instrument which equation: the text of ``instruments=``, and what the roles imply."""

import functools
import re
from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple, TypeAlias, cast

from jaxpanel.data.panel import Panel, spelling
from jaxpanel.errors import FormulaError, JaxpanelError, OptionError, suggestion
from jaxpanel.formulas import syntax
from jaxpanel.formulas.binding import Variable, bind_terms
from jaxpanel.formulas.expressions import Column, Expression, columns_of, date_of

Kind: TypeAlias = Literal["gmm", "iv", "every", "mean", "first", "last", "invariant"]
Placing: TypeAlias = Literal["both", "level", "diff"]

_CALL = re.compile(r"(gmm|iv|every|mean|first|last)\s*\((.*)\)", re.DOTALL)
_EQUATION = re.compile(r"eq(?:uation)?\s*[=(]\s*['\"]?(diff|level|both)['\"]?\s*\)?")
_LAGS = re.compile(r"(-?\d{1,6})?\s*(:)?\s*(-?\d{1,6})?\s*\.?")


class Instrument(NamedTuple):
    """One variable's instruments. For ``gmm``, lags count back from the equation; None is no limit."""

    kind: Kind
    variable: Variable
    nearest: int | None = None
    farthest: int | None = None
    equation: Placing = "both"
    """In system GMM, the equations that it serves."""
    group: str = ""
    """The name under which its moments are tested together."""

    def grouped(self) -> "Instrument":
        """Give the instrument a group of its own, unless it has one."""
        return self._replace(group=self.group or f"{self.kind}({self.variable.name})")


class _Parsed(NamedTuple):
    kind: Kind
    terms: syntax.Terms
    lags: tuple[int | None, int | None]
    equation: Placing
    group: str


@functools.lru_cache(maxsize=256)
def parse_instruments(text: str) -> tuple[_Parsed, ...]:
    """Read text such as ``"gmm(n, 2:) + iv(k)"``."""
    parsed = []
    for part in syntax.split(text, "+"):
        call = _CALL.fullmatch(part)
        kind = cast(Kind, call[1]) if call else "invariant"
        arguments = syntax.split(call[2], ",") if call else [part]
        placed = _EQUATION.fullmatch(arguments[-1]) if len(arguments) > 1 else None
        arguments = arguments[:-1] if placed else arguments
        lags: tuple[int | None, int | None] = (1 if kind == "gmm" else None, None)
        if kind == "gmm" and len(arguments) > 1:
            lags = _parse_lags(arguments.pop(), part)
        group = f"{kind}({', '.join(arguments)})" if call else part
        for argument in arguments:
            terms = syntax.parse_terms(argument) if argument else None
            if terms is None or not terms.products:
                raise FormulaError(f'Cannot read the instruments {text!r}. An example: "gmm(y, 2:) + iv(x)".')
            parsed.append(_Parsed(kind, terms, lags, cast(Placing, placed[1]) if placed else "both", group))
    return tuple(parsed)


def _parse_lags(text: str, part: str) -> tuple[int | None, int | None]:
    match = _LAGS.fullmatch(text)
    if not match or not (match[2] or (match[1] and not match[3])):
        raise FormulaError(f"Cannot read the lags in {part!r}. Write 2: for lag 2 and beyond, or 2:4 for a range.")
    nearest, farthest = (None if lag is None else int(lag) for lag in (match[1], match[3]))
    if nearest is not None and farthest is not None and nearest > farthest:
        raise FormulaError(f"The lags in {part!r} run backwards. Write {farthest}:{nearest}.")
    return nearest, farthest if match[2] else nearest


def bind_instruments(text: str, panel: Panel) -> list[Instrument]:
    """Return an instrument for each variable that the text names."""
    return [
        Instrument(kind, variable, *lags, equation, group)
        for kind, terms, lags, equation, group in parse_instruments(text)
        for variable in bind_terms(terms, panel)
    ]


class Role(NamedTuple):
    """How a regressor relates to the errors."""

    variable: Variable
    """The regressor itself if strictly exogenous, and otherwise the variable whose past instruments it."""
    nearest: int | None
    """The nearest lag of ``variable`` that is uncorrelated with the level error; None if all dates are."""


def assign_roles(
    outcome: Variable,
    regressors: Sequence[Variable],
    predetermined: Sequence[str],
    endogenous: Sequence[str],
    panel: Panel,
    also: Collection[str] = (),
) -> list[Role]:
    """Return the role of each regressor.

    A declared name covers every regressor that is built from it: ``"x"`` covers ``x``, ``L(x)``, ``log(x)``
    and ``x:z``, since none of them is strictly exogenous if ``x`` is not. The outcome counts as endogenous.
    ``also`` holds the names of regressors that were dropped, which may still be declared.
    """
    declared: dict[Expression, int] = {}
    for option, names, nearest in (("predetermined", predetermined, 0), ("endogenous", endogenous, 1)):
        for name in names:
            for expression in _declared(option, name, regressors, panel, also):
                if declared.setdefault(expression, nearest) != nearest:
                    raise OptionError(f"{name!r} is both predetermined and endogenous. Choose one.")
    roles = []
    for regressor in regressors:
        own = regressor.expression
        sources = [(own, declared[own])] if own in declared else list(declared.items())
        # By how many periods the regressor must be lagged before each source leaves it clear of the error.
        waits = [
            nearest - offset
            for source, nearest in [*sources, (outcome.expression, 1)]
            if (offset := _offset(own, source)) is not None
        ]
        # An outcome such as log(y / n) has several columns, and the past of any one may hold its past errors.
        shared = {column.name for column in columns_of(outcome.expression)}
        lags = [column.lag - date_of(outcome.expression) for column in columns_of(own) if column.name in shared]
        waits += [1 - lag for lag in lags if lag > 0]
        date = date_of(own)
        roles.append(Role(regressor.lag(-date), max(waits) + date) if waits else Role(regressor, None))
    return roles


def covered_by(
    option: str, names: Sequence[str], regressors: Sequence[Variable], panel: Panel, also: Collection[str] = ()
) -> list[bool]:
    """Mark the regressors that are built from any of the names."""
    sources = [expression for name in names for expression in _declared(option, name, regressors, panel, also)]
    return [any(reads(regressor.expression, source) for source in sources) for regressor in regressors]


def reads(expression: Expression, source: Expression) -> bool:
    """Whether an expression is built from another, at any date."""
    return _offset(expression, source) is not None


def _declared(
    option: str, name: str, regressors: Sequence[Variable], panel: Panel, also: Collection[str]
) -> list[Expression]:
    """Return what a name in an option such as ``predetermined`` refers to."""
    expressions = [regressor.expression for regressor in regressors if regressor.name == name]
    if not expressions and spelling(panel, name) in panel.columns:
        expressions = [Column(spelling(panel, name))]
    if not expressions:
        try:
            expressions = [variable.expression for variable in bind_terms(syntax.parse_terms(name), panel)]
        except JaxpanelError:
            expressions = []
    if name not in also and not any(reads(r.expression, source) for r in regressors for source in expressions):
        known = [regressor.name for regressor in regressors]
        raise OptionError(f"{option} names {name!r}, which is not a regressor. {suggestion(name, known, 'regressors')}")
    return expressions


def _offset(expression: Expression, source: Expression) -> int | None:
    """If the expression reads all the columns of ``source``, return by how many periods it lags it."""
    names = {column.name for column in columns_of(source)}
    read = [column for column in columns_of(expression) if column.name in names]
    if not names or {column.name for column in read} != names:
        return None
    return min(column.lag for column in read) - date_of(source)
