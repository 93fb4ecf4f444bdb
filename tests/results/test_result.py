import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpanel as jp


@pytest.fixture(scope="module")
def result(wages):
    return jp.DifferenceGMM("lwage ~ L(lwage, 1:2) + L(log(hours)) + union:married").fit(wages)


def test_tidy_holds_normal_inference(result):
    table, z = result.tidy(level=0.9), result.params / result.std_errors
    assert list(table.columns) == ["estimate", "std_error", "tstat", "pvalue", "lower", "upper"]
    np.testing.assert_allclose(table["pvalue"], 2 * stats.norm.sf(z.abs()))
    np.testing.assert_allclose(table[["lower", "upper"]].T, stats.norm.interval(0.9, result.params, result.std_errors))
    with pytest.raises(jp.OptionError, match="level"):
        result.conf_int(level=95)


@pytest.mark.parametrize(
    ("text", "matrix", "values"),
    [
        ("L1.lwage + L2.lwage = 1", [[1, 1, 0, 0]], [1]),
        ("L.lwage = 2 * L1.log(hours) - 1e-2", [[1, 0, -2, 0]], [-0.01]),
        ("L2.lwage = union:married = 0", [[0, 1, 0, 0], [0, 0, 0, 1]], [0, 0]),
        (["L2.lwage = 0", "2 * L2.lwage = 0"], [[0, 1, 0, 0]], [0]),
    ],
)
def test_wald_tests(result, text, matrix, values):
    matrix = np.array(matrix)
    gaps = matrix @ result.params.to_numpy() - values
    expected = gaps @ np.linalg.solve(matrix @ result.cov.to_numpy() @ matrix.T, gaps)
    test = result.wald_test(text)
    assert (test.stat, test.df, test.pval) == pytest.approx(
        (expected, len(values), stats.chi2.sf(expected, len(values)))
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("L3.lwage = 0", "not a coefficient"),
        ("L1.lwage.real = 1", "not a coefficient"),
        ("L1.lwage < 1", "Cannot read"),
        ("L1.lwage = 0, L1.lwage = 1", "contradict"),
    ],
)
def test_a_bad_hypothesis_is_explained(result, text, message):
    with pytest.raises(jp.FormulaError, match=message):
        result.wald_test(text)


def test_the_delta_method_and_nonlinear_wald_tests(result):
    a, b, c, d = result.params
    slopes = np.array([[c, c, 1 - a - b, 0], [d, d, 0, 1 - a - b]]) / (1 - a - b) ** 2
    values, cov = np.array([c, d]) / (1 - a - b), slopes @ result.cov.to_numpy() @ slopes.T
    effects = result.long_run()
    assert list(effects.params.index) == ["log(hours)", "union:married"]
    np.testing.assert_allclose(np.vstack([effects.params, effects.cov]), np.vstack([values, cov]))
    by_function = result.transform(lambda p: p[2:] / (1 - p["L1.lwage"] - p["L2.lwage"]))
    np.testing.assert_allclose(by_function.tidy(), effects.tidy())
    test = result.wald_test("L1.log(hours) / (1 - L.lwage - L2.lwage) = 0.1")
    assert (test.stat, test.df) == pytest.approx(((values[0] - 0.1) ** 2 / cov[0, 0], 1))
    with pytest.raises(jp.FunctionError, match=r"jax\.numpy"):
        result.transform(lambda p: np.exp(p["L1.lwage"]))


def test_a_long_run_sums_lags_and_skips_the_dummies(result):
    def effects(*names):
        params = pd.Series(0.1, names)
        changes = {"params": params, "cov": pd.DataFrame(np.eye(len(names))), "time_dummies": ("year_1",)}
        return dataclasses.replace(result, **changes).long_run().params.to_dict()

    assert effects("const", "L1.lwage", "x", "L2.x", "year_1") == pytest.approx({"x": 0.2 / 0.9})
    with pytest.raises(jp.OptionError, match="not a plain lag"):
        effects("L1.lwage", "L1.lwage:x")
    with pytest.raises(jp.OptionError, match="inner lags"):
        effects("L1.lwage", "log(x)", "log(L1.x)")


def test_the_summary_shows_the_estimates_and_tests(result):
    lines = result.summary().splitlines()
    row = next(line for line in lines if line.startswith("L1.lwage")).split()
    assert [float(cell) for cell in row[1:3]] == pytest.approx(result.tidy().iloc[0, :2], abs=5e-5)
    assert repr(result.j_stat) in lines
    assert repr(result.ar_test(2)) in lines


def test_a_result_pickles_and_holds_float64(result):
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).tidy(), result.tidy())
    assert result.params.dtype == result.resids.dtype == np.float64
