"""Algebraic identities between estimators, on random panels of one shape."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, signal, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import jaxpanel as jp
from jaxpanel._runtime import run
from jaxpanel.engine.criteria import Likelihood
from jaxpanel.engine.model import size_of
from jaxpanel.engine.probes import generic_point
from jaxpanel.engine.sample import sample_of
from jaxpanel.estimators.estimator import prepare

N, T, FORMULA = 300, 7, "y ~ L(y) + x"
SEEDS = st.integers(0, 10_000)
FEW = settings(max_examples=5)
FACTORS = np.array([[1.0, 0.2, 1.6, -0.6, 1.2, -1.0, 1.4], [-0.8, 1.3, 0.9, 0.4, -1.2, -0.5, 1.5]])


def simulate(seed, n=N, factors=FACTORS[:1], effect=0.0, lags=(0.5,), correlated=True, direct=0.0):
    """Return a panel of y = lags + x + effect + l'f + direct * w + e, which starts in its steady state."""
    random = np.random.default_rng(seed)
    loadings, own, w = 0.5 + random.normal(size=(n, len(factors))), random.normal(size=n), random.normal(size=n)
    factors = np.hstack([np.zeros((len(factors), 30)), factors])
    x = random.normal(size=(n, T + 30)) + effect * own[:, None] + correlated * loadings @ np.roll(factors, 2, axis=1)
    y = x + effect * own[:, None] + loadings @ factors + direct * w[:, None] + random.normal(size=x.shape)
    for t in range(len(lags), T + 30):
        y[:, t] += sum(alpha * y[:, t - lag] for lag, alpha in enumerate(lags, 1))
    index = pd.MultiIndex.from_product([range(n), range(T)], names=["id", "t"])
    return jp.Panel(pd.DataFrame({"y": y[:, 30:].ravel(), "x": x[:, 30:].ravel(), "w": np.repeat(w, T)}, index))


def assert_near_truth(result, truth):
    z = (result.params[list(truth)] - pd.Series(truth)) / result.std_errors[list(truth)]
    assert np.abs(z).max() < 3.5
    assert result.std_errors[list(truth)].max() < 0.05
    assert result.loglik is not None or result.j_stat.pval > 0.001


@FEW
@given(SEEDS)
@pytest.mark.slow
def test_one_step_projection_equals_the_eigenvalue_estimator(seed):
    panel, options = simulate(seed, factors=FACTORS), {"factors": 2, "weighting": "one-step", "time_effects": False}
    projection = jp.ProjectionGMM(FORMULA, **options).fit(panel)
    eigen = jp.EigenGMM(FORMULA, instruments="1 + first(y) + every(x)", **options).fit(panel)
    y, x = panel["y"], panel["x"]
    basis = linalg.orth(np.column_stack([np.ones(N), y[:, 0], x]))

    def smallest(b):
        return (linalg.svdvals(basis.T @ (y[:, 1:] - b[0] * y[:, :-1] - b[1] * x[:, 1:]))[2:] ** 2).sum()

    np.testing.assert_allclose(projection.params, eigen.params, rtol=1e-8)
    assert smallest(eigen.params.to_numpy()) == pytest.approx(eigen.criterion, rel=1e-9)
    assert optimize.minimize(smallest, [0.5, 1]).fun >= eigen.criterion * (1 - 1e-9)


@FEW
@given(SEEDS)
@pytest.mark.slow
def test_fivu_with_a_constant_factor_equals_difference_gmm(seed):
    """Their first-step weights are compatible, and so are the continuously updated ones."""
    panel = simulate(seed, factors=FACTORS[:0], effect=1.0)
    for weighting in ("one-step", "cue"):
        options = {"predetermined": ["x"], "weighting": weighting, "time_effects": False}
        fivu = jp.FIVU(FORMULA, factors=0, unit_effects=True, **options).fit(panel)
        difference = jp.DifferenceGMM(FORMULA, **options).fit(panel)
        np.testing.assert_allclose(fivu.params, difference.params, rtol=1e-7)
        assert (fivu.criterion, fivu.j_stat.df) == (pytest.approx(difference.criterion, rel=1e-8), difference.j_stat.df)


