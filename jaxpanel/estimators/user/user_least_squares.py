"""Nonlinear least squares for a user's own residuals."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxpanel._arrays import Nested
from jaxpanel.data.panel import Panel, is_cross_section
from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.model import Params
from jaxpanel.engine.objective import ResidualObjective
from jaxpanel.errors import FunctionError, OptionError
from jaxpanel.estimators.estimator import AnyCovariance, analytic_cov
from jaxpanel.estimators.option_texts import documented
from jaxpanel.estimators.user.user_function import Unit, UserObjective
from jaxpanel.estimators.user.user_setup import BoundFunction, UserEstimator, bind, solver_of
from jaxpanel.programs.least_squares_program import LeastSquaresProgram
from jaxpanel.selection.setup import Details, Setup


@dataclass(frozen=True)
class UserResiduals(UserObjective, ResidualObjective):
    """The user's residuals, flattened."""

    def unit_residuals(self, params: Params, unit: Nested) -> Array:
        return jnp.ravel(self.function(params, unit))


@documented()
@dataclass(frozen=True, kw_only=True)
class LeastSquares(UserEstimator):
    r"""Nonlinear least squares for residuals of your own.

    With :math:`r` your function and :math:`w_i` one unit's data, the result's ``criterion`` is

    .. math:: \min_\theta \sum_i \lVert r(\theta, w_i) \rVert^2

    It assumes that the units or clusters are independent, and that the residuals have mean zero given the regressors.
    See Wooldridge (2010), chapter 12.

    Args:
        residuals: The function ``residuals(params, unit)``, written with ``jax.numpy``. ``params`` is a dict shaped
            like ``start``, and ``unit["x"]`` holds one unit's values of x, by period. It returns one residual, or an
            array of them.
        cov: The standard errors. ``"auto"`` is ``"robust"``, which allows heteroskedasticity and any dependence within
            a unit. ``"classical"`` assumes independent errors of one variance. ``"doubly-corrected"`` also allows for a
            wrong regression function, and ``"bootstrap"`` resamples the units.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxpanel as jp
        >>> def residuals(params, unit):
        ...     return jnp.exp(unit["lwage"]) - params["level"] * jnp.exp(params["union"] * unit["union"])
        >>> model = jp.LeastSquares(residuals, start={"level": 1.0, "union": 0.0})
        >>> model.fit(jp.datasets.wages()).params.round(3).to_dict()
        {'level': 5.708, 'union': 0.141}
    """

    residuals: Callable[[Any, Unit], Any] = field(kw_only=False)
    cov: AnyCovariance = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.residuals):
            raise OptionError(f"LeastSquares takes a function residuals(params, unit), not {self.residuals!r}.")

    def _set_up(self, panel: Panel) -> Setup:
        bound = bind(self, "residual function", self.residuals, panel)
        if panel.n_periods > 1 and bound.shape == (panel.n_periods,) * 2:
            raise FunctionError(
                f"The residual function returns shape {bound.shape}, as an unintended broadcast would. Return one "
                "residual for each period, or if you meant all of them, apply jnp.ravel."
            )
        objective = UserResiduals(bound.parameters.model(), bound.function)
        program = LeastSquaresProgram(objective, analytic_cov(self), solver_of(self), persistent=bound.is_persistent)
        n_identified = bound.require_identified(program)
        program = dataclasses.replace(program, n_flat=bound.parameters.size - n_identified)
        (candidate,) = bound.set_up(program, n_identified).candidates
        return Setup((dataclasses.replace(candidate, description=_WithResiduals(bound, n_identified)),))


@dataclass(frozen=True, eq=False)
class _WithResiduals:
    bound: BoundFunction
    n_identified: int

    def details(self, estimate: Estimate) -> Details:
        panel, values, resids = self.bound.panel, np.asarray(estimate.byproducts.residuals), None
        if values.shape[1] == panel.n_periods:
            index = panel.units if is_cross_section(panel) else pd.MultiIndex.from_product([panel.units, panel.periods])
            resids = pd.Series(values.ravel(), index, name="residual").dropna()
        df = int(np.isfinite(values).sum()) - self.n_identified
        return dataclasses.replace(self.bound.details(estimate), method="least squares", resids=resids, df_resid=df)
