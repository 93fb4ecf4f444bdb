"""Neither the program that suits a study's first draw, nor the last digits of the data, decide what it records."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp

FIRMS = jp.designs.RobertsonSarafidis(n_units=400, n_periods=5, factor_share=0.2)
SEED = 0
MODEL = jp.FIVU("y ~ L(y) + x", predetermined=["x"], factors=1, weighting="one-step", n_starts=5)


def drawn(gaps, noise):
    def draw(key):
        panel_key, which_key, hole_key, noise_key = jax.random.split(key, 4)
        holes = (jax.random.uniform(which_key) < gaps) & (jax.random.uniform(hole_key, (400, 5)) < 0.05)
        digits = 1 + noise * jax.random.normal(noise_key, (400, 5))
        return {name: jnp.where(holes, jnp.nan, digits * values) for name, values in FIRMS.draw(panel_key).items()}

    return jp.Design(draw, truth=FIRMS.truth)


@pytest.mark.slow
def test_a_draw_with_gaps_after_a_complete_one_equals_its_fit():
    design = drawn(0.4, 0.0)
    has_gaps = [bool(np.isnan(design.sample(SEED, replication)["y"]).any()) for replication in range(6)]
    assert not has_gaps[0]
    assert any(has_gaps)
    found = jp.monte_carlo(design, MODEL, replications=6, seed=SEED, progress=False).estimates
    assert found["converged"].all()
    for replication in np.flatnonzero(has_gaps):
        rows, alone = found[found["replication"] == replication], MODEL.fit(design.sample(SEED, int(replication)))
        np.testing.assert_allclose(rows["estimate"], alone.params, rtol=1e-7)
        np.testing.assert_allclose(rows["std_error"], alone.std_errors, rtol=1e-6)
        assert set(rows["flagged"]) == {bool(alone.concerns)}


@pytest.mark.parametrize("gaps", [0.0, pytest.param(1.0, marks=pytest.mark.slow)])
def test_the_last_digits_of_the_data_change_no_flag(gaps):
    model, grid = jp.FIVU("y ~ L(y) + x", predetermined=["x"], factors=1), {"noise": [1e-15, 2e-15, 1e-14]}
    study = jp.monte_carlo(lambda noise: drawn(gaps, noise), model, grid=grid, replications=100, progress=False)
    first, *others = (
        rows[["estimate", "std_error", "flagged"]].reset_index(drop=True)
        for _, rows in study.estimates.groupby("noise")
    )
    assert 0 < first["flagged"].mean() < 1
    for other in others:
        pd.testing.assert_frame_equal(other, first, rtol=1e-6)
