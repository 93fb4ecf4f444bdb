"""What the estimators for strictly exogenous regressors share."""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxpanel import _options
from jaxpanel.data.equations import Equations
from jaxpanel.data.instruments import assign_roles
from jaxpanel.data.panel import Panel
from jaxpanel.data.rows import gram, residuals
from jaxpanel.engine.gmm import GMMProgram
from jaxpanel.engine.program import Estimate, Inputs
from jaxpanel.engine.setup import Candidate, Setup
from jaxpanel.errors import EstimationError, IdentificationError, OptionError
from jaxpanel.estimators.formula import FormulaEstimator
from jaxpanel.estimators.regressors import full_rank, level_equations
from jaxpanel.objectives.linear import LinearModel


@dataclass(frozen=True, kw_only=True)
class StaticEstimator(FormulaEstimator):
    """A linear estimator for strictly exogenous regressors."""

    small_sample: bool = False

    _method: ClassVar[str]
    _has_intercept: ClassVar[bool] = True
    _has_unit_effects: ClassVar[bool] = True
    _absorbed: ClassVar[str] = "zero throughout"
    _uses_t: ClassVar[bool] = False
    """Whether classical inference follows the t distribution, as it does for least squares."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("small_sample", _options.flag("small_sample", self.small_sample))
        self._check_closed_form()
        if self.small_sample and self.cov in ("classical", "bootstrap"):
            raise OptionError(f'small_sample scales the robust covariance. Leave it out with cov="{self.cov}".')

    def _check_closed_form(self) -> None:
        if self.solver is not None:
            raise OptionError(f"{type(self).__name__} has a closed form, so it has no use for a solver.")

    @abc.abstractmethod
    def _model(self, equations: Equations) -> LinearModel:
        """Return the transformation and the moments."""

    def _transformed(self, equations: Equations) -> np.ndarray:
        """On the host, return the array in which the regressors must have full rank, and the residuals lie."""
        return np.asarray(equations.rows.v)

    def _gram(self, equations: Equations) -> np.ndarray:
        return gram(self._transformed(equations))

    def _equations(self, panel: Panel) -> Equations:
        levels = level_equations(self.formula, panel, self._has_intercept, self.time_effects)
        return full_rank(levels, self._gram, self._absorbed)

    def _df_resid(self, equations: Equations) -> int:
        return int(equations.present.sum()) - len(equations.names)

    def _moment_names(self, equations: Equations, model: LinearModel) -> tuple[list[str], dict[str, str]]:
        """Return the names of the moments, and the reason for each one that was dropped."""
        return list(equations.names), {}

    def _static_program(self, model: LinearModel, n_moments: int, n_units: int) -> GMMProgram:
        return GMMProgram(
            model, "one-step", False, self._analytic_cov(), self._solver, 1, small_sample=self.small_sample
        )

    def _inputs(self, equations: Equations, n_moments: int) -> Inputs:
        return Inputs()

    def _details(self, equations: Equations, estimate: Estimate) -> dict[str, Any]:
        """Return the fields of the result that are this estimator's own."""
        errors = residuals(self._transformed(equations), estimate.beta)
        return {"resids": equations.by_observation(errors, "residual")}

    def _set_up(self, panel: Panel) -> Setup:
        equations = self._equations(panel)
        model, df_resid, n_units = self._model(equations), self._df_resid(equations), int(equations.used.sum())
        if df_resid < 1:
            raise IdentificationError(f"There are too few observations for {len(equations.names)} coefficients.")
        moments, removed = self._moment_names(equations, model)

        def describe(estimate: Estimate) -> dict[str, Any]:
            details = self._describe(equations, None)
            details.update(instruments=moments, df_resid=df_resid)
            details["dropped"].columns.update(removed)
            roles = assign_roles(equations.outcome, equations.regressors, (), (), panel)
            if any(role.nearest is not None for role in roles):
                details["notes"] = ["A lag of the outcome is not strictly exogenous, so these estimates are biased."]
            if self._method:
                details["method"] = self._method
            if self._uses_t and self.cov == "classical":
                details["df_inference"] = df_resid
            return details | _components(equations, estimate) | self._details(equations, estimate)

        candidate = Candidate(
            recipe=equations.recipe,
            data=equations.blocks.raw,
            program=self._static_program(model, len(moments), n_units),
            inputs=self._inputs(equations, len(moments)),
            names=equations.names,
            used=equations.used,
            n_identified=len(equations.names),
            n_moments=len(moments),
            describe=describe,
            explain=_require_definite,
            unit_effects=self._has_unit_effects,
        )
        return Setup((candidate,))


@dataclass(frozen=True, kw_only=True)
class SigmaEstimator(StaticEstimator):
    """An estimator that weights by Sigma, the covariance of a unit's errors over the periods."""

    sigma: Any = "unrestricted"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.sigma, str):
            _options.one_of("sigma", self.sigma, ("unrestricted", "random-effects"))
            return
        matrix = _options.square_matrix("sigma", self.sigma, '"unrestricted", "random-effects"')
        values = np.linalg.eigvalsh(matrix)
        if not np.allclose(matrix, np.transpose(matrix)) or values[0] <= 1e-13 * values[-1]:
            raise OptionError(
                f"sigma must be symmetric and positive definite; its least eigenvalue is {values[0]:.3g}."
            )
        self._set("sigma", matrix)

    @property
    def _sigma_kind(self) -> str:
        return self.sigma if isinstance(self.sigma, str) else "given"

    def _inputs(self, equations: Equations, n_moments: int) -> Inputs:
        if isinstance(self.sigma, str):
            return Inputs()
        if len(self.sigma) != len(equations.dates):
            raise OptionError(f"sigma has {len(self.sigma)} rows, but the model has {len(equations.dates)} periods.")
        return Inputs(shared=np.array(self.sigma))


def _components(equations: Equations, estimate: Estimate) -> dict[str, Any]:
    shared, periods = dict(estimate.extras.get("shared") or {}), equations.panel.periods[list(equations.dates)]
    if "sigma" in shared:
        return {"sigma": pd.DataFrame(shared["sigma"], index=periods, columns=periods)}
    return {"variance_components": {name: float(value) for name, value in shared.items()} or None}


def _require_definite(estimate: Estimate) -> None:
    sigma = (estimate.extras.get("shared") or {}).get("sigma")
    if sigma is not None and np.isfinite(sigma).all():
        raise EstimationError(
            f"The estimate of Sigma is indefinite or singular (least eigenvalue {np.linalg.eigvalsh(sigma)[0]:.3g}), "
            "so it cannot weight the errors. Pairwise covariances from an unbalanced panel often are, and so is any "
            'estimate from too few units. Keep a balanced panel, set sigma="random-effects", or use '
            "RandomEffects or Within."
        )
