"""Studies of a user's own designs, estimators and tests."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxpanel as jp
from jaxpanel.cli.config import read_config

SHAPE = (40, 3)
POOLED = jp.PooledOLS("y ~ 0 + x", cov="classical")


def design(slope=0.5, rho=0.0, truth=None, outlier=0.0):
    def draw(key):
        x, shocks, rare = jax.random.normal(key, (3, *SHAPE))
        errors = jax.lax.scan(lambda last, shock: (rho * last + shock,) * 2, jnp.zeros(SHAPE[0]), shocks.T)[1].T
        return {"x": x, "y": slope * x + errors + outlier * (rare > 3.3)}

    return jp.Design(draw, truth or {"x": slope})


def run(source=None, estimators=POOLED, replications=20, **options):
    return jp.monte_carlo(source or design(), estimators, replications=replications, progress=False, **options)


def traced(columns):
    x, y = columns["x"], columns["y"]
    slope = (x * y).sum() / (x * x).sum()
    return {"x": (slope, jnp.sqrt(((y - slope * x) ** 2).sum() / (x.size - 1) / (x * x).sum()))}


def untraced(panel):
    fit = sm.OLS(panel["y"].ravel(), panel["x"].ravel()).fit()
    return {"x": (fit.params[0], fit.bse[0])}


THREE = {"ours": POOLED, "traced": jp.Custom(traced), "untraced": jp.Custom(untraced, traced=False)}
TESTS = {
    "wald": lambda fits: fits["traced"].wald_test(f"x = {fits.truth['x']}"),
    "own": lambda fits: tuple(stats.normaltest(fits.panel["y"].ravel())),
    "refitted": lambda fits: fits["ours"].cd_test(),
}


@pytest.fixture(scope="module")
def study():
    return run(design, THREE, grid={"slope": [0.5, 1.0]}, tests=TESTS)


def test_custom_estimators_agree_with_the_built_in_one_draw_by_draw(study):
    ours, *others = (rows[["estimate", "std_error"]] for _, rows in study.estimates.groupby("estimator"))
    np.testing.assert_allclose(others, [ours, ours], rtol=1e-10)
    for estimator in THREE.values():
        fit = estimator.fit(design(1.0).sample(0, 19))
        np.testing.assert_allclose([*fit.params, *fit.std_errors], ours.iloc[-1], rtol=1e-10)


def test_recorded_tests(study):
    rates, panel = study.rejection_rates(0.3), design(1.0).sample(0, 19)
    np.testing.assert_allclose(rates.xs("wald", level="test")["rate"], study.summary(0.3)["size"][::3])
    last = study.tests.tail(3).set_index("test")
    assert last.loc["own", "pval"] == pytest.approx(stats.normaltest(panel["y"].ravel()).pvalue)
    assert last.loc["refitted", "stat"] == pytest.approx(POOLED.fit(panel).cd_test().stat)
    assert "Rejection rates" in repr(study)


@pytest.mark.slow
def test_plain_python_runs_through_an_executor_and_a_folder(study, tmp_path):
    options = {"grid": {"slope": [0.5, 1.0]}, "tests": TESTS, "out": tmp_path}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        run(design, THREE, 3, executor=executor, **options)
    run(design, THREE, **options)
    pd.testing.assert_frame_equal(jp.load_study(tmp_path).estimates, study.estimates)
    pd.testing.assert_frame_equal(jp.load_study(tmp_path).tests, study.tests)
    with pytest.raises(jp.OptionError, match="the test 'own' now has a different outcome"):
        run(design, THREE, **options | {"tests": TESTS | {"own": lambda fits: 0.5}})


def test_a_function_that_raises_fails_its_replication_alone():
    def fragile(panel):
        return {"x": 1 / int(panel["x"][0, 0] != design().sample(0, 2)["x"][0, 0])}

    with pytest.warns(jp.JaxpanelWarning) as caught:
        study = run(
            None, {"own": jp.Custom(fragile, traced=False)}, 4, tests={"t": lambda fits: fits["own"].params["x"]}
        )
    assert ["1 of 4" in str(warning.message) for warning in caught] == [True, True]
    assert study.estimates["converged"].tolist() == [True, True, False, True]
    assert study.rejection_rates().loc["t", "failed"] == 1


def test_custom_knows_no_covariances():
    result = jp.Custom(lambda panel: {"b": ([1.0, 2.0], [0.5, 0.5])}, traced=False).fit(design().sample())
    assert result.wald_test("b[0] = 0").stat == pytest.approx(4)
    assert "no known covariance" in result.wald_test("b[0] = b[1]").reason


def test_hausman_against_the_scalar_formula():
    within, pooled = (model.fit(design().sample()) for model in (jp.Within("y ~ x", cov="classical"), POOLED))
    expected = (within.params["x"] - pooled.params["x"]) ** 2 / (within.cov - pooled.cov).loc["x", "x"]
    assert within.hausman_test(pooled).stat == pytest.approx(expected)


def test_the_table(study):
    table = study.table({"bias": "Bias", "rmse": "RMSE"}, estimators={"traced": "A & B", "ours": "OLS"})
    assert table.to_frame().loc[("x", 1.0), ("A & B", "RMSE")] == study.summary().loc[(1.0, "traced", "x"), "rmse"]
    assert r"\multicolumn{2}{c}{A \& B} & \multicolumn{2}{c}{OLS} \\" in table.to_latex()
    assert "| A &amp; B: Bias |" in table.to_markdown()
    assert table.to_csv().startswith('"parameter","slope","A & B Bias"')
    turned = study.table(["sd"], across="slope")
    assert turned.to_frame().loc[("x", "untraced"), (0.5, "sd")] == study.summary().loc[(0.5, "untraced", "x"), "sd"]
    assert "slope = 0.5" in turned.to_text()


def test_a_grid_over_numbers_compiles_once(compilations):
    run(design, grid={"slope": [0.1, 0.2], "rho": [0.3, 0.4]})
    before = len(compilations)
    study = run(design, grid={"slope": [0.5, 0.6, 0.7], "rho": [0.1, 0.8]})
    assert len(compilations) == before
    expected = untraced(design(0.7, 0.8).sample(0, 19))["x"][0]
    assert study.estimates["estimate"].iloc[-1] == pytest.approx(expected, rel=1e-12)


def test_an_edit_that_changes_only_rare_draws_of_a_later_cell_is_refused(tmp_path):
    def study(outlier):
        return run(lambda case: design(outlier=outlier * case), replications=60, grid={"case": [0, 1]}, out=tmp_path)

    study(5.0)
    assert (design(outlier=5.0).sample()["y"] == design(outlier=6.0).sample()["y"]).all()
    with pytest.raises(jp.OptionError, match=r"different estimate in the cell \{'case': 1\}"):
        study(6.0)


def test_truth_is_checked():
    with pytest.warns(jp.JaxpanelWarning, match="truth names 'X', which no estimator has.*Did you mean 'x'"):
        run(design(truth={"X": 0.5}))
    with pytest.raises(jp.OptionError, match=r"truth has x = 0\.5, but the grid sets x = 1"):
        run(lambda x: design(x, truth={"x": 0.5}), grid={"x": [0.5, 1.0]})
    with pytest.warns(jp.JaxpanelWarning, match="its estimates follow the grid's slope"):
        run(lambda slope: design(slope, truth={"x": 0.5}), grid={"slope": [0.5, 1.0]})


def test_a_config_names_its_functions_and_lets_truth_follow_the_grid(tmp_path):
    (tmp_path / "own_parts.py").write_text("draw = lambda key, beta: {}\nmean = test = lambda given: {}")
    (tmp_path / "study.toml").write_text(
        'design = { name = "own_parts:draw", truth = { x = "beta" } }\ngrid = { beta = [1.0, 2.0] }\n'
        'common = { formula = "y ~ x" }\nestimators.own = { name = "Custom", function = "own_parts:mean" }\n'
        'tests = { t = "own_parts:test" }'
    )
    config = read_config(tmp_path / "study.toml")
    assert config.design(beta=2.0).truth == {"x": 2.0}
    assert config.tests["t"] is config.estimators["own"].function


def normal(key):
    return jax.random.normal(key, SHAPE)


def sample(x_and_y):
    return jp.Design(lambda key: dict(zip("xy", x_and_y(key), strict=True)), {}).sample()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda key: (normal(key), jax.random.uniform(key, SHAPE)), "twice from one random key"),
        (lambda key: (normal(jax.random.split(key)[0]), normal(jax.random.split(key, 3)[0])), "twice from one"),
        (lambda key: (sum(map(normal, jax.random.split(key))), normal(jax.random.fold_in(key, 1))), "twice from one"),
        (lambda key: jax.lax.map(lambda _: normal(key), jnp.arange(2)), "on the loop's next turn"),
        (lambda key: (x := normal(key), x + np.random.default_rng(1).normal(size=SHAPE)), "a seed of its own"),
        (lambda key: (x := normal(key), x + normal(jax.random.key(1))), "a seed of its own"),
    ],
)
def test_random_numbers_that_repeat_draw_a_warning(draw, message):
    with pytest.raises(jp.JaxpanelWarning, match=message):
        sample(draw)


def test_frozen_noise_and_a_key_past_the_end_are_refused():
    with pytest.raises(jp.FunctionError, match="other numbers each time"):
        sample(lambda key: (normal(key), stats.t.rvs(5, size=SHAPE)))
    with pytest.raises(jp.FunctionError, match="past the end"):
        sample(lambda key: [normal(jax.random.split(key)[index]) for index in (1, 2)])


def test_sound_uses_of_keys_pass():
    def draw(key):
        fixed = np.random.default_rng(1).normal(size=SHAPE)
        rows = jax.lax.map(lambda turn: normal(jax.random.fold_in(key, turn)), jnp.arange(2))
        return fixed, rows[0] - rows[1] + normal(key) + jax.random.poisson(jax.random.fold_in(key, 9), 2.0, SHAPE)

    assert sample(draw)["y"].std() == pytest.approx(5**0.5, rel=0.2)


def test_an_edit_to_what_plain_python_reads_is_refused(tmp_path):
    class Trimmer:
        limits = {"y": 100.0}  # noqa: RUF012

        def __call__(self, panel):
            return {"x": panel["y"].clip(max=self.limits["y"]).mean()}

    run(None, jp.Custom(Trimmer(), traced=False), out=tmp_path)
    Trimmer.limits["y"] = design().sample()["y"].max()
    with pytest.raises(jp.OptionError, match=r"replication [1-9]\d* of 'Custom' now gives a different"):
        run(None, jp.Custom(Trimmer(), traced=False), out=tmp_path)
