import subprocess
import sys

import jax
import jax.numpy as jnp
from click.testing import CliRunner

import jaxpanel as jp
from jaxpanel.cli.main import main


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip()


def test_the_demo_runs_and_leaves_the_global_settings_alone():
    before = dict(jax.config.values)
    outcome = CliRunner().invoke(main, ["demo", "--replications", "20"])
    assert outcome.exit_code == 0, outcome.output
    assert next(line for line in outcome.stdout.splitlines() if line.startswith("L1.lwage")).split()[2:] == [
        "-0.0140",
        "-0.0871",
    ]
    assert "20 panels" in outcome.stdout
    assert jax.config.values == before
    assert jnp.ones(1).dtype == jnp.float32


def test_help_does_not_import_jax():
    code = "import sys; from jaxpanel.cli.main import main; main(['--help'], standalone_mode=False)"
    assert python(code + "; print('jax' in sys.modules)").endswith("False")


def test_importing_everything_starts_no_backend_and_loads_no_optional_solver():
    code = "import sys, jax._src.xla_bridge as bridge; from jaxpanel import *"
    assert (
        python(code + "; print(bridge.backends_are_initialized(), {'optax', 'jaxopt'} & set(sys.modules))")
        == "False set()"
    )


def test_every_public_name_exists():
    assert all(getattr(jp, name).__doc__ for name in jp.__all__)
