"""Derivatives through the optimum, against refits and against formulas derived by hand."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel._runtime import run
from jaxpanel.estimators.estimator import prepare
from jaxpanel.programs.solving import estimate_once
from jaxpanel.results.refitting import solved_problem

PANEL = jp.designs.Hayakawa(n_units=250).sample(seed=1)
LAGGED = "y ~ L(y) + x"
SCALE = {"value": 1.0}


def instrumented(params, unit):
    error = jnp.diff(unit["y"][1:] - params["a"] * unit["y"][:-1] - params["b"] * unit["x"][1:])
    return jnp.array([unit["x"][lag : lag + 4] @ error for lag in range(3)]) * SCALE["value"]


def curved(params, unit):
    return instrumented({"a": jnp.tanh(params["a"]), "b": jnp.exp(params["b"])}, unit)


def refit_derivative(model, panel, direction):
    (candidate,), step = prepare(model, panel).candidates, 1e-3
    up, down = (
        run(estimate_once, candidate.program, candidate.data, candidate.inputs, 1 + sign * step * direction).beta
        for sign in (1, -1)
    )
    return (up - down) / (2 * step)


MODELS = [
    *(jp.DifferenceGMM(LAGGED, weighting=weighting) for weighting in ("two-step", "cue", "iterated")),
    jp.FIVU(LAGGED, factors=1, weighting="two-step"),
    pytest.param(jp.FIVU(LAGGED, factors=1, weighting="cue"), marks=pytest.mark.slow),
    jp.GMM(curved, start={"a": 0.0, "b": 0.0}, weighting="two-step"),
    pytest.param(jp.GMM(curved, start={"a": 0.0, "b": 0.0}, weighting="cue"), marks=pytest.mark.slow),
    jp.TransformedML(LAGGED, factors=2),
    jp.RandomEffects("y ~ x"),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda m: f"{type(m).__name__}-{getattr(m, 'weighting', '')}")
def test_influence_is_the_derivative_of_refits(model):
    influence = model.fit(PANEL).influence.to_numpy()
    for direction in (np.eye(250)[np.abs(influence[:, 0]).argmax()], np.random.default_rng(0).normal(size=250)):
        np.testing.assert_allclose(direction @ influence, refit_derivative(model, PANEL, direction), rtol=1e-5)


@pytest.fixture(scope="module")
def corrected():
    return jp.GMM(instrumented, start={"a": 0.0, "b": 0.0}, cov="doubly-corrected").fit(PANEL)


@pytest.fixture(scope="module")
def by_hand():
    """Return each unit's Z'y and Z'X, and the weight of the second step."""
    y, x = PANEL["y"], PANEL["x"]
    z = np.stack([x[:, lag : lag + 4] for lag in range(3)], axis=1)
    zy, zx = np.einsum("nmt,nt->nm", z, np.diff(y[:, 1:])), z @ np.diff(np.stack([y[:, :-1], x[:, 1:]], -1), axis=1)
    first = zy - zx @ np.linalg.lstsq(zx.mean(0), zy.mean(0))[0]
    return zy, zx, first, np.linalg.inv(first.T @ first / 250)


def test_the_doubly_corrected_covariance_is_that_of_hwang_kang_and_lee(corrected, by_hand):
    zy, zx, first, weight = by_hand
    slope, second = zx.mean(0), zy - zx @ corrected.params.to_numpy()
    bread, multiplier = np.linalg.inv(slope.T @ weight @ slope), weight @ second.mean(0)
    direct = second @ weight @ slope + multiplier @ zx - (first @ multiplier)[:, None] * (first @ weight @ slope)
    one_step = (first @ slope + first.mean(0) @ zx) @ np.linalg.inv(slope.T @ slope)
    change = np.einsum("nmk,n->mk", zx, first @ multiplier) + first.T @ (multiplier @ zx)
    rows = direct @ bread + one_step @ (bread @ slope.T @ weight @ change / 250).T
    np.testing.assert_allclose(corrected.cov, rows.T @ rows / 250**2, rtol=1e-7)
    np.testing.assert_allclose(corrected.influence, rows / 250, atol=1e-9)


def test_sensitivity_is_that_of_andrews_gentzkow_and_shapiro(corrected, by_hand):
    slope, weight = -by_hand[1].mean(0), by_hand[3]
    expected = -np.linalg.solve(slope.T @ weight @ slope, slope.T @ weight)
    pd.testing.assert_frame_equal(corrected.sensitivity, pd.DataFrame(expected, ["a", "b"], corrected.instruments))


