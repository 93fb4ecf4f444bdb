"""Time the two-step FIVU study against a direct SciPy loop, in one run: python benchmarks/speed.py"""

import argparse
import platform
import time

import direct_scipy
import jax
import numpy as np
from threadpoolctl import threadpool_limits

import jaxpanel as jp

DESIGN = jp.designs.RobertsonSarafidis(n_units=150, n_periods=10)
MODEL = jp.FIVU("y ~ L(y) + x", factors=1, predetermined=["x"], time_effects=False)


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def study(replications, **options):
    return jp.monte_carlo(DESIGN, {"fivu": MODEL}, replications=replications, progress=False, **options)


def scipy_loop(replications):
    random = np.random.default_rng(0)
    with threadpool_limits(1):  # the faster setting for matrices this small
        return [direct_scipy.fivu(*direct_scipy.draw(random)) for _ in range(replications)]


def agreement(replications):
    """Return, for each of jaxpanel's draws, how far apart the two sides' slopes and errors are, in errors."""
    ours = study(replications).estimates[["estimate", "std_error"]].to_numpy().reshape(replications, 2, 2)
    panels = (DESIGN.sample(0, replication) for replication in range(replications))
    theirs = np.array([np.column_stack(direct_scipy.fivu(panel["y"], panel["x"])[:2]) for panel in panels])
    return (np.abs(ours - theirs) / ours[..., 1:]).max(axis=(1, 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=2000, help="for jaxpanel; SciPy runs a tenth as many")
    ours = parser.parse_args().replications
    theirs = max(ours // 10, 1)

    print(f"Python {platform.python_version()}, jax {jax.__version__}, {platform.machine()}")
    print(f"First call, which compiles: {seconds(lambda: study(1)):.1f} s")
    gaps = agreement(theirs)
    print(f"Same estimates and errors, to 1% of an error, in {(gaps < 0.01).sum()} of {theirs} draws")
    baseline = seconds(lambda: scipy_loop(theirs)) / theirs
    print(f"Direct SciPy:         {1000 * baseline:7.2f} ms a replication")
    for label, threads in (("every core", None), ("one thread", 1)):
        each = seconds(lambda threads=threads: study(ours, threads=threads)) / ours
        print(f"jaxpanel, {label}: {1000 * each:7.2f} ms a replication, {baseline / each:.1f} times as fast")


if __name__ == "__main__":
    main()
