"""Split the outcome into ``x'b``, the effects and the rest. A large panel has room for few grids, so none is copied."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxpanel._arrays import AnyArray
from jaxpanel.data.panel import selected_cells, unit_weights
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.grids import cell_index, grid_of
from jaxpanel.formulas.precision import to_given

OfErrors: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""Takes the (units, periods) grid of ``y - x'b``, and returns that of the effects."""


class InLevels(NamedTuple):
    """The outcome and its errors in the level equations."""

    outcome: np.ndarray
    errors: np.ndarray
    """NaN outside the sample."""
    index: pd.MultiIndex

    @property
    def cells(self) -> np.ndarray:
        """Marks the sample."""
        return ~np.isnan(self.errors)

    def series(self, grid: np.ndarray, name: str) -> pd.Series:
        return pd.Series(np.broadcast_to(grid, self.errors.shape)[self.cells], self.index, name=name, copy=False)

    def fitted(self) -> pd.Series:
        """Return ``x'b``."""
        values = self.outcome[self.cells].astype(float, copy=False)
        values -= self.errors[self.cells]
        return pd.Series(values, self.index, name="fitted", copy=False)

    def rsquared_within(self, weights: np.ndarray) -> float | None:
        """Return the share of the outcome's variance within units that ``x'b`` explains."""
        grids = self.errors, np.where(self.cells, self.outcome, np.nan)
        left, total = (weights @ np.nansum((grid - means_of_units(grid)) ** 2, axis=1) for grid in grids)
        return float(1 - left / total) if total > 0 else None


def in_levels(levels: Equations, estimated: Equations, beta: AnyArray) -> InLevels:
    """Evaluate the level equations on the cells that the estimated ones rest on."""
    panel, names = levels.panel, levels.names
    outcome = grid_of(levels.outcome.expression, panel)
    given = dict(zip(names, to_given(names, levels.shifts) @ np.asarray(beta), strict=True))
    errors = np.array(outcome, dtype=float)
    with np.errstate(invalid="ignore"):
        for name, other, multiple in levels.shifts:
            if name in given and other.name not in given:  # The effects absorb it.
                errors -= given[name] * multiple * grid_of(other.expression, panel)
        for slope, (_, expression) in zip(np.asarray(beta), levels.regressors, strict=True):
            errors -= slope * grid_of(expression, panel)
    cells = np.isfinite(errors) & estimated.used[:, None]
    cells = cells if (wanted := selected_cells(panel)) is None else cells & wanted
    if estimated.outcome == levels.outcome:
        cells &= on_calendar(estimated, estimated.present, False)
    errors[~cells] = np.nan
    return InLevels(outcome, errors, cell_index(panel, cells, range(panel.n_periods)))


def on_calendar(equations: Equations, table: AnyArray, fill: float = np.nan) -> np.ndarray:
    """Spread a (units, equations) table over every period."""
    grid = np.full((equations.panel.n_units, equations.panel.n_periods), fill, order="F")
    grid[:, list(equations.dates)] = table
    return grid


def means_of_units(grid: np.ndarray) -> np.ndarray:
    """Return a column with each unit's mean."""
    cells = ~np.isnan(grid)
    return np.asarray(grid.sum(axis=1, where=cells) / np.maximum(cells.sum(axis=1), 1))[:, None]


def of_factors(
    levels: Equations, factors: pd.DataFrame, loadings: pd.DataFrame, unit_effects: bool, shifts: np.ndarray
) -> OfErrors:
    """Return the function that adds up a factor model's period effects, unit effects and factors.

    ``shifts`` are the period effects less the errors' period means.
    """

    def effects(errors: np.ndarray) -> np.ndarray:
        total, weights = np.full(errors.shape, np.nan, order="F"), unit_weights(levels.panel)
        for date, factor, shift in zip(levels.dates, factors.to_numpy(), shifts, strict=True):
            total[levels.used, date] = loadings.to_numpy() @ factor + shift
            if levels.demean and (seen := ~np.isnan(errors[:, date])).any():
                total[:, date] += np.average(errors[seen, date], weights=weights[seen])
        if unit_effects:
            total += means_of_units(errors - total)
        return total

    return effects
