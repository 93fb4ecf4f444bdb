"""The default solver on a user's function, from poor starts and on badly scaled problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

import jaxpanel as jp
from tests import nist


@pytest.mark.parametrize(
    ("name", "form"), [("MGH10", "least squares"), ("BoxBOD", "likelihood"), ("Lanczos3", "likelihood")]
)
def test_nist(name, form):
    for start in (0, 1):
        result = nist.fit(name, form, start)
        assert result.converged
        assert nist.error(name, result) < 1e-6
    if form == "least squares":
        np.testing.assert_allclose(result.std_errors, nist.PROBLEMS[name]["sd"], rtol=1e-5)
        assert result.criterion == pytest.approx(nist.PROBLEMS[name]["rss"], rel=1e-8)


def test_a_normal_distribution_from_zero_in_any_units():
    def loglik(params, unit):
        return norm.logpdf(unit["y"], params["mean"], jnp.exp(params["log_sd"]))

    model, draws = (
        jp.MaximumLikelihood(loglik, start={"mean": 0.0, "log_sd": 0.0}),
        np.random.default_rng(0).normal(5, 1, 90),
    )
    for scale in (1e-7, 8.0, 1e4, 1e9):
        result = model.fit(pd.DataFrame({"y": scale * draws}))
        np.testing.assert_allclose(result.params, [scale * draws.mean(), np.log(scale * draws.std())], rtol=1e-7)


def test_a_logit_from_far_in_its_tail_and_one_with_no_maximum():
    def loglik(params, unit):
        return jax.nn.log_sigmoid((2 * unit["y"] - 1) * params["b"] * unit["x"])

    frame = pd.DataFrame({"x": np.full(90, 1e3), "y": np.arange(90) < 60})
    model = jp.MaximumLikelihood(loglik, start={"b": 0.3})
    assert model.fit(frame).params["b"] == pytest.approx(np.log(2) / 1e3, rel=1e-7)
    with pytest.warns(jp.ConvergenceWarning, match="may have no minimum"):
        model.fit(frame.assign(y=1.0))


def test_a_start_at_a_saddle_point_is_left():
    def residuals(params, unit):
        return unit["y"] - params["a"] * params["b"], params["a"] - params["b"]

    result = jp.LeastSquares(residuals, start={"a": 0.0, "b": 0.0}).fit(pd.DataFrame({"y": np.linspace(3, 5, 90)}))
    np.testing.assert_allclose(result.params.abs(), [2, 2])


def test_a_probit_from_a_start_that_defeats_its_derivatives_and_a_dummy_with_no_estimate():
    def loglik(params, unit):
        return norm.logcdf((2 * unit["y"] - 1) * (params["a"] + params["b"] * unit["x"]))

    model, group = jp.MaximumLikelihood(loglik, start={"a": 1.0, "b": 1.0}), np.arange(90) < 30
    shares = norm.ppf(np.array([1 / 3, 1 / 2], dtype=float))
    result = model.fit(pd.DataFrame({"x": 1e9 * group, "y": np.arange(90) % np.where(group, 2, 3) == 0}))
    np.testing.assert_allclose(result.params, [shares[0], (shares[1] - shares[0]) / 1e9], rtol=1e-6)
    with pytest.warns(jp.ConvergenceWarning):
        model.fit(pd.DataFrame({"x": 1.0 * group, "y": group | (np.arange(90) % 3 == 0)}))