def differenced_errors(panel, gamma, beta, projection):
    dy, dx = np.diff(panel["y"]), np.diff(panel["x"])
    initial = dy[:, 0] - projection[0] - dx @ projection[1:]
    return np.column_stack([initial, dy[:, 1:] - gamma * dy[:, :-1] - beta * dx[:, 1:]])


def omega(first):
    matrix = 2 * np.eye(T - 1) - np.eye(T - 1, k=1) - np.eye(T - 1, k=-1)
    matrix[0, 0] = first
    return matrix


@FEW
@given(SEEDS)
@pytest.mark.slow
def test_the_concentrated_likelihood_equals_the_full_one(seed):
    """jaxpanel maximises eq. 7 of the slides. This maximises eq. 12, and the eigenvalue form with a free mean."""
    panel, length = simulate(seed, effect=1.0, correlated=False), T - 1
    constant = -length / 2 * (np.log(2 * np.pi) + 1)

    def equation_12(p):
        v, shape, q = differenced_errors(panel, p[0], p[1], p[3:10]), omega(5 / 6 + p[2] ** 2), p[10:]
        inner, tilt = q @ np.linalg.solve(shape, q), q @ np.linalg.solve(shape, v.mean(axis=0))
        squares = np.trace(np.linalg.solve(shape + np.outer(q, q), v.T @ v / N)) - tilt**2 / inner / (1 + inner)
        return constant - np.linalg.slogdet(shape)[1] / 2 - np.log1p(inner) / 2 - length / 2 * np.log(squares / length)

    def eigenvalue_form(p):
        v, shape = differenced_errors(panel, p[0], p[1], np.r_[0, p[3:]]), omega(5 / 6 + p[2] ** 2)
        *rest, largest = linalg.eigvalsh(np.cov(v.T, ddof=0), shape)
        return constant - (np.linalg.slogdet(shape)[1] + np.log(largest) + len(rest) * np.log(np.mean(rest))) / 2

    for time_effects, function, nuisance in (
        (False, equation_12, [*np.zeros(7), *np.diff(FACTORS[0])]),
        (True, eigenvalue_form, np.zeros(6)),
    ):
        result = jp.TransformedML(FORMULA, factors=1, time_effects=time_effects).fit(panel)
        best = optimize.minimize(lambda p, f=function: -f(p), [0.5, 1, 1, *nuisance], jac="3-point", tol=1e-8)
        assert result.loglik == pytest.approx(-N * best.fun, abs=1e-6)
        np.testing.assert_allclose(result.params, best.x[:2], atol=1e-5)


def quasi_difference_by_hand(panel, weight_of):
    """Minimise a one-factor criterion with a predetermined x. ``weight_of`` takes the instruments of each equation."""
    y, x = (panel[name] - panel[name].mean(axis=0) for name in "yx")
    instruments = [np.hstack([y[:, :t], x[:, : t + 1]]) for t in range(1, T - 1)]

    def errors(p):
        u = y[:, 1:] - p[0] * y[:, :-1] - p[1] * x[:, 1:]
        return u[:, :-1] - np.outer(u[:, -1], p[2:])

    roots = [np.linalg.inv(np.linalg.cholesky(z.T @ z)) @ z.T for z in instruments]

    def solve(mixing, start):
        def residual(p):
            return np.concatenate([root @ e for root, e in zip(roots, (errors(p) @ mixing).T, strict=True)])

        return optimize.least_squares(residual, start, xtol=1e-14, ftol=1e-14, gtol=1e-14, jac="3-point")

    first = solve(np.eye(T - 2), np.r_[0.5, 1, FACTORS[0, 1:-1] / FACTORS[0, -1]])
    return solve(weight_of(errors(first.x)), first.x)


@FEW
@given(SEEDS)
@pytest.mark.slow
def test_the_homoskedastic_weight_is_the_d_transformation(seed):
    """Ahn, Lee and Schmidt (2006), eqs. 15-18: D is lower triangular, and DD' inverts the errors' covariance."""
    panel = simulate(seed)
    result = jp.QuasiDifference(FORMULA, factors=1, predetermined=["x"], homoskedastic=True).fit(panel)
    best = quasi_difference_by_hand(panel, lambda e: np.linalg.cholesky(np.linalg.inv(e.T @ e / N)))
    np.testing.assert_allclose(result.params, best.x[:2], rtol=1e-6)
    assert result.j_stat.stat == pytest.approx(2 * best.cost, rel=1e-7)
    assert result.tests["constant_effect"].df == len(result.factors) - 1  # Section 3.3: T - p.


