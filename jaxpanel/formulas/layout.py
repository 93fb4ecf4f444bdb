"""Lay instruments out over equations: which product of an instrument and an error enters which moment."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.errors import OptionError
from jaxpanel.formulas.expressions import Expression, date_of
from jaxpanel.formulas.instruments import Instrument

MAX_MOMENTS = 4000
MAX_CELLS = 30_000


class Source(NamedTuple):
    """One number for each unit: a variable in one period, its mean over all of them, or any value if it is constant."""

    expression: Expression
    period: int | Literal["mean", "any"]


class Moment(NamedTuple):
    """A sum of products, each of a source and the error of an equation."""

    name: str
    cells: tuple[tuple[Source, int], ...]
    group: str = ""


@dataclass(frozen=True)
class Cells:
    """Moments by index: pair c multiplies ``source[c]`` by the error of ``equation[c]`` and adds to ``moment[c]``."""

    source: tuple[int, ...]
    equation: tuple[int, ...]
    moment: tuple[int, ...]

    @property
    def n_moments(self) -> int:
        return self.moment[-1] + 1

    @functools.cached_property
    def pooling(self) -> np.ndarray | None:
        """The (pairs, moments) matrix that sums pairs into moments, or None if each moment is one pair."""
        if len(self.moment) == self.n_moments:
            return None
        return np.equal.outer(self.moment, np.arange(self.n_moments)).astype(float)


@dataclass(frozen=True)
class Structure:
    """The shape of a set of instrumented equations."""

    n_slopes: int
    dates: tuple[int, ...]
    """Each equation's position on the calendar, counted from the first equation."""
    cells: Cells
    demean: bool
    complete_units: bool

    @property
    def n_equations(self) -> int:
        return len(self.dates)

    @property
    def n_sources(self) -> int:
        return max(self.cells.source) + 1


def index_cells(moments: Sequence[Moment]) -> tuple[tuple[Source, ...], Cells]:
    """Number the sources that the moments use."""
    sources: dict[Source, int] = {}
    cells = [
        (sources.setdefault(source, len(sources)), equation, number)
        for number, moment in enumerate(moments)
        for source, equation in moment.cells
    ]
    return tuple(sources), Cells(*zip(*cells, strict=True))


def lay_out(
    instruments: Sequence[Instrument],
    dates: Sequence[int],
    labels: pd.Index,
    observed: Callable[[Expression], Sequence[int]],
    max_lags: int | None,
    collapse: bool,
    shared: bool,
) -> list[Moment]:
    """Return the moments that the instruments give, each once.

    Args:
        instruments: The instruments.
        dates: Each equation's position on the calendar.
        labels: The calendar's labels.
        observed: Returns the positions at which some unit has a value of an expression.
        max_lags: The most lags of an instrument to use, counted from its nearest.
        collapse: Whether a ``gmm`` instrument has one moment for each lag, not one for each lag and equation.
        shared: Whether every equation takes the first equation's instruments.
    """
    moments: dict[tuple[tuple[Source, int], ...], Moment] = {}
    n_cells = 0
    for instrument in instruments:
        for moment in _moments(instrument.grouped(), dates, labels, observed, max_lags, collapse, shared):
            if moment.cells and moments.setdefault(moment.cells, moment) is moment:
                n_cells += len(moment.cells)
            require_few(len(moments), n_cells)
    return list(moments.values())


class TooManyMoments(OptionError):
    """The instruments pass a limit of size."""

    @property
    def facts(self) -> str:
        """The message without its advice."""
        return "".join(str(self).partition("which is the limit.")[:2])


def require_few(n_moments: int, n_cells: int) -> None:
    """Refuse a model that is too large, before anything is allocated for it."""
    if n_cells > MAX_CELLS:
        raise TooManyMoments(
            f"These instruments give more than {MAX_CELLS:,} products with the errors, which is the limit. Set "
            "max_lags, or keep fewer periods."
        )
    if n_moments > MAX_MOMENTS:
        raise TooManyMoments(
            f"These instruments give more than {MAX_MOMENTS:,} moments, which is the limit. Use fewer: "
            "set max_lags, set collapse=True where the estimator has it, or keep fewer periods."
        )


