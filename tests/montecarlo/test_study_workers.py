"""However a study is spread, it gives the estimates of a plain run."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import jaxpanel as jp
from jaxpanel.montecarlo.cells import set_up_cells
from jaxpanel.montecarlo.job import Batching
from jaxpanel.solvers.lanes import as_accelerator

DESIGN, MODEL = jp.designs.ImAhnSchmidtWooldridge(n_units=40, n_periods=4), jp.Within("y ~ x1 + x2")


def estimates(replications, **options):
    return jp.monte_carlo(DESIGN, MODEL, replications=replications, progress=False, **options).estimates


def test_any_executor():
    with ThreadPoolExecutor(2) as executor:
        pd.testing.assert_frame_equal(estimates(100, executor=executor), estimates(100))


def local_cluster():
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(host="127.0.0.1", processes=True, **settings)


@pytest.mark.slow
def test_dask_gives_every_worker_work_over_a_grid_and_loses_none_to_a_kill(tmp_path):
    def draw(key, slope):
        x, error = jax.random.normal(key, (2, 40, 4))
        return {"x": x, "y": slope * x + error}

    def who(_):
        time.sleep(0.002)
        return {"worker": os.getpid()}

    def study(replications, estimators, **options):
        return jp.monte_carlo(
            lambda slope: jp.Design(lambda key: draw(key, slope), {"x": slope}),
            estimators,
            grid={"slope": np.arange(12.0)},
            replications=replications,
            progress=False,
            **options,
        ).estimates

    model = {"within": jp.Within("y ~ x")}
    with local_cluster() as cluster, Client(cluster) as client:
        executor, workers = client.get_executor(pure=False), set(client.run(os.getpid).values())
        # With one replication in each cell, cells that ran in turn would leave a worker idle.
        found = study(1, model | {"who": jp.Custom(who, traced=False)}, executor=executor)
        assert set(found.query("parameter == 'worker'")["estimate"]) == workers
        finished_before = []

        def kill_once_under_way():
            deadline = time.monotonic() + 300
            while not (chunks := list(tmp_path.glob("cell-*/*.npz"))) and time.monotonic() < deadline:
                time.sleep(0.002)
            os.kill(min(workers), 9)
            finished_before.append(len(chunks))

        killer = threading.Thread(target=kill_once_under_way, daemon=True)
        killer.start()
        spread = study(640, model, executor=executor, out=tmp_path)
        killer.join()
    assert 0 < finished_before[0] < 120
    pd.testing.assert_frame_equal(spread, study(640, model))


@pytest.mark.slow
@pytest.mark.parametrize("executor", ["None", "ThreadPoolExecutor(1)"])
def test_four_devices(tmp_path, executor):
    script = f"""
from concurrent.futures import ThreadPoolExecutor
import jaxpanel as jp
from jaxpanel.montecarlo import workers
used, run_on = set(), workers.run_on
workers.run_on = lambda device, *rest: used.add(device) or run_on(device, *rest)
model = jp.Within({MODEL.formula!r})
jp.monte_carlo(jp.designs.{DESIGN!r}, model, replications=100, out={str(tmp_path)!r}, executor={executor})
print(len(used))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).strip() == "4"
    pd.testing.assert_frame_equal(jp.load_study(tmp_path).estimates, estimates(100))


def test_the_batch_follows_the_memory_budget_with_no_other_limit():
    with as_accelerator(True):
        job = set_up_cells(DESIGN, None, {"within": MODEL}, {}, seed=0)[0].job
    batches = [Batching(None, budget, 1, 10**6, 10**6).applied(job, jax.devices()[0]) for budget in (1, 2**20, 2**30)]
    widths = [job.batch_size for job in batches]
    assert (widths[0], widths[2]) == (1, 1024 * widths[1])
    pd.testing.assert_frame_equal(estimates(100, memory_budget=2**20), estimates(100))


class Recording(ThreadPoolExecutor):
    """Records the replications of each chunk, and holds them all back until ``wanted`` have been submitted."""

    def __init__(self, workers, wanted=0):
        super().__init__(workers)
        self.chunks, self.wanted, self.released = [], wanted, threading.Event()

    def submit(self, function, payload, *span):
        self.chunks += [span] * bool(span)
        if len(self.chunks) >= self.wanted:
            self.released.set()

        def held_back():
            assert not span or self.released.wait(60)
            return function(payload, *span)

        return super().submit(held_back)


def test_the_chunks_are_sized_for_the_workers_and_the_cells_overlap():
    with Recording(40) as executor:
        pd.testing.assert_frame_equal(estimates(1000, executor=executor), estimates(1000))
    assert len(executor.chunks) >= 4 * 40
    with Recording(4, wanted=3) as executor:  # No chunk ends before those of all three cells are under way.
        assert len(estimates(1, executor=executor, grid={"n_periods": [4], "n_units": [40, 41, 42]})) == 6


def test_a_worker_with_an_accelerator_sizes_its_own_batches():
    with Recording(32) as executor, as_accelerator(True):
        executor._client = SimpleNamespace(nthreads=lambda: {"one machine": 16, "another": 16})
        spread = estimates(256, executor=executor)
    assert executor.chunks == [(0, 128), (128, 128)]  # However many threads it has, a machine gets a wide batch.
    pd.testing.assert_frame_equal(spread, estimates(256))


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot fork")
def test_a_forking_pool_is_refused():
    with ProcessPoolExecutor(1, get_context("fork")) as pool, pytest.raises(jp.OptionError, match="spawn"):
        estimates(10, executor=pool)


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
