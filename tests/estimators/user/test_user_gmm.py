import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from tests.published import assert_matches, assert_test_matches, cases, frame_of, load

WEIGHTINGS = {"2sls": "one-step", "twostep": "two-step", "iterated": "iterated", "cue": "cue"}
REGRESSORS, INSTRUMENTS = ["exper", "expersq", "educ"], ["exper", "expersq", "motheduc", "fatheduc", "huseduc"]
START = dict.fromkeys(["const", *REGRESSORS], 0.0)


def columns(unit, names):
    return jnp.array([1.0, *(unit[name] for name in names)])


def linear(params, unit):
    error = unit["lwage"] - params["const"] - sum(params[name] * unit[name] for name in REGRESSORS)
    return columns(unit, INSTRUMENTS) * error


def exponential(params, unit):
    index = params["const"] + sum(params[name] * unit[name] for name in ("ed10", "ex10", "ex10sq"))
    return columns(unit, ["ex10", "ex10sq", "med10", "fed10", "hed10"]) * (unit["wage"] * jnp.exp(-index) - 1)


@pytest.fixture
def women():
    return load("mroz.csv").query("inlf == 1")


def matrices(frame):
    return (np.column_stack([np.ones(len(frame)), frame[names]]) for names in (REGRESSORS, INSTRUMENTS))


@pytest.mark.parametrize("case", cases("peers.json", lambda case: case["id"].startswith("mroz")))
def test_peers(case):
    spec, frame = case["spec"], frame_of(case)
    options = {"weighting": WEIGHTINGS[spec["method"]], "centered": spec["centered"]}
    if "moments" in spec:
        start = dict(zip(spec["parameters"], spec["start"], strict=True))
        model, errors = jp.GMM(exponential, start=start, cov="classical", **options), "efficient"
    else:
        _, z = matrices(frame)
        model, errors = (
            jp.GMM(linear, start=START, first_step=np.linalg.inv(z.T @ z), cov="robust", **options),
            "robust",
        )
    result, tolerance = model.fit(frame), 1e-5 if spec["method"] == "cue" else 1e-7
    assert_matches(result, case, errors, tolerance)
    assert (result.nobs, result.n_moments) == (case["n_obs"], case["n_instruments"])
    if "tests" in case:
        assert_test_matches(result.j_stat, case["tests"]["hansen_j"], tolerance)


def test_windmeijer_errors_follow_the_published_formula(women):
    (x, z), y, n = matrices(women), women["lwage"].to_numpy(), len(women)

    def step(weight):
        bread = np.linalg.inv(x.T @ z @ weight @ z.T @ x)
        return bread @ x.T @ z @ weight @ z.T @ y, bread

    def efficient_weight(beta):
        return np.linalg.inv((z.T * (y - x @ beta) ** 2) @ z)

    first, bread = step(np.eye(6))
    v1 = bread @ x.T @ z @ np.linalg.inv(efficient_weight(first)) @ z.T @ x @ bread
    second, v2 = step(efficient_weight(first))
    nudges = 1e-3 * np.diag(np.sqrt(np.diag(v2)))
    d = np.column_stack(
        [(step(efficient_weight(first + h))[0] - step(efficient_weight(first - h))[0]) / (2 * h.sum()) for h in nudges]
    )
    result = jp.GMM(linear, start=START).fit(women)
    assert (result.cov_type, result.n_units) == ("windmeijer", n)
    np.testing.assert_allclose(result.params, second, rtol=1e-6)
    np.testing.assert_allclose(result.cov, v2 + d @ v2 + v2 @ d.T + d @ v1 @ d.T, rtol=1e-4)


def test_a_redundant_moment_changes_nothing_and_is_named(women):
    def padded(params, unit):
        moments = linear(params, unit)
        return moments, moments[1] - 2 * moments[3], 0.0

    plain, result = jp.GMM(linear, start=START).fit(women), jp.GMM(padded, start=START).fit(women)
    pd.testing.assert_frame_equal(result.tidy(), plain.tidy(), rtol=1e-6)
    assert (result.j_stat.df, list(result.dropped.columns)) == (2, ["moment[6]", "moment[7]"])


@pytest.mark.slow
def test_an_unnormalised_pair_leaves_the_other_coefficients_and_j_valid(women):
    def product(params, unit):
        return linear(params | {"const": params["a"] * params["b"]}, unit)

    start = dict.fromkeys(REGRESSORS, 0.0) | {"a": 1.0, "b": 1.0}
    with pytest.warns(jp.JaxpanelWarning, match="do not identify a, b"):
        result = jp.GMM(product, start=start).fit(women)
    plain = jp.GMM(linear, start=START).fit(women)
    pd.testing.assert_frame_equal(result.tidy().loc[REGRESSORS], plain.tidy().loc[REGRESSORS], rtol=1e-5)
    assert result.j_stat.df == 2
    assert result.std_errors[["a", "b"]].isna().all()


