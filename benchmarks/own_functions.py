"""Time FIVU written as a user's function beside the built-in, in one run: python benchmarks/own_functions.py"""

import warnings
from functools import partial

import jax.numpy as jnp
import numpy as np
from harness import header, in_turns, row, seconds

import jaxpanel as jp

DRAWS = 256


def moments(params, unit):
    y, x, f = unit["y"], unit["x"], params["f"]
    errors = y[1:] - params["L1.y"] * y[:-1] - params["x"] * x[1:]
    table = jnp.outer(errors, jnp.append(y[:-1], x)) - jnp.outer(f, params["g"])
    return table[np.hstack([np.tri(len(f)), np.tri(len(f), len(x), 1)]) > 0]


def start(columns):
    y, x = columns["y"], columns["x"]
    regressors = jnp.stack([y[:, :-1], x[:, 1:]], axis=-1)
    errors = y[:, 1:] - regressors @ jnp.linalg.lstsq(regressors.reshape(-1, 2), y[:, 1:].ravel())[0]
    return {
        "L1.y": 0.0,
        "x": 0.0,
        "f": jnp.linalg.eigh(errors.T @ errors)[1][:, -1],
        "g": jnp.zeros(2 * y.shape[1] - 1),
    }


def main():
    warnings.simplefilter("ignore")
    header("N, T", "weighting", "FIVU: ms a draw", "the user's", "times as long", "first call, s", "draws that agree")
    for n_units, n_periods, weighting in ((150, 10, "two-step"), (1000, 6, "iterated")):
        design = jp.designs.RobertsonSarafidis(n_units=n_units, n_periods=n_periods)
        same = {"weighting": weighting, "first_step": "identity"}
        models = (
            jp.FIVU("y ~ L(y) + x", predetermined=["x"], factors=1, time_effects=False, n_starts=5, **same),
            jp.GMM(moments, start=start, linear=["L1.y", "x", "g"], nuisance=["f", "g"], **same),
        )
        runs = [partial(jp.monte_carlo, design, model, replications=DRAWS, progress=False) for model in models]
        first = list(map(seconds, runs))
        ours, users = 1e3 * np.array(in_turns(*(partial(seconds, run) for run in runs))) / DRAWS
        built_in, own = (run().estimates for run in runs)
        close = ((own["estimate"] - built_in["estimate"]).abs() < 0.01 * built_in["std_error"]) & own["converged"]
        times = f"{ours:.2f}", f"{users:.2f}", f"{users / ours:.1f}", f"{first[1]:.0f} against {first[0]:.0f}"
        row(f"{n_units}, {n_periods}", weighting, *times, f"{close.groupby(own['replication']).all().sum()} of {DRAWS}")


if __name__ == "__main__":
    main()
