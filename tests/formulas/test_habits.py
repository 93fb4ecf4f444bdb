"""Formulas as users of Stata and R type them, and the columns that they make by hand."""

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.formulas.regressors import level_equations
from tests.firms import KEYS, firms, lag


@pytest.fixture(scope="module")
def frame():
    frame = firms().assign(**{f"yr{t}": lambda f, t=t: 1.0 * (f.year == t) for t in range(2011, 2014)})
    return frame.assign(**{"l.z": frame.q, "gdp": np.exp(frame.z), "code": 10**17 + frame.sector})


def columns(formula, frame):
    rows = level_equations(f"y ~ {formula}", jp.Panel(frame, **KEYS), False, False).rows
    return np.asarray(rows.v)[np.asarray(rows.has_v) > 0][:, 1:]


def assert_same_columns(got, expected):
    expected = np.column_stack(expected).astype(float)
    expected = expected[~np.isnan(expected).any(axis=1)]
    assert got.shape == expected.shape
    np.testing.assert_allclose(sorted(got.T.tolist()), sorted(expected.T.tolist()), atol=1e-12)


TYPED = {
    "x + yr2011-yr2013": lambda f: [f.x, f.yr2011, f.yr2012, f.yr2013],
    "x yr*": lambda f: [f.x, f.yr2011, f.yr2012, f.yr2013],
    "yr201? - yr2012": lambda f: [f.yr2011, f.yr2013],
    "i.sector": lambda f: [f.sector == s for s in (1, 2, 3)],
    "factor(sector)": lambda f: [f.sector == s for s in (1, 2, 3)],
    "ib2.sector": lambda f: [f.sector == s for s in (0, 1, 3)],
    "ib(last).sector": lambda f: [f.sector == s for s in (0, 1, 2)],
    "C(sector, base=1)": lambda f: [f.sector == s for s in (0, 2, 3)],
    "C(code)": lambda f: [f.sector == s for s in (1, 2, 3)],
    "2.sector": lambda f: [f.sector == 2],
    "c.x#c.w": lambda f: [f.x * f.w],
    "c.x##c.x": lambda f: [f.x, f.x**2],
    "i.size#c.x": lambda f: [(f["size"] == s) * f.x for s in (1, 2, 3)],
    "i.size##c.x": lambda f: [f.x, *(g for s in (2, 3) for g in (f["size"] == s, (f["size"] == s) * f.x))],
    "L.c.size#c.w": lambda f: [lag(f, "size") * f.w],
    "cL.size#c.w": lambda f: [lag(f, "size") * f.w],
    "Lc.x#cL2.w": lambda f: [lag(f, "x") * lag(f, "w", 2)],
    "cL(1/2).x": lambda f: [lag(f, "x"), lag(f, "x", 2)],
    "(c.x size)#c.w": lambda f: [f.x * f.w, *((f["size"] == s) * f.w for s in (1, 2, 3))],
    "(size c.sector)#c.w": lambda f: [f.sector * f.w, *((f["size"] == s) * f.w for s in (1, 2, 3))],
    "L.I(x - L(x, 2))": lambda f: [lag(f, "x") - lag(f, "x", 3)],
    "L(-1/1).x": lambda f: [lag(f, "x", -1), f.x, lag(f, "x")],
    "F(-1 2).x": lambda f: [lag(f, "x"), lag(f, "x", -2)],
    "L.yr*": lambda f: [lag(f, f"yr{t}") for t in (2011, 2012, 2013)],
    "c.yr201?#c.x": lambda f: [f[f"yr{t}"] * f.x for t in (2011, 2012, 2013)],
    "x i.sect*": lambda f: [f.x, *(f.sector == s for s in (1, 2, 3))],
    "ln(gdp)": lambda f: [f.z],
    "I(x^2)": lambda f: [f.x**2],
    "l.z": lambda f: [f.q],
    "l.q": lambda f: [lag(f, "q")],
    "L(0/1).(x w)": lambda f: [f.x, f.w, lag(f, "x"), lag(f, "w")],
    "x*w": lambda f: [f.x, f.w, f.x * f.w],
}


@pytest.mark.parametrize("typed", TYPED)
def test_a_habit_gives_the_columns_that_it_gives_at_home(typed, frame):
    assert_same_columns(columns(typed, frame), TYPED[typed](frame))


