"""Predictions, effects, joint tests and the summary's account of the sample."""

import linearmodels as lm
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from tests.firms import KEYS, firms, lag


@pytest.fixture(scope="module")
def pooled():
    return jp.PooledOLS("y ~ L(x) + i.sector", time_effects=True).fit(firms(gaps=True), **KEYS)


def test_a_prediction_follows_the_rows_and_the_levels_of_the_fit(pooled, tmp_path):
    frame = firms().query("sector >= 2").sample(frac=1, random_state=0)
    b = pooled.params
    expected = b["const"] + b["L1.x"] * lag(frame, "x") + [b[f"C(sector)[T.{s}]"] for s in frame.sector]
    expected += [b.get(f"year_{t}", 0.0) for t in frame.year]
    pooled.save(tmp_path / "fit.json")
    for result in (pooled, jp.load_result(tmp_path / "fit.json")):
        pd.testing.assert_series_equal(
            result.predict(frame.drop(columns="y")), pd.Series(expected, frame.index), check_names=False
        )


def test_years_stored_as_floats_find_their_dummies(pooled):
    pd.testing.assert_series_equal(pooled.predict(firms().astype({"year": float})), pooled.predict(firms()))


def test_an_unseen_level_has_no_prediction(pooled):
    frame = firms().assign(sector=lambda f: f.sector.mask(f.firm == 0, 9))
    with pytest.warns(jp.JaxpanelWarning, match="9"):
        missing = pooled.predict(frame).isna()
    pd.testing.assert_series_equal(missing, (frame.firm == 0) | (frame.year == 2010), check_names=False)


def test_a_joint_test_is_the_quadratic_form_in_the_terms_dummies(pooled):
    for term, pattern in (
        ("i.sector", "sector"),
        ("C(sector)", "sector"),
        ("time_effects", "year_"),
        ("i.year", "year_"),
        ("year_2012-year_2015", "year_"),
    ):
        b = pooled.params.filter(like=pattern)
        test = pooled.joint_test(term)
        np.testing.assert_allclose(test.stat, b @ np.linalg.solve(pooled.cov.loc[b.index, b.index], b))
        assert test.df == len(b)
    with pytest.raises(jp.OptionError, match="sector"):
        pooled.joint_test("sectr")


def test_fitted_values_and_effects_equal_linearmodels():
    frame = firms(gaps=True)
    result = jp.Within("y ~ x + w", time_effects=True).fit(frame, **KEYS)
    data = frame.set_index(["firm", "year"])
    peer = lm.PanelOLS(data.y, data[["x", "w"]], entity_effects=True, time_effects=True).fit()
    np.testing.assert_allclose(result.fitted_values, peer.fitted_values.squeeze())
    np.testing.assert_allclose(result.effects, peer.estimated_effects.squeeze(), atol=1e-9)
    np.testing.assert_allclose(result.fitted_values + result.effects + result.resids, data.y)


def test_the_summary_states_the_sample_as_text_and_as_html():
    frame = firms().query("year != 2012").assign(year=lambda f: 5 * f.year - 8000).rename(columns={"town": "<b>"})
    result = jp.DifferenceGMM("d ~ L(d) + w", cluster="<b>", collapse=True).fit(frame, **KEYS)
    text = str(result.summary())
    for words in ("2075", "Step: 5", "Gaps: 2060", "per unit", "from gmm(d", "1 from iv(w)", "clustered by <b>"):
        assert words in text
    assert "clustered by &lt;b&gt;" in result._repr_html_()
    assert "<table" in result.summary()._repr_html_()
