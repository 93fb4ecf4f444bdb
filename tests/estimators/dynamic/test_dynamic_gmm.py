import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import jaxpanel as jp
from tests.published import assert_matches, assert_test_matches, cases, frame_of, load

FORMULA = "lwage ~ L(lwage) + union"


def instruments_of(spec):
    """Write a reference case's instruments as a jaxpanel user would."""
    terms = []
    for name, (first, last) in spec["gmm_lags"].items():
        level = spec.get("level_gmm_lag", {}).get(name, first - 1)
        if level == first - 1:
            terms.append(f"gmm({name}, {first}:{last or ''})")
        else:
            terms += [f"gmm({name}, {first}:{last or ''}, equation=diff)", f"gmm({name}, {level}, equation=level)"]
    places = {"shared": ["both"], "separate": ["diff", "level"], "diff": ["diff"]}[spec.get("iv_layout", "shared")]
    return " + ".join(terms + [f"iv({name}, equation={place})" for name in spec["iv"] for place in places])


def model_of(spec, **options):
    if spec["system"]:
        options["h"] = {"full": 3, "block": 2}[spec["first_step_h"]]
        if spec["time_dummies"]:
            options["time_instruments"] = {"shared": "both", "level": "level"}[spec["dummy_layout"]]
    return (jp.SystemGMM if spec["system"] else jp.DifferenceGMM)(
        f"{spec['y']} ~ {'' if spec['constant'] else '0 + '}{' + '.join(spec['x'])}",
        instruments=instruments_of(spec),
        time_effects=bool(spec["time_dummies"]),
        collapse=spec["collapse"],
        transformation=spec["transformation"],
        weighting={1: "one-step", 2: "two-step", "iterated": "iterated"}[spec["steps"]],
        small_sample="variance_factor" in spec,
        **options,
    )


TEST_KEYS = {
    "hansen_j": "j",
    "j_at_onestep_estimate": "j_at_estimate",
    "diff_hansen_gmm_n": "without gmm(n)",
    "diff_hansen_gmm_w": "without gmm(w)",
    "diff_hansen_iv_k": "without iv(k)",
}


@pytest.mark.parametrize(
    "case", cases("peers.json", lambda case: "gmm_lags" in case["spec"] and case["spec"]["steps"] != "iterated")
)
@pytest.mark.filterwarnings("ignore:There are 1.. moments for 140 units")
def test_peers(case):
    printed = case["id"].startswith("stata")
    for errors in case["se"]:
        model = model_of(case["spec"], cov="classical" if errors in ("uncorrected", "classical") else "auto")
        result = model.fit(frame_of(case), unit=case["unit"], time=case["time"])
        if "variance_factor" in case["spec"]:  # This output has n / (n - k + 1) in place of (n - 1) / (n - k).
            n, k = result.nobs, len(result.params)
            result = dataclasses.replace(result, cov=result.cov * n / (n - k + 1) * (n - k) / (n - 1))
        assert_matches(result, case, errors, 1e-5 if printed else 1e-7)
        if model.cov == "auto":
            for name in set(case.get("tests", {})) - set(case.get("do_not_match", [])):
                assert_test_matches(
                    result.tests[TEST_KEYS.get(name, name)], case["tests"][name], None if printed else 1e-7
                )
    assert result.n_moments == case["n_instruments"]
    if (count := "n_obs_level" if case["spec"]["system"] else "n_obs") in case:
        assert result.nobs == case[count]
    elif "n_obs" in case:  # pydynpd counts the transformed rows, and each unit has one level equation more.
        assert result.nobs == case["n_obs"] + result.n_units


@pytest.mark.parametrize("case", cases("peers.json", lambda case: case["spec"].get("steps") == "iterated"))
def test_iterated_weights(case):
    """pydynpd stops at a relative change of 1e-6, and is alone in correcting the iterated estimate's errors."""
    result = model_of(case["spec"]).fit(frame_of(case), unit=case["unit"], time=case["time"])
    assert result.params.to_dict() == pytest.approx(case["coef"], abs=1e-5)
    assert_test_matches(result.j_stat, case["tests"]["hansen_j"], 1e-5)