@pytest.mark.parametrize(
    ("typed", "remedy"),
    [
        ("x - w", r"subtracts w.*I\(a - b\)"),
        ("x + x^2", r"I\(x ?\*\* ?2\)"),
        (".", "x"),
        ("x + zz*", "No column matches"),
        ("yr2013-yr2011", "yr2011-yr2013"),
        ("ib9.sector", "9"),
        ("x#w", r"c\.x"),
        ("LS2.x", r"L\.I\(x - L\(x, 2\)\)"),
        ("i(2 3).sector", r"2\.sector \+ 3\.sector"),
        ("2o.sector", r"ib2\.sector"),
        ("w o.x", "Leave an omitted"),
        ("L(0(2)4).x", r"L\(0 2 4\)\.x"),
        ("i.yr2011-yr2013", r"i\.\(a-b\)"),
        ("L.zz*", "No column matches"),
        ("x[_n-1]", r"L\(x, 1\)"),
        ("x + EntityEffects", "Within has unit effects"),
    ],
)
def test_what_is_not_accepted_gets_the_spelling_that_works(typed, remedy, frame):
    with pytest.raises(jp.JaxpanelError, match=remedy):
        columns(typed, frame)


def test_instruments_in_statas_words_are_read_or_get_ours(frame):
    with pytest.raises(jp.FormulaError, match=r"gmm\(d, 2:4\)"):
        jp.DifferenceGMM("d ~ L(d) + w", instruments="gmm(d,2,4)").fit(frame, **KEYS)
    plain = jp.DifferenceGMM("d ~ L(d) + w").fit(frame, **KEYS)
    typed = jp.DifferenceGMM("d ~ L.d w", instruments="gmm(d, lag(2 .)) iv(w)").fit(frame, **KEYS)
    assert typed.instruments == plain.instruments


@pytest.mark.parametrize(
    ("made", "typed"),
    [
        (lambda f: lag(f, "d"), "L(d)"),
        (lambda f: lag(f, "d").astype("float32"), "L(d)"),
        (lambda f: lag(f, "d") - lag(f, "d", 2), "L(D(d))"),
    ],
)
def test_a_hand_made_lag_of_the_outcome_is_instrumented_as_the_typed_one(made, typed, frame):
    expected = jp.DifferenceGMM(f"d ~ {typed} + w").fit(frame, **KEYS)
    result = jp.DifferenceGMM("d ~ own + w").fit(frame.assign(own=made(frame)), **KEYS)
    np.testing.assert_allclose(result.params, expected.params, atol=1e-6)
    assert "own holds" in result.notes[0]


def test_an_identity_in_single_precision_is_dropped(frame):
    total, people = 25 + frame.x / 20, 16 + frame.w / 50
    frame = frame.assign(total=total, people=people, each=total - people)
    single = frame.astype(dict.fromkeys(["total", "people", "each"], "float32"))
    with pytest.warns(jp.JaxpanelWarning, match="each"):
        result = jp.Within("y ~ total + people + each").fit(single, **KEYS)
    slopes = jp.Within("y ~ x + w").fit(frame, **KEYS).params
    np.testing.assert_allclose(result.params, slopes * [20, 50], rtol=1e-4)


@pytest.mark.parametrize("estimator", [jp.PooledOLS, jp.Within])
def test_a_quadratic_in_the_year_equals_that_in_a_trend(estimator, frame):
    frame = frame.assign(trend=frame.year - 2010)
    result, near = (estimator(f"y ~ x + {t} + I({t}**2)").fit(frame, **KEYS) for t in ("year", "trend"))
    for name in ("params", "std_errors"):
        got, expected = getattr(result, name), getattr(near, name)
        np.testing.assert_allclose(got[["x", "I(year ** 2)"]], expected[["x", "I(trend ** 2)"]], rtol=1e-7)
    slope = near.params["trend"] - 2 * 2010 * near.params["I(trend ** 2)"]
    np.testing.assert_allclose(result.params["year"], slope, rtol=1e-7)
    pd.testing.assert_series_equal(result.resids, near.resids, atol=1e-7)


def test_what_is_built_from_a_hand_made_lag_is_not_exogenous_either(frame):
    frame = frame.assign(own=lag(frame, "d"))
    made, typed = (jp.DifferenceGMM(f"d ~ {x} + {x}:w", collapse=True).fit(frame, **KEYS) for x in ("own", "L(d)"))
    np.testing.assert_allclose(made.params, typed.params)


