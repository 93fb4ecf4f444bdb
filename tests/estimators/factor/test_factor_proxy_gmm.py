import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpanel as jp
from jaxpanel._runtime import run
from jaxpanel.estimators.estimator import prepare
from jaxpanel.programs.solving import estimate_once

N, T = 1000, 6
FACTORS = np.array([[1.0, 0.2, 1.6, -0.6, 1.2, -1.0], [-0.8, 1.3, 0.9, 0.4, -1.2, -0.5]])
MODEL = jp.FactorProxyGMM("y ~ L(y) + x", proxies="v", factors=1, predetermined=["x"])


def design(n_factors):
    """The proxies v and w load on every factor, ``first`` on the first alone, and ``noise`` on none."""

    def draw(key):
        keys, f = jax.random.split(key), FACTORS[:n_factors]
        loadings, shocks = jax.random.normal(keys[0], (N, n_factors)), jax.random.normal(keys[1], (6, N, T))
        x, ys = (
            loadings @ np.roll(f, 1, axis=1) + shocks[0],
            [loadings @ np.array([1, -1])[:n_factors] + shocks[1, :, 0]],
        )
        for t in range(1, T):
            ys.append(0.5 * ys[-1] + x[:, t] + loadings @ f[:, t] + shocks[1, :, t])
        v, w = ((loadings + np.array([mean[:n_factors]])) @ f for mean in ([1, 1], [2, -1]))
        proxies = {"v": v, "w": w, "first": (1 + loadings[:, :1]) @ f[:1], "noise": 0}
        return {"y": jnp.stack(ys, axis=1), "x": x} | {
            name: p + e for (name, p), e in zip(proxies.items(), shocks[2:], strict=True)
        }

    return jp.Design(draw, truth={"L1.y": 0.5, "x": 1.0})


def test_one_proxy_against_linear_gmm_in_numpy():
    panel = design(1).sample()
    result = dataclasses.replace(MODEL, weighting="one-step").fit(panel)
    y, x = (panel[name] - panel[name].mean(axis=0) for name in "yx")
    z = np.hstack([y[:, :-1], x])
    s, t = np.array([(s, t) for t in range(1, T) for s in [*range(t), *range(T - 1, T + t)]]).T
    by_proxy = panel["v"][:, t, None] * np.equal.outer(s, range(z.shape[1]))
    slopes = np.dstack([z[:, s] * y[:, t - 1], z[:, s] * x[:, t], by_proxy])
    root = np.linalg.inv(np.linalg.cholesky(z[:, s].T @ z[:, s] * np.equal.outer(t, t)))
    response = np.linalg.pinv(root @ slopes.mean(axis=0)) @ root
    theta = response @ (z[:, s] * y[:, t]).mean(axis=0)
    scores = (z[:, s] * y[:, t] - slopes @ theta) @ response[:2].T / N
    np.testing.assert_allclose(result.params, theta[:2], rtol=1e-8)
    np.testing.assert_allclose(result.cov, scores.T @ scores, rtol=1e-6)
    assert (result.j_stat.df, len(result.minima)) == (len(s) - len(theta), 1)


@pytest.mark.parametrize("proxies", ["v + w + noise", "v"])
@pytest.mark.slow
def test_the_default_finds_two_factors_from_more_proxies_or_from_one(proxies):
    result = dataclasses.replace(MODEL, proxies=proxies, factors="auto", max_factors=2, unit_effects=False).fit(
        design(2).sample()
    )
    assert result.n_factors == 2
    assert (abs(result.params - [0.5, 1]) < 3 * result.std_errors).all()
    unexplained = np.linalg.lstsq(result.factors, FACTORS[:, 1:].T)[1]
    assert unexplained.max() < 0.05


@pytest.mark.parametrize(("n_factors", "proxies"), [(1, "noise"), (2, "first"), (2, "v")])
def test_proxies_that_do_not_span_the_factors_draw_a_concern(n_factors, proxies):
    result = dataclasses.replace(MODEL, proxies=proxies).fit(design(n_factors).sample())
    assert "The proxies may not span the factors" in " ".join(result.concerns)


@pytest.mark.slow
def test_a_study_has_no_bias_and_the_right_sizes_and_flags_a_useless_proxy():
    models = {"sound": MODEL, "useless": dataclasses.replace(MODEL, proxies="noise")}
    summary = jp.monte_carlo(design(1), models, replications=200, progress=False).summary()
    sound = summary.loc["sound"]
    assert (sound["bias"].abs() < 3 * sound["bias_mcse"]).all()
    assert sound[["size", "j_size"]].stack().between(0.015, 0.1).all()
    assert (sound["flagged"] < 0.15).all()
    assert (summary.loc["useless", "flagged"] == 1).all()


@pytest.mark.slow
def test_influence_passes_through_the_principal_components():
    model, panel = dataclasses.replace(MODEL, proxies="v + w + noise"), design(1).sample()
    (candidate,), direction = prepare(model, panel).candidates, np.random.default_rng(0).normal(size=N)
    up, down = (
        run(estimate_once, candidate.program, candidate.data, candidate.inputs, 1 + step * direction).beta
        for step in (1e-4, -1e-4)
    )
    np.testing.assert_allclose(direction @ model.fit(panel).influence, (up - down) / 2e-4, rtol=1e-5)


def test_too_few_proxies_are_explained():
    panel = design(1).sample()
    with pytest.raises(jp.OptionError, match="Add terms to proxies"):
        dataclasses.replace(MODEL, factors=3).fit(panel)
    with pytest.raises(jp.OptionError, match='Set proxies="v"'):
        jp.FactorProxyGMM("y ~ L(y)").fit(panel)
