"""Two defects of jax 0.10 on CPU. Each program runs in its own process, so that a deadlock fails the test."""

import subprocess
import sys

import jax
import pytest

import jaxpanel as jp

PRELUDE = "import jax, jax.numpy as jnp, numpy as np; jax.config.update('jax_enable_x64', True)\n"

MAPPED_SUM_OF_SQUARES = """
random = np.random.default_rng(0)
w, u = random.normal(size=(3, 3)), random.normal(size=(20_000, 3))
found = jax.jit(jax.vmap(lambda u: jnp.sum((w @ u) ** 2)))(u)
print(int((~np.isclose(found, ((u @ w.T) ** 2).sum(axis=1))).sum()))
"""

MAPPED_CUE_HESSIAN = """
def criterion(beta, z, x, y):
    moments = z * (y - x @ beta)[:, None]
    mean = moments.mean(axis=0)
    return mean @ jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(moments.T @ moments / len(y)), True), mean)

random = np.random.default_rng(0)
data = [random.normal(size=(256, *shape)) for shape in [(4,), (100, 30), (100, 4), (100,)]]
hessian = jax.jit(jax.vmap(jax.hessian(criterion)))
print(sum(int((~np.isfinite(hessian(*data))).sum()) for _ in range(10)))
"""


@pytest.mark.parametrize(
    "program",
    [MAPPED_SUM_OF_SQUARES, pytest.param(MAPPED_CUE_HESSIAN, marks=pytest.mark.slow)],
    ids=["wrong values", "deadlock"],
)
def test_the_installed_jax_is_sound(program):
    finished = subprocess.run([sys.executable, "-c", PRELUDE + program], capture_output=True, text=True, timeout=120)
    assert finished.stdout.strip() == "0", finished.stderr


@pytest.mark.parametrize("version", ["0.9.1", "0.10.0", "0.10.2", "0.11.0"])
def test_an_excluded_release_is_refused_at_the_first_fit(wages, monkeypatch, version):
    monkeypatch.setattr(jax, "__version__", version)
    with pytest.raises(jp.JaxpanelError, match=rf"jax {version} is not supported.*pip install"):
        jp.DifferenceGMM("lwage ~ L(lwage)").fit(wages)