def test_a_winsorised_lag_is_recognised(frame):
    frame = frame.assign(own=pd.Series(lag(frame, "d")).clip(*frame.d.quantile([0.05, 0.95])))
    found, declared = (jp.DifferenceGMM("d ~ own + w", predetermined=x).fit(frame, **KEYS) for x in ([], ["own"]))
    np.testing.assert_allclose(found.params, declared.params)


def test_a_hand_made_lag_of_a_regressor_has_no_long_run_effect_of_its_own(frame):
    result = jp.Within("d ~ L(d) + w + own").fit(frame.assign(own=lag(frame, "w")), **KEYS)
    with pytest.raises(jp.OptionError, match=r"own holds L1\.w"):
        result.long_run()


@pytest.mark.parametrize(
    ("estimator", "terms"), [(jp.RandomEffects, "i.size##c.{0}##c.{0}"), (jp.Within, "c.w##c.{0}##c.{0}")]
)
def test_interactions_with_the_year_fit_as_those_with_a_trend(estimator, terms, frame):
    frame = frame.assign(trend=frame.year - 2012, w=frame.w.astype("float32"))
    result, near = (estimator(f"y ~ x + {terms.format(t)}").fit(frame, **KEYS) for t in ("year", "trend"))
    np.testing.assert_allclose(result.tidy().loc["x"], near.tidy().loc["x"], rtol=1e-7)
    np.testing.assert_allclose(result.tests["model"].stat, near.tests["model"].stat, rtol=1e-6)
    np.testing.assert_allclose(result.fitted_values, result.predict(frame), atol=1e-6)


def test_a_wald_test_of_a_cubic_in_the_year_keeps_its_restrictions(frame):
    frame = frame.assign(year=frame.year * 2 - 2030, trend=frame.year - 2012)
    result, near = (jp.Within(f"y ~ c.{t}##c.{t}##c.{t}").fit(frame, **KEYS) for t in ("year", "trend"))
    test = result.wald_test("year = 0, I(year ** 2) = 0, I(year ** 3) = 0")
    assert (test.df, test.stat) == (3, pytest.approx(near.tests["model"].stat, rel=1e-5))


def test_the_outcomes_first_lag_as_an_instrument_draws_a_warning(frame):
    with pytest.warns(jp.JaxpanelWarning, match=r"gmm\(d, 2:\)"):
        jp.DifferenceGMM("d ~ L(d)", instruments="gmm(d)", collapse=True).fit(frame, **KEYS)


@pytest.mark.parametrize("term", ["C(year, base=2012):treated", "ib2012.year#c.treated", "ib2012.year#1.treated"])
def test_an_event_study_leaves_out_the_base_that_it_names(term, frame):
    frame = frame.assign(treated=frame.firm % 2)
    made = {f"e{t}": frame.treated * (frame.year == t) for t in (2010, 2011, 2013, 2014, 2015)}
    typed = jp.Within(f"y ~ {term}", time_effects=True).fit(frame, **KEYS)
    by_hand = jp.Within(f"y ~ {' + '.join(made)}", time_effects=True).fit(frame.assign(**made), **KEYS)
    np.testing.assert_allclose(typed.params.iloc[:5], by_hand.params.iloc[:5], rtol=1e-8)


def test_a_factor_models_event_study_leaves_out_its_base_too(frame):
    model = jp.FactorML("y ~ C(year, base=2012):treated", factors=0, unit_effects=True)
    names = model.fit(frame.assign(treated=frame.firm % 2), **KEYS).params.index
    assert [t for t in range(2010, 2016) if any(str(t) in name for name in names)] == [2010, 2011, 2013, 2014, 2015]


@pytest.mark.parametrize(("term", "base"), [("i.size#i.sector", (1, 0)), ("ib3.size#ib2.sector", (3, 2))])
def test_the_constant_of_a_table_of_cells_is_the_base_cells_mean(term, base, frame):
    result = jp.PooledOLS(f"y ~ {term}").fit(frame, **KEYS)
    assert result.params["const"] == pytest.approx(frame.groupby(["size", "sector"]).y.mean()[base])


def test_a_lag_past_the_limit_is_told_the_limit(frame):
    with pytest.raises(jp.FormulaError, match=r"99,999 periods.*the limit is \d"):
        columns("L(x, 99999)", frame)
