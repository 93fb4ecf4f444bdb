"""Instruments, two-way clusters and R-squared, beside linearmodels."""

import linearmodels as lm
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpanel as jp
from tests.firms import KEYS, firms, lag

NAMES = ["y", "x", "w", "z", "q"]
PLAIN = {"debiased": False, "auto_df": False, "count_effects": False}


def transformed(estimator, frame):
    if estimator is jp.Within:
        return frame.assign(**frame[NAMES] - frame.groupby("firm")[NAMES].transform("mean"))
    if estimator is jp.FirstDifference:
        return frame.assign(**{name: frame[name] - lag(frame, name) for name in NAMES}).dropna()
    return frame.assign(const=1.0)


@pytest.mark.parametrize("estimator", [jp.PooledOLS, jp.Within, jp.FirstDifference])
def test_two_stage_least_squares_equals_linearmodels(estimator):
    frame = firms(gaps=True).assign(z=lambda f: f.z.mask(f.index % 29 == 0))
    model = estimator("y ~ w + x", endogenous=["x"], instruments="iv(z) + iv(q)", weights="size")
    result, rows = model.fit(frame, **KEYS), transformed(estimator, frame.dropna())
    peer = lm.IV2SLS(rows.y, rows.filter(["const", "w"]), rows.x, rows[["z", "q"]], weights=rows["size"])
    peer = peer.fit(cov_type="clustered", clusters=rows.firm, debiased=False)
    np.testing.assert_allclose(result.params, peer.params, rtol=1e-9)
    np.testing.assert_allclose(result.cov, peer.cov, rtol=1e-8)
    ours, theirs = result.first_stage.loc["x"], peer.first_stage.diagnostics.loc["x"]
    np.testing.assert_allclose(2 * ours.f_stat, theirs["f.stat"], rtol=1e-8)  # Theirs is the chi-squared.
    np.testing.assert_allclose(ours.partial_rsquared, theirs["partial.rsquared"], rtol=1e-8)
    assert (result.nobs, result.j_stat.df) == (peer.nobs, 1)
    assert "weak" not in str(result.concerns)


