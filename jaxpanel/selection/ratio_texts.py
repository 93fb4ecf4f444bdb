"""Put the concerns of ``ratio_rule`` into words, each with what to do next."""

import numpy as np
import pandas as pd

from jaxpanel._tuning import TUNED
from jaxpanel.engine.estimate import Status
from jaxpanel.errors import listing
from jaxpanel.inference.hypothesis import HypothesisTest
from jaxpanel.inference.ratio_evidence import RatioEvidence
from jaxpanel.selection import caveats
from jaxpanel.selection.caveats import Concern
from jaxpanel.selection.choosing import ChosenFit
from jaxpanel.selection.concern_texts import typed_options, unconverged
from jaxpanel.selection.ratio_rule import RatioClimb, RatioFlags, weigh_ratio
from jaxpanel.selection.setup import Details, Setup

_CAUSES = "The errors may be serially correlated, a regressor may have the wrong role, or a lag may be missing."
_IF_SELECTIVE = (
    "The likelihood holds only if the gaps depend on what is observed, such as past outcomes, and not on the effects "
    "themselves. Compare with FIVU, which allows the second and not the first."
)
_MOST_NAMED = 3


def ratio_concerns(setup: Setup, choice: ChosenFit, j_stat: HypothesisTest, details: Details) -> tuple[str, ...]:
    """Return the reasons not to trust the chosen candidate's intervals. A study flags the fits that have one."""
    candidate, estimate = setup.candidates[choice.chosen], choice.estimates[choice.chosen]
    flags, found = weigh_ratio(estimate.evidence), unconverged(estimate)
    is_unfinished = bool(found)
    if j_stat.pval < TUNED.level:
        text = f"The likelihood ratio rejects the model (p = {j_stat.pval:.4f}). {_if_rejected(setup, choice)}"
        found.append(Concern(text, caveats.REJECTED))
    assert details.factors is not None
    doubts = [*_improper(estimate.evidence, flags, details.factors.index), *_far(setup, choice, flags)]
    if doubts or candidate.noise or is_unfinished:
        found += [*candidate.noise, *doubts]
        calls = [caveats.set_call(name, "calibrated") for name in candidate.names]
        sets = " and ".join(calls) if len(calls) <= _MOST_NAMED else f"{calls[0]}, and likewise for the others,"
        lead = "If you keep this model, report" if j_stat.pval < TUNED.level else "Report"
        found[-1] = found[-1].followed_by(f"{lead} {sets} in place of the usual interval{'s' * (len(calls) > 1)}.")
    if flags.selective:
        found.append(caveats.on_selective_gaps(estimate.evidence.gaps, _IF_SELECTIVE))
    return (*found, *candidate.doubts)


def _if_rejected(setup: Setup, choice: ChosenFit) -> str:
    if choice.climb is None:
        return f'{_CAUSES} Or it may need other effects, which factors="auto" chooses.'
    for rung, estimate in choice.estimates.items():
        passes = choice.climb.misfit[rung] <= setup.critical.model[rung] and estimate.status == Status.CONVERGED
        if rung > choice.chosen and passes:
            return f"{_CAUSES} Compare with {typed_options(setup.candidates[rung])}, which is not rejected."
    return f"{_CAUSES} No other rung that was tried clearly mends that."


def _improper(evidence: RatioEvidence, flags: RatioFlags, periods: pd.Index) -> list[Concern]:
    faults = []
    if bound := [period for period, is_bound in zip(periods, evidence.bound_errors, strict=True) if is_bound]:
        faults.append(f"the errors' variance is zero in {periods.name} {listing(bound)}, which the effects fit exactly")
    if evidence.bound_effect:
        faults.append("one of the effects has a variance of zero")
    if flags.unit_root:
        total = evidence.persistence[0]
        faults.append(f"the outcome's lags sum to {total:.3f}, and a unit root is not ruled out")
    text = f"The solution is improper: {'; '.join(faults)}. The standard errors do not hold there."
    return [Concern(text, "the estimate is at or near a zero variance or a unit root")] * bool(faults)


def _far(setup: Setup, choice: ChosenFit, flags: RatioFlags) -> list[Concern]:
    candidate, evidence = setup.candidates[choice.chosen], choice.estimates[choice.chosen].evidence
    lead = "The usual interval may be far too short"
    if flags.far.any():
        index = int(evidence.far_rise.argmin())
        text = f"{lead}: {candidate.names[index]} = {evidence.far_value[index]:.3g}, far outside it, is plausible too."
        return [Concern(text, caveats.FLAT)]
    if not isinstance(climb := choice.climb, RatioClimb) or not (marks := climb.reaching()).any():
        return []
    rung = int(np.where(marks.any(axis=1), climb.gaps(), np.inf).argmin())
    index, other = int(marks[rung].argmax()), setup.candidates[rung]
    error = f"a standard error of {climb.std_errors[rung, index]:.2g}"
    text = (
        f"{lead}: the model with {other.effects} ({typed_options(other)}) is plausible too, and gives "
        f"{candidate.names[index]} = {climb.slopes[rung, index]:.3g} with "
        f"{error if np.isfinite(climb.std_errors[rung, index]) else 'no standard error'}."
    )
    return [Concern(text, caveats.OTHER_EFFECTS)]
