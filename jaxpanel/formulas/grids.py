"""Evaluate expressions on a panel, on the host."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpanel.data.panel import Panel, encoded
from jaxpanel.formulas.binding import column_names
from jaxpanel.formulas.expressions import Expression, Grids, evaluate, observed

_SOME = 500


def grid_of(expression: Expression, panel: Panel) -> np.ndarray:
    """Evaluate an expression on a panel."""
    return np.asarray(evaluate(expression, _grids(expression, panel)))


def periods_observed(expression: Expression, panel: Panel) -> list[int]:
    """Return the positions at which some unit has a value."""
    return list(np.flatnonzero(observed(expression, _grids(expression, panel)).any(axis=0)).tolist())


def _grids(expression: Expression, panel: Panel) -> Grids:
    grids = {name: encoded(panel, name).values for name in column_names([expression])}
    return grids or {"": np.zeros((panel.n_units, panel.n_periods), order="F")}


def is_time_invariant(expression: Expression, panel: Panel) -> bool:
    """Whether no unit has two different values."""
    return _is_constant_along(grid_of(expression, panel), axis=1)


def is_common(expression: Expression, panel: Panel) -> bool:
    """Whether no period has two different values."""
    return _is_constant_along(grid_of(expression, panel), axis=0)


def _is_constant_along(grid: np.ndarray, axis: int) -> bool:
    return not (np.fmax.reduce(grid, axis=axis) > np.fmin.reduce(grid, axis=axis)).any()


def cells_observed(expression: Expression, panel: Panel) -> np.ndarray:
    """Mark the cells in which an expression is not missing."""
    return observed(expression, _grids(expression, panel))


def of_some_units(expressions: Sequence[Expression], panel: Panel) -> dict[str, np.ndarray]:
    """Return the columns that the expressions read, for a few hundred units spread over the panel."""
    step = -(-panel.n_units // _SOME)
    return {
        name: np.asarray(grid)[::step]
        for expression in expressions
        for name, grid in _grids(expression, panel).items()
        if name
    }


def cell_index(panel: Panel, cells: np.ndarray, dates: Sequence[int]) -> pd.MultiIndex:
    """Label by unit and period the marked cells of a table that has a column for each of these dates."""
    units, periods = np.broadcast_arrays(np.arange(panel.n_units, dtype=np.int32)[:, None], np.array(dates, np.int16))
    codes, levels = [units[cells], periods[cells]], [panel.units, panel.periods]
    return pd.MultiIndex(levels, codes, names=[panel.unit, panel.time], verify_integrity=False)
