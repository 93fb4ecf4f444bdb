"""Least squares on the levels, the deviations from unit means, the unit means, or the first differences."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxpanel._arrays import AnyArray
from jaxpanel.data.panel import Panel
from jaxpanel.engine.sample import Sample, Transformation
from jaxpanel.estimators.static.static_setup import StaticEstimator, StaticFit, static_equations
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.regressors import full_rank, level_equations
from jaxpanel.formulas.rows import gram, residuals
from jaxpanel.formulas.unit_means import free_periods, unit_means, within
from jaxpanel.programs.setup import Setup


@dataclass(frozen=True, kw_only=True)
class PooledOLS(StaticEstimator):
    """Least squares on the stacked rows: ``E[X_i'u_i] = 0``. See docs/estimators/static.md.

    Example:
        >>> import jaxpanel as jp
        >>> jp.PooledOLS("lwage ~ union").fit(jp.datasets.wages()).params.round(3).to_dict()
        {'const': 1.605, 'union': 0.179}
    """

    def _set_up(self, panel: Panel) -> Setup:
        return StaticFit(self, static_equations(self, panel), "least squares", unit_effects=False).set_up()


def _net_of_effects(sample: Sample, periods: tuple[int, ...]) -> Sample:
    """``E[X_i'Q u_i] = 0``, where Q removes the unit effects and the intercepts of some periods."""
    return sample.with_variables(within(sample.units, sample.weights, periods), n_absorbed=sample.size + len(periods))


@dataclass(frozen=True, kw_only=True)
class Within(StaticEstimator):
    """The fixed-effects estimator, two-way with ``time_effects=True``. See docs/estimators/static.md."""

    def _set_up(self, panel: Panel) -> Setup:
        levels = level_equations(self.formula, panel, intercept=False, dummies=False)
        periods = free_periods(np.asarray(levels.rows.has_v)) if self.time_effects else ()

        def transformed(equations: Equations) -> AnyArray:
            return within(equations.rows, np.ones(panel.n_units), periods)

        equations = full_rank(levels, gram(transformed(levels)), "absorbed by the effects")
        transformation, n_absorbed = (
            Transformation(_net_of_effects, (periods,)),
            int(equations.used.sum()) + len(periods),
        )
        return StaticFit(self, equations, "least squares", transformation, transformed, n_absorbed=n_absorbed).set_up()


def _averaged(sample: Sample) -> Sample:
    """``E[mean(x_i) mean(u_i)] = 0``."""
    rows = sample.units
    return sample._replace(units=rows._replace(v=unit_means(rows.v, rows.has_v), has_v=jnp.ones((len(rows.v), 1))))


def _in_means(equations: Equations) -> AnyArray:
    return unit_means(equations.rows.v, equations.rows.has_v)


class _BetweenFit(StaticFit):
    def residuals(self, beta: AnyArray) -> pd.Series:
        used = self.equations.used
        return pd.Series(
            residuals(_in_means(self.equations), beta)[used, 0], self.equations.panel.units[used], name="residual"
        )


@dataclass(frozen=True, kw_only=True)
class Between(StaticEstimator):
    """Least squares on the unit means, each with the same weight. See docs/estimators/static.md."""

    def _set_up(self, panel: Panel) -> Setup:
        equations = static_equations(self, panel, _in_means)
        n_absorbed = int(equations.present.sum() - equations.used.sum())
        return _BetweenFit(self, equations, "least squares", Transformation(_averaged), n_absorbed=n_absorbed).set_up()


@dataclass(frozen=True, kw_only=True)
class FirstDifference(StaticEstimator):
    """Least squares on the differences between adjacent periods, with no constant. See docs/estimators/static.md."""

    def _set_up(self, panel: Panel) -> Setup:
        levels = level_equations(self.formula, panel, intercept=False, dummies=self.time_effects)
        equations = full_rank(levels, levels.differenced().gram, "does not vary over time").differenced()
        return StaticFit(self, equations, "least squares").set_up()
