"""Expressions over a panel's columns. One tree is evaluated by NumPy in a fit and by JAX in a study."""

import dataclasses
import functools
import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from jaxpanel._arrays import AnyArray, namespace

Grids: TypeAlias = Mapping[str, Float[AnyArray, "units periods"]]
"""Columns by name, with NaN where missing."""


@dataclass(frozen=True)
class Column:
    """A column, ``lag`` periods earlier on the calendar."""

    name: str
    lag: int = 0


@dataclass(frozen=True)
class Number:
    """A number, which is the same for every unit and period."""

    value: float


@dataclass(frozen=True)
class PeriodDummy:
    """One in the period at this position of the calendar, and zero elsewhere."""

    position: int


@dataclass(frozen=True)
class Call:
    """An elementwise function, by its name in NumPy."""

    function: str
    arguments: tuple["Expression", ...]


@dataclass(frozen=True)
class Deviation:
    """The forward orthogonal deviation ``sqrt(m / (m + 1)) (v_t - mean of the m later values)``, dated t + 1.

    That date, which xtabond2 uses too, makes an instrument's lags mean the same as for a first difference.
    """

    argument: "Expression"
    required: tuple["Expression", ...]
    """A period counts only if it has all of these."""
    lag: int = 0


Expression: TypeAlias = Column | Number | PeriodDummy | Call | Deviation


def lagged(expression: Expression, lag: int) -> Expression:
    """Return the expression ``lag`` periods earlier."""
    match expression:
        case Column() | Deviation():
            return dataclasses.replace(expression, lag=expression.lag + lag)
        case PeriodDummy(position):
            return PeriodDummy(position + lag)
        case Call(function, arguments):
            return Call(function, tuple(lagged(argument, lag) for argument in arguments))
    return expression


def differenced(expression: Expression) -> Expression:
    """Return the expression less its first lag."""
    return Call("subtract", (expression, lagged(expression, 1)))


def columns_of(expression: Expression) -> Iterator[Column]:
    """Yield every column that the expression reads."""
    if isinstance(expression, Column):
        yield expression
    elif isinstance(expression, Call):
        for argument in expression.arguments:
            yield from columns_of(argument)
    elif isinstance(expression, Deviation):
        for argument in (expression.argument, *expression.required):
            yield from columns_of(lagged(argument, expression.lag))


def date_of(expression: Expression) -> int:
    """Return the lag of the latest column that the expression reads."""
    if isinstance(expression, Deviation):
        return expression.lag
    return min((column.lag for column in columns_of(expression)), default=0)


def is_plain(expression: Expression) -> bool:
    """Whether an expression only adds and subtracts columns, and so is defined wherever they are."""
    if isinstance(expression, Call):
        return expression.function in ("add", "subtract") and all(map(is_plain, expression.arguments))
    return not isinstance(expression, Deviation)


def observed(expression: Expression, grids: Grids) -> np.ndarray:
    """On the host, mark the cells in which an expression is not missing."""
    if isinstance(expression, Deviation):
        return ~np.isnan(evaluate(expression, grids))
    if isinstance(expression, Column):
        return np.asarray(_shift(~np.isnan(grids[expression.name]), expression.lag, False))
    if isinstance(expression, Call):
        return functools.reduce(operator.and_, (observed(argument, grids) for argument in expression.arguments))
    return np.ones_like(next(iter(grids.values())), dtype=bool)


def evaluate(expression: Expression, grids: Grids) -> AnyArray:
    """Return the expression's (units, periods) array.

    A cell is NaN where an input is missing. It is infinite where the inputs are present but the function is
    undefined, so that the log of a negative number can never pass for a missing value.
    """
    like = next(iter(grids.values()))
    xp = namespace(like)
    match expression:
        case Column(name, lag):
            return _shift(grids[name], lag)
        case Number(value):
            return xp.full(like.shape, value)
        case PeriodDummy(position):
            return xp.broadcast_to(xp.asarray(np.arange(like.shape[1]) == position, dtype=float), like.shape)
        case Deviation(argument, required, lag):
            values = evaluate(argument, grids)
            present = ~xp.isnan(xp.stack([values, *(evaluate(term, grids) for term in required)])).any(axis=0)
            later = np.tri(like.shape[1], k=-1)
            count = xp.asarray(present, dtype=float) @ later
            values, divisor = xp.where(present, values, 0.0), xp.maximum(count, 1.0)
            deviations = xp.sqrt(count / (count + 1)) * (values - values @ later / divisor)
            return _shift(xp.where(present & (count > 0), deviations, np.nan), lag + 1)
    arguments = [evaluate(argument, grids) for argument in expression.arguments]
    if is_plain(expression):
        return getattr(xp, expression.function)(*arguments)
    finite = functools.reduce(operator.and_, map(xp.isfinite, arguments))
    missing = functools.reduce(operator.or_, map(xp.isnan, arguments))
    if xp is not np:  # A NaN would spread through the gradient, even from a cell that is not used.
        arguments = [xp.where(finite, argument, 1.0) for argument in arguments]
    with np.errstate(all="ignore"):
        value = xp.asarray(getattr(xp, expression.function)(*arguments), dtype=float)
    return xp.where(missing, np.nan, xp.where(finite & xp.isfinite(value), value, np.inf))


def _shift(grid: AnyArray, lag: int, fill: float = np.nan) -> AnyArray:
    if lag == 0:
        return grid
    xp = namespace(grid)
    n_periods = grid.shape[1]
    size = min(abs(lag), n_periods)
    blank = xp.full_like(grid[:, :size], fill)
    parts = [blank, grid[:, : n_periods - size]] if lag > 0 else [grid[:, size:], blank]
    return xp.concatenate(parts, axis=1)
