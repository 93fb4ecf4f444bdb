"""Recognise, by its values, a column that was made by hand from the lags of another variable."""

from typing import NamedTuple

import numpy as np

from jaxpanel.data.panel import Panel
from jaxpanel.formulas.binding import Variable, column_names
from jaxpanel.formulas.expressions import Column, Expression, differenced, evaluate, lagged
from jaxpanel.formulas.grids import of_some_units

_LAGS = (1, 2, 3, 4, 0, -1, -2)
_FEWEST_CELLS = 12


class Copy(NamedTuple):
    """How a regressor follows from a source."""

    lag: int
    """How many periods before its own date lies the latest value of the source that it holds."""
    is_plain: bool
    """Whether it is the source itself at that lag."""
    words: str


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
    # The outcome may itself be a hand-made change, and the regressor the level from which it starts.
    values = np.asarray(evaluate(source.expression, grids))
    for lag in _LAGS[:2]:
        if _is_linear_in(values, lagged(differenced(regressor.expression), -lag), grids):
            return Copy(lag, False, f"a lagged level, of which {source.name} is the change")
    return None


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
