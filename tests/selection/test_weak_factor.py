"""The concern of a weak factor, on climbs whose numbers are written down, so that nothing is compiled.

The rule in docs/default-fit.md is that "a simpler rung is not rejected, and its interval reaches 1.6 times as far from
the estimate". The chosen rung here has unit effects and one factor, and both its slopes are 0.5 with an error of 0.05.
Its intervals reach 1.96 * 0.05 = 0.098, so another must reach beyond 1.6 * 0.098 = 0.1568.
"""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxpanel as jp
from jaxpanel.engine.estimate import Status
from jaxpanel.estimators.estimator import prepare
from jaxpanel.selection.choosing import ChosenFit
from jaxpanel.selection.concern_texts import concerns
from jaxpanel.selection.concerns import Evidence
from jaxpanel.selection.ladder import Climb

SIMPLER, CHOSEN, RICHER = 1, 2, 3


@pytest.fixture(scope="module")
def setup(wages):
    setup = prepare(jp.FIVU("lwage ~ L(lwage) + union", predetermined=["union"], max_factors=2), wages)
    assert setup.df[SIMPLER] == 40
    return setup


def climb_with(setup, slope, std_error, rung=SIMPLER, misfit=55.0):
    """Give one other rung this slope of union. With 40 degrees of freedom, the 5% critical value is 55.76."""
    climb = Climb.begin(setup, 1).of_draw(0)
    climb.score[:4] = climb.misfit[:4] = [200.0, misfit, 15.0, 14.0]
    climb.slopes[:4], climb.std_errors[:4] = 0.5, 0.05
    climb.slopes[rung, 1], climb.std_errors[rung, 1] = slope, std_error
    assert climb.best() == CHOSEN
    return climb


@pytest.mark.parametrize(
    ("slope", "std_error", "is_weak"),
    [
        (0.5, 0.079, False),  # It reaches 1.96 * 0.079 = 0.1548.
        (0.5, 0.081, True),  # It reaches 1.96 * 0.081 = 0.1588.
        (0.558, 0.05, False),  # It reaches 0.058 + 0.098 = 0.156.
        (0.559, 0.05, True),  # It reaches 0.059 + 0.098 = 0.157.
        (0.441, 0.05, True),  # It reaches as far on the other side.
        (np.nan, np.nan, False),
    ],
)
def test_a_simpler_interval_must_reach_beyond_the_limit(setup, slope, std_error, is_weak):
    climb = climb_with(setup, slope, std_error)
    assert np.argwhere(climb.simpler()).tolist() == [[SIMPLER, 1]] * is_weak
    assert climb.is_in_doubt() == is_weak
    assert (SIMPLER in climb.contenders()) == is_weak


def test_a_rejected_rung_or_a_richer_one_does_not_count(setup):
    assert not climb_with(setup, 0.5, 0.2, misfit=56.0).simpler().any()
    assert not climb_with(setup, 0.5, 0.2, rung=RICHER).simpler().any()


@pytest.mark.parametrize(
    ("status", "advice"),
    [
        (Status.CONVERGED, "Show that fit too (factors=1), or report"),
        (Status.MAX_STEPS, "That fit did not converge, so the data may not pin union down. Report"),
    ],
)
def test_the_text_names_the_simpler_model_its_slope_and_what_to_do(setup, status, advice):
    ones = np.ones(2)
    sound = Evidence(np.array(15.0), np.zeros((1, 2)), np.full(1, np.nan), 0 * ones, ones, ones, ones[0], 0.05 * ones)
    estimates = {
        SIMPLER: SimpleNamespace(status=status),
        CHOSEN: SimpleNamespace(status=Status.CONVERGED, beta=0.5 * ones, evidence=sound),
    }
    choice = ChosenFit(estimates, {}, CHOSEN, climb_with(setup, 0.4567, 0.123))
    assert concerns(setup, choice, SimpleNamespace(pval=0.9)) == (
        "The data do not reject the simpler model with 1 factor, which gives union = 0.457 with a standard error of "
        f"0.12. So the interval rests on a factor that may be weak. {advice} "
        'result.confidence_set("union", test="scaled"), which allows for both.',
    )
