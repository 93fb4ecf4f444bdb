"""Moments that a user adds to a built-in estimator, against plain NumPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import jaxpanel as jp

N, T = 400, 5


def ahn_schmidt(params, unit):
    return unit.errors[2:] * jnp.diff(unit.errors)[:-1]


ADDED = {"AS": ahn_schmidt}


def simulated(seed=0, gaps=0.08):
    random = np.random.default_rng(seed)
    effect, y = random.normal(size=N), np.zeros((N, T + 20))
    for t in range(1, T + 20):
        y[:, t] = 0.5 * y[:, t - 1] + effect + random.normal(size=N)
    return np.where(random.uniform(size=(N, T)) < gaps, np.nan, y[:, -T:])


def panel_of(**columns):
    index = pd.MultiIndex.from_product(map(range, next(iter(columns.values())).shape), names=["unit", "time"])
    return jp.Panel(pd.DataFrame({name: grid.ravel() for name, grid in columns.items()}, index))


Y = simulated()
PANEL = panel_of(y=Y)


def plain_moments(rho):
    """Return those of Arellano and Bond, and then those of Ahn and Schmidt, for the units with a difference."""
    u = np.column_stack([np.full(N, np.nan), Y[:, 1:] - rho * Y[:, :-1]])
    change = np.diff(u, prepend=np.nan)
    linear = [Y[:, s] * change[:, t] for t in range(2, T) for s in range(t - 1)]
    added = [u[:, t] * change[:, t - 1] for t in range(3, T)]
    return np.nan_to_num(np.column_stack(linear + added))[np.isfinite(change).any(axis=1)]


def least(weight, count=None):
    def criterion(rho):
        total = plain_moments(rho).sum(axis=0)[:count]
        return total @ weight @ total

    return minimize_scalar(criterion, bounds=(0, 0.9), options={"xatol": 1e-11})


@pytest.fixture(scope="module")
def extended():
    return jp.DifferenceGMM("y ~ L(y)", extra_moments=ADDED).fit(PANEL)


def test_ahn_and_schmidt_on_an_unbalanced_panel_equal_numpy(extended):
    first = jp.DifferenceGMM("y ~ L(y)", weighting="one-step").fit(PANEL).params.iloc[0]
    covariance = plain_moments(first).T @ plain_moments(first)
    whole, built_in = least(np.linalg.inv(covariance)), least(np.linalg.inv(covariance[:6, :6]), 6)
    assert extended.params.iloc[0] == pytest.approx(whole.x, abs=1e-7)
    assert (extended.j_stat.stat, extended.j_stat.df) == (pytest.approx(whole.fun), 7)
    test = extended.difference_in_hansen().loc["AS"]
    assert (test["stat"], test["df"]) == (pytest.approx(whole.fun - built_in.fun, rel=1e-5), 2)


def test_the_fit_keeps_what_the_built_in_has(extended):
    built_in = jp.DifferenceGMM("y ~ L(y)").fit(PANEL)
    assert extended.instruments == [*built_in.instruments, "AS[1]", "AS[2]"] == list(extended.sensitivity.columns)
    assert set(extended.tests) == {*built_in.tests, "without AS"}
    assert extended.resids.index.equals(built_in.resids.index)
    assert extended.std_errors.iloc[0] < built_in.std_errors.iloc[0]
    assert extended.ar_test(1).pval < 0.001 < extended.ar_test(2).pval
    assert "Difference-in-Hansen, AS" in extended.summary()
    assert pickle.loads(pickle.dumps(extended)).tests["without AS"].stat == extended.tests["without AS"].stat


@pytest.mark.parametrize("weighting", ["two-step", pytest.param("one-step", marks=pytest.mark.slow)])
def test_influence_is_the_derivative_of_weighted_refits(weighting):
    weights = np.ones((N, T))
    model = jp.DifferenceGMM("y ~ L(y)", extra_moments=ADDED, weighting=weighting, weights="w")
    fit = model.fit(panel_of(y=Y, w=weights))
    unit = fit.influence.index[3]
    weights[unit] += 1e-4
    change = model.fit(panel_of(y=Y, w=weights)).params - fit.params
    assert change.iloc[0] / 1e-4 == pytest.approx(fit.influence.loc[unit].iloc[0], rel=1e-3)


def test_adding_nothing_gives_the_built_in_exactly():
    built_in = jp.SystemGMM("y ~ L(y)").fit(panel := panel_of(y=simulated(gaps=0)))
    fits = [jp.SystemGMM("y ~ L(y)", extra_moments={}).fit(panel)]
    nothing = {"no unit has": lambda p, u: u.errors[0], "span it": ahn_schmidt, "none": lambda p, u: jnp.zeros(0)}
    with pytest.warns(jp.JaxpanelWarning, match="adds nothing") as said:
        fits.append(jp.SystemGMM("y ~ L(y)", extra_moments=nothing).fit(panel))
    assert ["span it" in str(each.message) for each in said] == [False, True, False]
    for fit in fits:
        assert fit.params.equals(built_in.params)
        assert fit.cov.equals(built_in.cov)


def test_errors_are_net_of_the_period_effects_and_params_are_named():
    def by_hand(params, unit):
        dummies = jnp.array([0.0, *(params.get(f"time_{t}", 0.0) for t in range(1, T))])
        errors = jnp.append(jnp.nan, unit["y"][1:] - params["L1.y"] * unit["y"][:-1]) - dummies
        return errors[2:] * jnp.diff(errors)[:-1]

    model = jp.DifferenceGMM("y ~ L(y)", time_effects=True, extra_moments=ADDED | {"again": by_hand})
    with pytest.warns(jp.JaxpanelWarning, match="'again'.*span it"):
        fit = model.fit(panel_of(y=Y + np.arange(T) ** 2))
    assert fit.params["L1.y"] == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda p, u: p["rho"] * u.errors, "L1.y"),
        (lambda p, u: u["z"], "'z'"),
        (lambda p, u: jnp.log(u.errors), "NaN for some coefficients"),
        (lambda p, u: (u.errors < 0) - 0.5, "has a step"),
        (lambda p, u: u.errors[jnp.arange(9)], "past the end"),
    ],
)
def test_a_mistake_is_explained(function, words):
    with pytest.raises(jp.JaxpanelError, match=words):
        jp.DifferenceGMM("y ~ L(y)", extra_moments={"mine": function}).fit(PANEL)


def with_outside_instrument(key, gaps=0.0):
    """The instrument has a mean, so the moment's variance depends on the period means' being estimated."""
    loading, noise, shock, z, other = jax.random.normal(key, (5, 600, T))
    common = loading[:, :1] * jnp.array([[1.0, -1.0, 2.0, 0.5, -2.0]])
    x = common + noise + z + loading[:, :1]
    return {"y": jnp.where(other < jax.scipy.special.ndtri(gaps), jnp.nan, x + common + shock + 3), "x": x, "z": z + 5}


OUTSIDE = {"z": lambda p, u: u.errors * u["z"]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options", "gaps"),
    [(jp.FIVU, {}, 0.0), (jp.FIVU, {"weighting": "one-step"}, 0.05), (jp.FIVR, {}, 0.0)],
)
def test_a_factor_model_allows_for_its_period_means(kind, options, gaps):
    """Centring the instrument changes neither the mean moments nor, if those means are allowed for, an error."""
    panel = jp.Design(lambda key: with_outside_instrument(key, gaps), truth={}).sample()
    centred = {"z": lambda p, u: u.errors * (u["z"] - 5)}
    fit, same = (kind("y ~ x", factors=1, extra_moments=own, **options).fit(panel) for own in (OUTSIDE, centred))
    np.testing.assert_allclose([fit.params, fit.std_errors], [same.params, same.std_errors], rtol=1e-5)
    assert abs(fit.params["x"] - 1) < 3 * fit.std_errors["x"]
    assert fit.difference_in_hansen().loc["z", "df"] == T


@pytest.mark.slow
def test_a_study_equals_its_fits_and_the_added_test_has_its_size():
    design, model = jp.designs.Hayakawa(n_units=500, beta=0.0), jp.DifferenceGMM("y ~ L(y)", extra_moments=ADDED)
    study = jp.monte_carlo(design, model, replications=4, progress=False)
    assert study.estimates["estimate"][3] == pytest.approx(model.fit(design.sample(0, 3)).params.iloc[0])
    pvalues = [model.fit(panel_of(y=simulated(seed, 0.0))).tests["without AS"].pval for seed in range(200)]
    assert 0.02 < np.mean(np.array(pvalues) < 0.05) < 0.09
