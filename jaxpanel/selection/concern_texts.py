"""Put a fit's concerns into words, each with what to do next."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from jaxpanel._arrays import AnyArray
from jaxpanel._tuning import TUNED
from jaxpanel.engine.estimate import Estimate, Status
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.errors import listing
from jaxpanel.inference.hypothesis import HypothesisTest
from jaxpanel.selection import caveats
from jaxpanel.selection.caveats import Concern
from jaxpanel.selection.choosing import ChosenFit
from jaxpanel.selection.concerns import Critical, Evidence, Flags, weigh
from jaxpanel.selection.own_rivals import Rival, on_rival
from jaxpanel.selection.setup import Candidate, Setup


def concerns(setup: Setup, choice: ChosenFit, j_stat: HypothesisTest) -> tuple[str, ...]:
    """Return the reasons not to trust the chosen candidate's intervals. A study flags the fits that have one."""
    candidate, estimate = setup.candidates[choice.chosen], choice.estimates[choice.chosen]
    found = [*unconverged(estimate), *candidate.doubts]
    if j_stat.pval < TUNED.level:
        text = f"J rejects the model (p = {j_stat.pval:.4f}). {_if_rejected(setup, choice)}"
        objective = candidate.program.objective
        if isinstance(objective, InstrumentedMoments) and objective.homoskedastic and estimate.evidence is not None:
            pval = chdtrc(candidate.df, estimate.evidence.misfit)
            text += f" This J also assumes homoskedasticity. The scaled J, which does not, has p = {pval:.4f}."
        found.append(Concern(text, caveats.REJECTED))
    if (evidence := estimate.evidence) is None:
        return tuple(found)
    if isinstance(evidence, Rival):
        return (*found, *on_rival(evidence, candidate.names, estimate.beta, estimate.cov))
    flags, std_error = weigh(evidence, Critical.of(np.array(candidate.df))), np.asarray(evidence.std_error)
    if flags.rejected and not j_stat.pval < TUNED.level:
        test = f"{_statistic(candidate)} {evidence.misfit:.1f} on {candidate.df} degrees of freedom"
        text = f"The data reject the model at 1% ({test}). {_if_rejected(setup, choice)}"
        found.append(Concern(text, f"the {_statistic(candidate)}, a second test of the model, rejects it at 1%"))
    if flags.selective:
        found.append(caveats.on_selective_gaps(evidence.gaps, 'Use FIVU with attrition="selective", its default.'))
    if flags.weak:
        strength = (
            f"its weakest signal is {evidence.strength:.1f} times its noise, and {TUNED.least_strength:g} is needed"
        )
        text = f"The first stage is weak: {strength}. {candidate.remedy}"
        found.append(Concern(text, "the proxies for the factors are weak"))
    found += _rivals(candidate, evidence, flags, estimate.beta, std_error)
    found += _near_ties(setup, choice) or _simpler(setup, choice)
    found += _flat(candidate, evidence, flags)
    found += _biased(candidate, evidence, flags, std_error)
    return tuple(found)


def unconverged(estimate: Estimate) -> list[Concern]:
    """Return the concern about a solve that failed, if it did."""
    status = Status(int(estimate.status))
    return [Concern(f"The fit did not converge: {status.message}.", caveats.NOT_CONVERGED)] * (
        status != Status.CONVERGED
    )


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


def _rivals(
    candidate: Candidate, evidence: Evidence, flags: Flags, beta: AnyArray, std_error: np.ndarray
) -> list[Concern]:
    if not flags.rivals.any():
        return []
    rivals, misfits = evidence.rivals[flags.rivals, : len(beta)], evidence.rival_misfits[flags.rivals]
    index = int(np.nanargmax(np.abs(rivals[0] - beta) / std_error))
    name, values = candidate.names[index], " or ".join(f"{value:.3g}" for value in rivals[:, index])
    statistics = " and ".join(f"{value:.1f}" for value in misfits)
    facts = f"{_statistic(candidate)} {statistics}, against {evidence.misfit:.1f} at the estimate"
    lead = f"The data cannot choose between the estimate and a rival minimum with {name} = {values}"
    ratio = np.nan if evidence.rival_ratios is None else evidence.rival_ratios[flags.rivals].min()
    if ratio > 1 and misfits.min() < evidence.misfit:
        text = (
            f"{lead}. Two measures of fit rank them differently: the fit's own criterion is {100 * (ratio - 1):.2g}% "
            f"higher there, and the scaled J is lower ({facts.removeprefix('scaled J ')}). So neither should be "
            "reported alone"
        )
    elif misfits.min() <= Critical.of(np.array(candidate.df)).point:
        text = f"The data do not reject a rival minimum with {name} = {values} ({facts})"
    elif 1 < ratio <= 1 + TUNED.close:
        text = f"{lead}, where the criterion is only {100 * (ratio - 1):.2g}% higher ({facts})"
    else:
        text = f"{lead} ({facts})"
    caveat = "another minimum, with other estimates, fits about as well"
    return [Concern(f"{text}; see result.minima. Report {_set(name)}, which spans the minima.", caveat)]


