"""The options and the set-up that the estimators for strictly exogenous regressors share."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpanel import _options
from jaxpanel._arrays import AnyArray
from jaxpanel._options import checked
from jaxpanel.data.panel import Panel, unit_weights
from jaxpanel.engine.estimate import Estimate, Inputs
from jaxpanel.engine.linear import LinearMoments
from jaxpanel.engine.model import Slopes
from jaxpanel.engine.sample import UNCHANGED, Transformation
from jaxpanel.errors import IdentificationError, OptionError, listing
from jaxpanel.estimators.advice import require_complete
from jaxpanel.estimators.description import candidate_for, check_formula, details_of
from jaxpanel.estimators.effects import OfErrors, in_levels, means_of_units, on_calendar
from jaxpanel.estimators.estimator import (
    AnyCovariance,
    Estimator,
    GMMCovariance,
    Missing,
    SmallSample,
    Traits,
    analytic_cov,
    stata_df,
    traits_of,
)
from jaxpanel.estimators.gmm_options import check_closed_form
from jaxpanel.estimators.static.two_stage import TwoStage
from jaxpanel.formulas.binding import CONSTANT
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.expressions import date_of
from jaxpanel.formulas.grids import is_time_invariant
from jaxpanel.formulas.instruments import assign_roles, covered_by
from jaxpanel.formulas.layout import MAX_MOMENTS
from jaxpanel.formulas.regressors import full_rank, level_equations, snapped
from jaxpanel.formulas.rows import Rows, gram, residuals
from jaxpanel.formulas.strict_sets import SetName, StrictSet
from jaxpanel.inference.covariances import Covariance
from jaxpanel.programs.gmm_program import GMMProgram
from jaxpanel.selection.setup import Details, Setup
from jaxpanel.solvers import rank

Transformed: TypeAlias = Callable[[Equations], Float[AnyArray, "units periods variables"]]
"""On the host, it returns the rows in which the regressors must have full rank, and the residuals lie."""


@dataclass(frozen=True, kw_only=True)
class StaticEstimator(Estimator):
    """The options of a linear estimator for strictly exogenous regressors.

    Args:
        endogenous: The regressors to instrument, for two-stage least squares. A name covers all that is built from it,
            so ``"x"`` covers its lags. ``"L.x"``, ``"D.x"`` and, for the current value, ``"L0.x"`` cover only what
            reads those dates.
        instruments: Their instruments, as in ``"iv(z) + iv(L(w))"``, which are transformed as the regressors are. The
            other regressors instrument themselves.
        cov: The standard errors. ``"auto"`` is ``"robust"``, which is clustered by unit, or ``"windmeijer"`` after
            two-step GMM. ``"classical"`` assumes homoskedastic errors. ``"doubly-corrected"`` also allows for estimated
            variance components or weights, and ``"bootstrap"`` resamples the units.
        cluster: A column that groups whole units, such as an industry. Two columns, such as ``["firm", "year"]``, give
            two-way clustering. By default each unit is its own cluster.
    """

    formula: str = field(kw_only=False, metadata={check_formula: ()})
    time_effects: bool = False
    cov: AnyCovariance = "auto"
    small_sample: SmallSample = False
    _clusters_rows: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_closed_form(self)

    def _traits(self) -> Traits:
        return Traits(self.formula, self.time_effects, small_sample=self.small_sample)


def as_they_are(equations: Equations) -> AnyArray:
    return equations.rows.v


def static_equations(options: StaticEstimator, panel: Panel, transformed: Transformed = as_they_are) -> Equations:
    """Return the level equations with a constant and any period dummies, and without redundant regressors."""
    levels = level_equations(options.formula, panel, intercept=True, dummies=options.time_effects)
    return full_rank(levels, gram(transformed(levels)), "zero throughout")


@dataclass(frozen=True, eq=False)
class StaticFit:
    """One static estimator on one panel."""

    options: "StaticEstimator | StrictEstimator"
    equations: Equations
    method: str | None
    """The summary shows this name, or the weighting's if there is none."""
    transformation: Transformation = UNCHANGED
    transformed: Transformed = as_they_are
    instrument_set: StrictSet | None = None
    n_absorbed: int = 0
    """The transformation takes so many degrees of freedom from the residuals."""
    unit_effects: bool = True
    levels: Equations | None = None
    """The level equations are given if they differ from those estimated, since fitted values are in levels."""
    n_intercepts: int = 0
    """Stata would report so many absorbed coefficients, a constant and period effects, and so counts them."""
    two_stage: TwoStage | None = None

    @property
    def df_resid(self) -> int:
        return int(self.equations.present.sum()) - self.n_absorbed - len(self.equations.names)

    @property
    def _also_counted(self) -> int:
        return self.n_intercepts * (self.options.small_sample == "stata")

    @property
    def objective(self) -> LinearMoments:
        model = Slopes(len(self.equations.names), is_linear=True)
        exogenous = self.two_stage and self.two_stage.exogenous
        return LinearMoments(model, self.transformation, self.instrument_set, self.equations.complete_units, exogenous)

    def moment_names(self) -> tuple[list[str], list[str]]:
        """Return the names of the moments that are kept, and of those that were dropped."""
        equations, instruments = self.equations, self.instrument_set
        if self.two_stage is not None:
            return [
                *(equations.names[at] for at in self.two_stage.exogenous),
                *(x.name for x in equations.auxiliary),
            ], []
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
        is_scaled = bool(traits_of(options).small_sample)
        program = dataclasses.replace(program, small_sample=is_scaled, also_counted=self._also_counted)
        candidate = dataclasses.replace(
            candidate_for(options, equations, program, self, n_identified=len(equations.names)),
            data=equations.host.raw,
            inputs=inputs or Inputs(),
            n_moments=len(self.moment_names()[0]),
            unit_effects=self.unit_effects,
        )
        return Setup((candidate,))

    def residuals(self, beta: AnyArray) -> pd.Series:
        return self.equations.by_observation(residuals(self.transformed(self.equations), beta), "residual")

    def regression_rows(self, estimate: Estimate) -> tuple[AnyArray, AnyArray]:
        """Return the rows that the R-squared describes, and marks of those that are present."""
        return self.transformed(self.equations), self.equations.rows.has_v

    def effects(self, estimate: Estimate) -> OfErrors | None:
        """Return the function from the level errors to the effects."""
        if (components := estimate.byproducts.first_stage.components) is None:
            return means_of_units if self.unit_effects else None

        def predicted(errors: np.ndarray) -> np.ndarray:
            """Shrink each unit's mean, which gives the best linear predictor of a random effect."""
            signal = float(components[1]) * (~np.isnan(errors)).sum(axis=1, keepdims=True)
            return means_of_units(errors) * signal / (signal + float(components[0]))

        return predicted

    def _rsquared(self, estimate: Estimate) -> float:
        (v, present), weights = self.regression_rows(estimate), unit_weights(self.equations.panel)[:, None]
        centre = (
            (weights * v[:, :, 0]).sum() / (weights * present).sum() if CONSTANT in self.equations.regressors else 0
        )
        left, total = residuals(v, estimate.beta), (v[:, :, 0] - centre) * present
        return float(1 - (weights * left**2).sum() / (weights * total**2).sum())

    def details(self, estimate: Estimate) -> Details:
        options, equations, (kept, dropped) = self.options, self.equations, self.moment_names()
        first_stage, panel, levels = estimate.byproducts.first_stage, equations.panel, self.levels or equations
        periods, resids = panel.periods[list(equations.dates)], self.residuals(estimate.beta)
        components = zip(("sigma2_e", "sigma2_u", "theta"), map(float, first_stage.components or ()), strict=False)
        parts, df_inference = in_levels(levels, equations, estimate.beta), None
        if self.method == "least squares":
            df_inference = self.df_resid if options.cov == "classical" else stata_df(options, panel, equations.used, 1)
        details = dataclasses.replace(
            details_of(options, equations, equations, parts, self.effects(estimate), resids),
            method=self.method,
            instruments=kept,
            df_resid=self.df_resid,
            df_inference=df_inference,
            variance_components=dict(components) or None,
            sigma=None if first_stage.sigma is None else pd.DataFrame(first_stage.sigma, periods, periods),
            rsquared=self._rsquared(estimate),
            rsquared_within=parts.rsquared_within(unit_weights(panel)),
        )
        details.dropped.columns.update(dict.fromkeys(dropped, "instrument is collinear with earlier ones"))
        exogenous = (
            levels.regressors if self.two_stage is None else [levels.regressors[at] for at in self.two_stage.exogenous]
        )
        if self.two_stage is not None and self.levels is not None:  # A differenced error is clear of the second lag.
            exogenous = [x for x in exogenous if date_of(x.expression) - date_of(levels.outcome.expression) < 2]
        is_dynamic = any(role.nearest is not None for role in assign_roles(levels.outcome, exogenous, (), (), panel))
        notes = ("A lag of the outcome is not strictly exogenous, so these estimates are biased.",) * is_dynamic
        details = dataclasses.replace(details, nobs=len(resids), notes=(*details.notes, *notes))
        return (
            details
            if self.two_stage is None
            else self.two_stage.described(details, options, equations, self.df_resid, self._also_counted)
        )


