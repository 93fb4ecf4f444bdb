"""However a study is spread, it gives the estimates of a plain run."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import jaxpanel as jp
from jaxpanel.montecarlo.cells import set_up_cells
from jaxpanel.montecarlo.workers import Workers
from jaxpanel.solvers.lanes import while_running

DESIGN, MODEL = jp.designs.ImAhnSchmidtWooldridge(n_units=40, n_periods=4), jp.Within("y ~ x1 + x2")


def estimates(replications, **options):
    return jp.monte_carlo(DESIGN, MODEL, replications=replications, progress=False, **options).estimates


def test_any_executor():
    with ThreadPoolExecutor(2) as executor:
        pd.testing.assert_frame_equal(estimates(100, executor=executor), estimates(100))


@pytest.mark.slow
def test_dask_with_a_worker_killed(tmp_path):
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", processes=True, **settings) as cluster, Client(cluster) as client:
        victim, finished_before = next(iter(client.run(os.getpid).values())), []

        def kill_once_under_way():
            deadline = time.monotonic() + 300
            while not (chunks := list(tmp_path.glob("cell-000/*.npz"))) and time.monotonic() < deadline:
                time.sleep(0.002)
            os.kill(victim, 9)
            finished_before.append(len(chunks))

        killer = threading.Thread(target=kill_once_under_way, daemon=True)
        killer.start()
        spread = estimates(6400, executor=client.get_executor(pure=False), out=tmp_path)
        killer.join()
    assert 0 < finished_before[0] < 100
    pd.testing.assert_frame_equal(spread, estimates(6400))


@pytest.mark.slow
def test_four_devices(tmp_path):
    script = f"""
import jaxpanel as jp
from jaxpanel.montecarlo import workers
used, run_on = set(), workers.run_on
workers.run_on = lambda device, *rest: (used.add(device) if rest[-1] else None) or run_on(device, *rest)
jp.monte_carlo(jp.designs.{DESIGN!r}, jp.Within({MODEL.formula!r}), replications=100, out={str(tmp_path)!r})
print(len(used))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).strip() == "4"
    pd.testing.assert_frame_equal(jp.load_study(tmp_path).estimates, estimates(100))


def test_the_batch_follows_the_memory_budget():
    cell = set_up_cells(DESIGN, None, {"within": MODEL}, {}, seed=0)[0].job
    widths = [
        Workers.of("cpu", 1, None, b, None).width(cell.experiment, cell.arguments, 10**6) for b in (1, 2**20, 2**22)
    ]
    assert (widths[0], widths[2]) == (1, 4 * widths[1])
    pd.testing.assert_frame_equal(estimates(100, memory_budget=2**20), estimates(100))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"device": "tpu"}, "not available"),
        ({"device": 0}, "device must be"),
        ({"executor": "dask"}, "get_executor"),
        ({"batch_size": 4, "memory_budget": 2**30}, "one or the other"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jp.OptionError, match=message):
        estimates(10, **options)


def test_finished_lanes_cost_little():
    needs, executed = np.random.default_rng(0).integers(1, 9, 250), []
    needs[::50] = 100

    def count(need):
        def advance(state):
            jax.debug.callback(lambda _: executed.append(1), state[0])
            return state[0] - 1, state[1] + need

        return while_running(lambda state: state[0] > 0, advance, (need, jnp.zeros_like(need)))[1]

    np.testing.assert_array_equal(jax.jit(jax.vmap(count))(needs), needs**2)
    jax.effects_barrier()
    assert len(executed) < 0.2 * len(needs) * needs.max()
