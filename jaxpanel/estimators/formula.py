"""What the estimators that take a formula share."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel import _options
from jaxpanel.data import syntax
from jaxpanel.data.equations import Equations
from jaxpanel.data.expressions import Deviation, columns_of
from jaxpanel.data.formula import Variable
from jaxpanel.data.instruments import Role, assign_roles, parse_instruments
from jaxpanel.data.panel import Panel
from jaxpanel.errors import DataError, OptionError, listing
from jaxpanel.estimators.advice import complete_units_advice
from jaxpanel.estimators.base import Estimator
from jaxpanel.estimators.gmm_options import GMMEstimator
from jaxpanel.objectives.instrumented import Structure
from jaxpanel.results.dropped import Dropped


@dataclass(frozen=True, kw_only=True)
class FormulaEstimator(Estimator):
    """An estimator of the linear model that a formula states."""

    formula: str = field(kw_only=False)
    time_effects: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.formula, str):
            raise OptionError(f'The formula must be text, such as "y ~ L(y) + x", not {self.formula!r}.')
        syntax.parse_formula(self.formula)
        self._set("time_effects", _options.flag("time_effects", self.time_effects))

    def _describe(
        self, equations: Equations, beta: np.ndarray | None, levels: Equations | None = None
    ) -> dict[str, Any]:
        """Return the fields of the result that follow from the equations, with residuals from ``levels`` if given."""
        levels, panel = levels or equations, equations.panel
        return {
            "formula": self.formula,
            "outcome": levels.outcome.name,
            "time_effects": self.time_effects,
            "time_dummies": tuple(x for x in levels.names if x.startswith(f"{panel.time}_") and x not in panel.columns),
            "nobs": int(levels.present.sum()),
            "resids": None if beta is None else levels.by_observation(levels.errors(beta), "residual"),
            "instruments": [moment.name for moment in equations.moments],
            "dropped": _dropped(levels, equations.removed),
        }


@dataclass(frozen=True, kw_only=True)
class InstrumentedEstimator(FormulaEstimator, GMMEstimator):
    """A GMM estimator whose instruments follow from the regressors' roles, or are listed."""

    predetermined: Any = ()
    endogenous: Any = ()
    instruments: str | None = None
    max_lags: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("predetermined", _options.names("predetermined", self.predetermined))
        self._set("endogenous", _options.names("endogenous", self.endogenous))
        if both := sorted(set(self.predetermined) & set(self.endogenous)):
            raise OptionError(f"{both[0]!r} is both predetermined and endogenous. Choose one.")
        if self.instruments is not None:
            self._set("instruments", " + ".join(_options.names("instruments", self.instruments)))
            parse_instruments(self.instruments)
        if self.max_lags is not None:
            self._set("max_lags", _options.count("max_lags", self.max_lags, 1))

    def _roles(
        self, outcome: Variable, regressors: list[Variable], panel: Panel, also: Collection[str] = ()
    ) -> list[Role]:
        return assign_roles(outcome, regressors, self.predetermined, self.endogenous, panel, also)


def require_complete(equations: Equations, estimator: str, missing: str, alternative: str = "FIVU") -> Equations:
    """Keep only the units that have every cell. Unless ``missing`` is "drop", any other unit is an error."""
    equations, panel = equations.replace(complete=True), equations.panel
    short = list(panel.units[~equations.used])
    if short and (missing == "error" or not equations.used.any()):
        remedy = complete_units_advice(equations)
        raise DataError(
            f"{estimator} needs complete units, but {len(short):,} of {panel.n_units:,} have gaps or missing values: "
            f"{panel.unit} {listing(short)}. {f'{remedy}. Or use' if remedy else 'Use'} {alternative}, which takes "
            "unbalanced panels."
        )
    return equations


def structure_of(equations: Equations, homoskedastic: bool = False) -> Structure:
    """Return the shape of the equations, without their data or names."""
    dates = tuple(date - equations.dates[0] for date in equations.dates)
    return Structure(
        len(equations.regressors), dates, equations.cells, equations.demean, equations.complete, homoskedastic
    )


def _dropped(equations: Equations, removed: tuple[tuple[str, str], ...]) -> Dropped:
    panel, used = equations.panel, equations.used
    reason = "gaps or missing values" if equations.complete else "no equation has all its terms"
    units = dict.fromkeys(panel.units[~used], reason) | dict.fromkeys(panel._empty_units, "no data")
    forward = isinstance(equations.outcome.expression, Deviation)
    depth = forward + max((column.lag for term in equations.recipe.terms for column in columns_of(term)), default=0)
    unused = panel._has_row & (np.arange(panel.n_periods) >= panel._has_row.argmax(axis=1)[:, None] + depth)
    unused[:, list(equations.dates)] &= ~equations.present
    rows, periods = np.nonzero(unused & used[:, None])
    index = pd.MultiIndex.from_arrays([panel.units[rows], panel.periods[periods]])
    lost = pd.Series("a value is missing, or a lag falls in a gap", index=index, dtype=object, name="reason")
    return Dropped(units, dict(removed), lost)
