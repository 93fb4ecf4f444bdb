"""Least squares on the levels, the deviations from unit means, the unit means, or the first differences."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxpanel.data.equations import Equations
from jaxpanel.data.panel import Panel
from jaxpanel.data.rows import residuals
from jaxpanel.data.within import free_periods, unit_means, within
from jaxpanel.engine.program import Estimate
from jaxpanel.estimators.regressors import full_rank, level_equations
from jaxpanel.estimators.static import StaticEstimator
from jaxpanel.objectives.linear import LinearModel
from jaxpanel.objectives.sample import Sample


@dataclass(frozen=True)
class PooledModel(LinearModel):
    """``E[X_i'u_i] = 0``."""

    def transform(self, sample: Sample) -> Sample:
        return sample


@dataclass(frozen=True)
class WithinModel(LinearModel):
    """``E[X_i'Q u_i] = 0``, where Q removes the unit effects and the intercepts of some periods."""

    periods: tuple[int, ...]

    def transform(self, sample: Sample) -> Sample:
        return sample._replace(units=sample.units._replace(v=within(sample.units, sample.weights, self.periods)))

    def n_absorbed(self, sample: Sample) -> Array:
        return sample.size + len(self.periods)


@dataclass(frozen=True)
class BetweenModel(LinearModel):
    """``E[mean(x_i) mean(u_i)] = 0``."""

    def transform(self, sample: Sample) -> Sample:
        rows = sample.units
        return sample._replace(units=rows._replace(v=unit_means(rows.v, rows.has_v), has_v=jnp.ones((len(rows.v), 1))))


@dataclass(frozen=True, kw_only=True)
class PooledOLS(StaticEstimator):
    """Least squares on the stacked rows. See docs/estimators/static.md.

    Example:
        >>> import jaxpanel as jp
        >>> jp.PooledOLS("lwage ~ union").fit(jp.datasets.wages()).params.round(3).to_dict()
        {'const': 1.605, 'union': 0.179}
    """

    _method: ClassVar[str] = "least squares"
    _uses_t: ClassVar[bool] = True
    _has_unit_effects: ClassVar[bool] = False

    def _model(self, equations: Equations) -> LinearModel:
        return PooledModel(len(equations.names))


@dataclass(frozen=True, kw_only=True)
class Within(PooledOLS):
    """The fixed-effects estimator, two-way with ``time_effects=True``. See docs/estimators/static.md."""

    _absorbed: ClassVar[str] = "absorbed by the effects"
    _has_unit_effects: ClassVar[bool] = True

    def _periods(self, equations: Equations) -> tuple[int, ...]:
        return free_periods(equations.rows.has_v) if self.time_effects else ()

    def _equations(self, panel: Panel) -> Equations:
        levels = level_equations(self.formula, panel, intercept=False, dummies=False)
        return full_rank(levels, self._gram, self._absorbed)

    def _transformed(self, equations: Equations) -> np.ndarray:
        return np.asarray(within(equations.rows, np.ones(equations.panel.n_units), self._periods(equations)))

    def _df_resid(self, equations: Equations) -> int:
        return super()._df_resid(equations) - int(equations.used.sum()) - len(self._periods(equations))

    def _model(self, equations: Equations) -> LinearModel:
        return WithinModel(len(equations.names), self._periods(equations))


@dataclass(frozen=True, kw_only=True)
class Between(PooledOLS):
    """Least squares on the unit means, each with the same weight. See docs/estimators/static.md."""

    _has_unit_effects: ClassVar[bool] = True

    def _transformed(self, equations: Equations) -> np.ndarray:
        return np.asarray(unit_means(equations.rows.v, equations.rows.has_v))

    def _df_resid(self, equations: Equations) -> int:
        return int(equations.used.sum()) - len(equations.names)

    def _details(self, equations: Equations, estimate: Estimate) -> dict[str, Any]:
        errors, used = residuals(self._transformed(equations), estimate.beta), equations.used
        resids = pd.Series(errors[used, 0], index=equations.panel.units[used], name="residual")
        return {"resids": resids, "nobs": len(resids)}

    def _model(self, equations: Equations) -> LinearModel:
        return BetweenModel(len(equations.names))


@dataclass(frozen=True, kw_only=True)
class FirstDifference(PooledOLS):
    """Least squares on the differences between adjacent periods, with no constant. See docs/estimators/static.md."""

    _has_unit_effects: ClassVar[bool] = True

    def _equations(self, panel: Panel) -> Equations:
        levels = level_equations(self.formula, panel, intercept=False, dummies=self.time_effects)
        return full_rank(levels, lambda levels: levels.differenced().gram, "does not vary over time").differenced()
