"""A batch gives what its lanes give alone, in the program for a CPU and in that for an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.solvers.lanes import as_accelerator, while_running


@pytest.mark.parametrize("abreast", [False, True])
def test_finished_lanes_cost_little(abreast):
    needs, widths = np.random.default_rng(0).integers(1, 9, 1024), []
    needs[::50] = 100

    @jax.custom_batching.custom_vmap
    def noted(value):
        jax.debug.callback(lambda: widths.append(1))
        return value

    @noted.def_vmap
    def _(width, batched, values):
        jax.debug.callback(lambda: widths.append(width))
        return values, True

    def count(need):
        def advance(state):
            return noted(state[0]) - 1, state[1] + need

        return while_running(lambda state: state[0] > 0, advance, (need, jnp.zeros_like(need)))[1]

    with as_accelerator(abreast):
        np.testing.assert_array_equal(jax.jit(jax.vmap(count))(needs), needs**2)
    jax.effects_barrier()
    assert sum(widths) < 0.2 * len(needs) * needs.max()
    if abreast:  # It begins at full width, and takes no more steps than the slowest lane.
        assert (widths[0], len(widths)) == (len(needs), needs.max())


def on_both(work):
    with as_accelerator(True):
        abreast = work()
    return abreast, work()


@pytest.mark.slow
def test_a_default_study_is_the_same_on_an_accelerator():
    design, model = jp.designs.Hayakawa(n_units=250), jp.FIVU("y ~ L(y) + x", max_factors=1)
    with as_accelerator(True):
        abreast = jp.monte_carlo(design, model, replications=64, progress=False).estimates
    plain = jp.monte_carlo(design, model, replications=64, progress=False).estimates
    pd.testing.assert_frame_equal(abreast, plain, rtol=1e-5)


def test_the_bootstrap_is_the_same_on_an_accelerator(wages):
    model = jp.Within("lwage ~ union", cov="bootstrap", bootstrap_draws=70)
    pd.testing.assert_frame_equal(*on_both(lambda: model.fit(wages).tidy()), rtol=1e-9)


@pytest.mark.slow
def test_starts_and_profiles_are_the_same_on_an_accelerator(wages):
    def fit():
        result = jp.FIVU("lwage ~ L(lwage) + union", factors=1, predetermined=["union"]).fit(wages)
        return result.tidy(), result.minima.head(2), result.profile("union", [0.0, 0.03, 0.06])

    for abreast, plain in zip(*on_both(fit), strict=True):
        pd.testing.assert_frame_equal(abreast, plain, rtol=1e-5)