class AbsorbingFit(StaticFit):
    """A fit whose transformation takes out all the effects, and nothing else."""

    def effects(self, estimate: Estimate) -> OfErrors:
        rest = on_calendar(self.equations, residuals(self.transformed(self.equations), estimate.beta))
        return lambda errors: errors - rest


@dataclass(frozen=True, kw_only=True)
class StrictEstimator(Estimator):
    """The options of an estimator in which some strictly exogenous regressors are correlated with the unit effect."""

    formula: str = field(kw_only=False, metadata={check_formula: ()})
    correlated: Sequence[str] = checked((), _options.names)
    instrument_set: SetName = "am"
    time_effects: bool = False
    missing: Missing = "error"
    cov: GMMCovariance = "auto"
    small_sample: SmallSample = False
    _clusters_rows: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_closed_form(self)

    def _traits(self) -> Traits:
        return Traits(
            self.formula, self.time_effects, small_sample=self.small_sample, refuses_gaps=self.missing == "error"
        )


def strict_equations(
    options: StrictEstimator, panel: Panel, complete_units: bool = True
) -> tuple[Equations, StrictSet]:
    """Return the level equations, and their instruments."""
    levels = level_equations(options.formula, panel, intercept=True, dummies=options.time_effects)
    if complete_units:
        alternative = 'HausmanTaylor with instrument_set="ht"'
        levels = require_complete(levels, type(options).__name__, options.missing, alternative)
    equations = full_rank(levels, gram(levels.rows.v), "zero throughout")
    return equations, _instrument_set(options, equations)