def _near_ties(setup: Setup, choice: ChosenFit) -> list[Concern]:
    if (climb := choice.climb) is None or not (ties := climb.near_ties()).any():
        return []
    rung = int(np.where(ties.any(axis=1), climb.score - setup.thresholds, np.inf).argmin())
    chosen, other, index = setup.candidates[choice.chosen], setup.candidates[rung], int(ties[rung].argmax())
    own, its = (each.effects for each in (chosen, other))
    text = (
        f"The choice of {own} is nearly tied with that of {its}, which gives {chosen.names[index]} = "
        f"{climb.slopes[rung, index]:.3g}; see result.selection. {_allow_for(setup, choice, rung, index)}"
    )
    return [Concern(text, caveats.OTHER_EFFECTS)]


def _simpler(setup: Setup, choice: ChosenFit) -> list[Concern]:
    if (climb := choice.climb) is None or not (marks := climb.simpler()).any():
        return []
    rung, index = np.argwhere(marks)[0]
    chosen, other = setup.candidates[choice.chosen], setup.candidates[rung]
    text = (
        f"The data do not reject the simpler model with {other.effects}, which "
        f"gives {chosen.names[index]} = {climb.slopes[rung, index]:.3g} with a standard error of "
        f"{climb.std_errors[rung, index]:.2g}. So the interval rests on a factor that may be weak. "
        + _allow_for(setup, choice, rung, index)
    )
    return [Concern(text, "the estimates rest on a factor that may be weak")]


def _allow_for(setup: Setup, choice: ChosenFit, rung: int, index: int) -> str:
    """Say how to report a slope on which another rung disagrees."""
    name = setup.candidates[choice.chosen].names[index]
    if choice.estimates[rung].status == Status.CONVERGED:
        options = typed_options(setup.candidates[rung])
        return f"Show that fit too ({options}), or report {_set(name)}, which allows for both."
    return (
        f"That fit did not converge, so the data may not pin {name} down. Report {_set(name)}, which allows for both."
    )


def _flat(candidate: Candidate, evidence: Evidence, flags: Flags) -> list[Concern]:
    if not flags.flat.any():
        return []
    rise = np.where(flags.flat, np.fmin(evidence.rise, evidence.scaled_rise), np.inf)
    name, share, names = candidate.names[rise.argmin()], rise.min(), _names(candidate.names, flags.flat)
    cause = ", as when instruments are weak or a few units dominate" * bool(share != evidence.rise[rise.argmin()])
    fits = "almost as well as the estimate does" if share < 0.1 else "much better than they imply"
    text = (
        f"The data say less about {names} than the standard errors suggest{cause}. A value of {name} that is "
        f"{TUNED.probe:g} standard errors away fits {fits}. So the criterion is far from quadratic, which the usual "
        f"interval assumes, and that may be too short. Report {_set(name)}."
    )
    return [Concern(text, caveats.FLAT)]


def _biased(candidate: Candidate, evidence: Evidence, flags: Flags, std_error: np.ndarray) -> list[Concern]:
    if not flags.biased.any():
        return []
    ratios = np.where(flags.biased, np.abs(evidence.bias / std_error), 0.0)
    name, bias = candidate.names[ratios.argmax()], evidence.bias[ratios.argmax()]
    others = flags.biased & (np.arange(len(ratios)) != ratios.argmax())
    also = f", and biases {_names(candidate.names, others)} less" if others.any() else ""
    text = (
        f"Having {candidate.n_moments:,} moments for {candidate.independent_parts} biases {name} by about {bias:+.2g}, "
        f"or {ratios.max():.1f} standard errors{also}. Report {_set(name)}, which allows for that."
    )
    return [Concern(text, caveats.MANY_MOMENTS)]


def _statistic(candidate: Candidate) -> str:
    return "scaled likelihood ratio" if candidate.n_moments is None else "scaled J"


def _names(names: Sequence[str], marks: AnyArray) -> str:
    return listing([name for name, marked in zip(names, marks, strict=True) if marked])


def _set(name: str) -> str:
    return caveats.set_call(name, "scaled")


def typed_options(candidate: Candidate) -> str:
    return ", ".join(
        [f"factors={candidate.n_factors}", *["unit_effects=True"] * candidate.unit_effects, *candidate.options]
    )
