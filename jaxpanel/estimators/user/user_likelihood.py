"""Maximum likelihood for a user's own log-likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpanel._arrays import Nested
from jaxpanel.data.panel import Panel
from jaxpanel.engine.model import Params
from jaxpanel.engine.objective import LikelihoodObjective
from jaxpanel.errors import FunctionError, OptionError
from jaxpanel.estimators.estimator import AnyCovariance, analytic_cov
from jaxpanel.estimators.option_texts import documented
from jaxpanel.estimators.user.user_function import Unit, UserObjective
from jaxpanel.estimators.user.user_setup import UserEstimator, bind, solver_of
from jaxpanel.programs.likelihood_program import LikelihoodProgram
from jaxpanel.selection.setup import Setup


@dataclass(frozen=True)
class UserLikelihood(UserObjective, LikelihoodObjective):
    """The user's log-likelihood, summed over a unit's periods."""

    def unit_loglik(self, params: Params, unit: Nested) -> Array:
        return jnp.sum(self.function(params, unit))


@documented()
@dataclass(frozen=True, kw_only=True)
class MaximumLikelihood(UserEstimator):
    r"""Maximum likelihood for a log-likelihood of your own.

    With :math:`\ell` your function and :math:`w_i` one unit's data:

    .. math:: \max_\theta \sum_i \ell(\theta, w_i)

    It assumes that the units or clusters are independent, and that the function is smooth in the parameters. The
    default standard errors hold even if the distribution is wrong (White 1982).

    Args:
        loglik: The function ``loglik(params, unit)``, written with ``jax.numpy``. ``params`` is a dict shaped like
            ``start``, and ``unit["x"]`` holds one unit's values of x, by period. It returns that unit's log-likelihood:
            one number, or one for each period.
        cov: The standard errors. ``"auto"`` is ``"robust"``, the sandwich. ``"classical"`` is the inverse Hessian, and
            ``"bootstrap"`` resamples the units.

    Example:
        >>> import jaxpanel as jp
        >>> from jax.scipy.stats import norm
        >>> def loglik(params, unit):
        ...     return norm.logpdf(unit["lwage"], params["mean"], params["sd"]).sum()
        >>> model = jp.MaximumLikelihood(loglik, start={"mean": 0.0, "sd": 1.0}, bounds={"sd": (0, None)})
        >>> model.fit(jp.datasets.wages()).params.round(3).to_dict()
        {'mean': 1.649, 'sd': 0.533}
    """

    loglik: Callable[[Any, Unit], Any] = field(kw_only=False)
    cov: AnyCovariance = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.loglik):
            raise OptionError(f"MaximumLikelihood takes a function loglik(params, unit), not {self.loglik!r}.")

    def _set_up(self, panel: Panel) -> Setup:
        bound = bind(self, "log-likelihood", self.loglik, panel, degree=2)
        if len(bound.shape) > 1 or sum(bound.shape) > panel.n_periods:
            raise FunctionError(
                f"The log-likelihood returns shape {bound.shape}. It must return one number for the unit, or one "
                "for each period; check for an unintended broadcast."
            )
        objective = UserLikelihood(bound.parameters.model(), bound.function)
        program = LikelihoodProgram(objective, analytic_cov(self), solver_of(self), persistent=bound.is_persistent)
        return bound.set_up(program, bound.require_identified(program))