def test_roles_and_max_lags_give_the_instruments_of_xtabond2():
    frame, formula = load("abdata.csv"), "n ~ L(n, 1:2) + w + k + ys"
    implied = jp.DifferenceGMM(formula, predetermined=["w"], endogenous=["k"], max_lags=3)
    listed = jp.DifferenceGMM(formula, instruments="gmm(n, 2:4) + gmm(w, 1:3) + gmm(k, 2:4) + iv(ys)")
    first, second = (model.fit(frame, unit="id", time="year") for model in (implied, listed))
    assert first.instruments == second.instruments
    pd.testing.assert_frame_equal(first.tidy(), second.tidy())


def test_gaps_against_a_loop_over_units(wage_frame):
    frame = wage_frame[np.random.default_rng(0).uniform(size=len(wage_frame)) > 0.15]
    result = jp.DifferenceGMM(FORMULA, weighting="one-step").fit(frame, unit="nr", time="year")

    zx, zhz, nobs = np.zeros((22, 3)), np.zeros((22, 22)), 0
    for _, unit in frame.groupby("nr"):
        y, x = (dict(zip(unit["year"] - 1980, unit[name], strict=True)) for name in ("lwage", "union"))
        dates = [t for t in y if t - 1 in y and t - 2 in y]
        z, differences = np.zeros((len(dates), 22)), np.zeros((len(dates), 8))
        for row, t in enumerate(dates):
            offset = (t - 2) * (t - 1) // 2
            z[row, offset : offset + t - 1], z[row, -1] = [y.get(s, 0) for s in range(t - 1)], x[t] - x[t - 1]
            differences[row, [t - 1, t]] = -1, 1
            zx += np.outer(z[row], [y[t] - y[t - 1], y[t - 1] - y[t - 2], x[t] - x[t - 1]])
        zhz += z.T @ differences @ differences.T @ z
        nobs += len(dates)
    projected = zx[:, 1:].T @ np.linalg.solve(zhz, zx)
    np.testing.assert_allclose(result.params, np.linalg.solve(projected[:, 1:], projected[:, 0]), rtol=1e-9)
    assert result.nobs == len(result.resids) == nobs
    assert len(result.dropped.rows) > 0


def test_redundant_regressors_are_dropped_and_named(wages):
    plain = jp.DifferenceGMM(FORMULA, time_effects=True).fit(wages)
    with pytest.warns(jp.JaxpanelWarning, match=r"educ \(does not vary over time\), exper"):
        result = jp.DifferenceGMM(FORMULA + " + educ + exper", time_effects=True).fit(wages)
    pd.testing.assert_frame_equal(result.tidy(), plain.tidy())
    assert list(result.dropped.columns) == ["educ", "exper"]


def test_three_periods_give_estimates_but_no_serial_correlation_test(wage_frame):
    result = jp.DifferenceGMM(FORMULA).fit(wage_frame.query("year < 1983"), unit="nr", time="year")
    assert np.isfinite(result.std_errors).all()
    assert "more periods" in result.ar_test(2).reason
    assert "exactly identified" in result.j_stat.reason


def test_more_moments_than_units_is_refused_with_the_rank(wage_frame):
    with pytest.raises(jp.EstimationError, match=r"22 moments from 15 units have rank at most 15.*max_lags"):
        jp.DifferenceGMM(FORMULA).fit(wage_frame.iloc[: 15 * 8], unit="nr", time="year")


def test_a_singular_covariance_is_reported_with_its_rank(wage_frame):
    frame = wage_frame[(wage_frame["year"] < 1986) | (wage_frame.index < 8 * 8)]
    with pytest.raises(jp.EstimationError, match="22 moments from 545 units have rank 19"):
        jp.DifferenceGMM(FORMULA).fit(frame, unit="nr", time="year")


