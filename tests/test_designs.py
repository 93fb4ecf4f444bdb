"""Each design against a plain loop that follows its paper, burn-in and all."""

import jax
import numpy as np
import pytest

import jaxpanel as jp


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


def test_the_robertson_sarafidis_design_has_99_moments_and_70_degrees_of_freedom():
    model = jp.FIVU("y ~ L(y) + x", factors=1, predetermined=["x"], time_effects=False)
    setup = model._set_up(jp.designs.RobertsonSarafidis().sample())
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
