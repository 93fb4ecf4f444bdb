"""fixed, hac_lags, nested parameters and LeastSquares, against statsmodels and plain NumPy."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.sandbox.regression.gmm import LinearIVGMM

import jaxpanel as jp

LAGS = 4


@pytest.fixture(scope="module")
def series():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(150, 4)), columns=["z", "w", "v", "e"])
    frame = noise.ewm(alpha=0.4).mean().assign(one=1.0)
    frame["x"] = frame["z"] + frame["w"] + frame["v"]
    return frame.assign(y=1 + 0.5 * frame["x"] + frame["e"] * (1 + frame["z"].abs()))


def error(params, unit):
    return unit["y"] - unit[["one", "x"]] @ params["b"]


def instrumented(params, unit):
    return unit[["one", "z", "w"]] * error(params, unit)


START = {"b": np.zeros(2)}


@pytest.mark.parametrize(
    ("options", "theirs"),
    [
        ({"cov": "classical"}, {}),
        ({}, {"cov_type": "HC0"}),
        ({"hac_lags": LAGS}, {"cov_type": "HAC", "cov_kwds": {"maxlags": LAGS, "use_correction": False}}),
    ],
)
def test_least_squares_equals_statsmodels(series, options, theirs):
    result = jp.LeastSquares(error, start=START, **options).fit(series)
    peer = sm.OLS(series["y"], series[["one", "x"]]).fit(**theirs)
    np.testing.assert_allclose(result.params, peer.params, rtol=1e-8)
    np.testing.assert_allclose(result.cov, peer.cov_params(), rtol=1e-8)
    np.testing.assert_allclose(result.resids, peer.resid, atol=1e-8)
    assert (result.df_resid, result.loglik, result.method) == (peer.df_resid, None, "least squares")
    if not theirs:
        ratio = peer.compare_lr_test(sm.OLS(series["y"], series["one"]).fit())[0]
        assert result.lr_test("b[1] = 0").stat == pytest.approx(ratio)


def test_masked_residuals_do_not_count(wage_frame):
    def residuals(params, unit):
        return unit.observed("lwage") * (unit["lwage"] - params["mean"])

    frame = wage_frame[["nr", "year", "lwage"]].iloc[:400].drop(index=range(0, 400, 7))
    result = jp.LeastSquares(residuals, start={"mean": 0.0}, missing="mask", cov="classical").fit(
        frame, unit="nr", time="year"
    )
    assert result.std_errors["mean"] == pytest.approx(frame["lwage"].sem())
    assert len(result.resids) == len(frame)


def test_the_hac_weight_equals_statsmodels(series):
    result = jp.GMM(instrumented, start=START, hac_lags=LAGS, cov="robust").fit(series)
    peer = LinearIVGMM(*(series[names].to_numpy() for names in ("y", ["one", "x"], ["one", "z", "w"])))
    peer = peer.fit(
        maxiter=2,
        inv_weights=np.eye(3),
        has_optimal_weights=False,
        weights_method="hac",
        wargs={"maxlag": LAGS, "centered": False},
    )
    np.testing.assert_allclose(result.params, peer.params, rtol=1e-7)
    np.testing.assert_allclose(result.std_errors, peer.bse, rtol=1e-7)
    assert result.j_stat.stat == pytest.approx(peer.jtest()[0])
    assert "up to lag 4" in result.summary()


def test_windmeijer_and_s_with_hac_against_numpy(series):
    y, x, z = (series[names].to_numpy() for names in ("y", ["one", "x"], ["one", "z", "w"]))
    kernel = np.maximum(1 - np.abs(np.subtract.outer(*[np.arange(len(y))] * 2)) / (LAGS + 1), 0)

    def covariance(beta):
        rows = z * (y - x @ beta)[:, None]
        return rows.T @ kernel @ rows

    def response(weight):
        return np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight)

    def second(beta):
        return response(np.linalg.inv(covariance(beta))) @ z.T @ y

    first = response(np.eye(3)) @ z.T @ y
    slopes = np.column_stack([(second(first + step) - second(first - step)) / 2e-6 for step in 1e-6 * np.eye(2)])
    total = response(np.linalg.inv(covariance(first))) + slopes @ response(np.eye(3))
    result = jp.GMM(instrumented, start=START, hac_lags=LAGS).fit(series)
    np.testing.assert_allclose(result.cov, total @ covariance(first) @ total.T, rtol=1e-6)
    sums = [
        (z.T @ (y - x @ beta), covariance(beta)) for beta in np.column_stack([np.linspace(0, 2, 4001), [0.4] * 4001])
    ]
    least = min(total @ np.linalg.solve(matrix, total) for total, matrix in sums)
    assert result.s_test("b[1] = 0.4").stat == pytest.approx(least, rel=1e-4)


def test_nested_and_fixed_parameters(series):
    def residuals(params, unit):
        mean = params["mean"]
        return unit["y"] - mean["level"] - unit[["x", "z"]] @ mean["b"] - params["known"] * unit["w"]

    start = {"mean": {"level": 0.0, "b": jnp.zeros(2)}}
    result = jp.LeastSquares(residuals, start=start, fixed={"mean.b[1]": 0.2, "known": 0.1}).fit(series)
    expected = np.linalg.lstsq(series[["one", "x"]], series.eval("y - 0.2 * z - 0.1 * w"))[0]
    assert result.params.to_dict() == pytest.approx(dict(zip(["mean.level", "mean.b[0]"], expected, strict=True)))
    assert "Held fixed: mean.b[1] = 0.2, known = 0.1." in result.notes
    assert result.transform(lambda b: 2 * b["mean"]["level"]).params.item() == pytest.approx(2 * expected[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"bb": 1.0}}, "'bb', which is not in start, and which the residual function does not use"),
        ({"fixed": {"b[2]": 1.0}}, r"fixed names 'b\[2\]'"),
        ({"fixed": {"b": 1.0}}, "nothing to estimate"),
        ({"hac_lags": 2, "cov": "bootstrap"}, "would ignore the serial correlation"),
        ({"hac_lags": 150}, "too many for 150 rows"),
    ],
)
def test_refusals(series, options, message):
    with pytest.raises(jp.OptionError, match=message):
        jp.LeastSquares(error, start=START, **options).fit(series)


def test_hac_is_refused_in_a_panel(wages):
    with pytest.raises(jp.OptionError, match="for one time series"):
        jp.LeastSquares(error, start=START, hac_lags=2).fit(wages)
