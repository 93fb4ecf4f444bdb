"""Timing, fresh processes and the peers' environment, for the parts of speed.py."""

import functools
import json
import os
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).parent


def seconds(work, repeats=1):
    """Return the least time that the work takes."""

    def once():
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    return min(once() for _ in range(repeats))


def in_turns(*timers, rounds=5):
    """Return each timer's median. They take turns, so that a slow spell of the machine hits them all."""
    return [
        statistics.median(times) for times in zip(*([timer() for timer in timers] for _ in range(rounds)), strict=True)
    ]


def peak_megabytes():
    """Return this process's peak memory, on Linux. getrusage would count that of the process that started it."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*names):
    print()
    row(*names)
    print("|" + "---|" * len(names))


def in_process(*arguments, python=sys.executable, **variables):
    """Run Python in a fresh process, and return the JSON on its last line."""
    command = [python, *map(str, arguments)]
    done = subprocess.run(command, cwd=HERE, env=os.environ | variables, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


@functools.cache
def peers_python():
    """Install the peers in an environment of their own, once. pydynpd needs an older NumPy than jaxpanel may have."""
    folder = HERE / ".peers"
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not (folder / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run(
            [python, "-m", "pip", "install", "-q", "pydynpd==0.2.2", "numpy<2.3", "linearmodels>=7"], check=True
        )
        (folder / "ready").touch()
    return python


def agreement(ours, theirs):
    """Return the largest gap between two sets of (estimate, standard error), in our standard errors."""
    return max(abs(a - b) / ours[name][1] for name in ours for a, b in zip(ours[name], theirs[name], strict=True))
