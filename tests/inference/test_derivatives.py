"""Derivatives of what a user reports, against finite differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpanel as jp

PANEL = jp.designs.Hayakawa(n_units=300, n_periods=4).sample(1)
SLOW = pytest.mark.slow


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


def slope_of(function, at=0.0, step=1e-4):
    return float(function(at + step) - function(at - step)) / (2 * step)


def curve(params, unit):
    return unit["y"] - params["a"] * unit["x"] - params["a"] * params["b"]


def t_statistic(pure):
    """Return that of the first coefficient, as the data and the units' weights move along a line."""
    random = np.random.default_rng(0)
    noise, tilt = random.normal(size=pure.columns["y"].shape), random.uniform(-1, 1, len(pure.weights))

    def t(step):
        data = {"y": pure.columns["y"] + step * noise}, 1 + step * tilt
        return next(iter(pure.estimate(*data).params.values())) / jnp.sqrt(pure.covariance(*data)[0, 0])

    return t


@pytest.mark.parametrize(
    "model",
    [
        jp.DifferenceGMM("y ~ L(y) + x", max_lags=2),
        pytest.param(jp.RandomEffects("y ~ x"), marks=SLOW),
        pytest.param(jp.Within("y ~ x", cov="classical"), marks=SLOW),
        pytest.param(jp.SystemGMM("y ~ L(y) + x", collapse=True, cov="doubly-corrected"), marks=SLOW),
        pytest.param(jp.FIVU("y ~ L(y) + x", factors=1, n_starts=3), marks=SLOW),
        pytest.param(jp.TransformedML("y ~ L(y) + x", factors=1, n_starts=3), marks=SLOW),
        pytest.param(jp.FactorML("y ~ L(y) + x", factors=1), marks=SLOW),
        pytest.param(jp.LeastSquares(curve, start={"a": 1.0, "b": 0.2}, cov="classical"), marks=SLOW),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_gradient_of_a_t_statistic(model):
    both = jax.jit(jax.value_and_grad(t_statistic(model.traceable(PANEL))))
    assert both(0.0)[0] == pytest.approx(model.fit(PANEL).tstats.iloc[0], rel=1e-5)
    assert both(0.0)[1] == pytest.approx(slope_of(lambda at: both(at)[0], step=1e-3), rel=2e-3)


@SLOW
def test_the_same_for_a_likelihood_with_gaps():
    frame = PANEL.to_frame()
    pure = jp.FactorML("y ~ L(y)", factors=0, unit_effects=True).traceable(frame.drop(frame.index[4:200:5]))
    both = jax.jit(jax.value_and_grad(t_statistic(pure)))
    assert both(0.0)[1] == pytest.approx(slope_of(lambda at: both(at)[0], step=1e-2), rel=5e-3)


@pytest.mark.parametrize(
    "model",
    [
        jp.DifferenceGMM("y ~ L(y)", max_lags=1, weighting="one-step"),
        pytest.param(jp.FIVU("y ~ L(y) + x", factors=1, n_starts=3), marks=SLOW),
    ],
    ids=lambda model: type(model).__name__,
)
def test_second_derivatives(model):
    slope = jax.grad(t_statistic(model.traceable(PANEL)))
    both = jax.jit(lambda at: jax.jvp(slope, (at,), (1.0,)))
    assert both(0.0)[1] == pytest.approx(slope_of(lambda at: both(at)[0]), rel=2e-3)


def test_under_jit_the_names_keep_the_order_of_the_covariance_and_where_picks_the_rows():
    model, where = jp.Within("y ~ x + I(x * x) + L(x)"), "time != 2 & unit > 9"
    pure, fit = model.traceable(PANEL, where=where), model.fit(PANEL, where=where)
    params, cov = jax.jit(lambda: (pure.estimate().params, pure.covariance()))()
    assert list(params) == list(fit.params.index) != sorted(params)
    assert list(pure.columns) == ["y", "x"]
    np.testing.assert_allclose([list(params.values()), np.sqrt(np.diag(cov))], [fit.params, fit.std_errors])


@pytest.mark.parametrize(
    ("design", "name"),
    [
        (jp.designs.RobertsonSarafidis(phi=0.0), "alpha"),
        pytest.param(jp.designs.RobertsonSarafidis(beta=0.4), "beta", marks=SLOW),
        pytest.param(jp.designs.Hayakawa(), "rho", marks=SLOW),
        pytest.param(jp.designs.HayakawaPesaranSmith(), "gamma", marks=SLOW),
        pytest.param(jp.designs.AhnLeeSchmidt(), "rho_x", marks=SLOW),
        (jp.designs.ImAhnSchmidtWooldridge(), "rho"),
    ],
)
def test_a_design_takes_a_traced_parameter(design, name):
    def mean_square(value):
        return (dataclasses.replace(design, **{name: value}).draw(jax.random.key(0))["y"] ** 2).mean()

    value, slope = jax.jit(jax.value_and_grad(mean_square))(at := getattr(design, name))
    assert (value, slope) == (
        pytest.approx(float(mean_square(at)), rel=1e-9),
        pytest.approx(slope_of(mean_square, at), rel=1e-5),
    )
