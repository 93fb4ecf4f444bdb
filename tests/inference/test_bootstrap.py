"""The bootstrap, against the same resamples refitted in plain NumPy."""

import dataclasses
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpanel as jp
from jaxpanel.engine.sample import Sample
from jaxpanel.inference.percentiles import Draws, t_ratios
from jaxpanel.programs.resampling import _resampler


def draw(key):
    *z, error, noise = jax.random.normal(key, (5, 80))
    x = sum(z) / 2 + noise + error / 2
    return {"y": x + error, "x": x, **dict(zip("pqr", z, strict=True))}


def moments(params, unit):
    return jnp.array([unit[name] for name in "pqr"]) * (unit["y"] - params["x"] * unit["x"])


DESIGN = jp.Design(draw, truth={"x": 1.0})
MODEL = jp.GMM(moments, start={"x": 0.0}, cov="bootstrap", bootstrap_draws=99, bootstrap_seed=5)


def counts(weights, clusters, draws, seed=5):
    with jax.enable_x64(True):
        resample = _resampler(Sample((), jnp.asarray(weights), clusters))
        keys = jax.vmap(lambda draw: jax.random.fold_in(jax.random.key(seed), draw))(jnp.arange(draws))
        return np.asarray(jax.jit(jax.vmap(resample))(keys)).astype(int)


@pytest.fixture(scope="module")
def result():
    return MODEL.fit(DESIGN.sample())


def test_each_draw_is_two_step_gmm_on_a_resample_with_recentred_moments(result):
    panel = DESIGN.sample()
    z = np.hstack([panel[name] for name in "pqr"])
    zy, zx = z * panel["y"], z * panel["x"]
    zy -= (zy - zx * result.params["x"]).mean(axis=0)
    expected = []
    for times in counts(np.ones(80), None, 99):
        a, b = np.repeat(zy, times, axis=0), np.repeat(zx, times, axis=0)
        first = a - b * (b.mean(0) @ a.mean(0) / (b.mean(0) @ b.mean(0)))
        weight = np.linalg.inv(first.T @ first / 80)
        slope = b.mean(0) @ weight @ a.mean(0) / (b.mean(0) @ weight @ b.mean(0))
        expected.append((slope, 80 * (a - b * slope).mean(0) @ weight @ (a - b * slope).mean(0)))
    slopes, j_stats = np.transpose(expected)
    np.testing.assert_allclose(result.bootstrap.params["x"], slopes, rtol=1e-7)
    assert result.std_errors["x"] == pytest.approx(slopes.std(ddof=1))
    assert result.j_stat.pval == (1 + (j_stats >= result.j_stat.stat).sum()) / 100


def test_intervals_are_percentile_t(result):
    plain = dataclasses.replace(MODEL, cov="auto", bootstrap_draws=999, bootstrap_seed=0).fit(DESIGN.sample())
    half = np.sort(result.bootstrap.tstats["x"].abs())[94] * plain.std_errors["x"]
    np.testing.assert_allclose(result.conf_int().loc["x"], plain.params["x"] + np.array([-half, half]))
    assert (result.pvalues["x"], result.conf_int(0.999).loc["x", "upper"]) == (0.01, np.inf)
    assert "99 bootstrap draws" in result.summary()


@pytest.mark.slow
def test_a_study_records_the_same_intervals_and_they_cover(result, tmp_path):
    jp.monte_carlo(DESIGN, MODEL, replications=200, progress=False, out=tmp_path)
    study = jp.load_study(tmp_path)
    first = study.estimates.iloc[0]
    assert first["estimate"] + first["margin_95"] == pytest.approx(result.conf_int().loc["x", "upper"])
    assert (first["std_error"], study.diagnostics["j_pval"][0]) == pytest.approx(
        (result.std_errors["x"], result.j_stat.pval)
    )
    coverage = study.summary()["coverage"].iloc[0]
    assert coverage == pytest.approx(((study.estimates["estimate"] - 1).abs() <= study.estimates["margin_95"]).mean())
    assert coverage == pytest.approx(0.95, abs=0.045)
    with pytest.raises(jp.OptionError, match="levels"):
        study.summary(level=0.2)


def test_whole_clusters_are_drawn_from_those_that_contribute():
    clusters, weights = np.repeat([3, 0, 5, 1], 2), np.array([1.0, 1, 0, 0, 1, 1, 1, 1])
    drawn = counts(weights, clusters, 2000)[:, weights > 0]
    np.testing.assert_array_equal(drawn[:, ::2], drawn[:, 1::2])
    np.testing.assert_array_equal(drawn.sum(axis=1), 6)
    np.testing.assert_allclose([drawn.mean(axis=0), drawn.var(axis=0)], [[1] * 6, [2 / 3] * 6], atol=0.07)


def test_a_draw_on_a_bound_stays_in_the_tail():
    draws = Draws(np.array([[0.0], [1.5]]), np.array([[np.nan], [0.25]]), np.zeros(2), np.zeros(2, dtype=int))
    np.testing.assert_array_equal(t_ratios(draws, SimpleNamespace(beta=np.ones(1), cov=np.eye(1) / 4)), [[-2], [2]])


def test_failed_draws_are_never_dropped_silently():
    frame = DESIGN.sample().to_frame()
    with pytest.warns(jp.JaxpanelWarning, match="bootstrap draws failed"):
        assert MODEL.fit(frame.assign(x=frame["x"] * (np.arange(80) < 3))).bootstrap.failed > 0
    with pytest.raises(jp.EstimationError, match="would mislead"):
        MODEL.fit(frame.assign(x=frame["x"] * (np.arange(80) < 1)))


def test_what_cannot_be_honoured_is_refused():
    with pytest.raises(jp.EstimationError, match="about 95 of the 150 units, too few to weight 99 moments"):
        jp.FIVU("y ~ L(y) + x", factors=1, predetermined=["x"], weighting="two-step", cov="bootstrap").fit(
            jp.designs.RobertsonSarafidis().sample()
        )
    with pytest.raises(jp.OptionError, match='need cov="bootstrap"'):
        jp.Within("y ~ x", bootstrap_draws=99)