def test_the_linear_estimator_is_two_stage_least_squares_without_the_repeats():
    panel = simulate(0, factors=FACTORS)
    result = jp.LinearQuasiDifference(FORMULA, factors=2, weighting="one-step", time_effects=False).fit(panel)
    y, x = panel["y"], panel["x"]
    bases = {t: linalg.orth(np.hstack([y[:, :t], x])).T for t in range(1, T - 2)}
    last = np.hstack([y[:, -3:], x[:, -2:]])
    own = np.vstack([basis @ np.column_stack([y[:, t], y[:, t - 1], x[:, t]]) for t, basis in bases.items()])
    design = np.hstack([own[:, 1:], linalg.block_diag(*(basis @ last for basis in bases.values()))])
    np.testing.assert_allclose(result.params, np.linalg.lstsq(design, own[:, 0])[0][:2], rtol=1e-7)
    assert result.j_stat.df == design.shape[0] - design.shape[1]


def gmm_by_hand(moments, instruments, start):
    """Return the first two coefficients after each step, their robust errors after the first, and J."""

    def step(root, start):
        found = optimize.least_squares(
            lambda p: root @ moments(p).mean(axis=0), start, xtol=1e-14, ftol=1e-14, gtol=1e-14, jac="3-point"
        )
        scores = moments(found.x) @ root.T @ np.linalg.pinv(found.jac)[:2].T / N
        return found, np.linalg.norm(scores, axis=0)

    def root_of(matrix):
        return np.linalg.inv(np.linalg.cholesky(matrix / N))

    first, errors = step(root_of(linalg.block_diag(*(z.T @ z for z in instruments))), start)
    second, _ = step(root_of(moments(first.x).T @ moments(first.x)), first.x)
    return first.x[:2], errors, second.x[:2], 2 * N * second.cost


def assert_both_steps(kind, panel, by_hand, **options):
    first, second = (
        kind(FORMULA, factors=1, weighting=w, time_effects=False, **options).fit(panel)
        for w in ("one-step", "two-step")
    )
    for found, expected in zip(
        (first.params, first.std_errors, second.params, second.j_stat.stat), by_hand, strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-5)
    return first


@pytest.mark.slow
def test_nauges_thomas_against_scipy():
    panel = simulate(1, effect=1.0)
    y, x, changes = panel["y"], panel["x"], np.diff(FACTORS[0, 1:])
    instruments = [np.hstack([y[:, : t - 2], x]) for t in range(3, T)]

    def moments(p):
        du = np.diff(y[:, 1:] - p[0] * y[:, :-1] - p[1] * x[:, 1:])
        return np.hstack([z * (du[:, [j + 1]] - p[2 + j] * du[:, [j]]) for j, z in enumerate(instruments)])

    by_hand = gmm_by_hand(moments, instruments, np.r_[0.5, 1, changes[1:] / changes[:-1]])
    result = assert_both_steps(jp.NaugesThomas, panel, by_hand)
    assert abs(np.corrcoef(result.factors["f1"], FACTORS[0, 1:])[0, 1]) > 0.98


def test_the_linear_estimator_against_scipy():
    panel = simulate(1)
    y, x = panel["y"], panel["x"]
    instruments, last = [np.hstack([y[:, :t], x]) for t in range(1, T - 1)], np.c_[y[:, -2:], x[:, -1]]

    def moments(p):
        errors = y[:, 1:-1] - p[0] * y[:, :-2] - p[1] * x[:, 1:-1] - last @ p[2:].reshape(3, -1)
        return np.hstack([z * errors[:, [j]] for j, z in enumerate(instruments)])

    assert_both_steps(jp.LinearQuasiDifference, panel, gmm_by_hand(moments, instruments, np.zeros(2 + 3 * (T - 2))))


