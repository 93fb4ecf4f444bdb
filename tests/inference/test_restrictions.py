"""Tests and sets that minimise again, against plain NumPy and SciPy."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import jaxpanel as jp
from jaxpanel.engine.restriction import RestrictedMinimum
from jaxpanel.programs.continuation import followed
from jaxpanel.results import inversion
from jaxpanel.results.refitting import solved_problem
from tests.firms import KEYS, firms


def sample(strength, seed=0):
    random = np.random.default_rng(seed)
    z, (error, noise) = random.normal(size=(300, 4)), random.normal(size=(2, 300))
    x = strength * z[:, 1:].sum(axis=1) + 0.8 * error + 0.6 * noise
    return pd.DataFrame(z, columns=list("wpqr")).assign(x=x, y=x + 0.5 * z[:, 0] + error * (1 + 0.3 * z[:, 0]))


def moments(params, unit):
    return jnp.array([unit[name] for name in "wpqr"]) * (unit["y"] - params["x"] * unit["x"] - params["w"] * unit["w"])


CUE = jp.GMM(moments, start={"x": 0.0, "w": 0.0}, weighting="cue", cov="newey-windmeijer")
STRONG = sample(0.5)


def pieces(frame, beta):
    """Return the mean moments, their inverse covariance, and Kleibergen's D."""
    z, x = frame[list("wpqr")].to_numpy(), frame[["x", "w"]].to_numpy()
    g, slopes = z * (frame["y"].to_numpy() - x @ beta)[:, None], -z[:, :, None] * x[:, None, :]
    weight = np.linalg.inv(g.T @ g / len(g))
    return g.mean(0), weight, slopes.mean(0) - np.einsum("nmk,n->mk", slopes, g @ weight @ g.mean(0)) / len(g)


def s_statistic(frame, beta):
    g, weight, _ = pieces(frame, np.array(beta))
    return len(frame) * g @ weight @ g


def profiled(frame, value):
    return optimize.minimize_scalar(lambda w: s_statistic(frame, [value, w]), bracket=(0, 1), tol=1e-12)


@pytest.fixture(scope="module")
def result():
    return CUE.fit(STRONG)


def test_s_and_k_follow_their_definitions(result):
    least = profiled(STRONG, 0.9)
    g, weight, d = pieces(STRONG, np.array([0.9, least.x]))
    k = 300 * g @ weight @ d @ np.linalg.solve(d.T @ weight @ d, d.T @ weight @ g)
    s_test, k_test = result.s_test("x = 0.9"), result.k_test({"x": 0.9})
    assert (s_test.stat, s_test.df, k_test.stat, k_test.df) == pytest.approx((least.fun, 3, k, 1), rel=1e-6)
    assert result.distance_test("2 * x = 1.8").stat == pytest.approx(least.fun - result.criterion, rel=1e-6)
    joint = result.s_test("x = 1, w = 0.5")
    assert (joint.stat, joint.df) == pytest.approx((s_statistic(STRONG, [1, 0.5]), 4))


def test_the_many_moment_covariance_is_that_of_newey_and_windmeijer(result):
    beta, steps = result.params.to_numpy(), 1e-4 * np.eye(2)
    _, weight, d = pieces(STRONG, beta)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [[sum(a * b * s_statistic(STRONG, beta + a * u + b * v) for a, b in signs) for u in steps] for v in steps]
    bread = np.linalg.inv(np.array(hessian) / 4e-8 / 600)
    np.testing.assert_allclose(result.cov, bread @ d.T @ weight @ d @ bread / 300, rtol=1e-4)


def test_a_set_ends_where_the_test_begins_to_reject(result):
    found = result.confidence_set("x", level=0.9)
    assert found.bounded
    assert result.params["x"] in found
    np.testing.assert_allclose(result.confidence_set("x", level=0.9, grid=[0, 2]).intervals, found.intervals, rtol=1e-3)
    np.testing.assert_allclose(
        [profiled(STRONG, end).fun for end in found.intervals[0]], stats.chi2.ppf(0.9, 3), rtol=1e-3
    )


@pytest.mark.parametrize(("method", "title"), [("confidence_set", "S set for x"), ("profile", "Profile of x")])
def test_only_long_work_shows_progress(result, method, title, monkeypatch, capsys):
    for seconds, progress in ((1e9, True), (0, False), (0, True)):
        monkeypatch.setattr(inversion, "_QUIET_SECONDS", seconds)
        getattr(result, method)("x", grid=[0.5, 1.5], progress=progress)
        out, err = capsys.readouterr()
        assert out == ""
        assert title in err if progress and not seconds else err == ""


@pytest.mark.slow
def test_weak_instruments_give_unbounded_and_disjoint_sets():
    sets = [CUE.fit(sample(0.04, seed)).confidence_set("x") for seed in range(6)]
    split = next(seed for seed, found in enumerate(sets) if found.disjoint)
    (left, gap_start), (gap_end, right) = sets[split].intervals
    assert (left, right) == (-np.inf, np.inf)
    assert "(unbounded and disjoint); the values tried run from -" in repr(sets[split])
    assert profiled(sample(0.04, split), (gap_start + gap_end) / 2).fun > stats.chi2.ppf(0.95, 3)


def test_a_misspecified_model_gives_an_empty_s_set():
    found = CUE.fit(STRONG.assign(y=STRONG["y"] + STRONG["p"] - STRONG["q"])).confidence_set("x")
    assert found.empty
    assert "every value is rejected" in repr(found)


