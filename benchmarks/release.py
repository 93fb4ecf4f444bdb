"""Time this checkout beside an earlier commit. Each side has processes of its own, and the two take turns."""

import contextlib
import io
import subprocess
import sys
import tarfile
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
from harness import HERE, header, in_turns, peak_megabytes, row, seconds


@contextlib.contextmanager
def checked_out(commit):
    """Yield a folder that holds the package as it was at a commit."""
    archive = subprocess.run(["git", "archive", commit, "jaxpanel"], cwd=HERE.parent, capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield folder


def _use(folder):
    for name in [name for name in sys.modules if name.partition(".")[0] in ("jaxpanel", "workloads")]:
        del sys.modules[name]
    sys.path.insert(0, folder)
    warnings.simplefilter("ignore")


def _call(pool, *call):
    return pool.submit(*call).result()


@contextlib.contextmanager
def sides(*folders):
    """Yield for each folder a function that calls another in a fresh process, which imports the package from there."""
    with contextlib.ExitStack() as stack:
        pools = [ProcessPoolExecutor(1, get_context("spawn"), _use, (str(folder),)) for folder in folders]
        yield [partial(_call, stack.enter_context(pool)) for pool in pools]


def _study_seconds(name, replications):
    import workloads

    return seconds(lambda: workloads.study(name, replications))


def _estimates(name, replications):
    import workloads

    return workloads.estimates(name, replications)


def _fit(name):
    import workloads

    fit = workloads.FITS[name]()
    return seconds(fit), peak_megabytes()


def studies(commit, duration, names):
    header("study", f"{commit}: ms a draw", "ours", "times as fast", "first call, s", "same estimates", "same flags")
    with checked_out(commit) as folder:
        for name in names:
            with sides(folder, HERE.parent) as both:
                first = [side(_study_seconds, name, 64) for side in both]
                counts = [128 * max(round(duration / side(_study_seconds, name, 128)), 1) for side in both]
                timers = (partial(side, _study_seconds, name, count) for side, count in zip(both, counts, strict=True))
                theirs, ours = np.divide(in_turns(*timers), counts)
                old, new = (side(_estimates, name, 256) for side in both)
            same = np.isclose(old[..., :2], new[..., :2], rtol=0, atol=0.01 * old[..., 1:2], equal_nan=True)
            shares = (f"{marks.all(axis=(1, 2)).sum()} of 256" for marks in (same, old[..., 2:] == new[..., 2:]))
            times = f"{1e3 * theirs:.2f}", f"{1e3 * ours:.2f}", f"{theirs / ours:.1f}"
            row(name, *times, f"{first[1]:.1f} against {first[0]:.1f}", *shares)


def fits(commit, names):
    header("first fit of a process", f"{commit}: s", "ours", "times as fast", "peak MB")
    with checked_out(commit) as folder:
        for name in names:
            runs = []
            for place in (folder, HERE.parent):
                with sides(place) as (side,):
                    runs.append(side(_fit, name))
            (theirs, its_peak), (ours, peak) = runs
            row(name, f"{theirs:.1f}", f"{ours:.1f}", f"{theirs / ours:.1f}", f"{peak:,.0f} against {its_peak:,.0f}")