def test_fivr_against_scipy():
    """As in Robertson and Sarafidis (2015), eq. 4.24 is solved for the factor here. jaxpanel solves it for g."""
    panel = simulate(1)
    y, x = panel["y"], panel["x"]
    columns = [[*range(t), *range(T, T + t + 1)] for t in range(1, T)]
    z = np.hstack([y, x])

    def moments(p):
        g, errors = p[2:], y[:, 1:] - p[0] * y[:, :-1] - p[1] * x[:, 1:]
        f = g[1:T] - p[0] * g[: T - 1] - p[1] * g[T + 1 :]
        return np.hstack([z[:, own] * errors[:, [t]] - g[own] * f[t] for t, own in enumerate(columns)])

    g_x = np.roll(np.r_[0, 0, FACTORS[0]], 2)[2:]
    g_y = signal.lfilter([1], [1, -0.5], g_x + FACTORS[0])
    by_hand = gmm_by_hand(moments, [z[:, own] for own in columns], np.r_[0.5, 1, g_y, g_x])
    assert_both_steps(jp.FIVR, panel, by_hand, predetermined=["x"])


def test_the_errors_of_the_likelihood_against_numerical_derivatives():
    panel = simulate(1, effect=1.0, correlated=False)

    def logliks(p):
        v = differenced_errors(panel, p[0], p[1], np.r_[0, p[4:10]])
        shape = p[2] * (omega(p[3]) + np.outer(p[10:], p[10:]))
        return stats.multivariate_normal(cov=shape).logpdf(v - v.mean(axis=0))

    start = np.r_[0.5, 1, 1, 2, np.zeros(6), np.diff(FACTORS[0])]
    best = optimize.minimize(lambda p: -logliks(p).mean(), start, jac="3-point", tol=1e-9).x
    scores = approx_fprime(best, logliks, centered=True)
    bread = np.linalg.inv(-approx_hess(best, lambda p: logliks(p).sum()))[:2]
    for cov, expected in (("classical", bread[:, :2]), ("robust", bread @ scores.T @ scores @ bread.T)):
        result = jp.TransformedML(FORMULA, factors=1, cov=cov).fit(panel)
        np.testing.assert_allclose(result.std_errors, np.sqrt(np.diag(expected)), rtol=1e-4)


