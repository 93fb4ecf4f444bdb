"""What a study keeps and says when a chunk fails on a cluster, or the cluster goes away."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster

import jaxpanel as jp
from jaxpanel.montecarlo import workers

DESIGN, MODEL = jp.designs.ImAhnSchmidtWooldridge(n_units=40, n_periods=4), jp.Within("y ~ x1 + x2")


def study(executor, out):
    return jp.monte_carlo(DESIGN, MODEL, replications=64, executor=executor, out=out, progress=False)


@pytest.fixture
def client():
    """Its worker shares this process, so a test can replace what the worker runs."""
    settings = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None, "protocol": "tcp"}
    with LocalCluster(host="127.0.0.1", processes=False, **settings) as cluster, Client(cluster) as client:
        yield client


def test_an_error_keeps_the_running_chunks_and_skips_the_rest(client, monkeypatch, tmp_path):
    from jaxpanel.montecarlo.cluster import _called_off

    begun, lock, run_on, earlier = [], threading.Lock(), workers.run_on, len(_called_off)

    def second_fails(device, job, first, count):
        with lock:
            begun.append(first)
            if len(begun) == 2:
                raise ZeroDivisionError("in one chunk")
        deadline = time.monotonic() + 60
        while len(_called_off) == earlier and time.monotonic() < deadline:
            time.sleep(0.01)
        return run_on(device, job, first, count)

    monkeypatch.setattr(workers, "run_on", second_fails)
    with pytest.raises(ZeroDivisionError, match="in one chunk"):
        study(client.get_executor(pure=False), tmp_path)
    assert {int(file.name[:7]) for file in tmp_path.glob("cell-000/*.npz")} == set(begun) - {begun[1]}
    assert len(begun) <= 3


@pytest.mark.parametrize("what", ["cluster", "client"])
def test_a_lost_cluster_is_named(client, monkeypatch, tmp_path, what):
    closer = threading.Thread(target=client.close if what == "client" else client.cluster.close)
    calls, lock, run_on = [], threading.Lock(), workers.run_on

    def closing(*arguments):
        with lock:
            calls.append(1)
            if len(calls) == 8:
                closer.start()
        time.sleep(0.5 * (len(calls) >= 8))
        return run_on(*arguments)

    monkeypatch.setattr(workers, "run_on", closing)
    executor = client.get_executor(pure=False)
    for _ in range(2):  # The second finds it gone from the start.
        with pytest.raises(jp.JaxpanelError, match=r"lost the Dask cluster or its scheduler.*repeat the call"):
            study(executor, tmp_path)
        closer.join()
    monkeypatch.undo()
    assert len(study(None, tmp_path).estimates) == 128


def test_an_executor_that_was_shut_down_is_named(tmp_path):
    (executor := ThreadPoolExecutor(1)).shutdown()
    with pytest.raises(jp.JaxpanelError, match=r"lost the executor.*after shutdown"):
        study(executor, tmp_path)
