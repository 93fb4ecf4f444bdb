"""Put a fit's concerns into words, each with what to do next."""

import json
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from jaxpanel._arrays import AnyArray
from jaxpanel._tuning import TUNED
from jaxpanel.engine.estimate import Status
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.errors import listing
from jaxpanel.inference.hypothesis import HypothesisTest
from jaxpanel.selection.choosing import ChosenFit
from jaxpanel.selection.concerns import Critical, Evidence, Flags, weigh
from jaxpanel.selection.setup import Candidate, Setup


def concerns(setup: Setup, choice: ChosenFit, j_stat: HypothesisTest) -> tuple[str, ...]:
    """Return the reasons not to trust the chosen candidate's intervals. A study flags the fits that have one."""
    candidate, estimate = setup.candidates[choice.chosen], choice.estimates[choice.chosen]
    found = []
    if (status := Status(int(estimate.status))) != Status.CONVERGED:
        found.append(f"The fit did not converge: {status.message}.")
    if j_stat.pval < TUNED.level:
        found.append(f"J rejects the model (p = {j_stat.pval:.4f}). {_if_rejected(setup, choice)}")
        objective = candidate.program.objective
        if isinstance(objective, InstrumentedMoments) and objective.homoskedastic and estimate.evidence is not None:
            pval = chdtrc(candidate.df, estimate.evidence.misfit)
            found[-1] += f" This J also assumes homoskedasticity. The scaled J, which does not, has p = {pval:.4f}."
    if (evidence := estimate.evidence) is None:
        return tuple(found)
    flags, std_error = weigh(evidence, Critical.of(np.array(candidate.df))), np.asarray(evidence.std_error)
    if flags.rejected and not j_stat.pval < TUNED.level:
        test = f"{_statistic(candidate)} {evidence.misfit:.1f} on {candidate.df} degrees of freedom"
        found.append(f"The data reject the model at 1% ({test}). {_if_rejected(setup, choice)}")
    if flags.weak:
        strength = (
            f"its weakest signal is {evidence.strength:.1f} times its noise, and {TUNED.least_strength:g} is needed"
        )
        found.append(f"The first stage is weak: {strength}. {candidate.remedy}")
    found += _rivals(candidate, evidence, flags, estimate.beta, std_error)
    found += _near_ties(setup, choice) or _simpler(setup, choice)
    found += _flat(candidate, evidence, flags)
    found += _biased(candidate, evidence, flags, std_error)
    return tuple(found)


def _if_rejected(setup: Setup, choice: ChosenFit) -> str:
    candidate = setup.candidates[choice.chosen]
    if candidate.remedy:
        return candidate.remedy
    if candidate.n_factors is None:
        return "Check each instrument, and whether the errors hold a common factor, as FIVU allows."
    if candidate.n_moments is None:
        return "The errors may be serially correlated or change in variance. Compare with FIVU, which assumes less."
    causes = "a regressor may be predetermined or endogenous, or the model may need another lag."
    if choice.climb is None:
        return f'Let factors="auto" choose the effects. If that is rejected too, {causes}'
    critical = setup.critical.model
    for rung, estimate in choice.estimates.items():
        passes = np.maximum(estimate.misfit, choice.climb.misfit[rung]) <= critical[rung]
        if rung > choice.chosen and passes and estimate.status == Status.CONVERGED:
            return f"Compare with {typed_options(setup.candidates[rung])}, which is not rejected. Otherwise, {causes}"
    if choice.chosen == len(setup.candidates) - 1:
        return f"No rung with more effects was tried. Raise max_factors, if you set it. Otherwise, {causes}"
    return f"The higher rungs of result.selection do not clearly mend that: {causes}"


def _rivals(candidate: Candidate, evidence: Evidence, flags: Flags, beta: AnyArray, std_error: np.ndarray) -> list[str]:
    if not flags.rivals.any():
        return []
    rivals, misfits = evidence.rivals[flags.rivals, : len(beta)], evidence.rival_misfits[flags.rivals]
    index = int(np.nanargmax(np.abs(rivals[0] - beta) / std_error))
    values = " or ".join(f"{value:.3g}" for value in rivals[:, index])
    statistics = " and ".join(f"{value:.1f}" for value in misfits)
    is_rejected = misfits.min() > Critical.of(np.array(candidate.df)).point
    verdict = "The data are fitted nearly as well, or better, by" if is_rejected else "The data do not reject"
    return [
        f"{verdict} a rival root with {candidate.names[index]} = {values} "
        f"({_statistic(candidate)} {statistics}, against {evidence.misfit:.1f} at the estimate); "
        f"see result.minima. Report {_set(candidate.names[index])}, which spans the roots."
    ]


