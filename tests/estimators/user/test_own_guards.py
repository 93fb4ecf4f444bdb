"""The slips of a user who does not know JAX give the right answer, or an error that says what to write."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import jaxpanel as jp

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": RANDOM.normal(size=300), "group": RANDOM.integers(1, 4, 300)})
FRAME = FRAME.assign(y=RANDOM.poisson(np.exp(0.5 + 0.4 * FRAME["x"])), z=FRAME["x"] + RANDOM.normal(size=300))
MEAN, ERROR = FRAME["y"].mean(), FRAME["y"].sem(ddof=0)


@pytest.mark.parametrize(
    "read",
    [
        lambda b, unit: b[3],
        lambda b, unit: b[unit["group"].astype(int)],
        lambda b, unit: jax.lax.fori_loop(1, 4, lambda i, total: total + b[jnp.array([i])].sum(), 0.0),
    ],
)
def test_an_index_past_the_end_is_refused(read):
    with pytest.raises(jp.FunctionError, match=r"reads past the end of an array of shape \(3,\)"):
        jp.LeastSquares(lambda p, unit: unit["y"] - read(p["b"], unit), start={"b": np.zeros(3)}).fit(FRAME)


def test_a_masked_index_is_no_fault():
    def residuals(params, unit):
        group = unit["group"].astype(int)
        return unit["y"] - jnp.where(group < 3, params["b"][group], params["b"][0])

    result = jp.LeastSquares(residuals, start={"b": np.zeros(3)}).fit(FRAME)
    np.testing.assert_allclose(result.params, FRAME.groupby(FRAME["group"] % 3)["y"].mean())


def test_fresh_numpy_noise_is_refused():
    with pytest.raises(jp.FunctionError, match="other numbers each time"):
        jp.GMM(lambda p, unit: unit["y"] - p["m"] + RANDOM.normal(), start={"m": 0.0}).fit(FRAME)


def by_loop(level):
    def unfinished(pair):
        return jnp.abs(pair[0] - pair[1]) > 1e-13

    return jax.lax.while_loop(unfinished, lambda pair: (level + jnp.tanh(pair[0]) / 2, pair[0]), (0.0, 1.0))[0]


by_rule = jax.custom_vjp(by_loop)
by_rule.defvjp(lambda level: (by_rule(level),) * 2, lambda at, change: (change / (1 - 0.5 / jnp.cosh(at) ** 2),))


@pytest.mark.parametrize("fixed_point", [by_loop, by_rule])
def test_an_inner_solver_works(fixed_point):
    result = jp.GMM(lambda p, unit: unit["y"] - fixed_point(p["m"]), start={"m": 1.0}, weighting="one-step").fit(FRAME)
    assert result.params["m"] == pytest.approx(brentq(lambda m: m + np.tanh(MEAN) / 2 - MEAN, 0, 9))
    assert result.std_errors["m"] == pytest.approx(ERROR * (1 - 0.5 / np.cosh(MEAN) ** 2))


def test_a_callback_is_explained():
    def moments(params, unit):
        return unit["y"] - jax.pure_callback(np.exp, params["m"], params["m"], vmap_method="expand_dims")

    with pytest.raises(jp.FunctionError, match="as behind a callback, has no derivative"):
        jp.GMM(moments, start={"m": 0.0}).fit(FRAME)


def test_nan_in_an_unused_branch_does_no_harm():
    def loglik(params, unit):  # Half the Poisson deviance.
        y, mean = unit["y"], params["m"]
        return y - mean + jnp.where(y > 0, y * jnp.log(mean / y), 0.0)

    result = jp.MaximumLikelihood(loglik, start={"m": 1.0}).fit(FRAME)
    assert [result.params["m"], result.std_errors["m"]] == pytest.approx([MEAN, ERROR])


def test_a_step_is_refused_and_a_kink_is_not():
    def moments(bend):
        return lambda p, unit: (unit["x"] - p["m"], bend(unit["x"] - p["m"]) - p["s"])

    options = {"start": {"m": 50.0, "s": 0.0}, "weighting": "one-step"}
    with pytest.raises(jp.FunctionError, match=r"As m moves, moment\[1\] changes .*sigmoid"):
        jp.GMM(moments(lambda gap: gap > 0), **options).fit(FRAME)
    result = jp.GMM(moments(lambda gap: jnp.where(gap > 0, gap, 0.0)), **options).fit(FRAME)
    assert result.params["s"] == pytest.approx((FRAME["x"] - FRAME["x"].mean()).clip(lower=0).mean())


def poisson(params, unit):
    return jnp.array([1.0, unit["x"], unit["z"]]) * (unit["y"] - jnp.exp(params["a"] + params["b"] * unit["x"]))


def test_neither_the_start_nor_the_units_decide_what_is_redundant():
    def fit(scale, slope):
        result = jp.GMM(poisson, start={"a": 0.0, "b": slope}).fit(FRAME.assign(z=scale * FRAME["z"]))
        return [*result.params, *result.std_errors, result.j_stat.stat, result.n_moments]

    # At a slope of 40, one unit dwarfs the rest. The identity weight all but imposes a moment 1000 times as large.
    np.testing.assert_allclose(fit(1.0, 40.0), fit(1.0, 0.0), rtol=1e-6)
    np.testing.assert_allclose(fit(1e12, 0.0), fit(1e3, 0.0), rtol=1e-5)


def test_a_parameter_that_has_no_effect_at_the_start_is_identified():
    def residuals(params, unit):
        return 2 * unit["group"] ** 1.5 - params["b"] * unit["group"] ** params["power"] + 1e-9 * unit["x"]

    np.testing.assert_allclose(jp.LeastSquares(residuals, start={"b": 0.0, "power": 0.0}).fit(FRAME).params, [2, 1.5])


def test_a_restricted_solve_follows_its_minimum():
    def residuals(
        params, unit
    ):  # With a held, the minimum is at b = a, and there is a higher one at each 2 pi from it.
        gap = params["b"] - params["a"]
        return unit["x"] - params["a"], 5 * jnp.sin(gap / 2), 0.1 * gap

    result = jp.LeastSquares(residuals, start={"a": 0.0, "b": 0.0}).fit(FRAME)
    np.testing.assert_allclose(result.profile("a", [7.0])["b"], 7.0)
