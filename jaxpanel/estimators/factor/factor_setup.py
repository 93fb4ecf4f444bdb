"""The options and the set-up that the GMM estimators of factor models share."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias, cast

import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxpanel import _options
from jaxpanel._arrays import Nested
from jaxpanel._options import checked
from jaxpanel.data.panel import Panel, spelling
from jaxpanel.engine.estimate import Estimate, Inputs
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import Effects, MomentModel, Params, size_of, unflatten
from jaxpanel.engine.own_loadings import OwnLoadings
from jaxpanel.engine.probes import generic_ranks, identifies_slopes
from jaxpanel.engine.weighting import Weighting
from jaxpanel.errors import OptionError
from jaxpanel.estimators.advice import NEED_EFFICIENCY
from jaxpanel.estimators.description import candidate_for, check_formula, instrument_list
from jaxpanel.estimators.dynamic.difference_gmm import difference_gmm_like
from jaxpanel.estimators.estimator import Estimator, GMMCovariance, Traits, clusters_of, traits_of
from jaxpanel.estimators.factor import counts
from jaxpanel.estimators.factor.auto_weighting import shortage, with_chosen_weighting, with_given_weighting
from jaxpanel.estimators.factor.counts import Builder, Counting
from jaxpanel.estimators.factor.drift import require_no_drift
from jaxpanel.estimators.factor.loadings import factor_details
from jaxpanel.estimators.factor.workload import instrumented, require_feasible
from jaxpanel.estimators.gmm_options import (
    FirstStep,
    check_gmm,
    check_roles,
    first_whitener,
    gmm_program,
    weight_matrix,
)
from jaxpanel.formulas.binding import Variable, bind_text
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.expressions import Call, PeriodDummy
from jaxpanel.formulas.grids import is_time_invariant
from jaxpanel.formulas.instruments import Instrument, assign_roles, bind_instruments, warn_of_invalid
from jaxpanel.inference.delta import constant_effect_test
from jaxpanel.selection.evidence import FactorExaminer
from jaxpanel.selection.rules import Rule
from jaxpanel.selection.setup import Candidate, Details, Setup
from jaxpanel.solvers import rank

PERIOD_EFFECTS = "time effects"
"""The group of the moments that instrument the period effects, where those are parameters."""
RuleName: TypeAlias = Literal["auto", "aic", "bic", "bic-rs", "bic1", "bic2", "j1", "j2", "sequential"]


@dataclass(frozen=True, kw_only=True)
class FactorGMM(Estimator):
    """The options of a GMM estimator of ``y_it = x_it'b + l_i'f_t + e_it``.

    Args:
        weighting: How the moments are weighted. ``"auto"`` takes two steps if there are enough units to estimate the
            efficient weight, and otherwise one. The others are ``"two-step"``, ``"one-step"``, ``"iterated"`` and
            ``"cue"``.
        attrition: What may decide which periods a unit lacks, whether it enters late, leaves early or has gaps.
            ``"selective"`` lets that depend on its unit effect and loadings. ``"random"`` does not: it takes the
            papers' own moments, which are several times quicker to fit. A balanced panel gives the same under both.
    """

    formula: str = field(kw_only=False, metadata={check_formula: ()})
    predetermined: Sequence[str] = checked((), _options.names)
    endogenous: Sequence[str] = checked((), _options.names)
    instruments: str | None = checked(None, instrument_list)
    max_lags: int | None = checked(None, _options.count, 1)
    time_effects: bool = True
    unit_effects: bool | None = None
    factors: int | RuleName | Rule = checked("auto", counts.count_or_rule)
    max_factors: int | None = checked(None, _options.count, 0)
    start: Mapping[str, float] | None = checked(None, counts.frozen_start)
    n_starts: int | None = checked(None, _options.count, 1)
    weighting: Literal["auto", Weighting] = "auto"
    first_step: FirstStep = checked("instruments", weight_matrix)
    centered: bool = False
    cov: GMMCovariance = "auto"
    attrition: Literal["selective", "random"] = "selective"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_roles(self.predetermined, self.endogenous)
        check_gmm(self)
        counts.check_factors(self)

    def _additive(self) -> Estimator:
        return difference_gmm_like(self)

    def _traits(self) -> Traits:
        return Traits(
            self.formula,
            self.time_effects,
            self.weighting,
            self.first_step,
            self.centered,
            n_starts=self.n_starts,
            instruments_by_role=self.instruments is None,
        )


def level_instruments(options: FactorGMM, levels: Equations, delay: int = 0, pooled: bool = False) -> list[Instrument]:
    """Return the instruments of an equation whose earliest error lies ``delay`` periods before its date.

    ``pooled`` says that a moment which sums over periods can identify something.
    """
    panel = levels.panel
    roles = assign_roles(levels.outcome, levels.regressors, options.predetermined, options.endogenous, panel)
    if options.instruments is None:
        return [
            Instrument("invariant", x)
            if lag is None and is_time_invariant(x.expression, panel)
            else Instrument("gmm", x, None if lag is None else lag + delay)
            for x, lag in roles
        ]
    instruments = bind_instruments(options.instruments, panel)
    warn_of_invalid(instruments, levels.outcome, panel)
    if any(instrument.equation != "both" for instrument in instruments):
        raise OptionError(f"equation= is for system GMM. Leave it out of the instruments of {type(options).__name__}.")
    if any(instrument.collapse for instrument in instruments) and not pooled:
        raise OptionError("collapse identifies nothing once each period has its own factor. Limit the lags instead.")
    for kind, variable, *_ in instruments:
        if kind == "iv" and not pooled:
            raise OptionError(
                f"iv({variable.name}) sums a moment over periods, which identifies nothing once each period has "
                f"its own factor. Use every({variable.name}) or gmm({variable.name}, 0:)."
            )
    return instruments


def level_equations_of(options: FactorGMM, panel: Panel, auxiliary: Sequence[Variable] = ()) -> Equations:
    """Return the level equations, each with the instruments that the roles allow it."""
    levels = counts.factor_levels(options, panel, auxiliary)
    return instrumented(levels, level_instruments(options, levels), options.max_lags)


def with_period_specific(
    names: Sequence[str], levels: Equations, effects: Effects
) -> tuple[Equations, list[Instrument]]:
    """Give time-invariant regressors a coefficient in each period (Ahn, Lee and Schmidt 2006, eq. 20).

    The loadings absorb their effects in the last periods. Return the equations, and the regressors' instruments.
    """
    panel, dates = levels.panel, levels.dates[: len(levels.dates) - effects.count]
    variables = [
        variable
        for name in names
        for variable in bind_text(f"`{name}`" if spelling(panel, name) in panel.columns else name, panel)
    ]
    for variable in variables:
        if not is_time_invariant(variable.expression, panel) or variable in levels.regressors:
            raise OptionError(
                f"period_specific names {variable.name}, which must be time-invariant and not in the formula."
            )
    added = [
        Variable(f"{name}:{panel.time}_{panel.periods[date]}", Call("multiply", (expression, PeriodDummy(date))))
        for name, expression in variables
        for date in dates
    ]
    instruments = [Instrument("invariant", variable) for variable in variables]
    return levels.replace(regressors=(*levels.regressors, *added)) if added else levels, instruments


def _estimated_factors(fit: "FactorDescription", estimate: Estimate) -> np.ndarray:
    return np.where(fit.identified[:, None], fit.params(estimate)["f"], np.nan)


def factor_candidate(
    options: FactorGMM,
    equations: Equations,
    objective: InstrumentedMoments,
    levels: Equations | None = None,
    path: "Callable[[FactorDescription, Estimate], np.ndarray]" = _estimated_factors,
    products: Nested | None = None,
    tested: Callable[[Any, Params], Array] | None = None,
    can_idle: bool = False,
    needs_random_gaps: bool = False,
) -> Candidate | None:
    """Return the candidate for one objective, or None if the data do not identify its coefficients.

    Args:
        options: The estimator.
        equations: The equations that have the moments.
        objective: The moments.
        levels: The level equations, if they are others.
        path: Returns the factors of an estimate by level equation, if they are not its block ``f``.
        products: The cross-products at which to judge identification, if they are not the equations' own.
        tested: Returns what a Wald test will set to zero, given the model and its parameters.
        can_idle: Whether the program can stand for those with fewer effects.
        needs_random_gaps: Whether the moments fail if a unit's gaps depend on its effects. The fit then tests that.
    """
    require_feasible(equations, objective, options.max_lags)
    products = products or equations.standardised_products
    require_no_drift(objective, products)
    ranks, n_moments = generic_ranks(objective, products), equations.cells.n_moments
    if not identifies_slopes(ranks, objective):
        return None
    levels, effects = levels or equations, objective.model.effects
    n_starts, search = counts.search_of(options, levels)
    n_added = sum(moment.group == PERIOD_EFFECTS for moment in equations.moments)
    program = dataclasses.replace(
        gmm_program(options, objective),
        n_starts=n_starts,
        search=search,
        examiner=FactorExaminer(tests_gaps=needs_random_gaps and equations.has_gaps),
        tested=tested,
        can_idle=can_idle,
    )
    description = FactorDescription(options, levels, equations, objective, ranks, path)
    return dataclasses.replace(
        candidate_for(options, equations, program, description, n_identified=ranks.without()),
        inputs=Inputs(counts.given_starts(options, equations.names), first_whitener(options, n_moments, n_added)),
        n_moments=n_moments,
        n_factors=effects.n_factors,
        unit_effects=effects.unit_effects,
    )


def all_candidates(options: FactorGMM, levels: Equations, build: Builder, counting: Counting | None = None) -> Setup:
    """Set up every model that the option ``factors`` may choose, each with its weighting."""
    setup = counts.try_effects(options, levels, build, counting or Counting(), options.max_lags)
    if traits_of(options).homoskedastic:
        return setup
    if options.weighting != "auto" or options.cov in NEED_EFFICIENCY:
        return with_given_weighting(setup, options.weighting == "one-step", options.centered)
    clusters = clusters_of(options, levels.panel)
    once = functools.cache(functools.partial(shortage, clusters=clusters))  # The rungs may share their equations.
    fits = (cast(FactorDescription, candidate.description) for candidate in setup.candidates)
    reasons = [once(fit.equations, fit.objective if isinstance(fit.objective, OwnLoadings) else None) for fit in fits]
    return with_chosen_weighting(setup, reasons)


@dataclass(frozen=True, eq=False)
class FactorDescription:
    """What a result needs from the set-up of one candidate."""

    options: FactorGMM
    levels: Equations
    equations: Equations
    objective: InstrumentedMoments
    ranks: rank.Ranks
    """These are the Jacobian's ranks at a generic point, so they do not depend on the estimate."""
    path: "Callable[[FactorDescription, Estimate], np.ndarray]"

    @property
    def model(self) -> MomentModel:
        return self.objective.model

    def params(self, estimate: Estimate) -> dict[str, np.ndarray]:
        return unflatten(np.asarray(estimate.optimum.theta), self.model.shapes)

    @functools.cached_property
    def identified(self) -> Bool[np.ndarray, " equations"]:
        """Marks the rows of the block after ``beta`` that the moments pin down. An early equation may have too few."""
        _, columns, *_ = unflatten(np.arange(size_of(self.model.shapes)), self.model.shapes).values()
        needed = self.ranks.without(columns.ravel()) + self.model.effects.n_factors
        return np.array([self.ranks.without(np.setdiff1d(columns, row)) >= needed for row in columns])

    def details(self, estimate: Estimate) -> Details:
        tested, path = estimate.byproducts.tested, functools.partial(self.path, self)
        effects, tests = self.model.effects, {}
        if tested is not None and effects.n_factors and not effects.unit_effects:
            early = slice(len(self.levels.dates) - effects.n_factors)  # The last periods normalise the factors.
            tests["constant_effect"] = constant_effect_test(tested[0][early], tested[1][early, early], self.identified)
        details = factor_details(self.options, self.equations, self.levels, estimate, path, effects)
        return dataclasses.replace(details, tests=tests | details.tests, subsets=_subsets(self.equations))


def _subsets(equations: Equations) -> dict[str, np.ndarray]:
    """Mark the moments of each instrument. In levels, also mark those that its role adds to the next weaker one."""
    groups = np.array([moment.group for moment in equations.moments])
    ahead = np.array(
        [
            source.period - equations.dates[row] if isinstance(source.period, int) else -1
            for source, row in (moment.cells[0] for moment in equations.moments)
        ]
    )
    subsets = {}
    for group in dict.fromkeys(groups[groups != PERIOD_EFFECTS].tolist()):
        subsets[group] = own = groups == group
        if isinstance(equations.periods[0], int) and (ahead[own] >= 0).any():
            is_strict = (ahead[own] > 0).any()
            subsets[f"{group}, {'later values' if is_strict else 'current value'}"] = own & (ahead >= is_strict)
    return subsets
