"""Every replication equals the fit of its own draw, whatever that draw lacks or adds beside the first."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpanel as jp
from jaxpanel.montecarlo import entrant

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.errors.JaxpanelWarning")


def rare_levels(missing, n_units=30, rare=0.012):
    """A factor, a category whose last level is rare, a dummy that may be zero throughout, and a thin last period."""

    def draw(key):
        keys = jax.random.split(key, 5)
        common = (1 + jax.random.normal(keys[0], (n_units, 1))) * jnp.array([[0.2, 1.4, -0.9, 0.6, 2.0]])
        x, error = jax.random.normal(keys[1], (2, n_units, 5))
        c = jax.random.choice(keys[2], 3, x.shape, p=jnp.array([0.5, 0.5 - rare, rare]))
        d = jax.random.uniform(keys[3], x.shape) < rare / 2
        x = x + 3 * (c == 2) + common / 2
        chance = jnp.array([[missing] * 4 + [0.97 if missing > 0.18 else missing]])
        y = 0.5 * x + 5 * (c == 2) + 2 * d + common + error
        return {"y": jnp.where(jax.random.uniform(keys[4], x.shape) < chance, jnp.nan, y), "x": x, "c": c, "d": d}

    return jp.Design(draw, truth={"x": 0.5})


def assert_equals_its_fits(study, design, estimators):
    """Return the fits, with None where one is refused."""
    fits = []
    for facts in study.diagnostics.itertuples():
        rows = study.estimates.query("replication == @facts.replication and estimator == @facts.estimator")
        try:
            with warnings.catch_warnings(action="ignore"):
                fits.append(fit := estimators[facts.estimator].fit(design.sample(study.seed, facts.replication)))
        except jp.JaxpanelError:
            fits.append(None)
            assert not facts.converged
            continue
        assert facts.converged == fit.converged
        if fit.converged:
            found = rows.set_index("parameter")[["estimate", "std_error"]]
            expected = pd.concat([fit.params, fit.std_errors], axis=1).reindex(found.index)
            np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)
            np.testing.assert_allclose(facts.j_pval, fit.j_stat.pval, atol=1e-5)
        if fit.converged and fit.n_factors is not None:
            assert (facts.n_factors, facts.unit_effects) == (fit.n_factors, fit.unit_effects)
            assert facts.flagged == bool(fit.concerns)
    return fits


def checked(design, estimators, replications, seed):
    study = jp.monte_carlo(design, estimators, replications=replications, seed=seed, progress=False)
    return assert_equals_its_fits(study, design, estimators)


@settings(max_examples=3)
@given(seed=st.integers(0, 99), missing=st.sampled_from([0.0, 0.2]))
@pytest.mark.slow
def test_levels_periods_and_dropped_columns(seed, missing):
    checked(rare_levels(missing), {"within": jp.Within("y ~ x + C(c) + d", time_effects=True)}, 6, seed)


def coinciding(key):
    """Variables that each vary in many units, and yet are collinear in some draws."""
    keys = jax.random.split(key, 6)
    x, error, noise = jax.random.normal(keys[0], (3, 60, 4))
    offered = 1.0 * (jax.random.uniform(keys[1], x.shape) < 0.5)
    taken = jnp.where(jax.random.uniform(keys[2], x.shape) < 0.004, 1 - offered, offered)
    treated = (jnp.arange(60)[:, None] < 30) & (jnp.arange(4)[None, :] >= jax.random.randint(keys[3], (), 1, 4))
    crisis = jnp.tile(jax.random.uniform(keys[4], (1, 4)) < 0.3, (60, 1))
    w = jnp.where(jax.random.uniform(keys[5]) < 0.4, noise[:, :1], noise)
    columns = {"x": x, "offered": offered, "taken": taken, "treated": treated, "crisis": crisis, "w": w}
    return columns | {"y": 0.5 * x + taken + treated + error}


@pytest.mark.parametrize("seed", [0, 1])
def test_columns_that_only_some_draws_drop(seed):
    formulas = ("y ~ x + offered + taken", "y ~ x + treated + L(treated)", "y ~ x + crisis", "y ~ x + w")
    fits = checked(jp.Design(coinciding, truth={"x": 0.5}), {each: jp.Within(each) for each in formulas}, 10, seed)
    for own in (fits[at::4] for at in range(4)):
        assert len({tuple(fit.params.index) for fit in own}) > 1


def test_a_draw_is_refused_exactly_where_a_fit_is():
    design, model = rare_levels(0.0, rare=0.005), jp.Within("y ~ x + C(c, base=2)")
    seed = next(seed for seed in range(20) if design.sample(seed, 0)["c"].max() == 2)
    fits = checked(design, {"within": model}, 12, seed)
    assert 0 < fits.count(None) < 12


@pytest.mark.slow
@settings(max_examples=1)
@given(seed=st.integers(0, 99))
def test_the_default_factor_fit_with_gaps_and_categories(seed):
    """With so few units for its moments, the gaps decide between one step and two."""
    design = rare_levels(0.15, n_units=104, rare=0.002)
    fits = checked(design, {"fivu": jp.FIVU("y ~ L(y) + x + C(c)", instruments="gmm(y, 1:) + every(x)")}, 6, seed)
    assert len({(fit.method, len(fit.params)) for fit in fits if fit is not None}) > 1


def test_draws_with_many_units_in_every_cell_share_a_few_set_ups(monkeypatch):
    set_ups, prepare = [], entrant.prepare
    monkeypatch.setattr(entrant, "prepare", lambda *given: set_ups.append(1) or prepare(*given))
    jp.monte_carlo(
        rare_levels(0.05, 300, rare=0.2), jp.Within("y ~ x + d"), replications=200, threads=1, progress=False
    )
    assert len(set_ups) < 50
