"""The tests that follow a factor fit or a dynamic one, against plain NumPy and against each other."""

import numpy as np
import pytest
from scipy import stats

import jaxpanel as jp
from tests.attrition import T, drawn
from tests.firms import KEYS, firms

MODEL = jp.FIVU("y ~ x", factors=0, unit_effects=True)


def test_the_serial_statistic_is_the_nearest_form_free_of_effects_and_variances():
    fit = MODEL.fit(frame := drawn(gaps="none", serial=0.3))
    errors, x = fit.resids.unstack().to_numpy(), frame["x"].unstack().to_numpy()
    pairs, units = np.eye(T, k=1) + np.eye(T, k=-1), np.eye(T)
    restrictions = [np.outer(row, row) for row in units] + [np.add.outer(row, row) for row in units]
    restrictions = np.reshape(restrictions, (2 * T, -1)).T
    form = (pairs.ravel() - restrictions @ np.linalg.lstsq(restrictions, pairs.ravel())[0]).reshape(T, T)
    own, slope = np.einsum("ns,st,nt->n", errors, form, errors), -2 * np.sum(errors @ form * (x - x.mean(axis=0)))
    expected = own.sum() / np.linalg.norm(own + slope * fit.influence["x"].to_numpy())
    assert fit.ar_test(1).stat == pytest.approx(expected, rel=0.005)
    assert fit.ar_test(1).stat > 5
    assert "net of the effects" in fit.summary()
    assert "orders 1 and 2" in fit.ar_test(3).reason


def test_unequal_variances_and_attrition_are_not_serial_correlation():
    frame = drawn()
    noise = np.random.default_rng(1).normal(size=len(frame)) * frame.index.get_level_values("time")
    assert abs(MODEL.fit(frame.assign(y=frame["y"] + noise)).ar_test(1).stat) < 2


def test_difference_in_hansen_is_the_fall_in_j_without_those_moments():
    frame = drawn(gaps="none")
    frame["w"] = np.random.default_rng(2).normal(size=len(frame))
    fit = jp.FIVU("y ~ x", instruments="every(x) + every(w)", factors=0, unit_effects=True).fit(frame)
    first = jp.FIVU("y ~ x", instruments="every(x) + every(w)", factors=0, unit_effects=True, weighting="one-step")
    y, x, w = ((table := frame[name].unstack()).to_numpy() - table.mean().to_numpy() for name in "yxw")

    def moments(values):
        return (np.hstack([x, w])[:, :, None] * np.diff(values)[:, None, :]).reshape(len(values), -1)

    def j_stat(count):
        own = moments(y - first.fit(frame).params["x"] * x)[:, :count]
        columns = np.column_stack([moments(y).sum(axis=0), moments(x).sum(axis=0)])[:count]
        columns = np.linalg.solve(np.linalg.cholesky(own.T @ own), columns)
        return np.linalg.lstsq(columns[:, 1:], columns[:, 0])[1][0]

    row = fit.difference_in_hansen().loc["every(w)"]
    assert row["df"] == T * (T - 1)
    assert row["stat"] == pytest.approx(j_stat(2 * T * (T - 1)) - j_stat(T * (T - 1)), rel=0.03)
    assert "do not identify" in MODEL.fit(frame).difference_in_hansen().loc["gmm(x)", "reason"]


def test_hausmans_contrast_uses_both_fits_influence_and_no_period_dummy():
    frame = firms(gaps=True)
    within, pooled = (
        kind("y ~ x + w + C(year)", cluster="town").fit(frame, **KEYS) for kind in (jp.Within, jp.PooledOLS)
    )
    names, towns = ["x", "w"], frame.groupby("firm")["town"].first()
    rows = within.influence[names].sub(pooled.influence[names], fill_value=0).groupby(towns).sum().to_numpy()
    gaps = (within.params - pooled.params)[names].to_numpy()
    test = within.hausman_test(pooled)
    assert (test.df, test.stat) == (2, pytest.approx(gaps @ np.linalg.solve(rows.T @ rows, gaps)))
    assert (
        "different clusters" in within.hausman_test(jp.PooledOLS("y ~ x", cluster="sector").fit(frame, **KEYS)).reason
    )
    assert "the same" in within.hausman_test(within).reason
    with pytest.raises(jp.OptionError, match="Give the fit"):
        within.hausman_test()


def test_a_factor_fit_is_contrasted_with_difference_gmm_by_default():
    fit = MODEL.fit(frame := drawn(gaps="none"))
    assert fit.hausman_test() == fit.hausman_test(jp.DifferenceGMM("y ~ x", time_effects=True).fit(frame))
    assert fit.hausman_test().df == 1


def test_hausmans_test_leaves_period_dummies_out_and_allows_for_other_rows():
    frame = firms()
    fixed, random = (each("y ~ x + w + i.year", cov="classical") for each in (jp.Within, jp.RandomEffects))
    whole, other = fixed.fit(frame, **KEYS), random.fit(frame, **KEYS)
    assert whole.hausman_test(other).df == other.tests["hausman"].df == 2
    robust = jp.Within("y ~ x + w + i.year").fit(frame, **KEYS)
    part = random.fit(frame, **KEYS, where="sector > 0")
    assert whole.hausman_test(part).stat == pytest.approx(robust.hausman_test(part).stat)


def test_hausmans_test_matches_units_whose_numbers_one_fit_has_as_text():
    frame = firms()
    within, as_text = jp.Within("y ~ x").fit(frame, **KEYS), frame.assign(firm=frame.firm.map("{:03}".format))
    tests = [within.hausman_test(jp.PooledOLS("y ~ x").fit(each, **KEYS)) for each in (frame, as_text)]
    assert tests[0].stat == pytest.approx(tests[1].stat)


def test_the_first_stage_f_is_hotellings():
    y = (frame := drawn(gaps="none", lag=0.5))["y"].unstack().to_numpy()
    products = np.column_stack([y[:, s] * (y[:, t - 1] - y[:, t - 2]) for t in range(2, T) for s in range(t - 1)])
    (n, df), mean = products.shape, products.mean(axis=0)
    expected = n * mean @ np.linalg.solve(np.cov(products.T), mean) * (n - df) / (n - 1) / df
    fit = jp.DifferenceGMM("y ~ L(y)").fit(frame)
    row = fit.first_stage.loc["L1.y"]
    assert (row["conditional_f"], row["df"]) == (pytest.approx(expected), df)
    assert row["conditional_pval"] == pytest.approx(stats.f.sf(expected, df, n - df))
    assert not any("weak" in concern for concern in fit.concerns)


def test_weak_instruments_and_too_many_moments_are_concerns():
    frame = drawn(gaps="none")
    walk = frame.assign(y=np.random.default_rng(0).normal(size=(400, T)).cumsum(axis=1).ravel())
    assert "weak for L1.y" in jp.DifferenceGMM("y ~ L(y)").fit(walk).concerns[-1]
    with pytest.warns(jp.JaxpanelWarning, match="10 moments for 12 units"):
        assert "10 moments for 12 units" in jp.DifferenceGMM("y ~ L(y)").fit(frame.loc[:11]).concerns[0]
