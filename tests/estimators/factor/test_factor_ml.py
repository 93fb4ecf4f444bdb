"""``FactorML`` against Stata's xtdpdml, lavaan and plain NumPy, and what it refuses."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpanel as jp
from tests.published import cases, load

FORMULA = "lwage ~ L(lwage) + union"
QUICK = ("equal_variances", "predetermined_1")


def model(formula=FORMULA, **options):
    return jp.FactorML(formula, **{"predetermined": ["union"], "factors": 1} | options)


@pytest.fixture(scope="module")
def frame():
    return load("wage_panel.csv").query("year < 1986").set_index(["nr", "year"])


@pytest.fixture(scope="module")
def fit(frame):
    return model().fit(frame)


@pytest.mark.parametrize("case", cases("likelihood.json", lambda case: True, lambda case: case["id"] not in QUICK))
def test_it_agrees_with_other_programs(case):
    data = load(case["data"])
    data = data.assign(union=data["union"].isin([1, "yes"]) * 1.0).query(case.get("keep", "year > 0"))
    cov = "robust" if "robust" in case else "classical"
    result = jp.FactorML(case["formula"], cov=cov, **case["options"]).fit(
        data, unit="id" if "id" in data else "nr", time="year"
    )
    assert result.params.to_numpy() == pytest.approx(case["coef"], abs=2e-5)
    assert result.j_stat.df == case["df"] + case.get("unidentified", 0)
    if cov in case:
        assert result.std_errors.to_numpy() == pytest.approx(
            case[cov], rel=3e-3 if case["source"] == "xtdpdml" else 1e-3
        )
    if cov == "classical":
        assert result.j_stat.stat == pytest.approx(case["lr"], abs=0.01)


def test_the_likelihood_is_that_of_a_free_covariance_less_half_lavaans_ratio(frame, fit):
    wide = np.hstack([frame["lwage"].unstack(), frame["union"].unstack().iloc[:, 1:]])
    free = stats.multivariate_normal(wide.mean(axis=0), np.cov(wide.T, bias=True)).logpdf(wide).sum()
    assert fit.loglik == pytest.approx(free - 22.114685 / 2, abs=1e-3)


def test_units_of_measurement_and_period_means_do_not_matter(frame, fit):
    year = frame.index.get_level_values("year").to_numpy()
    other = model().fit(frame.assign(lwage=1e6 * frame["lwage"] + 1e3 * year**2, union=frame["union"] / 1e4))
    assert other.params.to_numpy() == pytest.approx(fit.params * [1, 1e10], rel=1e-5)
    assert other.std_errors.to_numpy() == pytest.approx(fit.std_errors * [1, 1e10], rel=1e-4)
    assert other.j_stat.stat == pytest.approx(fit.j_stat.stat, rel=1e-4)


@pytest.mark.slow
def test_a_lag_made_by_hand_is_still_a_lag(frame, fit):
    result = model("lwage ~ last + union").fit(frame.assign(last=frame.groupby("nr")["lwage"].shift()))
    assert result.params.to_numpy() == pytest.approx(fit.params, abs=1e-6)
    assert result.j_stat.df == fit.j_stat.df


def test_where_is_a_smaller_panel(frame):
    picked, smaller = model().fit(frame, where="black == 0"), model().fit(frame.query("black == 0"))
    assert picked.params.to_numpy() == pytest.approx(smaller.params, abs=1e-6)
    assert picked.nobs == smaller.nobs < len(frame) * 5 / 6


@pytest.mark.slow
def test_weights_are_copies_and_clusters_sum_the_influence(frame):
    frame = frame.assign(copies=1 + frame["hisp"], group=frame.index.get_level_values("nr") % 40)
    result = model(weights="copies", cluster="group").fit(frame)
    twins = frame.query("copies == 2").rename(lambda nr: -nr, level="nr")
    assert result.params.to_numpy() == pytest.approx(model().fit(pd.concat([frame, twins])).params, abs=1e-6)
    sums = result.influence.groupby(result.influence.index % 40).sum()
    assert result.std_errors.to_numpy() == pytest.approx(np.sqrt((sums**2).sum()), rel=0.02)


@pytest.mark.slow
def test_influence_is_the_derivative_of_the_traced_estimate(frame):
    estimator = model(factors=0, unit_effects=True)
    with jax.enable_x64(True):
        traced = estimator.traceable(frame)
        slope = jax.jit(jax.grad(lambda weights: traced.estimate(weights=weights).params["union"]))(traced.weights)
    assert np.asarray(slope) == pytest.approx(estimator.fit(frame).influence["union"].to_numpy(), abs=2e-6)


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_sandwich(frame, fit):
    drawn = model(cov="bootstrap", bootstrap_draws=399).fit(frame)
    assert drawn.std_errors.to_numpy() == pytest.approx(fit.std_errors, rel=0.15)


@pytest.mark.filterwarnings("ignore:The periods or instruments are too few")
def test_two_equations_give_anderson_and_hsiaos_estimate(frame):
    short = frame.query("year < 1983")
    result = model(factors="auto").fit(short)
    y, x = ((wide := short[name].unstack().to_numpy()) - wide.mean(axis=0) for name in ("lwage", "union"))
    instruments, regressors = np.array([y[:, 0], x[:, 1]]), np.array([y[:, 1] - y[:, 0], x[:, 2] - x[:, 1]]).T
    assert (result.n_factors, result.unit_effects, result.j_stat.df) == (0, True, 0)
    expected = np.linalg.solve(instruments @ regressors, instruments @ (y[:, 2] - y[:, 1]))
    assert result.params.to_numpy() == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_a_program_with_idle_effects_serves_two_equations(frame):
    short = frame.query("year < 1983")
    chosen = model(predetermined=[], factors="auto").fit(short)
    alone = model(predetermined=[], factors=chosen.n_factors, unit_effects=chosen.unit_effects).fit(short)
    assert len(chosen.selection) == 2
    assert chosen.params.to_numpy() == pytest.approx(alone.params, abs=1e-5)


@pytest.mark.slow
def test_a_growth_regression_is_the_model_in_levels_with_its_unit_root(frame):
    walk = frame.assign(lwage=frame.groupby("nr")["lwage"].cumsum())
    levels, growth = (model(f"{y} ~ L(lwage) + union").fit(walk) for y in ("lwage", "D(lwage)"))
    assert growth.params.to_numpy() == pytest.approx(levels.params - [1, 0], abs=1e-5)
    assert all("unit root" in " ".join(result.concerns) for result in (levels, growth))


@pytest.mark.slow
def test_few_clusters_are_a_concern(frame):
    result = model(weights="one", cluster="group").fit(frame.assign(one=1.0, group=frame["educ"] % 3))
    assert "only 3 clusters" in " ".join(result.concerns)


@pytest.mark.slow
def test_a_rare_category_with_gaps_is_named():
    men = load("Males.csv").set_index(["nr", "year"])
    with pytest.raises(jp.IdentificationError, match=r"rural_area.*Merge such categories"):
        jp.FactorML("wage ~ L(wage) + C(residence)").fit(men)


@pytest.mark.filterwarnings("ignore::jaxpanel.errors.JaxpanelWarning")
def test_too_many_variables_are_refused_with_a_remedy_that_works():
    firms, estimator = load("abdata.csv").set_index(["id", "year"]), jp.FactorML("n ~ L(n) + w", factors=0)
    with pytest.raises(jp.IdentificationError, match=r"17 variables .* only 14 units have all") as refusal:
        estimator.fit(firms)
    (window,) = re.findall('where="(.*?)"', str(refusal.value))
    assert estimator.fit(firms, where=window).converged


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA + " + educ", {"unit_effects": True}, "unless it is listed in uncorrelated"),
        (FORMULA, {"uncorrelated": ["union"]}, "union varies over time"),
        (FORMULA + " + educ", {"endogenous": ["educ"]}, "educ is time-invariant"),
        (FORMULA, {"time_effects": False}, "always has period intercepts"),
        (FORMULA, {"factors": 5}, "at most"),
    ],
)
def test_bad_options_are_named(frame, formula, options, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        model(formula, **options).fit(frame)