def _moments(
    instrument: Instrument,
    dates: Sequence[int],
    labels: pd.Index,
    observed: Callable[[Expression], Sequence[int]],
    max_lags: int | None,
    collapse: bool,
    shared: bool,
) -> Iterator[Moment]:
    # L(x) in one period and x in the period before are one source.
    shift = date_of(instrument.variable.expression)
    base = instrument.variable.lag(-shift)
    seen = observed(base.expression)
    equations = list(enumerate(dates))

    def pooled(lag: int) -> Moment:
        cells = [(Source(base.expression, date - lag), row) for row, date in equations if date - lag in seen]
        return Moment(base.lag(lag).name, tuple(cells), instrument.group)

    def single(name: str, period: int | Literal["mean", "any"], row: int) -> Moment:
        return Moment(f"{name} in {labels[dates[row]]}", ((Source(base.expression, period), row),), instrument.group)

    def wanted(lag: int) -> bool:
        lag -= shift
        nearest, farthest = instrument.nearest, instrument.farthest
        if max_lags is not None and abs(lag - (nearest or 0)) >= max_lags:
            return False
        return (nearest is None or lag >= nearest) and (farthest is None or lag <= farthest)

    if not seen:
        return
    if instrument.kind == "iv":
        yield pooled(shift)
    elif instrument.kind == "gmm" and (collapse or instrument.collapse):
        yield from map(pooled, filter(wanted, range(min(dates) - seen[-1], max(dates) - seen[0] + 1)))
    elif instrument.kind in ("gmm", "every"):
        for row, date in equations:
            yield from (
                single(f"{base.name}[{labels[p]}]", p, row) for p in seen if wanted((dates[0] if shared else date) - p)
            )
    elif instrument.kind in ("first", "last"):
        period = seen[0] if instrument.kind == "first" else seen[-1]
        yield from (single(f"{base.name}[{labels[period]}]", period, row) for row, _ in equations)
    elif instrument.kind == "mean":
        yield from (single(f"mean({base.name})", "mean", row) for row, _ in equations)
    else:
        yield from (single(base.name, "any", row) for row, _ in equations)


@dataclass(frozen=True)
class Stacking:
    """Which equations are transformed, how, and what the first step assumes about their errors."""

    n_transformed: int
    transformation: Literal["fd", "fod"]
    h: int
    """As in xtabond2: 1 for the identity, 2 for no covariance between the two kinds of equation, 3 for all."""
    has_constant: bool

    def operator(self, dates: Sequence[int], calendar: np.ndarray) -> np.ndarray:
        """Return the matrix that turns the level errors of these periods into those of the transformed equations."""
        own, calendar = np.array(dates[: self.n_transformed])[:, None], calendar[None, :]
        if self.transformation == "fd":
            return np.asarray(1.0 * (calendar == own) - (calendar == own - 1))
        later = max(dates) + 1 - own
        return np.asarray(
            np.sqrt(later / (later + 1))
            * ((calendar == own - 1) - (calendar >= own) * (calendar <= max(dates)) / later)
        )

    def coupling(self, dates: tuple[int, ...]) -> np.ndarray:
        """Return H: the covariance of the stacked errors if the level errors were white noise, with no unit effect."""
        if self.h == 1:
            return np.eye(len(dates))
        calendar = np.arange(min(dates) - 1, max(dates) + 1)
        operator = np.vstack([self.operator(dates, calendar), np.equal.outer(dates[self.n_transformed :], calendar)])
        is_level = np.arange(len(dates)) >= self.n_transformed
        return operator @ operator.T * (np.equal.outer(is_level, is_level) | (self.h == 3))

    @property
    def variance_ratio(self) -> float:
        """The variance of a transformed error, in units of the matrix that the first step assumes."""
        return 2.0 if self.transformation == "fd" and self.h > 1 else 1.0