def test_after_one_step_the_distance_test_of_least_squares_is_the_robust_wald_test(wages):
    fit, text = jp.Within("lwage ~ union + married + exper").fit(wages), "union = married"
    assert fit.distance_test(text).stat == pytest.approx(fit.wald_test(text).stat)
    assert "GMM has distance_test" in fit.lr_test(text).reason


def test_the_likelihood_ratio_of_a_normal_mean():
    def loglik(params, unit):
        return -jnp.log(params["sd"]) - ((unit["y"] - params["mean"]) / params["sd"]) ** 2 / 2

    fit, y = jp.MaximumLikelihood(loglik, start={"mean": 0.0, "sd": 1.0}).fit(STRONG), STRONG["y"]
    assert fit.lr_test("mean = 0.2").stat == pytest.approx(300 * np.log(((y - 0.2) ** 2).mean() / y.var(ddof=0)))
    assert "needs moment conditions" in fit.s_test("mean = 0").reason


@pytest.mark.slow
def test_the_profile_passes_through_each_rival_minimum(wages):
    fit = jp.FIVU("lwage ~ L(lwage) + union", factors=1, predetermined=["union"]).fit(wages)
    curve = fit.profile("L1.lwage")["criterion"]
    dips = curve[(curve < curve.shift(1)) & (curve < curve.shift(-1))]
    np.testing.assert_array_equal(
        jp.plot.profile(fit, "L1.lwage", ax=Figure().add_subplot()).lines[0].get_ydata(), curve
    )
    np.testing.assert_allclose(dips.reset_index(), fit.minima[["L1.lwage", "criterion"]], rtol=1e-6)
    assert curve.diff().abs().max() < 12  # no jump from one branch of the factors to another


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda fit: fit.s_test("x * w = 1"), jp.FormulaError, "not linear"),
        (lambda fit: fit.s_test({"xx": 1}), jp.OptionError, "Did you mean 'x'"),
        (lambda fit: fit.profile("x", grid=[0, np.nan]), jp.OptionError, "grid must be"),
        (lambda fit: fit.confidence_set("x", test="LR"), jp.OptionError, "needs a likelihood"),
        (lambda fit: fit.confidence_set("x", progress="no"), jp.OptionError, "progress"),
        (lambda fit: fit.long_run(), jp.OptionError, "result.transform"),
        (lambda fit: jp.DifferenceGMM("y ~ x", cov="newey-windmeijer"), jp.OptionError, "cue"),
    ],
)
def test_a_mistake_is_explained(result, call, error, message):
    with pytest.raises(error, match=message):
        call(result)


@pytest.mark.parametrize("options", [{}, {"cluster": "town", "weights": "size"}])
def test_s_and_k_of_linear_moments_follow_their_definitions_without_the_units(options):
    frame = firms(gaps=True).assign(near=lambda f: f.w + 1e-4 * f.d)  # Collinearity must cost no digits.
    fit = jp.Within("y ~ x + w + near", endogenous=["x"], instruments="iv(z) + iv(q)", **options).fit(frame, **KEYS)
    within = frame - frame.groupby("firm").transform("mean")
    z, x = within[["w", "d", "z", "q"]].to_numpy(), within[["x", "w", "d"]].to_numpy()
    groups, weights = frame[options.get("cluster", "firm")], frame["size"].to_numpy() ** bool(options)

    def sums(values):
        return pd.DataFrame(z * (weights * values)[:, None]).groupby(groups).sum().to_numpy()

    def s_and_k(beta):
        g = sums(within["y"].to_numpy() - x @ beta)
        weight = np.linalg.inv(g.T @ g)
        multiplier = weight @ g.sum(0)
        d = np.column_stack([(1 - g @ multiplier) @ sums(column) for column in x.T])
        return multiplier @ g.sum(0), multiplier @ d @ np.linalg.solve(d.T @ weight @ d, d.T @ multiplier)

    least = optimize.minimize(lambda rest: s_and_k(np.append(0.8, rest))[0], [-1, 0], method="Nelder-Mead", tol=1e-10)
    found = fit.s_test("x = 0.8").stat, fit.k_test("x = 0.8").stat
    assert found == pytest.approx(s_and_k(np.append(0.8, least.x)), rel=1e-6)
    assert len(solved_problem(fit)._stand_in("robust").units) == 4 * 4 + 1


@pytest.mark.parametrize("centered", [False, True])
def test_the_profile_of_a_linear_cue_is_that_of_its_units(centered, monkeypatch):
    model = jp.DifferenceGMM("d ~ L(d) + w", weighting="cue", centered=centered, collapse=True, time_effects=False)
    fit, grid = model.fit(firms(gaps=True), **KEYS), [0.2, 0.7]
    assert solved_problem(fit)._stand_in("own") is not None
    found = fit.profile("L1.d", grid)
    monkeypatch.setattr(type(solved_problem(fit)), "_stand_in", lambda *_: None)
    pd.testing.assert_frame_equal(found, fit.profile("L1.d", grid), rtol=1e-6)


def test_a_lower_minimum_beside_the_estimate_is_passed_on_to_it():
    """Otherwise a set has a gap of no width there."""

    def solve(rows, starts, _):  # Each start stays in its own valley, whose depth is its one parameter.
        return RestrictedMinimum(starts[:, 0], starts[:, 0], rows, np.zeros(len(rows), np.int32), starts)

    origins = np.arange(-2.0, 3.0)[:, None]
    found = solve(origins, np.array([[1.0], [1.0], [9.0], [1.0], [1.0]]), None)
    assert followed(solve, origins, found, np.zeros(1), np.array([9.0]), 0.0).criterion.tolist() == [1.0] * 5