def test_an_exactly_identified_model_is_least_squares_in_any_units(women):
    def normal_equations(params, unit):
        x = columns(unit, REGRESSORS)
        return x * (unit["lwage"] - x @ params["b"])

    x, _ = matrices(women)
    result = jp.GMM(normal_equations, start={"b": np.zeros(4)}).fit(women.assign(educ=1e8 * women["educ"]))
    assert list(result.params.index) == ["b[0]", "b[1]", "b[2]", "b[3]"]
    np.testing.assert_allclose(result.params * [1, 1, 1, 1e8], np.linalg.lstsq(x, women["lwage"])[0], rtol=1e-8)
    assert np.isnan(result.j_stat.pval)
    assert "exactly identified" in result.summary()


@pytest.mark.slow
def test_a_parameter_on_its_bound_is_held_there(women):
    with pytest.warns(jp.JaxpanelWarning, match="educ is on its bound"):
        bounded = jp.GMM(linear, start=START, bounds={"educ": (None, 0.02)}).fit(women)
    free = {name: value for name, value in START.items() if name != "educ"}
    fixed = jp.GMM(lambda params, unit: linear(params | {"educ": 0.02}, unit), start=free).fit(women)
    pd.testing.assert_frame_equal(bounded.tidy().drop("educ"), fixed.tidy(), rtol=1e-6)


def mean_wage(params, unit):
    return (unit.observed("lwage") * (unit["lwage"] - params["mean"])).sum()


def test_missing_cells_are_an_error_unless_dropped_or_masked(wage_frame):
    frame = wage_frame.drop(index=[3, 4, 20])

    def fit(**options):
        return jp.GMM(mean_wage, start={"mean": 0.0}, weighting="one-step", **options).fit(
            frame, unit="nr", time="year"
        )

    with pytest.raises(jp.DataError, match=r"'lwage' is missing at nr 13, year 1983.*missing=\"drop\""):
        fit()
    masked, dropped = fit(missing="mask"), fit(missing="drop")
    assert masked.params["mean"] == pytest.approx(frame["lwage"].mean(), rel=1e-10)
    assert dropped.params["mean"] == pytest.approx(frame.query("nr not in (13, 18)")["lwage"].mean(), rel=1e-10)
    assert (masked.n_units, masked.nobs, dropped.n_units, list(dropped.dropped.units)) == (545, 4357, 543, [13, 18])


@pytest.mark.parametrize("shift", [lambda: 1.0, lambda: np.ones(8)], ids=["scalar", "array"])
def test_a_changed_global_is_seen_and_an_unchanged_function_compiles_nothing(wages, compilations, shift):
    state = {"shift": shift()}

    def fit():
        def moments(params, unit):
            return (unit["lwage"] + state["shift"] - params["mean"]).mean()

        return model.fit(wages).params["mean"], jp.GMM(moments, start={"mean": 9.0}, weighting="one-step").fit(wages)

    model = jp.GMM(
        lambda params, unit: (unit["lwage"] + state["shift"] - params["mean"]).mean(),
        start={"mean": 0.0},
        weighting="one-step",
    )
    before, _ = fit()
    assert compilations
    compilations.clear()
    assert fit()[0] == before
    assert not compilations
    state["shift"] *= 3
    assert fit()[0] == pytest.approx(before + 2)


def test_a_criterion_without_a_minimum_warns(women):
    model = jp.GMM(
        lambda params, unit: unit["educ"] * jnp.exp(-params["a"]),
        start={"a": 0.0},
        weighting="one-step",
        solver=jp.Newton(max_steps=50),
    )
    with pytest.warns(jp.ConvergenceWarning, match="ran out of steps"):
        result = model.fit(women)
    assert not result.converged
    assert "NOT CONVERGED" in result.summary()


@pytest.mark.parametrize(
    ("moments", "message"),
    [
        (lambda p, u: u["lwage"].mean() - p["a"] - p["b"], r"returns 1 moment\(s\), in shape \(\), for 2"),
        (lambda p, u: None, "must return an array of real numbers, but it returned a NoneType"),
        (lambda p, u: jnp.zeros((0, 2)) * u["lwage"][0], r"array of shape \(0, 2\)"),
        (lambda p, u: u["lwage"][1:] - p["a"] * u["union"], r"each column has shape \(8,\)"),
        (lambda p, u: np.log(u["lwage"]), "jax.numpy"),
        (lambda p, u: u["lwage"] - p["c"], "parameters in start are: a, b"),
        (lambda p, u: u["wage"], "no column 'wage'. Did you mean 'lwage'"),
        (lambda p, u: u["lwage"] - p["a"], "do not change with b"),
        (lambda p, u: u["lwage"] - p["a"] - p["b"], "do not identify a, b"),
        (lambda p, u: u["lwage"] / p["a"] - p["b"], "not finite at the start for nr 13"),
    ],
)
def test_a_bad_function_is_explained(wages, moments, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        jp.GMM(moments, start={"a": 0.0, "b": 0.0}).fit(wages)
