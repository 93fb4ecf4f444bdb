"""Least squares on the levels, the deviations from unit means, the unit means, or the first differences."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxpanel import _options
from jaxpanel._arrays import AnyArray
from jaxpanel._options import checked
from jaxpanel.data.clusters import cluster_codes
from jaxpanel.data.panel import Panel, unit_weights
from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.sample import Sample, Transformation
from jaxpanel.estimators.description import instrument_list
from jaxpanel.estimators.option_texts import documented
from jaxpanel.estimators.static.static_setup import AbsorbingFit, StaticEstimator, StaticFit, static_equations
from jaxpanel.estimators.static.two_stage import check_instruments, listed_instruments, two_stages
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.regressors import full_rank, level_equations
from jaxpanel.formulas.rows import gram, residuals
from jaxpanel.formulas.unit_means import free_periods, unit_means, within
from jaxpanel.selection.setup import Setup


@documented("solver")
@dataclass(frozen=True, kw_only=True)
class PooledOLS(StaticEstimator):
    r"""Least squares on all the rows, or two-stage least squares if some regressors are endogenous.

    .. math:: y_{it} = x_{it}'\beta + u_{it}, \qquad E[x_{it} u_{it}] = 0

    It assumes that any unit effect in the error is uncorrelated with the regressors. See Wooldridge (2010), chapter 10.

    Example:
        >>> import jaxpanel as jp
        >>> jp.PooledOLS("lwage ~ union").fit(jp.datasets.wages()).params.round(3).to_dict()
        {'const': 1.605, 'union': 0.179}
    """

    endogenous: Sequence[str] = checked((), _options.names)
    instruments: str | None = checked(None, instrument_list)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_instruments(self)

    def _set_up(self, panel: Panel) -> Setup:
        levels = level_equations(self.formula, panel, True, self.time_effects, listed_instruments(self, panel))
        equations = full_rank(levels, gram(levels.rows.v), "zero throughout")
        return _instrumented(StaticFit(self, equations, "least squares", unit_effects=False))


def _instrumented(fit: StaticFit) -> Setup:
    """Set up least squares, in two stages if there are instruments."""
    if not fit.equations.auxiliary:
        return fit.set_up()
    equations, stages = two_stages(fit.options, fit.levels or fit.equations, fit.equations, fit.transformed)
    return dataclasses.replace(fit, equations=equations, method="two-stage least squares", two_stage=stages).set_up()


def _net_of_effects(sample: Sample, periods: tuple[int, ...]) -> Sample:
    """``E[X_i'Q u_i] = 0``, where Q removes the unit effects and the intercepts of some periods."""
    rows = sample.units
    if rows.w is not None:
        sample = sample._replace(units=rows._replace(w=within(rows._replace(v=rows.w), sample.weights, periods)))
    return sample.with_variables(within(rows, sample.weights, periods), n_absorbed=sample.size + len(periods))


@documented("solver")
@dataclass(frozen=True, kw_only=True)
class Within(StaticEstimator):
    r"""The fixed-effects estimator, which is two-way with ``time_effects=True``.

    .. math:: y_{it} = x_{it}'\beta + \alpha_i + \varepsilon_{it}

    It is least squares on the deviations from each unit's means. It assumes that the regressors are strictly exogenous,
    so there must be no lag of the outcome. They may be correlated with the unit effects. See Wooldridge (2010), chapter
    10.

    Example:
        >>> import jaxpanel as jp
        >>> model = jp.Within("lwage ~ union + married", time_effects=True)
        >>> model.fit(jp.datasets.wages()).params.round(3).to_dict()
        {'union': 0.083, 'married': 0.058}
    """

    endogenous: Sequence[str] = checked((), _options.names)
    instruments: str | None = checked(None, instrument_list)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_instruments(self)

    def _set_up(self, panel: Panel) -> Setup:
        levels = level_equations(self.formula, panel, False, False, listed_instruments(self, panel))
        periods = free_periods(np.asarray(levels.rows.has_v)) if self.time_effects else ()

        @functools.cache
        def transformed(equations: Equations) -> AnyArray:
            return within(equations.rows, unit_weights(panel), periods)

        equations = full_rank(levels, gram(transformed(levels)), "absorbed by the effects")
        fit = AbsorbingFit(self, equations, "least squares", Transformation(_net_of_effects, (periods,)), transformed)
        n_absorbed = int(equations.used.sum()) + len(periods)
        return _instrumented(dataclasses.replace(fit, n_absorbed=n_absorbed, n_intercepts=1 + len(periods)))


def _averaged(sample: Sample) -> Sample:
    """``E[mean(x_i) mean(u_i)] = 0``."""
    rows = sample.units
    return sample._replace(units=rows._replace(v=unit_means(rows.v, rows.has_v), has_v=jnp.ones((len(rows.v), 1))))


def _in_means(equations: Equations) -> AnyArray:
    return unit_means(equations.rows.v, equations.rows.has_v)


class _BetweenFit(StaticFit):
    def regression_rows(self, estimate: Estimate) -> tuple[AnyArray, AnyArray]:
        return _in_means(self.equations), self.equations.used[:, None]

    def residuals(self, beta: AnyArray) -> pd.Series:
        used = self.equations.used
        return pd.Series(
            residuals(_in_means(self.equations), beta)[used, 0], self.equations.panel.units[used], name="residual"
        )


@documented("solver")
@dataclass(frozen=True, kw_only=True)
class Between(StaticEstimator):
    r"""Least squares on the units' means, with the same weight for each unit.

    .. math:: \bar y_i = \bar x_i'\beta + \alpha_i + \bar\varepsilon_i

    It assumes that the regressors are strictly exogenous, and uncorrelated with the unit effects. See Wooldridge
    (2010), chapter 10.

    Example:
        >>> import jaxpanel as jp
        >>> model = jp.Between("lwage ~ union")
        >>> model.fit(jp.datasets.wages()).params.round(3).to_dict()
        {'const': 1.587, 'union': 0.253}
    """

    def _set_up(self, panel: Panel) -> Setup:
        for name in self.cluster if isinstance(self.cluster, tuple) else ():
            cluster_codes(panel, name)  # A unit is one row, so it must lie in one cluster of each kind.
        equations = static_equations(self, panel, _in_means)
        n_absorbed = int(equations.present.sum() - equations.used.sum())
        return _BetweenFit(self, equations, "least squares", Transformation(_averaged), n_absorbed=n_absorbed).set_up()


@documented("solver")
@dataclass(frozen=True, kw_only=True)
class FirstDifference(StaticEstimator):
    r"""Least squares on the differences between adjacent periods, with no constant.

    .. math:: \Delta y_{it} = \Delta x_{it}'\beta + \Delta\varepsilon_{it}

    It assumes that the regressors are strictly exogenous. They may be correlated with the unit effects. See Wooldridge
    (2010), chapter 10.

    Example:
        >>> import jaxpanel as jp
        >>> model = jp.FirstDifference("lwage ~ union")
        >>> model.fit(jp.datasets.wages()).params.round(3).to_dict()
        {'union': 0.043}
    """

    endogenous: Sequence[str] = checked((), _options.names)
    instruments: str | None = checked(None, instrument_list)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_instruments(self)

    def _set_up(self, panel: Panel) -> Setup:
        levels = level_equations(self.formula, panel, False, self.time_effects, listed_instruments(self, panel))
        levels = full_rank(levels, levels.differenced().gram, "does not vary over time")
        return _instrumented(StaticFit(self, levels.differenced(), "least squares", levels=levels))
