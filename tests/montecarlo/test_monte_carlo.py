import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpanel as jp

FORMULA = "y ~ L(y) + x"
HAYAKAWA = jp.designs.Hayakawa(n_units=250)
TABLE_1 = {  # Hayakawa (2012), N = 250, alpha = 0.4: the mean and standard deviation of alpha, then of beta
    "one-step": (0.398, 0.026, 1.000, 0.032),
    "two-step": (0.399, 0.027, 1.000, 0.033),
    "cue": (0.401, 0.027, 0.999, 0.034),
}
PROJECTIONS = {w: jp.ProjectionGMM(FORMULA, factors=1, time_effects=False, weighting=w, n_starts=5) for w in TABLE_1}


def run(design, estimators, replications, **options):
    return jp.monte_carlo(design, estimators, replications=replications, progress=False, **options)


@pytest.fixture(scope="module")
def table_1():
    return run(HAYAKAWA, PROJECTIONS, 1000)


RIVAL_MINIMUM = pytest.mark.xfail(
    strict=True, reason="in 2% of draws a rival minimum is lower; see docs/replication.md"
)


@pytest.mark.parametrize(
    ("weighting", "parameter", "column", "printed"),
    [
        pytest.param(weighting, *entry, printed, marks=[RIVAL_MINIMUM] * ((weighting, *entry) == ("cue", "L1.y", "sd")))
        for weighting, row in TABLE_1.items()
        for entry, printed in zip(itertools.product(("L1.y", "x"), ("mean", "sd")), row, strict=True)
    ],
)
@pytest.mark.slow
def test_hayakawa_table_1(table_1, weighting, parameter, column, printed):
    """Both studies have 1,000 draws, and the printed figures are rounded to 0.001."""
    row = table_1.summary().loc[weighting, parameter]
    error = np.sqrt(2) * row[{"mean": "bias_mcse", "sd": "sd_mcse"}[column]]
    assert row["failed"] == 0
    assert row[column] == pytest.approx(printed, abs=3 * error + 0.0005)


@pytest.mark.slow
def test_another_cell_of_the_same_shape_compiles_nothing(table_1, compilations):
    study = run(jp.designs.Hayakawa(n_units=250, case=2, alpha=0.8), PROJECTIONS, 30, seed=5)
    assert not compilations
    assert study.summary().loc[("two-step", "L1.y"), "mean"] == pytest.approx(0.795, abs=0.02)


def test_the_summary_of_a_normal_mean_follows_from_its_known_distribution():
    """The mean of 25 normals with mean 1.1 is held against a truth of 1, with its known standard error."""
    design = jp.Design(lambda key: {"y": 1.1 + jax.random.normal(key, (25,))}, {"a": 1.0})
    model = jp.Custom(lambda columns: {"a": (columns["y"].mean(), 0.2)})
    row = run(design, model, 4000).summary().iloc[0]
    size = stats.norm.sf(1.959964 - 0.5) + stats.norm.cdf(-1.959964 - 0.5)
    theory = {"bias": 0.1, "sd": 0.2, "rmse": np.sqrt(0.05), "median": 1.1, "size": size}
    for name, value in theory.items():
        assert row[name] == pytest.approx(value, abs=3 * row[f"{name}_mcse"])
    errors = {
        "bias": 0.2,
        "sd": 0.2 / np.sqrt(2),
        "median": 0.2 * np.sqrt(np.pi / 2),
        "size": np.sqrt(size * (1 - size)),
    }
    for name, value in errors.items():
        assert row[f"{name}_mcse"] == pytest.approx(value / np.sqrt(4000), rel=0.2)
    assert row["mean_se"] == pytest.approx(0.2)


@pytest.mark.slow
def test_j_is_held_against_the_degrees_of_freedom_of_the_paper(table_1):
    j = table_1.diagnostics.query("estimator == 'cue'")["j_stat"]
    assert table_1.summary().loc[("cue", "x"), "j_size"] == pytest.approx((j > stats.chi2.ppf(0.95, 4 * 7 - 2)).mean())


