"""What difference and system GMM share: their options, instruments and tests, which follow xtabond2."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, cast

import numpy as np
import pandas as pd

from jaxpanel import _options
from jaxpanel._options import checked
from jaxpanel._tuning import TUNED
from jaxpanel.data.panel import Panel
from jaxpanel.engine.estimate import Estimate, Inputs
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import Effects, MomentModel
from jaxpanel.engine.weighting import Weighting
from jaxpanel.errors import IdentificationError, OptionError, listing, warn
from jaxpanel.estimators import gmm_options
from jaxpanel.estimators.description import candidate_for, check_formula, details_of, instrument_list
from jaxpanel.estimators.effects import in_levels, means_of_units
from jaxpanel.estimators.estimator import Estimator, GMMCovariance, SmallSample, Traits, clusters_of, stata_df
from jaxpanel.estimators.extra_moments import ExtraMoments, named_functions, with_extra_moments
from jaxpanel.estimators.gmm_options import FirstStep
from jaxpanel.formulas.binding import CONSTANT, Variable
from jaxpanel.formulas.equations import Equations, both_selected, selection
from jaxpanel.formulas.expressions import Deviation
from jaxpanel.formulas.instruments import Instrument, Placing, assign_roles, bind_instruments, reads, warn_of_invalid
from jaxpanel.formulas.layout import Stacking
from jaxpanel.formulas.regressors import is_dummy
from jaxpanel.inference.hypothesis import OVERIDENTIFIED, chi_squared_test
from jaxpanel.inference.overidentification import instrument_subsets, sargan_test, subset_tests
from jaxpanel.inference.serial import serial_tests
from jaxpanel.inference.strength import instrument_strength
from jaxpanel.selection.caveats import MANY_MOMENTS, WEAK_INSTRUMENTS, Concern, set_call
from jaxpanel.selection.setup import Details, Setup
from jaxpanel.solvers import rank


@dataclass(frozen=True, kw_only=True)
class DynamicGMM(Estimator):
    """The options of GMM for ``y_it = x_it'b + a_i + e_it``, on equations from which ``a_i`` has been removed.

    Args:
        small_sample: If true, scale the covariance as xtabond2's ``small`` does. ``"stata"`` also uses its t
            distribution.
        missing_instruments: What to do with a row whose ``iv()`` instrument is missing: count the instrument as
            ``"zero"``, as xtabond2 does with ``mz``, or ``"drop"`` the row, as it does by default.
        instruments: The instruments, in place of those that the regressors' roles imply, as in
            ``"gmm(y, 2:4) + iv(x)"``. As in xtabond2, ``gmm(x, a:b)`` gives each equation the lags a to b of x, and
            ``iv(x)`` is one ordinary instrument. In system GMM, a last argument ``equation=diff`` or
            ``equation=level`` confines a term to the differenced equations or to those in levels. A last argument
            ``collapse``, as in ``gmm(x, 1:3, collapse)``, collapses that term alone.
        time_effects: Whether to add a dummy for each period, as a regressor and as an instrument.
        transformation: How the unit effects are removed: ``"fd"`` for first differences, or ``"fod"`` for forward
            orthogonal deviations, which lose fewer rows to gaps.
        h: The errors' covariance that the first step assumes, as in xtabond2. 3 is that of transformed white noise, 2
            is the same with no covariance between system GMM's differenced and level equations, and 1 is the identity.
    """

    formula: str = field(kw_only=False, metadata={check_formula: ()})
    predetermined: Sequence[str] = checked((), _options.names)
    endogenous: Sequence[str] = checked((), _options.names)
    instruments: str | None = checked(None, instrument_list)
    max_lags: int | None = checked(None, _options.count, 1)
    collapse: bool = False
    time_effects: bool = False
    transformation: Literal["fd", "fod"] = "fd"
    h: Literal[1, 2, 3] = checked(3, _options.count, 1, 3)
    weighting: Weighting = "two-step"
    first_step: FirstStep = checked("instruments", gmm_options.weight_matrix)
    centered: bool = False
    cov: GMMCovariance = "auto"
    small_sample: SmallSample = False
    missing_instruments: Literal["zero", "drop"] = "zero"
    extra_moments: ExtraMoments = checked(None, named_functions)

    def __post_init__(self) -> None:
        super().__post_init__()
        gmm_options.check_closed_form(self)
        if self.h != 3 and self.first_step != "instruments":
            raise OptionError('h applies only with first_step="instruments". Leave one of them out.')

    def _traits(self) -> Traits:
        return Traits(
            self.formula,
            self.time_effects,
            self.weighting,
            self.first_step,
            self.centered,
            small_sample=self.small_sample,
            instruments_by_role=self.instruments is None,
        )


def transformed(options: DynamicGMM, levels: Equations) -> Equations:
    """Return the equations in first differences or forward deviations."""
    transform = functools.partial(_transform, options, levels)
    # A forward deviation is taken among the selected rows, and is missing without them.
    required = selection(levels.panel) if options.transformation == "fd" else []
    return levels.transformed(transform, required + list(map(transform, _needed(options, levels.panel, "level"))))


def with_needed_instruments(options: DynamicGMM, levels: Equations) -> Equations:
    """Return the level equations of system GMM."""
    needed = _needed(options, levels.panel, "diff")
    return levels.transformed(lambda variable: variable, selection(levels.panel) + needed) if needed else levels


def _needed(options: DynamicGMM, panel: Panel, but: Placing) -> list[Variable]:
    """Return the instruments without which a row is dropped, apart from those for one kind of equation alone."""
    if options.missing_instruments == "zero" or options.instruments is None:
        return []
    return [x.variable for x in bind_instruments(options.instruments, panel) if x.kind == "iv" and x.equation != but]


def _transform(options: DynamicGMM, levels: Equations, variable: Variable) -> Variable:
    if options.transformation == "fd":
        return variable.difference()
    return Variable(f"fod({variable.name})", Deviation(variable.expression, (*levels.recipe.terms, *levels.required)))


def instruments_of(options: DynamicGMM, levels: Equations) -> list[Instrument]:
    """Return the instruments that the roles imply, or that the user listed, after the constant and the dummies."""
    own, dropped = [x for x in levels.regressors if x != CONSTANT and not is_dummy(x)], dict(levels.removed)
    roles = assign_roles(levels.outcome, own, options.predetermined, options.endogenous, levels.panel, dropped)
    instruments = [Instrument("iv", x) if lag is None else Instrument("gmm", x, lag + 1) for x, lag in roles]
    if options.instruments is not None:
        instruments = bind_instruments(options.instruments, levels.panel)
        warn_of_invalid(instruments, levels.outcome, levels.panel)
        for kind, (name, expression), nearest, _, equation, *_ in instruments:
            if (kind, expression) == ("gmm", levels.outcome.expression) and (nearest or 0) < 2 and equation != "level":
                warn(f"The outcome's first lag is not a valid instrument for a difference. Write gmm({name}, 2:).")
    dummies = [Instrument("iv", x, group="time effects") for x in levels.regressors if is_dummy(x)]
    constant = [Instrument("iv", CONSTANT, equation="level")] if CONSTANT in levels.regressors else []
    return [instrument.grouped() for instrument in constant + dummies + instruments]


def transformed_instruments(options: DynamicGMM, levels: Equations, instruments: list[Instrument]) -> list[Instrument]:
    """Return the instruments of the transformed equations. ``iv`` transforms its variable with them."""
    return [
        each._replace(variable=_transform(options, levels, each.variable)) if each.kind == "iv" else each
        for each in instruments
        if each.equation != "level"
    ]


def one_candidate(
    options: DynamicGMM,
    levels: Equations,
    equations: Equations,
    instruments: list[Instrument],
    model: type[MomentModel],
) -> Setup:
    """Drop the redundant moments, check that the rest identify the model, and return its one candidate."""
    stacking = Stacking(len(equations.periods), options.transformation, options.h, CONSTANT in levels.regressors)
    equations = equations.without_redundant_moments(dataclasses.replace(stacking, h=3).coupling(equations.dates))
    _require_identified(equations)
    n_moments, is_differenced = len(equations.moments), options.transformation == "fd"
    differences = transformed(options, levels) if is_differenced else levels.differenced(both_selected(levels.panel))
    gmm_options.check_moment_count(options, n_moments, int(equations.used.sum()))
    objective = InstrumentedMoments(model(equations.structure, Effects(0, True)), stacking=stacking)
    of_outcome = {each.group for each in instruments if reads(each.variable.expression, levels.outcome.expression)}
    program = dataclasses.replace(gmm_options.gmm_program(options, objective), small_sample=bool(options.small_sample))
    description = _DynamicDescription(options, levels, equations, differences, objective, of_outcome)
    candidate = dataclasses.replace(
        candidate_for(options, equations, program, description, n_identified=len(equations.names)),
        inputs=Inputs(whitener=gmm_options.first_whitener(options, n_moments)),
        n_moments=n_moments,
        unit_effects=True,
        doubts=_crowding(options, equations),
    )
    return with_extra_moments(options.extra_moments, levels, Setup((candidate,), differences=differences.recipe))


def _n_independent(options: DynamicGMM, equations: Equations) -> int:
    """Count the clusters, or else the units."""
    clusters = clusters_of(options, equations.panel)
    return int(equations.used.sum()) if clusters is None else len(np.unique(clusters[equations.used]))


def _fewer(options: DynamicGMM) -> str:
    return "a lower max_lags" if options.collapse else "collapse=True or max_lags=2"


def _crowding(options: DynamicGMM, equations: Equations) -> tuple[Concern, ...]:
    count, n_moments = _n_independent(options, equations), len(equations.moments)
    noun = "units" if options.cluster is None else "clusters"
    text = (
        f"There are {n_moments:,} moments for {count:,} {noun}. So many bias the estimates towards least squares, and "
        f"leave J unable to reject. Set {_fewer(options)}."
    )
    return (Concern(text, MANY_MOMENTS),) * (n_moments > TUNED.crowded * count)


def _weakness(options: DynamicGMM, equations: Equations, strength: pd.DataFrame | None) -> tuple[Concern, ...]:
    if strength is None:
        return ()
    is_weak = (strength["conditional_f"] < TUNED.least_dynamic_f) | (strength["conditional_pval"] > TUNED.level)
    if (weak := strength["conditional_f"][is_weak]).empty:
        return ()
    text = (
        f"The instruments are weak for {listing(list(weak.index))}: the conditional first-stage F of {weak.idxmin()} "
        f"is {weak.min():.1f}, where instruments that say nothing would give about 1. So the estimate may be far off. "
    )
    if TUNED.units_per_moment * len(equations.moments) > _n_independent(options, equations):
        text += f"With so many moments, no test that allows for this has any power. Set {_fewer(options)}."
    else:
        text += f"Report {set_call(str(weak.idxmin()), None)} in place of the interval."
    return (Concern(text, WEAK_INSTRUMENTS),)


class _DynamicDescription(NamedTuple):
    options: DynamicGMM
    levels: Equations
    equations: Equations
    differences: Equations
    objective: InstrumentedMoments
    outcome_groups: set[str]

    def details(self, estimate: Estimate) -> Details:
        options, equations, stacking = self.options, self.equations, cast(Stacking, self.objective.stacking)
        one_step, counted = options.weighting == "one-step", equations.below or equations
        homoskedastic = (equations, self.objective) if one_step and options.cov == "classical" else None
        tests = {"sargan": sargan_test(equations, stacking)}
        tests |= serial_tests(
            self.differences, estimate, one_step, clusters_of(options, equations.panel), homoskedastic
        )
        subsets, n_moments = (
            instrument_subsets(equations, self.outcome_groups),
            estimate.byproducts.sensitivity.shape[1],
        )
        if n_moments == len(equations.moments):  # With added moments, the tests need the engine.
            tests |= subset_tests(equations, estimate, subsets)
        if one_step and (df := n_moments - len(equations.names)) and np.isfinite(estimate.misfit):
            stat = estimate.byproducts.j_at_estimate
            tests["j_at_estimate"] = chi_squared_test("J at the one-step estimate", OVERIDENTIFIED, stat, df)
        parts, df_inference = (
            in_levels(self.levels, counted, estimate.beta),
            stata_df(options, equations.panel, equations.used, stacking.has_constant),
        )
        resids = counted.by_observation(counted.errors(np.asarray(estimate.beta)), "residual")
        details = details_of(options, equations, counted, parts, means_of_units, resids)
        coupling = dataclasses.replace(stacking, h=3).coupling(equations.dates)
        strength = instrument_strength(equations, coupling, clusters_of(options, equations.panel))
        return dataclasses.replace(
            details,
            tests=tests,
            subsets=subsets,
            df_inference=df_inference,
            first_stage=strength,
            concerns=_weakness(options, equations, strength),
        )


def _require_identified(equations: Equations) -> None:
    jacobian = equations.moment_products[:, 1:]
    if rank.rank(jacobian) < len(equations.names):
        free = [name for name, loose in zip(equations.names, rank.undetermined(jacobian), strict=True) if loose]
        raise IdentificationError(
            f"The {len(jacobian)} moments do not identify the {len(equations.names)} coefficients; undetermined: "
            f"{listing(free)}. Add instruments or periods, or remove regressors."
        )
