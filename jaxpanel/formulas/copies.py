"""Recognise, by its values, a column that was made by hand from the lags of another variable."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpanel.data.panel import Panel
from jaxpanel.formulas.binding import Variable, column_names
from jaxpanel.formulas.expressions import Column, Expression, differenced, evaluate, lagged
from jaxpanel.formulas.grids import of_some_units

_LAGS = (1, 2, 3, 4, 0, -1, -2)
_FEWEST_CELLS = 12
_MOST = 0.75


class Copy(NamedTuple):
    """How a regressor follows from a source."""

    lag: int
    """How many periods before its own date lies the latest value of the source that it holds."""
    is_plain: bool
    """Whether the column is exactly its source at that lag."""
    words: str


@np.errstate(invalid="ignore")
def copy_of(regressor: Variable, source: Variable, panel: Panel) -> Copy | None:
    """Find the lag or difference of a source, or of a column in it, that a regressor is a linear function of."""
    own_columns, columns = column_names([regressor.expression]), column_names([source.expression])
    if not own_columns or not columns or set(own_columns) & set(columns):
        return None
    grids = of_some_units([regressor.expression, source.expression], panel)
    own = np.asarray(evaluate(regressor.expression, grids))
    if not (np.fmax.reduce(own, axis=0) > np.fmin.reduce(own, axis=0)).any():
        return None  # A trend, or anything else that all units share, holds no unit's errors.
    parts = [Variable(name, Column(name)) for name in columns if Column(name) != source.expression]
    for variable in (source, source.difference(), *parts):
        for lag in _LAGS if variable not in parts else _LAGS[:4]:
            if (lag or variable != source) and _is_linear_in(own, lagged(variable.expression, lag), grids):
                plain = np.asarray(evaluate(lagged(source.expression, lag), grids))
                is_same = np.allclose(*_common(own, plain), rtol=1e-4, atol=1e-6)
                return Copy(lag, variable == source and is_same, variable.lag(lag).name)
    for lag in _LAGS[:4]:
        if _mostly_equals(own, source.expression, lag, grids):
            return Copy(lag, False, f"{source.lag(lag).name} in most rows")
    # The outcome may itself be a hand-made change, and the regressor the level from which it starts.
    values = np.asarray(evaluate(source.expression, grids))
    for lag in _LAGS[:2]:
        if _is_linear_in(values, lagged(differenced(regressor.expression), -lag), grids):
            return Copy(lag, False, f"a lagged level, of which {source.name} is the change")
    return None


def _mostly_equals(values: np.ndarray, source: Expression, lag: int, grids: dict[str, np.ndarray]) -> bool:
    """Recognise a lag that was winsorised or edited, by the cells in which it differs from its neighbours."""
    after, target, before = (np.asarray(evaluate(lagged(source, lag + step), grids)) for step in (-1, 0, 1))
    near = functools.partial(np.isclose, b=target, rtol=1e-6, atol=0)
    telling = np.isfinite(values) & np.isfinite(target) & ~near(after) & ~near(before)
    return bool(telling.sum() >= 3 * _FEWEST_CELLS and np.mean(near(values), where=telling) >= _MOST)


def lagged_twins(regressors: Sequence[Variable], panel: Panel) -> dict[str, str]:
    """Name each regressor whose values are a lag of another's, though it reads other columns."""
    own = [x for x in regressors if "[" not in x.name and column_names([x.expression])]
    if len(own) < 2:
        return {}
    grids, twins = of_some_units([x.expression for x in own], panel), {}
    values = np.stack([evaluate(x.expression, grids) for x in own], axis=2)
    seen = np.isfinite(values)
    low, high = np.where(seen, values, np.inf), np.where(seen, values, -np.inf)
    varies = np.all([(high.max(axis=axis) > low.min(axis=axis)).any(axis=0) for axis in (0, 1)], axis=0)
    values, seen = np.where(seen, values, 0.0), 1.0 * seen
    for lag in (lag for lag in _LAGS[:4] if lag < panel.n_periods):
        (a, has_a), (b, has_b) = (
            [array[:, dates].reshape(-1, len(own)) for array in (values, seen)]
            for dates in (slice(lag, None), slice(None, -lag))
        )
        size = (a**2).T @ has_b + has_a.T @ b**2
        same = (size - 2 * a.T @ b < 1e-12 * size) & (has_a.T @ has_b >= _FEWEST_CELLS) & np.outer(varies, varies)
        for later, earlier in np.argwhere(same):
            if not set(column_names([own[later].expression])) & set(column_names([own[earlier].expression])):
                twins[own[later].name] = own[earlier].lag(lag).name
    return twins


def _common(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    both = np.isfinite(first + second)
    return first[both], second[both]


def _is_linear_in(values: np.ndarray, expression: Expression, grids: dict[str, np.ndarray]) -> bool:
    """Judge the misfit against the changes over time, so that two persistent series do not pass for one."""
    target = np.asarray(evaluate(expression, grids))
    own, other = _common(values, target)
    if len(own) < _FEWEST_CELLS or not np.ptp(own) or not np.ptp(other):
        return False
    own, other = own - own.mean(), other - other.mean()
    misfit = np.mean((other - own * (own @ other) / (own @ own)) ** 2)
    changes = np.diff(target, axis=1)
    changes = changes[np.isfinite(changes)]
    return bool(len(changes) and misfit < 1e-4 * changes.var())
