"""``where`` picks equations after the lags and instruments are built."""

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.formulas.row_filter import selected
from tests.firms import KEYS, firms, lag

CONDITIONS = {
    "year >= 2012 & sector != 3": lambda f: (f.year >= 2012) & (f.sector != 3),
    "if year>2011 | sector==0": lambda f: (f.year > 2011) | (f.sector == 0),
    "inrange(year, 2011, 2013) and not inlist(sector, 1, 2)": lambda f: (
        f.year.between(2011, 2013) & (f.sector % 3 == 0)
    ),
    "sector %in% c(1, 2) && !is.na(gap)": lambda f: f.sector.isin([1, 2]) & f.gap.notna(),
    "mod(year, 2) == 0": lambda f: f.year % 2 == 0,
    "missing(gap) == 0": lambda f: f.gap.notna(),
    "inlist(sector, 1, 2) != 1": lambda f: ~f.sector.isin([1, 2]),
    "missing(gap) + inrange(year, 2011, 2013) == 2": lambda f: f.gap.isna() & f.year.between(2011, 2013),
    "(gap > 0) == 0": lambda f: f.gap <= 0,
    "gap > 0": lambda f: f.gap > 0,
    "!(gap > 0)": lambda f: f.gap <= 0,
    "gap < .": lambda f: f.gap.notna(),
    "L.x > 0": lambda f: lag(f, "x") > 0,
    'name == "a & b"': lambda f: f.name == "a & b",
    "single == 0.1": lambda f: f.sector == 1,
}


@pytest.mark.parametrize("condition", CONDITIONS)
def test_a_condition_marks_the_rows_that_pandas_marks(condition):
    frame = firms().assign(gap=lambda f: f.z.mask(f.q > 1), single=lambda f: (f.sector / 10).astype("float32"))
    frame["name"] = np.where(frame.sector == 1, "a & b", "c")
    np.testing.assert_array_equal(selected(condition, jp.Panel(frame, **KEYS)).ravel(), CONDITIONS[condition](frame))


@pytest.mark.parametrize(
    ("condition", "message"),
    [("year > 3000", "No row"), ("yeer > 1", "year"), ("year >", "An example"), ("open('x')", "open"), (3, "boolean")],
)
def test_a_bad_condition_is_named(condition, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        jp.Within("y ~ x").fit(firms(), **KEYS, where=condition)


@pytest.mark.parametrize("estimator", [jp.Within, jp.RandomEffects])
def test_it_equals_lags_built_by_hand(estimator):
    frame = firms(gaps=True)
    kept = frame.assign(lx=lag(frame, "x"))[(frame.year != 2012) & (frame.sector != 3)]
    expected = estimator("y ~ lx + w").fit(kept, **KEYS)
    for where in ("year != 2012 & sector != 3", ((frame.year != 2012) & (frame.sector != 3))[::-1]):
        result = estimator("y ~ L(x) + w").fit(frame, **KEYS, where=where)
        np.testing.assert_allclose(result.params, expected.params, rtol=1e-9)
        np.testing.assert_allclose(result.std_errors, expected.std_errors, rtol=1e-9)
        assert (result.nobs, result.n_units) == (expected.nobs, expected.n_units)


def test_difference_gmm_keeps_its_earlier_instruments():
    """One equation, that of 2015, instrumented by every level up to 2013: two-stage least squares in NumPy."""
    frame = firms()
    result = jp.DifferenceGMM("d ~ L(d)", weighting="one-step").fit(frame, **KEYS, where="year == 2015")
    d = frame.d.to_numpy().reshape(-1, 6)
    change = np.diff(d)
    fitted = d[:, :4] @ np.linalg.lstsq(d[:, :4], change[:, -2])[0]
    np.testing.assert_allclose(result.params, fitted @ change[:, -1] / (fitted @ change[:, -2]), rtol=1e-9)
    assert (result.nobs, result.n_moments) == (80, 4)


def test_a_categorys_base_is_among_the_chosen_rows_and_the_others_get_no_prediction():
    frame, model = firms(), jp.PooledOLS("y ~ i.year##c.x")
    result = model.fit(frame, **KEYS, where="year > 2011")
    pd.testing.assert_frame_equal(result.tidy(), model.fit(frame.query("year > 2011"), **KEYS).tidy())
    with pytest.warns(jp.JaxpanelWarning, match="2010"):
        np.testing.assert_array_equal(result.predict(frame).isna(), frame.year <= 2011)
    with pytest.raises(jp.FormulaError, match="no level '2010'"):
        jp.PooledOLS("y ~ ib2010.year").fit(frame, **KEYS, where="year > 2011")


def test_a_difference_keeps_the_dummy_of_the_period_that_it_reaches_back_to():
    dummies, effects = jp.FirstDifference("y ~ x + i.year"), jp.FirstDifference("y ~ x", time_effects=True)
    first, second = (model.fit(firms(), **KEYS, where="year > 2012").params["x"] for model in (dummies, effects))
    assert first == pytest.approx(second)
