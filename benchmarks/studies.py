"""Monte Carlo studies against the loops that they replace."""

import json
import os
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from baselines import alternating, direct_scipy, draws, tuned_numpy
from harness import agreement, header, in_process, peers_python, row, seconds
from threadpoolctl import threadpool_limits

import jaxpanel as jp

LAGGED, PLAIN = "y ~ L(y) + x", {"time_effects": False}
STUDIES = {
    "DifferenceGMM": (jp.designs.RobertsonSarafidis(), jp.DifferenceGMM(LAGGED, predetermined=["x"])),
    "FIVU": (jp.designs.RobertsonSarafidis(), jp.FIVU(LAGGED, factors=1, predetermined=["x"], **PLAIN)),
    "TransformedML": (jp.designs.HayakawaPesaranSmith(), jp.TransformedML(LAGGED, factors=1, **PLAIN)),
    "ProjectionGMM": (jp.designs.Hayakawa(n_units=250), jp.ProjectionGMM(LAGGED, factors=1, **PLAIN)),
    "EigenGMM": (
        jp.designs.AhnLeeSchmidt(n_units=300, n_periods=7),
        jp.EigenGMM("y ~ x1 + x2", max_factors=4, instruments="every(x1 + x2) + f1 + f2", **PLAIN),
    ),
}
LOOPS = [
    ("FIVU", "direct SciPy", 50, direct_scipy.fivu, draws.robertson_sarafidis),
    ("FIVU", "tuned NumPy", 3, tuned_numpy.fivu, draws.robertson_sarafidis),
    ("TransformedML", "direct SciPy", 50, direct_scipy.transformed_ml, draws.hayakawa_pesaran_smith),
    ("ProjectionGMM", "direct SciPy", 25, direct_scipy.projection, draws.hayakawa),
    ("EigenGMM", "the paper's iteration", 20, alternating.eigen_gmm, draws.ahn_lee_schmidt),
]


def study(name, replications, **options):
    return jp.monte_carlo(*STUDIES[name], replications=replications, progress=False, **options)


def steady(name, replications, **options):
    """Return the seconds of compiling, and those of a replication after it."""
    first = seconds(lambda: study(name, options.get("batch_size", 1), **options))
    again = seconds(lambda: study(name, options.get("batch_size", 1), **options))
    return first - again, seconds(lambda: study(name, replications, **options), repeats=2) / replications


def drawing(name, replications):
    """Return the seconds that one core takes to draw a panel."""

    def total(key):
        return sum(column.sum() for column in STUDIES[name][0].draw(key).values())

    with jax.enable_x64(True):
        keys, run = jax.random.split(jax.random.key(0), replications), jax.jit(lambda keys: jax.lax.map(total, keys))
        return seconds(lambda: run(keys).block_until_ready(), repeats=3) / replications


def compared(name, count):
    """Return the first draws of a study, and jaxpanel's (estimate, standard error) of each coefficient in each."""
    panels = [STUDIES[name][0].sample(0, replication) for replication in range(count)]
    estimates = study(name, count).estimates.set_index("parameter")
    fits = [dict(rows[["estimate", "std_error"]].T.items()) for _, rows in estimates.groupby("replication")]
    return [{column: panel[column] for column in panel.columns} for panel in panels], [
        {parameter: pair.tolist() for parameter, pair in fit.items()} for fit in fits
    ]


def against_pydynpd(count):
    panels, ours = compared("DifferenceGMM", count)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "draws.npy", [(panel["y"], panel["x"]) for panel in panels])
        theirs = in_process("-m", "baselines.pydynpd_side", "study", path, python=peers_python(), OMP_NUM_THREADS="1")
    return theirs["seconds"], list(map(agreement, ours, theirs["fits"]))


def against_loop(name, fit, draw, count):
    (panels, ours), random = compared(name, count), np.random.default_rng(0)
    with threadpool_limits(1):  # the faster setting for matrices this small
        theirs = [dict(zip(ours[0], np.column_stack(fit(**panel)), strict=True)) for panel in panels]
        each = seconds(lambda: [fit(**draw(random)) for _ in range(count)]) / count
    return each, list(map(agreement, ours, theirs))


def run(replications, loops):
    header("study", "compiling, s", "ms a draw", "on one core", "gain from the cores", "share spent drawing")
    times = {}
    for name in STUDIES:
        compiling, times[name] = steady(name, replications)
        one, share = in_process(__file__, name, replications // 2)
        row(
            name,
            f"{compiling:.1f}",
            f"{1e3 * times[name]:.2f}",
            f"{1e3 * one:.2f}",
            f"{one / times[name]:.2f}",
            f"{share:.0%}",
        )

    header("study", "against", "its ms a draw", "times as fast", "target", "draws that agree")
    results = [("DifferenceGMM", "pydynpd", 100, *against_pydynpd(loops))]
    results += [(name, *labels, *against_loop(name, fit, draw, loops)) for name, *labels, fit, draw in LOOPS]
    for name, label, target, each, gaps in results:
        row(
            name,
            label,
            f"{1e3 * each:.1f}",
            f"{each / times[name]:.1f}",
            target,
            f"{np.sum(np.less(gaps, 0.01))} of {loops}",
        )

    wide = steady("FIVU", 2048, batch_size=512)[1]
    print(f"\nFIVU at batch_size=512: {1e3 * wide:.2f} ms a draw, {wide / times['FIVU']:.2f} times as long (target 2)")


if __name__ == "__main__":  # One study in a process that is held to one core.
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    each = steady(sys.argv[1], int(sys.argv[2]))[1]
    print(json.dumps([each, drawing(sys.argv[1], 200) / each]))