def test_too_many_moments_are_counted_before_they_are_built():
    columns = dict(zip("yabcde", np.random.default_rng(0).normal(size=(6, 120)), strict=True))
    frame = pd.DataFrame({"id": np.arange(120) // 60, "t": np.arange(120) % 60, **columns})
    with pytest.raises(jp.OptionError, match=r"max_lags.*collapse"):
        jp.DifferenceGMM("y ~ L(y) + a + b + c + d + e", predetermined=list("abcde")).fit(frame, unit="id", time="t")


@pytest.mark.parametrize("transformation", ["fd", "fod"])
def test_a_short_unit_and_a_gap_cost_only_their_own_rows(wage_frame, transformation):
    model = jp.SystemGMM(FORMULA, transformation=transformation)
    frame = wage_frame.query("not (nr == 13 and year > 1983) and not (nr == 17 and year == 1982)")
    whole, result = (model.fit(data, unit="nr", time="year") for data in (wage_frame, frame))
    assert result.instruments == whole.instruments
    assert result.nobs == whole.nobs - 4 - 2
    assert list(result.dropped.rows.index) == [(17, 1983)]


def test_a_unit_seen_at_1_2_4_5_is_never_differenced_across_the_gap(wage_frame):
    frame = wage_frame.query("nr != 13 or year in (1980, 1981, 1983, 1984)")
    static = jp.DifferenceGMM("lwage ~ union").fit(frame, unit="nr", time="year")
    assert list(static.resids.loc[13].index) == [1981, 1984]
    assert list(static.dropped.rows.index) == [(13, 1983)]
    assert list(jp.DifferenceGMM(FORMULA).fit(frame, unit="nr", time="year").dropped.units) == [13]


def test_forward_deviations_across_gaps_against_their_definition(wage_frame):
    frame = wage_frame[np.random.default_rng(0).uniform(size=len(wage_frame)) > 0.2]
    result = jp.DifferenceGMM("lwage ~ union", transformation="fod").fit(frame, unit="nr", time="year")
    rows = [
        np.sqrt((len(v) - t - 1) / (len(v) - t)) * (v[t] - v[t + 1 :].mean(axis=0))
        for v in (unit[["lwage", "union"]].to_numpy() for _, unit in frame.groupby("nr"))
        for t in range(len(v) - 1)
    ]
    y, x = np.transpose(rows)
    np.testing.assert_allclose(result.resids, y - x * (x @ y) / (x @ x), atol=1e-10)


@pytest.mark.slow
def test_the_short_panel_test_finds_a_factor_and_keeps_its_size_without_one():
    model = jp.DifferenceGMM("y ~ L(y) + x", instruments="gmm(y, 2:3) + gmm(x, 0:1)", time_effects=True)

    def pvalue(seed, spread):
        random = np.random.default_rng(seed)
        x, errors = random.normal(size=(2, 500, 26))
        factor = np.sin(np.arange(26.0)) * (1 + spread * random.normal(size=(500, 1)))
        y = signal.lfilter([1], [1, -0.5], x + factor + errors + random.normal(size=(500, 1)), axis=1)
        index = pd.MultiIndex.from_product([range(500), range(6)])
        return model.fit(pd.DataFrame({"y": y[:, 20:].ravel(), "x": x[:, 20:].ravel()}, index)).syr_test().pval

    assert stats.kstest([pvalue(seed, 0) for seed in range(60)], "uniform").pvalue > 0.01
    assert max(pvalue(seed, 1) for seed in range(5)) < 0.001


def test_a_subset_that_the_model_cannot_do_without_says_so(wages):
    result = jp.DifferenceGMM(FORMULA).fit(wages)
    assert "do not identify" in result.syr_test().reason
    assert list(result.difference_in_hansen().index) == ["gmm(lwage)", "iv(union)"]
