import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels import PanelOLS

import jaxpanel as jp
from tests.published import assert_matches, assert_test_matches, cases, frame_of, load

KINDS = {
    "pooled": jp.PooledOLS,
    "within": jp.Within,
    "twoway": lambda formula, **options: jp.Within(formula, time_effects=True, **options),
    "between": jp.Between,
    "fd": jp.FirstDifference,
    "random": jp.RandomEffects,
}
COVARIANCES = {"classical": {"cov": "classical"}, "cluster_hc0": {}, "cluster_sss": {"small_sample": True}}


def formula_of(spec):
    return f"{spec['y']} ~ {' + '.join(spec['x'])}"


def fit(model, case):
    return model.fit(frame_of(case), unit=case["unit"], time=case["time"])


def is_basic(case):
    # linearmodels alone takes the harmonic mean of T on an unbalanced panel.
    return (
        case["spec"].get("estimator") in KINDS
        and "_gls_" not in case["id"]
        and case["id"] != "empluk_random.linearmodels"
    )


@pytest.mark.parametrize("case", cases("peers.json", is_basic))
def test_peers(case):
    for errors in case["se"]:
        result = fit(KINDS[case["spec"]["estimator"]](formula_of(case["spec"]), **COVARIANCES[errors]), case)
        assert_matches(result, case, errors, 1e-7)
    assert (result.nobs, result.df_resid) == (case["n_obs"], case["df_resid"])
    for name, value in case.get("extra", {}).items():
        assert result.variance_components[name] == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize("case", cases("peers.json", lambda case: "_gls_" in case["id"] and "do_not_match" not in case))
def test_gls_peers(case):
    spec = case["spec"]
    if spec["estimator"] == "fd":
        model = jp.GLS(f"D({spec['y']}) ~ 0 + " + " + ".join(f"D({name})" for name in spec["x"]), cov="classical")
        case = case | {"coef": prefixed(case["coef"]), "se": {"classical": prefixed(case["se"]["classical"])}}
    else:
        model = {"pooling": jp.GLS, "within": jp.KieferGLS}[spec["estimator"]](formula_of(spec), cov="classical")
    result = fit(model, case)
    assert_matches(result, case, "classical", 1e-7)
    sigma = result.sigma.to_numpy()
    np.testing.assert_allclose(
        sigma - sigma.mean() * (spec["estimator"] == "within"), case["extra"]["sigma"], rtol=1e-7
    )


def prefixed(values):
    return {f"D.{name}": value for name, value in values.items()}


@pytest.mark.parametrize("kind", [jp.GLS, jp.KieferGLS])
def test_an_indefinite_sigma_is_an_error(kind):
    with pytest.raises(jp.EstimationError, match=r"Sigma is indefinite.*least eigenvalue -"):
        kind("log(emp) ~ log(wage) + log(capital)").fit(load("EmplUK.csv"), unit="firm", time="year")
    with pytest.raises(jp.OptionError, match="positive definite"):
        kind("y ~ x", sigma=[[1, 2], [2, 1]])


@pytest.mark.parametrize("case", cases("peers.json", lambda case: "z2" in case["spec"]))
def test_hausman_taylor_peers(case):
    spec = case["spec"]
    formula = f"{spec['y']} ~ {' + '.join(spec['x1'] + spec['x2'] + spec['z1'] + spec['z2'])}"
    model = jp.HausmanTaylor(
        formula, correlated=spec["x2"] + spec["z2"], instrument_set=spec["estimator"], cov="classical"
    )
    result = fit(model, case)
    assert_matches(result, case, "classical", 1e-7)
    assert result.variance_components == pytest.approx(case["extra"], rel=1e-7)


@pytest.mark.parametrize(
    "case", cases("peers.json", lambda case: "form" in case["spec"] and case["id"] != "empluk_hausman_robust.plm")
)
def test_hausman_peers(case):
    key = {"classical": "hausman", "auxiliary": "hausman_robust"}[case["spec"]["form"]]
    assert_test_matches(
        fit(jp.RandomEffects(formula_of(case["spec"])), case).tests[key], case["tests"]["hausman"], 1e-7
    )


