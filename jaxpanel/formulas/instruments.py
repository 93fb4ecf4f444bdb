"""Which variables instrument which equation: the text of ``instruments=``, and what the roles imply."""

import functools
import re
from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple, TypeAlias, cast

from jaxpanel.data.panel import Panel, spelling
from jaxpanel.errors import FormulaError, JaxpanelError, OptionError, suggestion, warn
from jaxpanel.formulas import syntax
from jaxpanel.formulas.binding import Variable, bind_text
from jaxpanel.formulas.brackets import split
from jaxpanel.formulas.copies import copy_of
from jaxpanel.formulas.expressions import Column, Expression, columns_of, date_of

Kind: TypeAlias = Literal["gmm", "iv", "every", "mean", "first", "last", "invariant"]
Placing: TypeAlias = Literal["both", "level", "diff"]

_CALL = re.compile(r"(gmm|iv|every|mean|first|last)(?:style)?\s*\((.*)\)", re.DOTALL)
_EQUATION = re.compile(r"(?<![\w.])eq(?:uation)?\s*[=(]\s*['\"]?(d(?:iff?)?|l(?:ev(?:els?)?)?|b(?:oth)?)['\"]?\s*\)?")
_PLACINGS: dict[str, Placing] = {"d": "diff", "l": "level", "b": "both"}
_LAG_LIMITS = re.compile(r"(?<![\w.])l(?:ag(?:s|limits)?)?\(\s*(-?\d+|\.)\s+(-?\d+|\.)\s*\)(?!\.)")
_COLLAPSE = re.compile(r"(?<![\w.])coll(?:a(?:p(?:se?)?)?)?(?:\s*=\s*(True|TRUE|False|FALSE))?(?![\w.(=])")
_LAG_ZERO = re.compile(r"(?<![\w.])[Ll](?:0\.|\(.*\b0\s*\))")
_OTHER_OPTIONS = {
    "mz": "Leave it out: a missing instrument counts as zero by default.",
    "passthru": "For an instrument that is not differenced, write gmm(x, 0, collapse, equation=diff).",
    "split": "Write gmm(x, 2:, equation=diff) + gmm(x, 1, equation=level), which are tested apart.",
}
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
    collapse: bool = False
    """Whether each lag's moments are summed over the periods, whatever the estimator's option says."""

    def grouped(self) -> "Instrument":
        """Give the instrument a group of its own, unless it has one."""
        return self._replace(group=self.group or f"{self.kind}({self.variable.name})")


class _Parsed(NamedTuple):
    kind: Kind
    terms: str
    lags: tuple[int | None, int | None]
    equation: Placing
    group: str
    collapse: bool


@functools.lru_cache(maxsize=256)
def parse_instruments(text: str) -> tuple[_Parsed, ...]:
    """Read text such as ``"gmm(n, 2:) + iv(k)"``, or xtabond2's ``"gmm(n, lag(2 .)) iv(k)"``."""
    parsed = []
    for part in split(re.sub(r"\)\s+(?=(?:gmm|iv)(?:style)?\s*\()", ") + ", text), "+"):
        call = _CALL.fullmatch(part)
        kind = cast(Kind, call[1]) if call else "invariant"
        arguments, placing, collapse = _without_options(split(call[2], ","), part) if call else ([part], "both", False)
        if collapse and kind != "gmm":
            raise FormulaError(f"In {part!r}, collapse has no use: it is for gmm() terms. Leave it out.")
        lags: tuple[int | None, int | None] = (1 if kind == "gmm" else None, None)
        if kind == "gmm" and len(arguments) > 1:
            if len(arguments) > 2 and re.fullmatch(r"-?\d+", arguments[-2]):
                meant = f"gmm({', '.join(arguments[:-2])}, {arguments[-2]}:{arguments[-1].strip('.')})"
                raise FormulaError(f"Cannot read the lags in {part!r}. Write {meant}.")
            lags = _parse_lags(arguments.pop(), part)
        group = f"{kind}({', '.join(arguments)})" if call else part
        for argument in arguments:
            if not argument or not syntax.parse_terms(argument).products:
                raise FormulaError(f'Cannot read the instruments {text!r}. An example: "gmm(y, 2:) + iv(x)".')
            parsed.append(_Parsed(kind, argument, lags, cast(Placing, placing), group, collapse))
    return tuple(parsed)