def _near_ties(setup: Setup, choice: ChosenFit) -> list[str]:
    if (climb := choice.climb) is None or not (ties := climb.near_ties()).any():
        return []
    rung = int(np.where(ties.any(axis=1), climb.score - setup.thresholds, np.inf).argmin())
    chosen, other, index = setup.candidates[choice.chosen], setup.candidates[rung], int(ties[rung].argmax())
    own, its = (each.effects for each in (chosen, other))
    return [
        f"The choice of {own} is nearly tied with that of {its}, which gives {chosen.names[index]} = "
        f"{climb.slopes[rung, index]:.3g}; see result.selection. {_allow_for(setup, choice, rung, index)}"
    ]


def _simpler(setup: Setup, choice: ChosenFit) -> list[str]:
    if (climb := choice.climb) is None or not (marks := climb.simpler()).any():
        return []
    rung, index = np.argwhere(marks)[0]
    chosen, other = setup.candidates[choice.chosen], setup.candidates[rung]
    return [
        f"The data do not reject the simpler model with {other.effects}, which "
        f"gives {chosen.names[index]} = {climb.slopes[rung, index]:.3g} with a standard error of "
        f"{climb.std_errors[rung, index]:.2g}. So the interval rests on a factor that may be weak. "
        + _allow_for(setup, choice, rung, index)
    ]


def _allow_for(setup: Setup, choice: ChosenFit, rung: int, index: int) -> str:
    """Say how to report a slope on which another rung disagrees."""
    name = setup.candidates[choice.chosen].names[index]
    if choice.estimates[rung].status == Status.CONVERGED:
        options = typed_options(setup.candidates[rung])
        return f"Show that fit too ({options}), or report {_set(name)}, which allows for both."
    return (
        f"That fit did not converge, so the data may not pin {name} down. Report {_set(name)}, which allows for both."
    )


def _flat(candidate: Candidate, evidence: Evidence, flags: Flags) -> list[str]:
    if not flags.flat.any():
        return []
    rise = np.where(flags.flat, np.fmin(evidence.rise, evidence.scaled_rise), np.inf)
    name, share, names = candidate.names[rise.argmin()], rise.min(), _names(candidate.names, flags.flat)
    facts = f"The criterion is far from quadratic in {names}"
    if share != evidence.rise[rise.argmin()]:
        facts = f"The scaled J is far from quadratic in {names}, as when instruments are weak or a few units dominate"
    risen = f"risen by only {share:.0%} of what the standard error implies" if share >= 0.005 else "not risen at all"
    return [
        f"{facts}: {TUNED.probe:g} standard errors from the estimate of {name}, it has {risen}. So the interval "
        f"may be too short. Report {_set(name)}."
    ]


def _biased(candidate: Candidate, evidence: Evidence, flags: Flags, std_error: np.ndarray) -> list[str]:
    if not flags.biased.any():
        return []
    ratios = np.where(flags.biased, np.abs(evidence.bias / std_error), 0.0)
    name, bias = candidate.names[ratios.argmax()], evidence.bias[ratios.argmax()]
    others = flags.biased & (np.arange(len(ratios)) != ratios.argmax())
    also = f", and biases {_names(candidate.names, others)} less" if others.any() else ""
    return [
        f"Having {candidate.n_moments:,} moments for {candidate.independent_parts} biases {name} by about {bias:+.2g}, "
        f"or {ratios.max():.1f} standard errors{also}. Report {_set(name)}, which allows for that."
    ]


def _statistic(candidate: Candidate) -> str:
    return "scaled likelihood ratio" if candidate.n_moments is None else "scaled J"


def _names(names: Sequence[str], marks: AnyArray) -> str:
    return listing([name for name, marked in zip(names, marks, strict=True) if marked])


def _set(name: str) -> str:
    return f'result.confidence_set({json.dumps(name, ensure_ascii=False)}, test="scaled")'


def typed_options(candidate: Candidate) -> str:
    return ", ".join(
        [f"factors={candidate.n_factors}", *["unit_effects=True"] * candidate.unit_effects, *candidate.options]
    )
