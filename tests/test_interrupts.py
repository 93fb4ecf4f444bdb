"""Ctrl-C returns at once, keeps what is finished, and leaves a process that can go on or end."""

import signal
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest

import jaxpanel as jp
from jaxpanel._devices import in_threads
from jaxpanel._runtime import run
from jaxpanel.solvers.lanes import as_accelerator

posix = pytest.mark.skipif(sys.platform == "win32", reason="a test cannot send Ctrl-C to one process there")
PATIENCE = 60

# Only an interrupt can end this call.
ENDLESS = """
import signal, sys, threading, jax, jaxpanel as jp
from jaxpanel._runtime import run
from jaxpanel._devices import in_threads
signal.signal(signal.SIGINT, signal.default_int_handler)
def spin(_, steps):
    return jax.lax.fori_loop(0, steps, lambda _, x: jax.numpy.cos(x), 0.0)
def endless(_=None):
    threading.Timer(0.3, lambda: print("ready", flush=True)).start()
    run(spin, None, 10**15)
run(spin, None, 10**7)
"""


def interrupted(*arguments):
    """Send Ctrl-C once the process prints a line, and return its exit status and the rest of its output."""
    with subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            assert process.stdout.readline(), process.stderr.read()
            process.send_signal(signal.SIGINT)
            output, errors = process.communicate(timeout=PATIENCE)
        finally:
            process.kill()
    return process.returncode, output, errors


@posix
def test_a_script_ends_in_the_middle_of_a_call():
    status, _, errors = interrupted("-c", ENDLESS + "in_threads(endless, [0])")
    assert status == -signal.SIGINT
    assert errors.endswith("KeyboardInterrupt\n")


@posix
def test_a_script_that_catches_the_interrupt_ends_as_it_chooses(tmp_path):
    code = f"""
try:
    endless()
except KeyboardInterrupt:
    (unclosed := open({str(tmp_path / "notes")!r}, "w")).write("kept")
    print("caught")
    raise SystemExit(7)
"""
    assert interrupted("-c", ENDLESS + code) == (7 if sys.platform == "linux" else 130, "caught\n", "")
    assert (tmp_path / "notes").read_text() == "kept"


@pytest.mark.skipif(sys.platform != "linux", reason="only glibc unwinds a thread that Python ends")
def test_a_call_that_returns_while_python_ends_does_not_crash_it():
    code = """
import time
class Lingering:
    def __del__(self, sleep=time.sleep):
        sleep(2)
sys.lingering, start = Lingering(), time.monotonic()
run(spin, None, 10**7)
steps = int(1.5e7 / (time.monotonic() - start))
threading.Timer(0.1, lambda: print("ready", flush=True)).start()
try:
    run(spin, None, steps)
    time.sleep(600)
except KeyboardInterrupt:
    pass
"""
    assert interrupted("-c", ENDLESS + code) == (0, "", "")


@posix
def test_the_command_says_how_to_resume(tmp_path):
    (tmp_path / "own.py").write_text(
        "import time\ncalls = []\n"
        "def estimate(panel):\n"
        "    calls.append(1)\n"
        "    if len(calls) == 30:\n"
        "        print('ready', flush=True)\n"
        "        time.sleep(600)\n"
        "    return {'x1': 1.0}\n"
    )
    (tmp_path / "study.toml").write_text(
        'replications = 64\ndesign = { name = "ImAhnSchmidtWooldridge", n_units = 20 }\n'
        'estimators.own = { name = "Custom", function = "own:estimate", traced = false }\n'
    )
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); import jaxpanel.__main__"
    out = tmp_path / "out"
    status, _, errors = interrupted("-c", code, "run", tmp_path / "study.toml", "--out", out, "--threads=1", "--quiet")
    assert status == 130
    assert errors == f"\nInterrupted. The finished chunks are kept in {out}. Repeat the call or command to resume.\n"
    with pytest.warns(jp.JaxpanelWarning, match="unfinished"):
        assert len(jp.load_study(out).estimates) >= 16


@posix
def test_a_session_stops_its_threads_and_resumes_the_study(tmp_path):
    calls, stopped = [], threading.Event()

    def estimate(panel):
        calls.append(1)
        if len(calls) == 30:
            try:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
                for _ in range(100 * PATIENCE):
                    time.sleep(0.01)
            except SystemExit:
                stopped.set()
                raise
        return {"x1": 1.0}

    def study():
        design, own = jp.designs.ImAhnSchmidtWooldridge(n_units=20), jp.Custom(estimate, traced=False)
        return jp.monte_carlo(design, own, replications=64, threads=1, out=tmp_path, progress=False)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt, match="to resume"):
            study()
    finally:
        signal.signal(signal.SIGINT, before)
    assert stopped.wait(PATIENCE)
    assert list(tmp_path.glob("cell-000/*.npz"))
    assert len(study().estimates) == 64


def test_other_threads_compute_under_the_callers_settings():
    def seen(*_):
        precision = jax.default_matmul_precision.value
        return np.array([as_accelerator.value, jax.enable_x64.value, precision == "highest"])

    assert run(seen, None).tolist() == [False, True, False]
    with as_accelerator(True), jax.default_matmul_precision("highest"):
        assert run(seen, None).tolist() == [True, True, True]
        assert in_threads(seen, [0])[0].tolist() == [True, False, True]
