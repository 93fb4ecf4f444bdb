"""What a user can declare of a function: starts from the data, and linear and nuisance parameters."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import jaxpanel as jp
from jaxpanel.tracing.degree import degrees

DESIGN = jp.designs.RobertsonSarafidis(n_units=400, n_periods=5)
PANEL = DESIGN.sample(1)
FIVU = {"predetermined": ["x"], "time_effects": False, "weighting": "iterated"}


def fivu(params, unit):
    y, x, f = unit["y"], unit["x"], params["f"]
    errors, valid = y[1:] - params["lag"] * y[:-1] - params["x"] * x[1:], np.tri(len(f), len(y), dtype=bool)
    by_y = jnp.outer(errors, y) - f @ params["g"]["y"].T
    by_x = jnp.outer(errors, x) - f @ params["g"]["x"].T
    return {"y": by_y[valid], "x": by_x[np.tri(len(f), len(y), 1, dtype=bool)]}


def principal_components(columns, n_factors=1):
    y, x = columns["y"], columns["x"]
    errors, g = y[:, 1:] - 0.3 * y[:, :-1] - 0.3 * x[:, 1:], jnp.zeros((y.shape[1], n_factors))
    return {"lag": 0.0, "x": 0.0, "f": jnp.linalg.eigh(errors.T @ errors)[1][:, -n_factors:], "g": {"y": g, "x": g}}


OWN = jp.GMM(fivu, start=principal_components, linear=["lag", "x", "g"], nuisance=["f", "g"], weighting="iterated")


@pytest.fixture(scope="module")
def own():
    return OWN.fit(PANEL)


def test_fivu_as_a_users_function_is_fivu(own):
    built_in = jp.FIVU("y ~ L(y) + x", factors=1, n_starts=5, **FIVU).fit(PANEL)
    assert list(own.params.index) == ["lag", "x"] == list(own.minima.columns[:-2])
    np.testing.assert_allclose([own.params, own.std_errors], [built_in.params, built_in.std_errors], rtol=1e-5)
    assert (own.j_stat.stat, own.j_stat.df) == (pytest.approx(built_in.j_stat.stat, rel=1e-5), built_in.j_stat.df)
    assert own.instruments[:2] == ["y[0]", "y[1]"]
    np.testing.assert_allclose(own.difference_in_hansen()["stat"], built_in.difference_in_hansen()["stat"][:2], 1e-3)


@pytest.mark.slow
def test_it_has_the_built_ins_tests_and_influence(own):
    built_in = jp.FIVU("y ~ L(y) + x", factors=1, n_starts=5, **FIVU).fit(PANEL)
    assert own.distance_test("x = 0.5").stat == pytest.approx(built_in.distance_test("x = 0.5").stat, rel=1e-4)
    np.testing.assert_allclose(own.influence, built_in.influence, atol=1e-6)


@pytest.mark.slow
def test_each_draw_of_a_study_has_its_own_start():
    study = jp.monte_carlo(DESIGN, OWN, replications=3, progress=False)
    np.testing.assert_allclose(study.estimates["estimate"][-2:], OWN.fit(DESIGN.sample(0, 2)).params, rtol=1e-6)


@pytest.mark.slow
def test_identification_counts_what_is_identified():
    """Two factors have 28 parameters for 24 moments, and 22 of them are identified."""
    base = jp.FIVU("y ~ L(y) + x", factors=2, **FIVU | {"weighting": "two-step"}).traceable(PANEL)
    assert jp.GMM(base.unit_moments, start=base.params, nuisance=["_nuisance"]).fit(PANEL).j_stat.df == 2
    with pytest.warns(jp.JaxpanelWarning, match="List them in nuisance"):
        assert jp.GMM(base.unit_moments, start=base.params).fit(PANEL).j_stat.df == 2


RANDOM = np.random.default_rng(0)
CURVE = pd.DataFrame({"x": RANDOM.uniform(0, 3, 200)})
CURVE["y"] = 5 + 2000 * np.exp(-CURVE["x"]) + RANDOM.normal(size=200)


def decay(params, unit):
    return unit["y"] - params["floor"] - params["height"] * params["scale"] * jnp.exp(-params["rate"] * unit["x"])


@pytest.mark.parametrize("kind", [jp.LeastSquares, jp.MaximumLikelihood])
def test_linear_and_nuisance_parameters_leave_the_estimate_and_its_errors_alone(kind):
    function = decay if kind is jp.LeastSquares else lambda params, unit: -(decay(params, unit) ** 2) / 2
    start = {"scale": 2.0, "floor": 0.0, "height": 1.0, "rate": 3.0}
    fit = kind(function, start=start, linear=["floor", "height"], nuisance=["height", "scale"], cov="classical")
    fit = fit.fit(CURVE)
    plain = least_squares(lambda b: CURVE["y"] - b[0] - b[2] * np.exp(-b[1] * CURVE["x"]), [5, 1, 2000], xtol=1e-14)
    variance = 2 * plain.cost / 197 if kind is jp.LeastSquares else 1.0
    np.testing.assert_allclose(fit.params, plain.x[:2], rtol=1e-6)
    np.testing.assert_allclose(fit.cov, variance * np.linalg.inv(plain.jac.T @ plain.jac)[:2, :2], rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"linear": ["rate"]}, "not linear in rate"),
        ({"linear": ["height", "scale"]}, "list one"),
        ({"linear": ["hight"]}, "height"),
        ({"linear": ["floor"], "bounds": {"floor": (0, None)}}, "has bounds"),
        ({"nuisance": ["floor", "height", "scale", "rate"]}, "nothing to report"),
        ({"start": lambda columns: np.log(columns["y"])}, "jax.numpy"),
        ({"start": lambda c: dict.fromkeys(["floor", "height", "scale", "rate"], c["y"][0] / 0)}, "no finite value"),
    ],
)
def test_a_wrong_declaration_is_refused(options, words):
    with pytest.raises(jp.JaxpanelError, match=words):
        jp.LeastSquares(decay, **{"start": dict.fromkeys(["floor", "height", "scale", "rate"], 1.0)} | options).fit(
            CURVE
        )


@pytest.mark.parametrize(
    ("function", "degree"),
    [
        (lambda b, x: jnp.outer(x, jnp.diff(x * jnp.exp(b)))[np.tri(3, 2, dtype=bool)] / b, 2),
        (lambda b, x: jnp.where(b > 0, x, 1.0).mean() * x**2, 3),
        (lambda b, x: jnp.where(x > 0, x, b), math.inf),
        (lambda b, x: b / x, math.inf),
        (lambda b, x: jnp.arange(3.0)[x.astype(int)], math.inf),
    ],
)
def test_the_degree_in_the_data(function, degree):
    assert degrees(jax.make_jaxpr(function)(1.0, np.ones(3)), [0, 1]) == [degree]


NOISE = pd.DataFrame({"y": RANDOM.normal(size=500)})


def two_roots(params, unit):
    return (params["b"] - 0.6) * (params["b"] - 1.6) + 0.1 * unit["y"]


def test_a_rival_minimum_is_a_concern_unless_the_data_reject_it():
    starts = [{"b": 0.5}, {"b": 2.0}]
    (concern,) = jp.GMM(two_roots, start=starts).fit(NOISE).concerns
    assert "rival minimum" in concern
    design = jp.Design(lambda key: {"y": jax.random.normal(key, (500,))}, truth={"b": 0.6})
    study = jp.monte_carlo(design, jp.GMM(two_roots, start=starts), replications=2, progress=False)
    assert study.diagnostics["flagged"].all()

    def loglik(params, unit):
        return -(two_roots(params, unit) ** 2) - 0.1 * unit["tilt"] * params["b"]

    for tilt, count in ((0.0, 1), (1.0, 0)):
        fit = jp.MaximumLikelihood(loglik, start=starts).fit(NOISE.assign(tilt=tilt))
        assert (len(fit.minima), len(fit.concerns)) == (2, count)


def test_masked_cells_that_the_function_never_asks_about_are_a_concern(wage_frame):
    frame = wage_frame.sample(frac=0.9, random_state=0)
    with pytest.warns(jp.JaxpanelWarning, match=r'436 missing.*unit.observed\("lwage"\)'):
        fit = jp.GMM(lambda p, u: (u["lwage"] - p["m"]).sum(), start={"m": 0.0}, missing="mask").fit(
            frame, unit="nr", time="year"
        )
    assert len(fit.concerns) == 1


@pytest.mark.parametrize("kind", [jp.GMM, jp.MaximumLikelihood])
def test_a_quadratic_in_the_calendar_year_gets_the_advice_to_centre_it(wage_frame, kind):
    def function(params, unit):
        x = jnp.array([1, unit["year"], unit["year"] ** 2])
        error = unit["lwage"] - x @ params["b"]
        return x * error if kind is jp.GMM else -(error**2)

    with pytest.raises(jp.IdentificationError, match=r'centre it, as in unit\["year"\] - 1983.5'):
        kind(function, start={"b": np.zeros(3)}).fit(wage_frame)


def test_moments_that_were_laid_out_for_fewer_periods_are_noticed():
    short, long = (jp.designs.Hayakawa(n_periods=length).sample() for length in (4, 7))
    base = jp.DifferenceGMM("y ~ L(y)", max_lags=2).traceable(short)
    with pytest.raises(jp.DataError, match="5 periods of y"):
        jp.GMM(base.unit_moments, start=base.params).fit(long)
    model = jp.GMM(lambda p, u: u["y"][np.arange(5)].mean() - p["m"], start={"m": 0.0})
    assert "no use of the last 3 period(s)" in model.fit(long).summary()
    with pytest.warns(jp.JaxpanelWarning, match="'n_periods': 7.*last 3 period"):
        jp.monte_carlo(jp.designs.Hayakawa(), model, grid={"n_periods": [4, 7]}, replications=1, progress=False)


def test_unit_effects_as_nuisance_parameters_give_the_errors_of_within():
    frame = jp.designs.ImAhnSchmidtWooldridge(n_units=30).sample().to_frame().reset_index()
    frame["i"] = frame["unit"]

    def residuals(params, unit):
        return unit["y"] - params["b"] * unit["x2"] - params["a"][unit["i"].astype(int)]

    options = {"start": {"b": 0.0, "a": np.zeros(30)}, "linear": ["a", "b"], "nuisance": ["a"], "cov": "classical"}
    own, within = (
        x.fit(frame, unit="unit", time="time")
        for x in (jp.LeastSquares(residuals, **options), jp.Within("y ~ x2", cov="classical"))
    )
    np.testing.assert_allclose([own.params, own.std_errors], [within.params, within.std_errors], rtol=1e-6)


def test_a_linear_model_whose_start_reads_a_column_with_gaps():
    def moments(params, unit):
        return unit["x"] * (unit["y"] - params["b"] * unit["x"])

    frame = CURVE.assign(z=CURVE["x"].where(CURVE["x"] > 1))
    slope = (CURVE["x"] @ CURVE["y"]) / (CURVE["x"] @ CURVE["x"])
    for start in ({"b": 0.0}, lambda columns: {"b": jnp.nanmean(columns["z"])}):
        fit = jp.GMM(moments, start=start, linear=["b"], missing="drop").fit(frame)
        assert fit.params["b"] == pytest.approx(slope)
    assert fit.s_test({"b": slope}).stat == pytest.approx(0, abs=1e-12)