def test_the_identification_report_conditions_the_weighted_jacobian(corrected, by_hand):
    jacobian = np.linalg.cholesky(by_hand[3]).T @ by_hand[1].mean(0)
    jacobian /= np.linalg.norm(jacobian, axis=0)
    report = corrected.identification()
    assert (report.rank, report.condition_number) == pytest.approx((2, np.linalg.cond(jacobian)))
    np.testing.assert_allclose(report.coefficients["unique_share"], 1 - (jacobian[:, 0] @ jacobian[:, 1]) ** 2)
    factor = MODELS[3].fit(PANEL).identification()
    assert factor.rank == factor.n_identified == factor.n_parameters - 1
    rotated = MODELS[-2].fit(PANEL)
    flat, *others = np.abs(np.linalg.eigvalsh(solved_problem(rotated).information))
    assert (flat < 1e-8 * min(others), rotated.identification().rank) == (True, len(others))


def test_the_most_influential_unit_moves_the_estimate_as_predicted(corrected):
    top = corrected.influential("a", n=3)
    assert top["influence"].abs().tolist() == corrected.influence["a"].abs().nlargest(3).tolist()
    frame = PANEL.to_frame()
    without = jp.GMM(instrumented, start={"a": 0.0, "b": 0.0}).fit(frame.drop(index=top.index[0], level="unit"))
    assert corrected.params["a"] - without.params["a"] == pytest.approx(top["influence"].iloc[0], rel=0.2)


def test_a_pickled_result_keeps_its_problem_and_one_from_another_release_still_opens(corrected):
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(corrected)).influence, corrected.influence)
    foreign = pickle.loads(pickle.dumps(dataclasses.replace(corrected, _problem=b"unreadable")))
    assert foreign.summary() == corrected.summary()
    with pytest.raises(jp.JaxpanelError, match="Fit the model again"):
        foreign.profile("a")


def test_a_function_that_changed_since_the_fit_is_refused(corrected, monkeypatch):
    monkeypatch.setitem(SCALE, "value", 2.0)
    with pytest.raises(jp.FunctionError, match="has changed since this fit"):
        corrected.profile("a")


@pytest.mark.slow
def test_a_cluster_s_influence_is_the_sum_of_its_units():
    frame = PANEL.to_frame().reset_index().assign(group=lambda frame: frame["unit"] // 2)
    model = jp.DifferenceGMM(LAGGED, cluster="group", cov="doubly-corrected")
    result = model.fit(frame, unit="unit", time="time")
    sums = result.influence.groupby(np.arange(250) // 2).sum()
    np.testing.assert_allclose(result.cov, sums.T @ sums, rtol=1e-9)
    (candidate,) = prepare(model, jp.Panel(frame, "unit", "time")).candidates
    twice = run(estimate_once, candidate.program, candidate.data, candidate.inputs, 1.0 + (np.arange(250) < 2))
    copy = frame.query("group == 0").assign(unit=lambda frame: frame["unit"] - 2, group=-1)
    copied = dataclasses.replace(model, cov="robust").fit(pd.concat([frame, copy]), unit="unit", time="time")
    np.testing.assert_allclose(twice.beta, copied.params, rtol=1e-9)


def test_the_traceable_estimate_works_under_jit_grad_and_vmap():
    model, direction = MODELS[0], np.random.default_rng(0).normal(size=(250, 6))
    pure, result = model.traceable(PANEL), model.fit(PANEL)

    def slope(step):
        return pure.estimate({"x": pure.columns["x"] + step * direction}).params["L1.y"]

    with jax.enable_x64(True):
        both = jax.vmap(lambda step: (slope(step), jax.grad(slope)(step)))
        values, slopes = jax.jit(both, compiler_options={"xla_backend_optimization_level": 0})(
            jnp.array([-1e-4, 0, 1e-4])
        )
        values, slopes = np.array([values, slopes])
        criterion, gradient = jax.jit(jax.value_and_grad(pure.objective))(pure.params)
        assert (values[1], criterion) == pytest.approx((result.params["L1.y"], result.criterion))
        assert slopes[1] == pytest.approx((values[2] - values[0]) / 2e-4, rel=1e-5)
        assert list(gradient.values()) == pytest.approx([0, 0], abs=1e-6)
        with pytest.raises(jp.DataError, match=r"x must have the shape \(250, 6\)"):
            pure.estimate({"x": direction[1:]})
    with pytest.raises(jp.JaxpanelError, match="enable_x64"):
        jax.jit(slope)(0.0)


def test_a_built_in_estimator_s_moments_serve_in_a_user_s_function():
    model = MODELS[2]
    pure = model.traceable(PANEL)
    own = jp.GMM(pure.unit_moments, start=pure.params, weighting="iterated", missing="mask").fit(PANEL)
    np.testing.assert_allclose(own.tidy(), model.fit(PANEL).tidy(), rtol=1e-6)
