"""Confidence sets for functions of several coefficients."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxpanel as jp
from jaxpanel.inference.scaled_set import Roots
from tests.attrition import drawn

CRITICAL = stats.chi2.ppf(0.95, 1)
RATIO = "x / (1 - L1.y)"


MODEL = jp.DifferenceGMM("y ~ L(y) + x", cov="classical")
"""Its criterion is exactly the quadratic of its covariance."""


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(drawn(gaps="none", lag=0.5, effect=0.2, period_effects=0.0))


def fiellers_ends(fit):
    (lag, slope), cov = fit.params, fit.cov.to_numpy()
    terms = (1 - lag) ** 2 - CRITICAL * cov[0, 0], -2 * slope * (1 - lag) - 2 * CRITICAL * cov[0, 1]
    return np.sort(np.roots([*terms, slope**2 - CRITICAL * cov[1, 1]]))


def test_a_sum_has_the_wald_interval(fit):
    (piece,) = fit.confidence_set("L1.y + 2 * x", "distance").intervals
    np.testing.assert_allclose(piece, fit.transform("L1.y + 2 * x").conf_int().iloc[0], atol=1e-4)


def test_a_ratio_has_fiellers_interval(fit):
    roots = fiellers_ends(fit)
    for wanted in (RATIO, lambda b: b["x"] / (1 - b["L1.y"]), {"long run": RATIO}):
        np.testing.assert_allclose(fit.confidence_set(wanted, "distance").intervals, [roots], atol=1e-4)


def test_beside_a_unit_root_a_ratios_set_is_two_rays():
    fit = MODEL.fit(drawn(gaps="none", lag=0.5))  # The omitted period effects put the lag at one.
    assert abs(fit.params["L1.y"] - 1) < 0.2 * fit.std_errors["L1.y"]
    low, high = fiellers_ends(fit)
    np.testing.assert_allclose(
        fit.confidence_set(RATIO, "distance").intervals, [[-np.inf, low], [high, np.inf]], rtol=1e-3
    )


@pytest.mark.parametrize("text", ["x * L1.y", "exp(10 * x) - 1", "1 / (1 - L1.y)"])
def test_any_function_ranges_over_the_wald_ellipse(fit, text):
    root, function = np.linalg.cholesky(CRITICAL * fit.cov.to_numpy()), text.replace("L1.y", "lag")

    def at(angle):
        lag, x = fit.params.to_numpy() + root @ [np.cos(angle), np.sin(angle)]
        return eval(function, {"lag": lag, "x": x, "exp": np.exp})

    values = list(map(at, np.linspace(0, 2 * np.pi, 4000)))
    np.testing.assert_allclose(fit.confidence_set(text, "distance").intervals, [[min(values), max(values)]], rtol=1e-3)


def test_the_s_set_of_a_ratio_ends_where_the_s_test_rejects(fit):
    found = fit.confidence_set(RATIO, grid=np.linspace(0, 3, 13), level=0.999)
    end = optimize.brentq(lambda value: fit.s_test(f"x = {value} * (1 - L1.y)").pval - 0.001, 1.0, 3.0, xtol=1e-5)
    assert found.intervals[-1][1] == pytest.approx(end, abs=1e-3)


def test_what_is_not_one_number_is_refused(fit):
    with pytest.raises(jp.OptionError, match="one number"):
        fit.confidence_set({"a": "x", "b": "L1.y"})
    with pytest.raises(jp.OptionError, match="does not change"):
        fit.confidence_set("x - x")
    with pytest.raises(jp.OptionError, match="not a coefficient"):
        fit.confidence_set("z")


def test_a_close_minimum_stands_whatever_its_scaled_j():
    roots = Roots(np.array([[0.4], [0.7]]), np.array([90.0, np.inf]), np.array([0.05]), 80, np.array([False, True]))
    distances, misfits = (np.array([0.7, 0.9])[None] - roots.slopes) / 0.05, np.full(2, 300.0)
    assert (roots.pvalues(distances, misfits, 90.0) > 0.05).tolist() == [True, False]
    assert roots._replace(is_close=None).pvalues(distances, misfits, 90.0).max() < 0.05


@pytest.mark.slow
@pytest.mark.usefixtures("optimised_studies")
@pytest.mark.parametrize(("kind", "test"), [(jp.FIVU, "scaled"), (jp.FactorML, "calibrated")])
def test_a_factor_models_set_for_a_multiple_is_that_multiple_of_its_set(kind, test):
    found = kind("y ~ L(y) + x", factors=1).fit(drawn(lag=0.5, effect=0.0, factor=1.0, gaps="none"))
    (own,), (doubled,) = (found.confidence_set(name, test).intervals for name in ("x", "2 * x + 1"))
    np.testing.assert_allclose(doubled, 2 * np.array(own) + 1, atol=0.1 * (own[1] - own[0]))
    ratio = found.confidence_set(RATIO, test)
    assert 1.0 in ratio
    assert 0.5 not in ratio