@pytest.mark.parametrize("case", cases("peers.json", lambda case: case["id"] == "empluk_hausman_robust.plm"))
def test_the_robust_hausman_test_transforms_its_constant(case):
    """plm does not, which is wrong on an unbalanced panel. The regression gives its figure with a plain constant."""
    result, frame = fit(jp.RandomEffects(formula_of(case["spec"])), case), frame_of(case).assign(const=1.0)
    columns, parts = ["n", "const", "w", "k", "ys"], result.variance_components
    means, lengths = frame.groupby("firm")[columns].transform("mean"), frame.groupby("firm")["n"].transform("size")
    theta = 1 - np.sqrt(parts["sigma2_e"] / (parts["sigma2_e"] + lengths * parts["sigma2_u"]))
    random, fixed = frame[columns] - means.mul(theta, axis=0), (frame[columns] - means).iloc[:, 2:]

    def wald(random):
        peer = sm.OLS(random["n"].to_numpy(), np.hstack([random.iloc[:, 1:], fixed]))
        peer = peer.fit(cov_type="cluster", cov_kwds={"groups": frame["firm"], "use_correction": False})
        return peer.params[4:] @ np.linalg.solve(peer.cov_params()[4:, 4:], peer.params[4:])

    assert wald(random.assign(const=1.0)) == pytest.approx(case["tests"]["hausman"]["stat"], rel=1e-7)
    assert result.tests["hausman_robust"].stat == pytest.approx(wald(random), rel=1e-7)


@pytest.mark.parametrize("case", cases("peers.json", lambda case: "residuals" in case["spec"]))
def test_cd_peers(case):
    result = fit(KINDS[case["spec"]["residuals"]](formula_of(case["spec"])), case)
    assert_test_matches(result.cd_test(), case["tests"]["cd"], 1e-7)


def test_two_way_with_holes_and_clusters_against_linearmodels(wage_frame):
    frame = wage_frame[np.random.default_rng(0).uniform(size=len(wage_frame)) > 0.3].assign(
        group=lambda f: f["nr"] % 31
    )
    indexed = frame.set_index(["nr", "year"])
    peer = PanelOLS(indexed["lwage"], indexed[["union", "hours"]], entity_effects=True, time_effects=True)
    clustered = peer.fit(
        cov_type="clustered", clusters=indexed["group"], debiased=False, auto_df=False, count_effects=False
    )
    result = jp.Within("lwage ~ union + hours", time_effects=True, cluster="group").fit(indexed)
    np.testing.assert_allclose(result.cov, clustered.cov, rtol=1e-7)
    np.testing.assert_allclose(result.resids, clustered.resids, atol=1e-9)
    assert result.n_clusters == 31
    classical = jp.Within("lwage ~ union + hours", time_effects=True, cov="classical").fit(indexed)
    np.testing.assert_allclose(classical.pvalues, peer.fit().pvalues, atol=1e-10)
    np.testing.assert_allclose(classical.conf_int(), peer.fit().conf_int(), rtol=1e-7)


@pytest.mark.parametrize("kind", [jp.Within, jp.PooledOLS, jp.FirstDifference])
def test_a_dummy_for_every_year_changes_nothing_and_is_named(wages, kind):
    plain = kind("lwage ~ union + married", time_effects=True).fit(wages)
    with pytest.warns(jp.JaxpanelWarning, match=r"Dropped from the model: C\(year\)\[T.1981\]"):
        result = kind("lwage ~ union + married + C(year)", time_effects=True).fit(wages)
    pd.testing.assert_frame_equal(result.tidy(), plain.tidy())
    assert len(result.dropped.columns) == 7


def test_nothing_is_differenced_across_a_gap():
    frame = pd.DataFrame({"id": np.repeat([1, 2, 3], 5), "t": np.tile(range(1, 6), 3)})
    frame[["y", "x"]] = np.random.default_rng(0).normal(size=(15, 2))
    result = jp.FirstDifference("y ~ x").fit(frame.drop(index=2), unit="id", time="t")
    assert list(result.resids.loc[1].index) == [2, 5]
    assert list(result.dropped.rows.index) == [(1, 4)]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jp.Within("lwage ~ educ"), r"No regressor can be estimated: educ \(absorbed"),
        (jp.HausmanTaylor("lwage ~ union + educ", correlated=["union", "educ"]), "do not identify .* educ"),
        (jp.HausmanTaylor("lwage ~ union + educ", correlated=["edu"]), "Did you mean 'educ'"),
        (jp.GIV("lwage ~ union + married", correlated="union", instrument_set="big"), "inconsistent"),
        (jp.GLS("lwage ~ union", sigma=np.eye(3)), "3 rows, but the model has 8 periods"),
        (jp.PooledOLS("lwage ~ union", cluster="occupation"), "changes over time for nr 13"),
    ],
)
def test_a_bad_model_is_explained(wages, model, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        model.fit(wages)


@pytest.mark.parametrize("kind", [jp.PooledOLS, jp.Within, jp.DifferenceGMM, jp.FIVU])
def test_a_dummy_that_a_lag_leaves_without_rows_is_explained(kind, wage_frame):
    frame = wage_frame.assign(early=wage_frame["union"] * (wage_frame["year"] == 1980))
    with pytest.raises(jp.JaxpanelError if kind is jp.FIVU else jp.JaxpanelWarning, match=r"early.* in dropped rows"):
        kind("lwage ~ L(lwage) + early").fit(frame, unit="nr", time="year")
