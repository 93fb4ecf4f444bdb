"""A study's grid and measures, on a sample mean whose distribution is known."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpanel as jp

MEAN = jp.GMM(lambda params, unit: unit["y"] - params["mean"], start={"mean": 0.0}, weighting="one-step")


def normal(centre):
    return jp.Design(lambda key: {"y": centre + 2 * jax.random.normal(key, (400,))}, truth={"mean": centre})


@pytest.fixture(scope="module")
def study():
    return jp.monte_carlo(normal, {"mean": MEAN}, grid={"centre": [1.0, 5.0]}, replications=4000, progress=False)


def test_each_cell_has_its_own_truth_and_the_same_keys(study):
    first, second = (study.summary().loc[centre, "mean", "mean"] for centre in (1.0, 5.0))
    assert (first["truth"], second["truth"]) == (1.0, 5.0)
    assert first["bias"] == pytest.approx(second["bias"], abs=1e-9)


def test_the_measures_match_the_normal_distribution(study):
    row, sd, quartile = study.summary().iloc[0], 0.1, stats.norm.ppf(0.75)
    assert row["mae"] == pytest.approx(quartile * sd, abs=3 * row["mae_mcse"])
    assert row["median_bias"] == pytest.approx(0, abs=3 * row["median_mcse"])
    assert row["median_mcse"] == pytest.approx(np.sqrt(np.pi / 2 / 4000) * sd, rel=0.25)
    assert row["iqr"] == pytest.approx(2 * quartile * sd, rel=0.06)
    assert row["coverage"] == pytest.approx(0.95, abs=3 * row["size_mcse"])


def test_power_follows_the_normal_curve(study):
    curve = study.power([-0.3, 0.0, 0.2]).loc[5.0, "mean", "mean"]
    expected = stats.ncx2.sf(stats.chi2.ppf(0.95, 1), 1, (curve.index / 0.1) ** 2)
    assert (np.abs(curve["power"] - expected) < 3 * curve["power_mcse"]).all()


def test_cells_of_one_shape_share_a_program_and_equal_single_studies(compilations):
    design, model = jp.designs.ImAhnSchmidtWooldridge(n_units=30, n_periods=3), jp.Within("y ~ x1")
    alone = jp.monte_carlo(
        dataclasses.replace(design, rho=0.5, b=1.0), model, replications=20, progress=False
    ).estimates
    compilations.clear()
    crossed = jp.monte_carlo(design, model, grid={"rho": [0, 0.5], "b": [0, 1]}, replications=20, progress=False)
    assert (len(crossed.summary()), compilations) == (4, [])
    cell = crossed.estimates.query("rho == 0.5 and b == 1").drop(columns=["rho", "b"]).reset_index(drop=True)
    pd.testing.assert_frame_equal(cell, alone)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"rho": 0.5}, "list of values"),
        ({"rho": [0.5, 0.5]}, "twice"),
        ({"roh": [0.5]}, "Did you mean 'rho'"),
        ([{"rho": 0.5}, {"b": 1}], "same keys"),
    ],
)
def test_a_bad_grid(grid, message):
    with pytest.raises(jp.OptionError, match=message):
        jp.monte_carlo(jp.designs.ImAhnSchmidtWooldridge(), jp.Within("y ~ x1"), grid=grid)
