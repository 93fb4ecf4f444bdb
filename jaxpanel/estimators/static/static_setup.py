"""The options and the set-up that the estimators for strictly exogenous regressors share."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import pandas as pd
from jaxtyping import Float

from jaxpanel._arrays import AnyArray
from jaxpanel.data.panel import Panel
from jaxpanel.engine.estimate import Estimate, Inputs
from jaxpanel.engine.linear import LinearMoments
from jaxpanel.engine.model import Slopes
from jaxpanel.engine.sample import UNCHANGED, Transformation
from jaxpanel.errors import IdentificationError
from jaxpanel.estimators.description import candidate_for, check_formula, details_of
from jaxpanel.estimators.estimator import AnyCovariance, Estimator, analytic_cov
from jaxpanel.estimators.gmm_options import check_closed_form
from jaxpanel.estimators.static.strict_setup import StrictEstimator
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.instruments import assign_roles
from jaxpanel.formulas.regressors import full_rank, level_equations
from jaxpanel.formulas.rows import gram, residuals
from jaxpanel.formulas.strict_sets import StrictSet
from jaxpanel.inference.covariances import Covariance
from jaxpanel.programs.gmm_program import GMMProgram
from jaxpanel.programs.setup import Details, Setup

Transformed: TypeAlias = Callable[[Equations], Float[AnyArray, "units periods variables"]]
"""On the host, returns the rows in which the regressors must have full rank, and the residuals lie."""


@dataclass(frozen=True, kw_only=True)
class StaticEstimator(Estimator):
    """The options of a linear estimator for strictly exogenous regressors."""

    formula: str = field(kw_only=False, metadata={check_formula: ()})
    time_effects: bool = False
    cov: AnyCovariance = "auto"
    small_sample: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_closed_form(self)


def in_levels(equations: Equations) -> AnyArray:
    return equations.rows.v


def static_equations(options: StaticEstimator, panel: Panel, transformed: Transformed = in_levels) -> Equations:
    """Return the level equations with a constant and any period dummies, and without redundant regressors."""
    levels = level_equations(options.formula, panel, intercept=True, dummies=options.time_effects)
    return full_rank(levels, gram(transformed(levels)), "zero throughout")


@dataclass(frozen=True, eq=False)
class StaticFit:
    """One static estimator on one panel."""

    options: "StaticEstimator | StrictEstimator"
    equations: Equations
    method: str | None
    """Its name in the summary, if not that of the weighting."""
    transformation: Transformation = UNCHANGED
    transformed: Transformed = in_levels
    instrument_set: StrictSet | None = None
    n_absorbed: int = 0
    """How many degrees of freedom the transformation takes."""
    unit_effects: bool = True

    @property
    def df_resid(self) -> int:
        return int(self.equations.present.sum()) - self.n_absorbed - len(self.equations.names)

    @property
    def objective(self) -> LinearMoments:
        model = Slopes(len(self.equations.names), is_linear=True)
        return LinearMoments(model, self.transformation, self.instrument_set, self.equations.complete_units)

    def moment_names(self) -> tuple[list[str], list[str]]:
        """Return those that are kept, and those that were dropped."""
        equations, instruments = self.equations, self.instrument_set
        if instruments is None:
            return list(equations.names), []
        labels = instruments.labels(equations.names, list(equations.panel.periods[list(equations.dates)]))
        kept = [labels[index] for index in instruments.kept or range(len(labels))]
        return kept, sorted(set(labels) - set(kept))

    def set_up(
        self, inputs: Inputs | None = None, program: GMMProgram | None = None, cov: Covariance = "robust"
    ) -> Setup:
        """Return the one candidate. Without a ``program``, it takes one step, and ``cov`` is its default covariance."""
        options, equations = self.options, self.equations
        if self.df_resid < 1:
            raise IdentificationError(f"There are too few observations for {len(equations.names)} coefficients.")
        program = program or GMMProgram(self.objective, analytic_cov(options, cov))
        candidate = candidate_for(
            options,
            equations,
            dataclasses.replace(program, small_sample=options.small_sample),
            self,
            data=equations.host.raw,
            inputs=inputs or Inputs(),
            n_identified=len(equations.names),
            n_moments=len(self.moment_names()[0]),
            unit_effects=self.unit_effects,
        )
        return Setup((candidate,))

    def residuals(self, beta: AnyArray) -> pd.Series:
        return self.equations.by_observation(residuals(self.transformed(self.equations), beta), "residual")

    def details(self, estimate: Estimate) -> Details:
        equations, (kept, dropped) = self.equations, self.moment_names()
        first_stage, periods = estimate.byproducts.first_stage, equations.panel.periods[list(equations.dates)]
        roles = assign_roles(equations.outcome, equations.regressors, (), (), equations.panel)
        is_dynamic = any(role.nearest is not None for role in roles)
        components = zip(("sigma2_e", "sigma2_u", "theta"), map(float, first_stage.components or ()), strict=False)
        details, resids = details_of(self.options, equations, equations, None), self.residuals(estimate.beta)
        details.dropped.columns.update(dict.fromkeys(dropped, "instrument is collinear with earlier ones"))
        return dataclasses.replace(
            details,
            method=self.method,
            instruments=kept,
            resids=resids,
            nobs=len(resids),
            df_resid=self.df_resid,
            df_inference=self.df_resid if self.method == "least squares" and self.options.cov == "classical" else None,
            notes=("A lag of the outcome is not strictly exogenous, so these estimates are biased.",) * is_dynamic,
            variance_components=dict(components) or None,
            sigma=None if first_stage.sigma is None else pd.DataFrame(first_stage.sigma, periods, periods),
        )
