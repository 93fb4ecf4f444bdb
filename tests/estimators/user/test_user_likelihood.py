import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from jax.scipy.stats import norm

import jaxpanel as jp
from tests.published import load

REGRESSORS = ["educ", "exper", "expersq", "nwifeinc", "kidslt6"]


def probit(params, unit):
    index = params["b"] @ jnp.array([1.0, *(unit[name] for name in REGRESSORS)])
    return norm.logcdf((2 * unit["inlf"] - 1) * index)


def normal(params, unit):
    return norm.logpdf(unit["lwage"], params["mean"], params["sd"])


@pytest.mark.parametrize(
    ("options", "peer_cov"),
    [({"cov": "classical"}, "nonrobust"), ({}, "HC0"), ({"solver": jp.LBFGS()}, "HC0")],
    ids=["classical", "robust", "lbfgs"],
)
def test_probit_agrees_with_statsmodels(options, peer_cov):
    frame = load("mroz.csv")
    peer = sm.Probit(frame["inlf"], sm.add_constant(frame[REGRESSORS])).fit(disp=0, tol=1e-12, cov_type=peer_cov)
    result = jp.MaximumLikelihood(probit, start={"b": np.zeros(6)}, **options).fit(frame)
    np.testing.assert_allclose(result.params, peer.params, rtol=1e-7)
    np.testing.assert_allclose(result.std_errors, peer.bse, rtol=1e-6)
    assert result.loglik == pytest.approx(peer.llf, rel=1e-10)
    assert "likelihood" in result.j_stat.reason


@pytest.mark.slow
def test_bounds_that_do_not_bind_leave_the_estimate_alone(wages):
    y = wages["lwage"]
    starts = {"mean": 0.0, "sd": 10.0}
    result = jp.MaximumLikelihood(normal, start=starts, bounds={"sd": (0, None)}).fit(wages)
    np.testing.assert_allclose(result.params, [y.mean(), y.std()], rtol=1e-9)
    assert result.std_errors["mean"] == pytest.approx(y.mean(axis=1).std() / np.sqrt(545), rel=1e-7)


def test_a_bound_that_binds_is_reported(wages):
    with pytest.warns(jp.JaxpanelWarning, match="mean is on its bound"):
        result = jp.MaximumLikelihood(
            normal, start={"mean": 0, "sd": 1}, bounds={"mean": (None, 1), "sd": (0, None)}
        ).fit(wages)
    np.testing.assert_allclose(result.params, [1, np.sqrt(((wages["lwage"] - 1) ** 2).mean())], rtol=1e-8)
    assert result.converged
    assert list(result.std_errors.isna()) == [True, False]


def test_separation_is_never_called_converged():
    frame = pd.DataFrame({"x": np.r_[np.zeros(30), np.ones(10)], "y": np.r_[np.arange(30) % 2, np.ones(10)]})

    def logit(params, unit):
        return -jnp.logaddexp(0, -(2 * unit["y"] - 1) * (params["a"] + params["b"] * unit["x"]))

    with pytest.warns(jp.ConvergenceWarning):
        assert not jp.MaximumLikelihood(logit, start={"a": 0.1, "b": 0.0}).fit(frame).converged


@pytest.mark.parametrize(
    ("loglik", "message"),
    [
        (lambda p, u: jnp.outer(u["lwage"], u["union"]) * p["mean"], r"returns shape \(8, 8\)"),
        (lambda p, u: -((u["lwage"] - p["mean"] - p["sd"]) ** 2), "does not identify sd"),
    ],
)
def test_a_bad_likelihood_is_explained(wages, loglik, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        jp.MaximumLikelihood(loglik, start={"mean": 0.0, "sd": 1.0}).fit(wages)