@pytest.mark.parametrize("time_effects", [True, False])
def test_the_fast_likelihood_is_the_plain_one(time_effects):
    model = jp.TransformedML(FORMULA, factors=1, time_effects=time_effects)
    (candidate,) = prepare(model, simulate(1, effect=1.0)).candidates

    def both(objective, data, theta):
        likelihood = Likelihood.of(objective, sample_of(data))
        fast = likelihood.problem().expand(theta)
        plain = lambda theta: -likelihood.sample.mean(lambda unit: likelihood.of_unit(theta, unit))  # noqa: E731
        return (fast.value, fast.gradient, fast.hessian), (
            plain(theta),
            jax.grad(plain)(theta),
            jax.hessian(plain)(theta),
        )

    objective = candidate.program.objective
    for fast, plain in zip(
        *run(both, objective, candidate.data, generic_point(size_of(objective.shapes))), strict=True
    ):
        np.testing.assert_allclose(fast, plain, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    "model",
    [
        jp.FIVR(
            "y ~ L(y, 1:2) + x", factors=1, unit_effects=True, endogenous=["x"], instruments="gmm(y, 1:) + every(x)"
        ),
        jp.QuasiDifference("y ~ L(y, 1:2) + x", factors=1, unit_effects=True, predetermined=["x"]),
        jp.TransformedML("y ~ L(y, 1:2) + x", factors=1, cov="classical"),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.slow
def test_two_lags_with_unit_effects_recover_the_truth(model):
    panel = simulate(2, n=6000, effect=1.0, lags=(0.5, -0.2), correlated=not isinstance(model, jp.TransformedML))
    result = model.fit(panel)
    assert_near_truth(result, {"L1.y": 0.5, "L2.y": -0.2, "x": 1.0})
    centred = FACTORS[0, 2:] - FACTORS[0, 2:].mean()
    assert abs(result.factors["f1"] @ centred) / np.sqrt(5 * centred @ centred) > 0.99


@pytest.mark.slow
def test_the_restrictions_of_fivr_remove_the_parameters_that_the_paper_counts():
    """Example 1: with a constant factor an AR(1) has three parameters, and two under stationarity."""
    panel = simulate(3, n=6000, factors=FACTORS[:0], effect=1.0)
    for options, n_parameters in (({}, 3), ({"stationary": True}, 2)):
        result = jp.FIVR("y ~ L(y)", factors=0, unit_effects=True, **options).fit(panel)
        assert result.j_stat.df == T * (T - 1) // 2 - n_parameters
        assert_near_truth(result, {"L1.y": 0.5})


@pytest.mark.parametrize("kind", [jp.EigenGMM, jp.QuasiDifference])
@pytest.mark.slow
def test_the_wald_test_of_a_constant_effect_has_its_size_and_power(kind):
    model = kind(FORMULA, factors=1, instruments="first(y) + mean(x) + last(x) + first(x)", n_starts=2)
    tests = [model.fit(simulate(seed, n=2000, factors=np.ones((1, T)))).tests["constant_effect"] for seed in range(40)]
    assert tests[0].df == T - 2
    assert stats.kstest([test.pval for test in tests], "uniform").pvalue > 0.01
    assert model.fit(simulate(0, n=2000, factors=1 + 0.2 * FACTORS[:1])).tests["constant_effect"].pval < 0.001


@pytest.mark.parametrize("kind", [jp.EigenGMM, jp.QuasiDifference])
@pytest.mark.slow
def test_period_specific_coefficients_are_those_of_equation_20(kind):
    result = kind(FORMULA, factors=1, period_specific=["w"]).fit(simulate(4, n=6000, direct=0.7))
    starred = 0.7 * (1 - FACTORS[0, 1:-1] / FACTORS[0, -1])
    assert_near_truth(result, {"L1.y": 0.5, "x": 1.0} | {f"w:t_{t}": value for t, value in enumerate(starred, 1)})


@pytest.mark.slow
def test_likelihood_rules_choose_the_true_count():
    panel = simulate(5, effect=1.0, correlated=False)
    for rule in ("bic", "sequential"):
        result = jp.TransformedML(FORMULA, factors=rule, max_factors=2).fit(panel)
        assert result.n_factors == 1
    assert list(result.selection["df"]) == [19, 13, 8]
    table = jp.TransformedML(FORMULA, factors="bic", max_factors=2).fit(panel).selection
    schwarz = -2 * table["loglik"] + np.log(N) * np.array([0, 6, 11])
    np.testing.assert_allclose(np.diff(table["criterion"]), np.diff(schwarz))


@pytest.mark.slow
def test_quasi_difference_keeps_the_root_of_the_projection_estimate_and_warns_of_a_lower_one():
    design = jp.designs.Hayakawa(n_units=250, case=2)
    model = jp.QuasiDifference(FORMULA, factors=1, weighting="one-step", time_effects=False)
    with pytest.warns(jp.JaxpanelWarning, match="lower minimum elsewhere"):
        results = [model.fit(design.sample(0, replication)) for replication in range(60)]
    kept, lowest = np.array([(r.params["L1.y"], r.minima["L1.y"].iloc[0]) for r in results]).mean(axis=0)
    assert kept == pytest.approx(0.411, abs=3 * 0.052 / np.sqrt(60))  # Hayakawa (2012), Table 2
    assert lowest > kept + 0.02


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jp.TransformedML(FORMULA, factors=5), "at most 4 factor"),
        (jp.TransformedML(FORMULA + " + w"), "w is time-invariant"),
        (jp.TransformedML(FORMULA + " + x:L(y)"), "only as they are"),
        (jp.NaugesThomas(FORMULA, factors=5), "too few periods"),
        (jp.EigenGMM("y ~ x + C(t)", factors=1), "period intercepts absorb"),
        (jp.EigenGMM("y ~ x + C(t) + 1", factors=1, time_effects=False), "vary only over time"),
        (jp.QuasiDifference(FORMULA, period_specific=["x"]), "must be time-invariant"),
    ],
)
def test_an_unidentified_model_is_explained(model, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        model.fit(simulate(0))
