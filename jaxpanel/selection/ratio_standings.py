"""What a covariance model's fit keeps of its rungs, so that they can be solved again and compared."""

from typing import cast

import numpy as np

from jaxpanel._tuning import TUNED
from jaxpanel.programs.held_ratios import HeldRatios, Standings
from jaxpanel.programs.normal_program import NormalProgram
from jaxpanel.selection.choosing import ChosenFit, fit_servers
from jaxpanel.selection.ratio_rule import RatioClimb, weigh_ratio
from jaxpanel.selection.setup import Setup


def ratios_of(setup: Setup, choice: ChosenFit, rung: int) -> HeldRatios:
    """Return one rung, ready to be solved again by the program that fitted it."""
    evidence, own, server = choice.estimates[rung].evidence, setup.candidates[rung].program, fit_servers(setup)[rung][0]
    most = TUNED.explosive * max(abs(choice.estimates[choice.chosen].evidence.persistence[0]), 1.0)
    size, criterion = evidence.unrestricted
    return HeldRatios(cast(NormalProgram, own), cast(NormalProgram, server), evidence.root, size, criterion, most)


def contenders_of(setup: Setup, choice: ChosenFit) -> list[int]:
    """Return the other rungs that a calibrated set allows for: the plausible ones, and more if the fit is in doubt.

    No data can rule out a factor that is weak enough, so without a limit every set would be that of the richest rung.
    """
    if not isinstance(climb := choice.climb, RatioClimb):
        return []
    flags, doubts = weigh_ratio(choice.estimates[choice.chosen].evidence), setup.candidates[choice.chosen].noise
    is_in_doubt = flags.doubts_interval or doubts or climb.is_in_doubt()
    return climb.within(TUNED.most_critical if is_in_doubt else TUNED.plausible[1])


def standings_of(setup: Setup, choice: ChosenFit, rungs: list[int]) -> Standings:
    """Gather what the calibrated set needs of the chosen rung and its contenders."""
    candidate, evidence = setup.candidates[choice.chosen], choice.estimates[choice.chosen].evidence
    gaps, penalties, first = np.zeros(1), np.zeros(1), candidate
    if isinstance(choice.climb, RatioClimb):
        gaps, penalties, first = choice.climb.gaps()[rungs], setup.thresholds[rungs], setup.candidates[0]
    n_units = round(candidate.n_units * candidate.share_observed)
    bartlett = float(cast(NormalProgram, first.program).objective.model.bartlett(np.array(float(n_units))))
    return Standings(gaps, penalties, evidence.rise_scale, n_units, candidate.n_clusters, bartlett)
