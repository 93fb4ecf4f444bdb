"""Devices, memory, threads and files, as other machines have them."""

import builtins
import gc
import os
import stat
import subprocess
import sys
import threading
from types import SimpleNamespace

import jax
import pytest

import jaxpanel as jp
from jaxpanel import _devices, _runtime
from jaxpanel._writing import write_atomically

PLAIN = jp.Within("y ~ x1 + x2")


def python(code, **variables):
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_a_fit_its_threads_and_its_refits_keep_to_the_device():
    code = """
import pickle, jax, jaxpanel as jp
used, wait = set(), jax.block_until_ready
jax.block_until_ready = lambda out: used.update(*(leaf.devices() for leaf in jax.tree.leaves(out))) or wait(out)
model = jp.Within("lwage ~ union", cov="bootstrap", bootstrap_draws=99)
pickle.loads(pickle.dumps(model.fit(jp.datasets.wages(), device=jax.devices()[1]))).influence
print([device.id for device in used])
"""
    assert python(code, JAX_NUM_CPU_DEVICES="2").stdout.strip() == "[1]"


def test_a_fit_names_a_device_that_is_missing(wages):
    with pytest.raises(jp.OptionError, match="device='tpu' is not available"):
        jp.Within("lwage ~ union").fit(wages, device="tpu")


def test_an_unsound_release_is_refused_by_the_device_in_use(monkeypatch):
    monkeypatch.setattr(jax, "__version__", "0.10.1")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with pytest.raises(jp.JaxpanelError, match=r"0\.10\.1 is not supported"), _runtime.float64():
        pass
    monkeypatch.setattr(_devices, "current_device", lambda: SimpleNamespace(platform="gpu"))
    with _runtime.float64():
        assert jax.config.jax_enable_x64


@pytest.mark.parametrize("extra", ["cuda12", "cuda13"])
def test_the_advice_to_upgrade_keeps_the_gpu_plugin(extra, tmp_path, monkeypatch):
    (record := tmp_path / f"jax_{extra}_plugin-0.10.1.dist-info").mkdir()
    (record / "METADATA").write_text(f"Name: jax-{extra}-plugin\nVersion: 0.10.1\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(jax, "__version__", "0.10.1")
    with pytest.raises(jp.JaxpanelError, match=rf'"jax\[{extra}\]>='), _runtime.float64():
        pass


@pytest.mark.parametrize(
    ("design", "model", "replications", "message"),
    [
        (jp.designs.ImAhnSchmidtWooldridge(n_units=10**10), PLAIN, 1, "n_units=10,000,000,000"),
        (jp.designs.AhnLeeSchmidt(n_periods=10**11), PLAIN, 1, "fewer units or periods"),
        (jp.Design(lambda key: {"y": jax.random.normal(key, (10**12, 3))}, {}), PLAIN, 1, "largest array"),
        (jp.designs.AhnLeeSchmidt(), jp.FIVU("y ~ x1", n_starts=10**9), 1, "n_starts=1,000,000,000"),
        (
            jp.designs.AhnLeeSchmidt(),
            jp.Within("y ~ x1", cov="bootstrap", bootstrap_draws=10**12),
            1,
            "bootstrap_draws",
        ),
        (jp.designs.AhnLeeSchmidt(), PLAIN, 10**12, "Lower replications"),
    ],
)
def test_absurd_sizes_are_refused(design, model, replications, message):
    with pytest.raises(jp.OptionError, match=message):
        jp.monte_carlo(design, model, replications=replications, progress=False)


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_running_out_of_memory_is_an_error_that_keeps_the_finished_chunks(tmp_path):
    (tmp_path / "study.toml").write_text(
        'replications = 8\ndesign = { name = "ImAhnSchmidtWooldridge", n_periods = 200 }\n'
        'grid = { n_units = [30, 8000] }\nestimators.gmm = { name = "PooledOLS", formula = "y ~ x1 + x2" }\n'
    )
    # The cap comes once both cells are set up, and leaves room for the small one alone.
    code = f"""
import re, resource, jaxpanel as jp
from jaxpanel.cli.main import main
from jaxpanel.montecarlo import workers
def run_on(device, job, first, count, run_on=workers.run_on):
    if job.shapes["y"][0] > 1000:
        run_on(device, job, first, 1)  # Compiling under the cap would abort.
        held = int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
        resource.setrlimit(resource.RLIMIT_AS, (held + 2**24, -1))
    return run_on(device, job, first, count)
workers.run_on = run_on
try:
    main(["run", {str(tmp_path / "study.toml")!r}, "--out", {str(tmp_path / "out")!r}, "--threads", "1", "--no-cache"])
except SystemExit as stop:
    print(stop.code)
"""
    done = python(code, MALLOC_TOP_PAD_="0", MALLOC_TRIM_THRESHOLD_="131072", MALLOC_MMAP_THRESHOLD_="131072")
    assert done.stdout.strip() == "1"
    assert "Error: There is not enough memory. Lower batch_size" in done.stderr
    with pytest.warns(jp.JaxpanelWarning, match="unfinished"):
        assert len(jp.load_study(tmp_path / "out").estimates.query("n_units == 30 and parameter == 'x1'")) == 8


def test_overlapping_threads_leave_garbage_collection_on():
    entered, left = threading.Event(), threading.Event()

    def outlast():
        with _runtime.uncollected:
            entered.set()
            left.wait(10)

    with _runtime.uncollected:
        (thread := threading.Thread(target=outlast)).start()
        entered.wait(10)
    assert not gc.isenabled()
    left.set()
    thread.join()
    assert gc.isenabled()


@pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="nothing needs silencing")
@pytest.mark.parametrize(("asked", "expected"), [("1", [3, 1]), ("0", [])])
def test_the_cache_quiets_xla_only_within_a_call_and_unless_asked(monkeypatch, tmp_path, asked, expected):
    from jaxpanel._cache import caching

    levels = []
    monkeypatch.setattr("jaxlib.utils.absl_set_min_log_level", levels.append)
    monkeypatch.setenv("TF_CPP_MIN_LOG_LEVEL", asked)
    with caching(True):
        assert not levels
        with _runtime.float64():
            pass
        assert levels == expected


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
def test_a_written_file_has_the_usual_permissions_or_keeps_its_own(tmp_path):
    (tmp_path / "usual").touch()
    (tmp_path / "private").touch(0o600)
    for name in ("new", "private"):
        write_atomically(tmp_path / name, b"text")
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()}
    assert modes == {"usual": modes["usual"], "new": modes["usual"], "private": 0o600}


def test_a_folder_that_denies_writes_is_tried_once(tmp_path, monkeypatch):
    tried = []

    def denied(path, *_, **__):
        tried.append(path)
        raise PermissionError(13, "Access is denied")

    with monkeypatch.context() as patch:
        patch.setattr(builtins, "open", denied)
        with pytest.raises(jp.OptionError, match="Access is denied"):
            write_atomically(tmp_path / "table.txt", b"text")
    assert [path.parent for path in tried] == [tmp_path.resolve()]
