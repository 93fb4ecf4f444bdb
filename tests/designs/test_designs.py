"""Each design against a plain loop that follows its paper, burn-in and all."""

import jax
import numpy as np
import pytest
from scipy import signal

import jaxpanel as jp
from jaxpanel.estimators.estimator import prepare


def assert_same_moments(ours, plain):
    """Compare the means and second moments of two samples of rows, within their sampling error."""

    def features(rows):
        rows = np.column_stack([np.ones(len(rows)), rows])
        first, second = np.triu_indices(rows.shape[1])
        return (rows[:, first] * rows[:, second])[:, 1:]

    a, b = features(ours), features(plain)
    z = (a.mean(axis=0) - b.mean(axis=0)) / np.sqrt(a.var(axis=0) / len(a) + b.var(axis=0) / len(b))
    assert np.abs(z).max() < 4


@pytest.mark.parametrize("case", [1, 2, 3])
def test_hayakawa(case):
    n, random = 50_000, np.random.default_rng(0)
    loadings, y, w, rows = random.normal(size=(n, 1 + (case == 3))), 0, 0, []
    for t in range(-50, 6):
        both = np.ones(2) if t < 0 else np.array([1 - 0.6 * t + 0.1 * t**2, 1 - np.sqrt(0.25 * t / 5)])
        f = both if case == 3 else both[[case - 1]]
        w = 0.5 * w + random.normal(size=n)
        x = loadings @ f + loadings.sum(axis=1) + f.sum() + w
        y = 0.8 * y + x + loadings @ f + random.normal(size=n)
        rows.append((y, x))
    panel = jp.designs.Hayakawa(n_units=n, case=case, alpha=0.8).sample()
    assert_same_moments(np.hstack([panel["y"], panel["x"]]), np.array(rows[-6:]).transpose(2, 1, 0).reshape(n, -1))


def test_robertson_sarafidis():
    # Each replication has its own factors, so only one unit of each is an independent observation.
    n, random, alpha, beta, rho, phi, c2 = 50_000, np.random.default_rng(0), 0.5, 0.5, 0.95, 0.5, 1.5
    feedback = beta**2 * phi**2 + (1 - alpha * rho) * (1 - rho**2) + 2 * beta * alpha * phi * (1 - rho**2)
    damping = (1 - alpha**2) * (1 - rho**2)
    noise = np.sqrt((3 + 1 - feedback / damping / (1 - alpha * rho)) * damping / beta**2)
    error_sd, loading_sd = np.sqrt(random.uniform(0, 2, (2, n)))
    in_y, other = np.sqrt(c2) * loading_sd * random.normal(size=(2, 2, n))
    in_x, y, x, error, rows = 0.5 * in_y + np.sqrt(0.75) * other, 0, 0, 0, []
    for _ in range(53):
        f = random.normal(size=(2, n))
        x = rho * x + (in_x * f).sum(axis=0) + noise * random.normal(size=n) + phi * error
        error = error_sd * random.normal(size=n)
        y = alpha * y + beta * x + (in_y * f).sum(axis=0) + error
        rows.append((y, x))
    design = jp.designs.RobertsonSarafidis(n_units=1, n_periods=3, rho=rho, factor_share=0.75, n_factors=2)
    with jax.enable_x64(True):
        drawn = jax.jit(jax.vmap(design.draw))(jax.random.split(jax.random.key(0), n))
    ours = np.hstack([np.asarray(drawn[name])[:, 0] for name in "yx"])
    assert_same_moments(ours, np.array(rows[-3:]).transpose(2, 1, 0).reshape(n, -1))


@pytest.mark.parametrize(("factor", "n_factors"), [("trend", 1), ("ar", 2)])
def test_hayakawa_pesaran_smith(factor, n_factors):
    n, gamma = 50_000, 0.8
    f = np.maximum(np.arange(-49.0, 7), 0)[:, None]
    if factor == "ar":
        f = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(56, 2)), axis=0)
    f /= np.sqrt((f[50:] ** 2).mean(axis=0))
    sd = np.sqrt((0.8 - gamma**2) / 0.3 if n_factors == 1 else (0.7 - gamma**2) / 0.5)
    random = np.random.default_rng(1)
    in_y, in_x = 0.5 + sd * random.normal(size=(2, n_factors, n))
    x = random.normal(size=n) + f @ in_x + signal.lfilter([0.6], [1, -0.8], random.normal(size=(56, n)), axis=0)
    errors = f @ in_y + sd * random.normal(size=(56, n))
    effect = (x + errors)[50:].mean(axis=0) + random.normal(size=n)
    y = signal.lfilter([1], [1, -gamma], effect + x + errors, axis=0)
    panel = jp.designs.HayakawaPesaranSmith(n_units=n, gamma=gamma, factor=factor, n_factors=n_factors).sample()
    ours, plain = (np.hstack([np.diff(a), a[:, :1], b]) for a, b in ((panel["y"], panel["x"]), (y[49:].T, x[49:].T)))
    assert_same_moments(ours, plain)


def test_ahn_lee_schmidt():
    n, random, xi = 50_000, np.random.default_rng(1), np.random.default_rng(0).uniform(0, 2, (3, 2))
    a, g, v = random.normal(size=(3, n, 2))
    x = [0.5 * np.outer(a[:, j], xi[:, j]) + g[:, [j]] + random.normal(size=(n, 3)) for j in (0, 1)]
    y = x[0] + x[1] + 2 * a @ xi.T + random.normal(size=(n, 3))
    panel = jp.designs.AhnLeeSchmidt(n_units=n, n_periods=3, rho_x=0.5, rho_f=0.2).sample()
    ours = np.hstack([panel["y"], panel["x1"], panel["x2"], panel["f1"][:, :1], panel["f2"][:, :1]])
    assert_same_moments(ours, np.hstack([y, *x, 0.2 * a + g + v]))


def test_the_robertson_sarafidis_design_has_99_moments_and_70_degrees_of_freedom():
    model = jp.FIVU("y ~ L(y) + x", factors=1, predetermined=["x"], time_effects=False)
    setup = prepare(model, jp.designs.RobertsonSarafidis().sample())
    assert (setup.candidates[0].n_moments, setup.df[0]) == (99, 70)


def test_replication_r_draws_from_the_key_folded_with_r():
    design = jp.Design(lambda key: {"y": jax.random.normal(key, (4, 3)), "f": np.arange(4)}, truth={})
    panel = design.sample(seed=3, replication=7)
    np.testing.assert_allclose(panel["y"], design.draw(jax.random.fold_in(jax.random.key(3), 7))["y"], rtol=1e-14)
    np.testing.assert_array_equal(panel["f"], np.tile(np.arange(4)[:, None], 3))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda key: jax.random.normal(key, (4, 3)), "dict of columns"),
        (lambda key: {"y": np.ones((4, 3)), "f": np.ones(3)}, r"\(units, periods\) or \(units,\)"),
        (lambda key: {"y": np.random.default_rng(key).normal(size=3)}, "jax.random"),
    ],
)
def test_a_bad_draw_function_is_explained(draw, message):
    with pytest.raises(jp.FunctionError, match=message):
        jp.Design(draw, truth={}).sample()