def with_holes(key):
    panel_key, hole_key = jax.random.split(key)
    columns = jp.designs.RobertsonSarafidis(n_units=400, n_periods=5, factor_share=0.2).draw(panel_key)
    holes = jax.random.uniform(hole_key, (400, 5)) < 0.05
    return {name: jnp.where(holes, jnp.nan, values) for name, values in columns.items()}


HOLES = jp.Design(with_holes, truth={"L1.y": 0.5, "x": 0.5})
CHOOSING = {"fivu": jp.FIVU(FORMULA, predetermined=["x"], max_factors=1), "difference": jp.DifferenceGMM(FORMULA)}


@pytest.fixture(scope="module")
def choosing():
    return run(HOLES, CHOOSING, 22, seed=3, threads=1)


@pytest.mark.slow
def test_factor_counts(choosing):
    ones = np.mean([CHOOSING["fivu"].fit(HOLES.sample(3, replication)).n_factors for replication in range(22)])
    assert 0 < ones < 1
    assert choosing.factor_counts()["share"].to_dict() == pytest.approx({("fivu", 0): 1 - ones, ("fivu", 1): ones})


@pytest.mark.slow
def test_a_sample_fitted_alone_gives_what_the_study_recorded(choosing):
    assert set(choosing.estimates["n_factors"].dropna()) == {0, 1}
    for (replication, name), recorded in choosing.estimates.groupby(["replication", "estimator"]):
        result = CHOOSING[name].fit(HOLES.sample(seed=3, replication=replication))
        np.testing.assert_allclose(recorded["estimate"], result.params, rtol=1e-7)
        np.testing.assert_allclose(recorded["std_error"], result.std_errors, rtol=1e-6)
        assert recorded["n_factors"].fillna(-1).iloc[0] == (-1 if result.n_factors is None else result.n_factors)


@pytest.mark.parametrize("options", [{"threads": 3}, pytest.param({"batch_size": 8}, marks=pytest.mark.slow)])
def test_threads_and_batches_do_not_change_the_results(choosing, options):
    pd.testing.assert_frame_equal(run(HOLES, CHOOSING, 22, seed=3, **options).estimates, choosing.estimates, rtol=1e-6)


def test_a_replication_without_a_solution_is_counted_and_kept():
    design = jp.Design(lambda key: {"y": 0.2 + jax.random.normal(key, (20,))}, truth={"a": np.log(0.2)})
    model = jp.GMM(lambda params, unit: unit["y"] - jnp.exp(params["a"]), start={"a": 0.0}, weighting="one-step")
    means = np.array([design.sample(0, replication)["y"].mean() for replication in range(40)])
    with pytest.warns(jp.ConvergenceWarning, match=f"did not converge in {(means < 0).sum()} of 40"):
        study = run(design, {"log mean": model}, 40)
    assert list(study.estimates["converged"]) == list(means > 0)
    assert study.summary()["failed"].item() == (means < 0).sum() > 0
    assert study.summary()["mean"].item() == pytest.approx(np.log(means[means > 0]).mean())


def test_a_draw_that_a_single_fit_would_refuse_fails_in_the_study():
    def draw(key):
        y, hole = jax.random.normal(key, (2, 20, 2))
        return {"y": jnp.where(hole > 2.5, jnp.nan, y)}

    design = jp.Design(draw, truth={"a": 0.0})
    complete = [not np.isnan(design.sample(0, replication)["y"]).any() for replication in range(20)]
    model = jp.GMM(lambda p, unit: jnp.nansum(unit["y"] - p["a"]), start={"a": 0.0}, weighting="one-step")
    with pytest.warns(jp.ConvergenceWarning, match="missing values"):
        assert list(run(design, model, 20).estimates["converged"]) == complete


def test_progress_goes_to_standard_error(choosing, capsys):
    jp.monte_carlo(HOLES, CHOOSING, replications=22)
    captured = capsys.readouterr()
    assert (captured.out, "Monte Carlo" in captured.err) == ("", True)


def test_a_mistake_names_the_estimator_before_any_work():
    with pytest.raises(jp.DataError, match=r"Estimator 'typo'.*no column 'w'"):
        run(HAYAKAWA, {"typo": jp.FIVU("y ~ w")}, 10)
    with pytest.raises(jp.OptionError, match="called with its parameters"):
        run(jp.designs.Hayakawa, PROJECTIONS, 10)