def test_weak_instruments_are_a_concern():
    frame = firms().assign(z=np.random.default_rng(0).normal(size=480))
    result = jp.Within("y ~ w + x", endogenous=["x"], instruments="iv(z)").fit(frame, **KEYS)
    assert "weak for x" in result.concerns[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"endogenous": ["x"]}, "needs instruments"),
        ({"instruments": "iv(z)"}, "endogenous="),
        ({"endogenous": ["x"], "instruments": "gmm(x, 2:)"}, "DifferenceGMM"),
        ({"endogenous": ["x"], "instruments": "iv(sector)"}, "do not identify x"),
        ({"endogenous": ["x", "w"], "instruments": "iv(z)"}, "do not identify"),
    ],
)
def test_instruments_that_cannot_serve_are_refused(options, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        jp.Within("y ~ w + x", **options).fit(firms(), **KEYS)


@pytest.mark.parametrize("columns", [["firm", "year"], ["town", "moving"]])
def test_two_way_clusters_equal_linearmodels(columns):
    frame = firms(gaps=True).assign(moving=lambda f: (f.firm * f.year) % 23)
    result = jp.Within("y ~ x + w", cluster=columns).fit(frame, **KEYS)
    data = frame.set_index(["firm", "year"], drop=False)
    peer = lm.PanelOLS(data.y, data[["x", "w"]], entity_effects=True)
    np.testing.assert_allclose(result.cov, peer.fit(cov_type="clustered", clusters=data[columns], **PLAIN).cov)
    assert f"clustered by {' and '.join(columns)}" in result.summary()


@pytest.mark.parametrize(
    ("estimator", "peer", "constant"),
    [
        (jp.PooledOLS, lm.PooledOLS, "1 +"),
        (jp.Between, lm.BetweenOLS, "1 +"),
        (jp.RandomEffects, lm.RandomEffects, "1 +"),
        (jp.FirstDifference, lm.FirstDifferenceOLS, ""),
        (jp.Within, lm.PanelOLS, "EntityEffects +"),
    ],
)
def test_r_squared_and_the_overall_test_equal_linearmodels(estimator, peer, constant):
    result = estimator("y ~ x + w", cov="classical").fit(firms(), **KEYS)
    peer = peer.from_formula(f"y ~ {constant} x + w", firms().set_index(["firm", "year"])).fit()
    np.testing.assert_allclose([result.rsquared, result.rsquared_within], [peer.rsquared, peer.rsquared_within])
    np.testing.assert_allclose(result.tests["model"].stat / 2, peer.f_statistic_robust.stat)


def test_small_sample_as_xtreg_counts_the_constant_and_uses_t():
    frame = firms(gaps=True)
    plain, result = (jp.Within("y ~ x + w", small_sample=small).fit(frame, **KEYS) for small in (False, "stata"))
    n = len(frame)
    pd.testing.assert_frame_equal(result.cov, plain.cov * 80 / 79 * (n - 1) / (n - 3))
    np.testing.assert_allclose(result.pvalues, 2 * stats.t.sf(np.abs(result.tstats), 79))


@pytest.mark.filterwarnings("ignore:Two-way clustering gives")
def test_a_negative_two_way_variance_leaves_the_other_errors_alone():
    first, last = (
        jp.PooledOLS(f"y ~ x + {base}.year", cluster=["firm", "year"]).fit(firms(), **KEYS) for base in ("i", "ib2015")
    )
    data = firms().set_index(["firm", "year"], drop=False)
    peer = lm.PooledOLS.from_formula("y ~ 1 + x + C(year)", data)
    peer = peer.fit(cov_type="clustered", clusters=data[["firm", "year"]], debiased=False)
    np.testing.assert_allclose([first.cov.loc["x", "x"], last.cov.loc["x", "x"]], peer.cov.loc["x", "x"])
    assert first.std_errors.isna().sum() == (np.diag(peer.cov) < 0).sum() > 0
    assert "negative variance" in first.notes[0]
    assert first.tests["model"].reason


@pytest.mark.parametrize(
    ("declared", "instrumented"), [("L.x", ["L1.x"]), ("L2.x", ["L2.x"]), ("L0.x", ["x"]), ("x", ["x", "L1.x", "L2.x"])]
)
def test_a_lag_that_is_declared_endogenous_stands_for_that_date_alone(declared, instrumented):
    model = jp.Within("y ~ L(x, 0:2)", endogenous=[declared], instruments="iv(L(z, 0:2))")
    assert list(model.fit(firms(), **KEYS).first_stage.index) == instrumented


def test_an_endogenous_difference_leaves_the_other_dates_alone_and_an_absent_lag_is_named():
    model = jp.PooledOLS("y ~ D.x + L2.x + L.D.x", endogenous=["D.x"], instruments="iv(z)")
    assert list(model.fit(firms(), **KEYS).first_stage.index) == ["D.x"]
    with pytest.raises(jp.OptionError, match=r"'L\.x', which is not a regressor"):
        jp.PooledOLS("y ~ x", endogenous=["L.x"], instruments="iv(z)").fit(firms(), **KEYS)


def test_anderson_and_hsiaos_estimator_equals_linearmodels():
    frame = firms()
    result = jp.FirstDifference("d ~ L(d, 1:2) + w", endogenous=["L.d"], instruments="iv(L3.d)").fit(frame, **KEYS)
    changes = {f"d{k}": lag(frame, "d", k) - lag(frame, "d", k + 1) for k in range(4)}
    rows = pd.DataFrame(changes | {"w": frame.w - lag(frame, "w")}).dropna()
    peer = lm.IV2SLS(rows.d0, rows[["d2", "w"]], rows.d1, rows.d3).fit()
    np.testing.assert_allclose(result.params, peer.params[["d1", "d2", "w"]], rtol=1e-8)
    assert "biased" not in str(result.notes)


@pytest.mark.parametrize("estimator", [jp.PooledOLS, jp.Within])
@pytest.mark.parametrize("small_sample", [False, True, "stata"])
def test_one_instruments_f_is_its_squared_t_under_the_same_option(estimator, small_sample):
    frame = firms()
    first = estimator("x ~ w + q", small_sample=small_sample).fit(frame, **KEYS)
    model = estimator("y ~ w + x", endogenous=["x"], instruments="iv(q)", small_sample=small_sample)
    row = model.fit(frame, **KEYS).first_stage.loc["x"]
    assert row.f_stat == pytest.approx((first.params["q"] / first.std_errors["q"]) ** 2)
    assert row.pval == pytest.approx(first.pvalues["q"], rel=1e-6, abs=0)


def test_random_effects_take_the_harmonic_mean_as_xtreg_and_linearmodels_do():
    frame = firms(gaps=True).set_index(["firm", "year"])
    peer = lm.RandomEffects.from_formula("y ~ 1 + x + w", frame).fit()
    stata, default = (jp.RandomEffects("y ~ x + w", small_sample=each).fit(frame) for each in ("stata", False))
    np.testing.assert_allclose(stata.params, peer.params, rtol=1e-9)
    assert not np.allclose(default.params, peer.params, rtol=1e-5)
    classical = jp.RandomEffects("y ~ x + w", small_sample="stata", cov="classical").fit(frame)
    np.testing.assert_allclose(classical.std_errors, peer.std_errors, rtol=1e-8)
