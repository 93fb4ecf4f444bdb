"""What a covariance model's fit keeps of its rungs, so that they can be solved again and compared."""

from typing import cast

import numpy as np

from jaxpanel.programs.held_ratios import HeldRatios, Standings
from jaxpanel.programs.normal_program import NormalProgram
from jaxpanel.selection.choosing import ChosenFit, fit_servers
from jaxpanel.selection.ratio_rule import RatioClimb
from jaxpanel.selection.setup import Setup


def ratios_of(setup: Setup, choice: ChosenFit, rung: int) -> HeldRatios:
    """Return one rung, ready to be solved again by the program that fitted it."""
    evidence, own, server = choice.estimates[rung].evidence, setup.candidates[rung].program, fit_servers(setup)[rung][0]
    return HeldRatios(cast(NormalProgram, own), cast(NormalProgram, server), evidence.root, *evidence.unrestricted)


def standings_of(setup: Setup, choice: ChosenFit, rungs: list[int]) -> Standings:
    """Gather what the calibrated set needs of the chosen rung and its contenders."""
    candidate, evidence = setup.candidates[choice.chosen], choice.estimates[choice.chosen].evidence
    gaps, penalties, first = np.zeros(1), np.zeros(1), candidate
    if isinstance(choice.climb, RatioClimb):
        gaps, penalties, first = choice.climb.gaps()[rungs], setup.thresholds[rungs], setup.candidates[0]
    n_units = round(candidate.n_units * candidate.share_observed)
    bartlett = float(cast(NormalProgram, first.program).objective.model.bartlett(np.array(float(n_units))))
    return Standings(gaps, penalties, evidence.rise_scale, n_units, candidate.n_clusters, bartlett)