def _without_options(arguments: list[str], part: str) -> tuple[list[str], str, bool]:
    """Take out the equation that an instrument serves and ``collapse``, and write Stata's limits of lags as a range."""
    kept, placing, collapse = arguments[:1], "both", False
    for argument in arguments[1:]:
        if placed := _EQUATION.search(argument):
            placing, argument = _PLACINGS[placed[1][0]], _EQUATION.sub("", argument)
        if collapsed := _COLLAPSE.search(argument):
            collapse, argument = (collapsed[1] or "T")[0] == "T", _COLLAPSE.sub("", argument)
        argument = _LAG_LIMITS.sub(lambda lags: f"{lags[1].replace('.', '1')}:{lags[2].strip('.')}", argument).strip()
        for word in set(argument.split()) & set(_OTHER_OPTIONS):
            raise FormulaError(f"In {part!r}, {word} is not an option. {_OTHER_OPTIONS[word]}")
        kept += [argument] if argument or not (placed or collapsed) else []
    return kept, placing, collapse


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
        Instrument(kind, variable, *lags, equation, group, collapse)
        for kind, terms, lags, equation, group, collapse in parse_instruments(text)
        for variable in bind_text(terms, panel)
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
    unclear = [(outcome, 1), *((x, declared[x.expression]) for x in regressors if x.expression in declared)]
    hand_made, roles = functools.cache(functools.partial(_hand_made, sources=unclear, panel=panel)), []
    for regressor in regressors:
        own = regressor.expression
        sources = [(own, declared[own])] if own in declared else list(declared.items())
        # By how many periods the regressor must be lagged before each source leaves it clear of the error.
        waits = [
            nearest - offset
            for source, nearest in [*sources, (outcome.expression, 1)]
            if (offset := _offset(own, source)) is not None
        ]
        if not waits and (copy := hand_made(regressor)):
            roles.append(copy[0])
            continue
        # A hand-made column passes its role on to whatever is built from it.
        for column in columns_of(own):
            if copy := hand_made(Variable(column.name, Column(column.name))):
                waits.append(copy[1] - column.lag)
        # An outcome such as log(y / n) has several columns, and the past of any one may hold its past errors.
        shared = {column.name for column in columns_of(outcome.expression)}
        lags = [column.lag - date_of(outcome.expression) for column in columns_of(own) if column.name in shared]
        waits += [1 - lag for lag in lags if lag > 0]
        date = date_of(own)
        roles.append(Role(regressor.lag(-date), max(waits) + date) if waits else Role(regressor, None))
    return roles


def _hand_made(regressor: Variable, sources: Sequence[tuple[Variable, int]], panel: Panel) -> tuple[Role, int] | None:
    """If a regressor's values are a lag or a difference of a source, return its role and its own nearest clear lag."""
    for source, nearest in sources:
        if copy := copy_of(regressor, source, panel):
            own = nearest - copy.lag
            return Role(source, nearest) if copy.is_plain and copy.lag > 0 else Role(regressor, own), own
    return None


def covered_by(
    option: str, names: Sequence[str], regressors: Sequence[Variable], panel: Panel, also: Collection[str] = ()
) -> list[bool]:
    """Mark the regressors that are built from any of the names."""
    sources = [expression for name in names for expression in _declared(option, name, regressors, panel, also)]
    return [any(reads(regressor.expression, source) for source in sources) for regressor in regressors]


def instrumented_by(
    names: Sequence[str], regressors: Sequence[Variable], panel: Panel, also: Collection[str]
) -> list[bool]:
    """Mark the regressors that ``endogenous`` names in two-stage least squares.

    A name with a lag, a lead or a difference stands for its own dates alone, and so does ``L0.x``.
    """
    covered = [False] * len(regressors)
    for name in names:
        sources = _declared("endogenous", name, regressors, panel, also)
        is_dated = any(column.lag for source in sources for column in columns_of(source))
        is_dated |= spelling(panel, name) not in panel.columns and bool(_LAG_ZERO.search(name))
        covers = _reads_dates if is_dated else reads
        marks = [any(covers(regressor.expression, source) for source in sources) for regressor in regressors]
        if not any(marks) and name not in also:
            raise _no_regressor("endogenous", name, regressors)
        covered = [before or mark for before, mark in zip(covered, marks, strict=True)]
    return covered


def _reads_dates(expression: Expression, source: Expression) -> bool:
    return set(columns_of(source)) <= set(columns_of(expression))


def _no_regressor(option: str, name: str, regressors: Sequence[Variable]) -> OptionError:
    known = [regressor.name for regressor in regressors]
    return OptionError(f"{option} names {name!r}, which is not a regressor. {suggestion(name, known, 'regressors')}")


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
            expressions = [variable.expression for variable in bind_text(name, panel)]
        except JaxpanelError:
            expressions = []
    if name not in also and not any(reads(r.expression, source) for r in regressors for source in expressions):
        raise _no_regressor(option, name, regressors)
    return expressions


def _offset(expression: Expression, source: Expression) -> int | None:
    """If the expression reads all the columns of ``source``, return by how many periods it lags it."""
    names = {column.name for column in columns_of(source)}
    read = [column for column in columns_of(expression) if column.name in names]
    if not names or {column.name for column in read} != names:
        return None
    return min(column.lag for column in read) - date_of(source)


def warn_of_invalid(instruments: Sequence[Instrument], outcome: Variable, panel: Panel) -> None:
    """Warn of a hand-made first lag of the outcome that is listed as if it were strictly exogenous."""
    for kind, variable, *_ in instruments:
        if kind in ("iv", "every", "mean") and (copy := copy_of(variable, outcome, panel)) and copy.lag <= 1:
            warn(
                f"{variable.name} holds {copy.words}, so {kind}({variable.name}) is not a valid instrument. Use "
                f"gmm({variable.name}, {2 - copy.lag}:) instead."
            )
