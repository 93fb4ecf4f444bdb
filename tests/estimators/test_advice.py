"""A refusal's advice works on the data that were refused."""

import dataclasses
import re

import pytest

import jaxpanel as jp
from tests.published import load

EMPLOYMENT = "n ~ L(n) + w + k"


@pytest.fixture(scope="module")
def firms():
    return jp.Panel(load("abdata.csv"), unit="id", time="year")


def advised(model, panel):
    """Return the model with the first options that its refusal says to set."""
    with pytest.raises(jp.JaxpanelError) as refusal:
        model.fit(panel)
    options = re.search(r'[Ss]et ((?:\w+=[\w"-]+(?:, )?)+)', str(refusal.value))[1]
    return dataclasses.replace(model, **eval(f"dict({options})"))


def test_too_many_moments_for_two_steps():
    panel = jp.Panel(load("Crime.csv"), unit="county", time="year")
    model = jp.ProjectionGMM("lcrmrte ~ L(lcrmrte) + lprbarr + lprbconv + lpolpc", factors=1, weighting="two-step")
    assert advised(model, panel).fit(panel).converged


@pytest.mark.slow
def test_no_rule_chooses_from_missing_criteria(firms):
    model = jp.FIVU(EMPLOYMENT, predetermined=["w"], factors="bic", max_factors=1, weighting="one-step", n_starts=5)
    with pytest.warns(jp.JaxpanelWarning, match="moments for 140 units"):  # noqa: PT031
        result = advised(model, firms).fit(firms)
        assert result.selection["criterion"].notna().all()


def test_too_many_factors(wage_frame):
    panel = jp.Panel(wage_frame.query("year < 1984"), unit="nr", time="year")
    model = advised(jp.FIVU("lwage ~ L(lwage) + union", factors=3, n_starts=5), panel)
    assert model.fit(panel).n_factors == model.factors > 0


@pytest.mark.parametrize("estimator", [jp.TransformedML, jp.ProjectionGMM, jp.EigenGMM])
def test_the_window_with_the_most_complete_data_is_named(estimator, firms):
    seen = load("abdata.csv").pivot(index="id", columns="year", values="n").notna()
    spans = [(first, last) for first in seen for last in seen if last > first + 2]
    first, last = max(spans, key=lambda span: seen.loc[:, span[0] : span[1]].all(axis=1).sum() * (span[1] - span[0]))
    n_complete = seen.loc[:, first:last].all(axis=1).sum()
    with pytest.raises(jp.DataError, match=f"Keep year {first} to {last}, which keeps the most data .{n_complete} "):
        estimator(EMPLOYMENT).fit(firms)


def test_quasi_differences_keep_the_firms_that_leave_early(firms):
    last = jp.QuasiDifference(EMPLOYMENT, predetermined=["w"], max_lags=2, factors=1, n_starts=5)
    with pytest.warns(jp.JaxpanelWarning, match='105 of 140 units .* Set window="next"'):
        assert last.fit(firms).n_units == 35
    assert dataclasses.replace(last, window="next").fit(firms).n_units == 140