def _instrument_set(options: StrictEstimator, equations: Equations) -> StrictSet:
    """Group the regressors, drop the redundant instruments, and check that the rest identify the model."""
    regressors, panel = equations.regressors, equations.panel
    correlated = covered_by("correlated", options.correlated, regressors, panel, also=[n for n, _ in equations.removed])
    fixed = [is_time_invariant(regressor.expression, panel) for regressor in regressors]
    groups = [
        tuple(i for i in range(len(regressors)) if (fixed[i], correlated[i]) == (invariant, suspect))
        for invariant in (False, True)
        for suspect in (False, True)
    ]
    instruments = StrictSet(options.instrument_set, *groups)
    size = len(instruments.labels(equations.names, equations.dates))
    if size > MAX_MOMENTS:
        raise OptionError(f'This set has {size:,} instruments; the limit is {MAX_MOMENTS:,}. Use instrument_set="ht".')

    def total(rows: Rows, _: np.ndarray) -> np.ndarray:
        z = instruments.matrix(instruments.parts(rows), rows.has_v)
        return np.tensordot(z, np.concatenate([z, rows.v[:, :, 1:]], axis=2), axes=((0, 1), (0, 1)))

    zz, zx = np.split(equations.host.total(total, most=256), [size], axis=1)
    keep = rank.independent(zz)
    explained = np.linalg.solve(np.linalg.cholesky(zz[np.ix_(keep, keep)]), zx[keep])
    explained = snapped(explained[None], np.sqrt((equations.rows.v[:, :, 1:] ** 2).sum(axis=(0, 1), keepdims=True)))[0]
    if not rank.independent(explained.T @ explained).all():
        raise IdentificationError(
            "The instruments do not identify the time-invariant regressors "
            f"{listing([equations.names[i] for i in groups[3]])}. "
            "Each one that is correlated with the unit effect needs a time-varying regressor that is not, and that "
            "differs between units. Shorten correlated, or use Within."
        )
    return dataclasses.replace(instruments, kept=None if keep.all() else tuple(np.flatnonzero(keep).tolist()))
