import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from tests.data import assert_matches, assert_test_matches, cases, frame_of, load

FORMULA = "lwage ~ L(lwage) + union"


def model_of(spec, **options):
    lags = [f"gmm({name}, {first}:{last or ''})" for name, (first, last) in spec["gmm_lags"].items()]
    return jp.DifferenceGMM(
        f"{spec['y']} ~ {' + '.join(spec['x'])}",
        instruments=" + ".join(lags + [f"iv({name})" for name in spec["iv"]]),
        time_effects=bool(spec["time_dummies"]),
        collapse=spec["collapse"],
        weighting={1: "one-step", 2: "two-step"}[spec["steps"]],
        **options,
    )


@pytest.mark.parametrize("case", cases("peers.json", lambda case: case["id"].startswith("ab1991")))
def test_peers(case):
    for errors in case["se"]:
        model = model_of(case["spec"], cov={"uncorrected": "classical"}.get(errors, "auto"))
        result = model.fit(frame_of(case), unit=case["unit"], time=case["time"])
        assert_matches(result, case, errors, 1e-7)
        if errors != "uncorrected":
            tests = {"hansen_j": "j", "j_at_onestep_estimate": "j_at_estimate"}
            for name in set(case["tests"]) - set(case.get("do_not_match", [])):
                assert_test_matches(result.tests[tests.get(name, name)], case["tests"][name], 1e-7)
    assert (result.nobs, result.n_units, result.n_moments) == (case["n_obs"], case["n_units"], case["n_instruments"])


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
    with pytest.warns(jp.JaxpanelWarning, match=r"educ \(regressor does not vary over time\), exper"):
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
