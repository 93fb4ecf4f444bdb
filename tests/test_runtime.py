import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from click.testing import CliRunner

import jaxpanel as jp
from jaxpanel.cli.main import main


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip()


def test_the_demo_runs_and_leaves_the_global_settings_alone():
    before = dict(jax.config.values)
    outcome = CliRunner().invoke(main, ["demo", "--replications", "20"])
    assert outcome.exit_code == 0, outcome.output
    lags = next(line for line in outcome.stdout.splitlines() if line.startswith("L1.lwage"))
    assert lags.split()[1].startswith("0.1662")  # as in the tutorial
    assert "20 panels" in outcome.stdout
    assert jax.config.values == before
    assert jnp.ones(1).dtype == jnp.float32


def test_help_does_not_import_jax():
    code = "import sys; from jaxpanel.cli.main import main; main(['--help'], standalone_mode=False)"
    assert python(code + "; print('jax' in sys.modules)").endswith("False")


def test_importing_everything_starts_no_backend_and_loads_no_optional_solver():
    code = "import sys, jax._src.xla_bridge as bridge; from jaxpanel import *"
    assert (
        python(
            code + "; print(bridge.backends_are_initialized(), {'optax', 'jaxopt', 'matplotlib'} & set(sys.modules))"
        )
        == "False set()"
    )


def test_every_public_name_exists():
    assert all(getattr(jp, name).__doc__ for name in jp.__all__)


@pytest.mark.skipif(sys.platform != "linux", reason="the limit on memory maps is Linux's")
@pytest.mark.slow
def test_making_room_frees_the_maps_of_compiled_programs():
    code = """
import jaxpanel as jp
from jaxpanel._kept import make_room
def maps(): return len(open("/proc/self/maps").readlines())
jp.DifferenceGMM("lwage ~ L(lwage)", collapse=True, weighting="iterated").fit(jp.datasets.wages())
before = maps()
make_room(0)
print(before - maps())
"""
    assert int(python(code)) > 100
