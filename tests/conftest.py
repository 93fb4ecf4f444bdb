"""Settings for every test."""

import gc
import os

import jax
import pytest
from hypothesis import HealthCheck, settings

import jaxpanel as jp
from jaxpanel._kept import _programs, make_room
from jaxpanel._runtime import _MODES, keeping_programs

pytest.register_assert_rewrite("tests.published")

# A silent broadcast or promotion is the likeliest way for array code to go wrong.
jax.config.update("jax_numpy_rank_promotion", "raise")

# The tests' studies are short, so compiling is their cost. The fixture ``shipped_settings`` undoes this.
SHIPPED = {mode: dict(options) for mode, options in _MODES.items()}
_MODES["quick"] |= {
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_disable_hlo_passes": "tree_reduction_rewriter,while-loop-invariant-code-motion,cpu-parallel-task-assigner",
}
_MODES["study"] |= _MODES["quick"]
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)

# The compiler frees and asks for much memory. With these, glibc keeps it in the processes that the tests start.
for name, size in {"TRIM_THRESHOLD": 2**30, "TOP_PAD": 2**26, "MMAP_THRESHOLD": 2**25}.items():
    os.environ.setdefault(f"MALLOC_{name}_", str(size))

# Tracing makes millions of objects that live on, and collecting garbage among them is slow.
gc.set_threshold(500_000)

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def _room_for_programs():
    """Forget programs between files, so that it does not happen within a test that counts compilations."""
    make_room(0.5)


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """Keep the command from the user's cache of compiled programs."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def shipped_settings(monkeypatch):
    """Compile as a user's process does."""
    for mode, options in SHIPPED.items():
        monkeypatch.setitem(_MODES, mode, options)
    jax.config.update("jax_disable_most_optimizations", False)
    _programs.clear()
    yield
    jax.config.update("jax_disable_most_optimizations", True)
    _programs.clear()


@pytest.fixture
def optimised_studies(monkeypatch):
    """A calibrated set takes thousands of solves, so there the compiler's work repays itself."""
    monkeypatch.setitem(_MODES, "study", SHIPPED["study"])


@pytest.fixture(scope="session")
def wages():
    return jp.datasets.wages()


@pytest.fixture
def wage_frame(wages):
    return wages.to_frame().reset_index()


@pytest.fixture
def compiles():
    """A list that grows by one each time XLA compiles a program."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def compilations(compiles, monkeypatch):
    """The same, while nothing is forgotten, however many programs the earlier tests have left behind."""
    monkeypatch.setattr("jaxpanel._kept.forget_programs", lambda: None)
    with keeping_programs:
        yield compiles


def pytest_sessionfinish():
    """Spare the workers a last collection, which can outlast the time that they are given to exit."""
    gc.freeze()
