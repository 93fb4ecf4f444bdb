"""Split the outcome into ``x'b``, the effects and the rest. Each grid is NaN outside the sample."""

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
    index: pd.MultiIndex

    def series(self, grid: np.ndarray, name: str) -> pd.Series:
        return pd.Series(
            np.broadcast_to(grid, self.errors.shape)[~np.isnan(self.errors)], self.index, name=name, copy=False
        )

    def rsquared_within(self, weights: np.ndarray) -> float | None:
        """Return the share of the outcome's variance within units that ``x'b`` explains."""
        left, total = (
            weights @ np.nansum((grid - means_of_units(grid)) ** 2, axis=1) for grid in (self.errors, self.outcome)
        )
        return float(1 - left / total) if total > 0 else None


def in_levels(levels: Equations, estimated: Equations, beta: AnyArray) -> InLevels:
    """Evaluate the level equations on the cells that the estimated ones rest on."""
    panel, names = levels.panel, levels.names
    outcome = grid_of(levels.outcome.expression, panel)
    given = dict(zip(names, to_given(names, levels.shifts) @ np.asarray(beta), strict=True))
    errors = outcome.copy()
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
    return InLevels(np.where(cells, outcome, np.nan), errors, cell_index(panel, cells, range(panel.n_periods)))


def on_calendar(equations: Equations, table: AnyArray, fill: float = np.nan) -> np.ndarray:
    """Spread a (units, equations) table over every period."""
    grid = np.full((equations.panel.n_units, equations.panel.n_periods), fill, order="F")
    grid[:, list(equations.dates)] = table
    return grid


def means_of_units(grid: np.ndarray) -> np.ndarray:
    """Return a column with each unit's mean."""
    return np.nansum(grid, axis=1, keepdims=True) / np.maximum((~np.isnan(grid)).sum(axis=1, keepdims=True), 1)


def of_factors(levels: Equations, factors: pd.DataFrame, loadings: pd.DataFrame, unit_effects: bool) -> OfErrors:
    """Return the function that adds up a factor model's period effects, unit effects and factors."""

    def effects(errors: np.ndarray) -> np.ndarray:
        common, weights = np.zeros(levels.present.shape), unit_weights(levels.panel)
        common[levels.used] = loadings.to_numpy() @ factors.to_numpy().T
        total = on_calendar(levels, common)
        if levels.demean:
            total += (weights @ np.nan_to_num(errors) / np.maximum(weights @ ~np.isnan(errors), 1e-300))[None, :]
        return total + means_of_units(errors - total) if unit_effects else total

    return effects
