"""Maximum likelihood for a user's own log-likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel._arrays import Tree
from jaxpanel.data import rank
from jaxpanel.data.panel import Panel
from jaxpanel.engine.likelihood import LikelihoodProgram
from jaxpanel.engine.program import Inputs
from jaxpanel.engine.setup import Candidate, Setup
from jaxpanel.errors import FunctionError, IdentificationError, OptionError, listing
from jaxpanel.estimators.user_function import Unit, UserEstimator, UserModel
from jaxpanel.objectives.models import LikelihoodModel, Params


@dataclass(frozen=True)
class UserLikelihood(UserModel, LikelihoodModel):
    """The user's log-likelihood, summed over a unit's periods."""

    def unit_loglik(self, params: Params, unit: Tree) -> Array:
        return jnp.sum(self.call.function(params["beta"], unit))


@dataclass(frozen=True, kw_only=True)
class MaximumLikelihood(UserEstimator):
    """Maximum likelihood for any ``loglik(params, unit)``.

    ``loglik`` takes a dict shaped like ``start`` and one unit, is written with ``jax.numpy``, and returns the
    unit's log-likelihood: one number, or one for each period. The default covariance is the sandwich of White
    (1982), and ``cov="classical"`` is the inverse Hessian. docs/own-functions.md is the guide.

    Example:
        >>> import jaxpanel as jp
        >>> from jax.scipy.stats import norm
        >>> def loglik(params, unit):
        ...     return norm.logpdf(unit["lwage"], params["mean"], params["sd"]).sum()
        >>> model = jp.MaximumLikelihood(loglik, start={"mean": 0.0, "sd": 1.0}, bounds={"sd": (0, None)})
        >>> model.fit(jp.datasets.wages()).params.round(3).to_dict()
        {'mean': 1.649, 'sd': 0.533}
    """

    loglik: Callable[[Params, Unit], Any] = field(kw_only=False)

    _noun: ClassVar[str] = "log-likelihood"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.loglik):
            raise OptionError(f"MaximumLikelihood takes a function loglik(params, unit), not {self.loglik!r}.")

    def _set_up(self, panel: Panel) -> Setup:
        bound, parameters = self._bind(self.loglik, panel), self._parameters
        if len(bound.shape) > 1 or sum(bound.shape) > panel.n_periods:
            raise FunctionError(
                f"The log-likelihood returns shape {bound.shape}. It must return one number for the unit, or one "
                "for each period; check for an unintended broadcast."
            )
        model = UserLikelihood(bound.call, parameters.size, self.missing)
        informative = max((rank.independent(p.covariance) for p in self._probes(model, bound, panel)), key=np.sum)
        if not informative.all():
            raise IdentificationError(
                f"The log-likelihood does not identify {listing(list(np.array(parameters.names)[~informative]))}: "
                "it has no effect that the parameters before it could not have. Remove it, or fix its value."
            )
        candidate = Candidate(
            recipe=bound.recipe,
            data=bound.data,
            program=LikelihoodProgram(model, self._analytic_cov(), self._solver, n_starts=1),
            inputs=Inputs(parameters.starts, bounds=None if self.bounds is None else parameters.limits),
            names=parameters.names,
            used=bound.used,
            n_identified=parameters.size,
            describe=lambda estimate: self._describe(bound, panel, estimate, {}),
        )
        return Setup((candidate,))
