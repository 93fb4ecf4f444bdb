"""Monte Carlo studies against the loops that they replace."""

import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import jax
import numpy as np
from baselines import alternating, direct_scipy, draws, statsmodels_loop, tuned_numpy
from counting import study_work
from harness import agreement, header, in_process, in_turns, peers_python, row, seconds
from threadpoolctl import threadpool_limits
from workloads import LAGGED, STUDIES, study

import jaxpanel as jp
from jaxpanel.engine.mapping import Lanes
from jaxpanel.montecarlo.cells import set_up_cells

LOOPS = [
    ("FIVU", "direct SciPy", direct_scipy.fivu, draws.robertson_sarafidis),
    ("FIVU", "tuned NumPy", tuned_numpy.fivu, draws.robertson_sarafidis),
    ("TransformedML", "direct SciPy", direct_scipy.transformed_ml, draws.hayakawa_pesaran_smith),
    ("ProjectionGMM", "direct SciPy", direct_scipy.projection, draws.hayakawa),
    ("EigenGMM", "the paper's iteration", alternating.eigen_gmm, draws.ahn_lee_schmidt),
    ("GMM", "statsmodels", statsmodels_loop.exponential_gmm, draws.exponential),
]


def compiling(name, **options):
    """Return the seconds that a study's first call spends compiling."""
    first, again = (seconds(lambda: study(name, options.get("batch_size", 1), **options)) for _ in range(2))
    return first - again


def steady(name, replications, **options):
    """Return the seconds of a replication, once the study is compiled."""
    return seconds(lambda: study(name, replications, **options)) / replications


def filling(duration, timer):
    """Return how many replications take about this many seconds. A study's set-up weighs on a first, short try."""
    return round(duration / timer(round(duration / timer(128))))


@cache
def _one_core():
    """Start a process that is held to one core before JAX sizes its pools of threads."""
    core = {min(os.sched_getaffinity(0))}
    return ProcessPoolExecutor(1, get_context("spawn"), initializer=partial(os.sched_setaffinity, 0, core))


def on_one_core(function, *arguments):
    return _one_core().submit(function, *arguments).result()


@cache
def _draws(name):
    def total(key):
        return sum(column.sum() for column in STUDIES[name][0].draw(key).values())

    return jax.jit(lambda keys: jax.lax.map(total, keys))


def drawing(name, replications):
    """Return the seconds that one core takes to draw a panel."""
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), replications)
        return seconds(lambda: _draws(name)(keys).block_until_ready(), repeats=3) / replications


def work(name, count=64):
    """Return the solver steps, the array operations and the arithmetic of a mean draw, for the largest model."""
    design, estimator = STUDIES[name]
    job = set_up_cells(design, None, {name: estimator}, {}, seed=0)[0].job
    with jax.enable_x64(True):
        return {key: total / count for key, total in study_work(job, Lanes(1, count))(0).items()}


def matrix_rate():
    """Return the seconds that one core takes for each operation of a large matrix product."""
    matrix = np.ones((512, 512))
    with threadpool_limits(1):
        return seconds(lambda: matrix @ matrix, repeats=20) / (2 * 512**3)


def compared(name, count):
    """Return the first draws of a study, and jaxpanel's (estimate, standard error) of each coefficient in each."""
    panels = [STUDIES[name][0].sample(0, replication) for replication in range(count)]
    estimates = study(name, count).estimates.set_index("parameter")
    fits = [dict(rows[["estimate", "std_error"]].T.items()) for _, rows in estimates.groupby("replication")]
    return [{column: panel[column] for column in panel.columns} for panel in panels], [
        {parameter: pair.tolist() for parameter, pair in fit.items()} for fit in fits
    ]


def against_pydynpd(count):
    """Return a timer of one draw of its loop, and how far its fits are from ours."""
    panels, ours = compared("DifferenceGMM", count)

    def loop():
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder) / "draws.npy", [(panel["y"], panel["x"]) for panel in panels])
            return in_process("-m", "baselines.pydynpd_side", "study", path, python=peers_python(), OMP_NUM_THREADS="1")

    return lambda: loop()["seconds"], list(map(agreement, ours, loop()["fits"]))


def against_loop(name, fit, draw, count):
    """Return the same for one of the baselines."""
    panels, ours = compared(name, count)

    def fits(panels):
        with threadpool_limits(1):  # the faster setting for matrices this small
            return [dict(zip(ours[0], np.column_stack(fit(**panel)), strict=True)) for panel in panels]

    def timer():
        random = np.random.default_rng(0)
        return seconds(lambda: fits(draw(random) for _ in range(count))) / count

    return timer, list(map(agreement, ours, fits(panels)))


def floors(duration):
    header("study", "steps", "operations", "million flops", "floor, ms", "of it drawing", "times the floor")
    for name in STUDIES:
        on_one_core(compiling, name)
        each, count = work(name), filling(duration / 2, partial(on_one_core, steady, name))
        timers = (partial(on_one_core, timer, name, count) for timer in (steady, drawing))
        ours, draw, rate = in_turns(*timers, partial(on_one_core, matrix_rate), rounds=3)
        floor, counts = draw + each["flops"] * rate, (f"{each['steps']:.0f}", f"{each['operations']:,.0f}")
        row(
            name,
            *counts,
            f"{each['flops'] / 1e6:.1f}",
            f"{1e3 * floor:.2f}",
            f"{draw / floor:.0%}",
            f"{ours / floor:.1f}",
        )
    print(f"\nOne core multiplies matrices at {1e-9 / rate:.0f} billion operations a second")


def run(duration, loops):
    counts, compile_times = {}, {}
    for name in STUDIES:
        compile_times[name], _ = compiling(name), on_one_core(compiling, name)
        counts[name] = filling(duration, partial(steady, name))

    header("study", "against", "its ms a draw", "ours", "times as fast", "on one core", "agree", "compiling, s")
    rivals = [("DifferenceGMM", "pydynpd", *against_pydynpd(loops))]
    rivals += [(name, label, *against_loop(name, fit, draw, loops)) for name, label, fit, draw in LOOPS]
    for name, label, timer, gaps in rivals:
        alone = partial(on_one_core, steady, name, counts[name] // 2)
        theirs, *ours = in_turns(timer, partial(steady, name, counts[name]), alone, rounds=3)
        ratios, agree = (f"{theirs / own:.1f}" for own in ours), f"{np.sum(np.less(gaps, 0.01))} of {loops}"
        row(name, label, f"{1e3 * theirs:.1f}", f"{1e3 * ours[0]:.2f}", *ratios, agree, f"{compile_times[name]:.1f}")

    compiling("FIVU", batch_size=512)
    best, wide = in_turns(partial(steady, "FIVU", 2048), partial(steady, "FIVU", 2048, batch_size=512), rounds=3)
    print(f"\nFIVU at batch_size=512 takes {wide / best:.2f} times as long")

    default = partial(jp.monte_carlo, STUDIES["FIVU"][0], jp.FIVU(LAGGED, predetermined=["x"]), progress=False)
    first, later = (seconds(partial(default, replications=256)) for _ in range(2))  # Later draws reach further rungs.
    once, each = first - later, later / 256
    print(f"The default FIVU compiles in {once:.0f} s, and then takes {each / best:.0f} times as long as that study")
