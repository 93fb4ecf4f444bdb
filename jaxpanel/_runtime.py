"""The JAX settings under which jaxpanel computes. They never outlive a call."""

import contextlib
import functools
import os
import re
from collections.abc import Iterator

import jax
import jaxlib

from jaxpanel.errors import JaxpanelError


def _is_excluded(version: str) -> bool:
    """Whether this release of jax has one of two CPU defects.

    It can return wrong values for a mapped sum of squares (jax-ml/jax#39103), and it can deadlock on a
    mapped Hessian that passes through a Cholesky factor. tests/test_jax_defects.py holds both programs.
    """
    release = tuple(int(part) for part in re.findall(r"\d+", version)[:3])
    return release < (0, 9, 2) or release[:2] == (0, 10) or release == (0, 11, 0)


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Compute in double precision within this block and this thread alone."""
    for version in (jax.__version__, jaxlib.__version__):
        if _is_excluded(version) and jax.default_backend() == "cpu":
            raise JaxpanelError(
                f"jax {version} is not supported: some releases return wrong numbers or hang on CPU. "
                'Install a sound one with: pip install "jax>=0.9.2,!=0.10.*,!=0.11.0"'
            )
    # A failed solve is reported through NaN and a status code, so JAX must not raise on NaN.
    with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
        yield


@functools.cache
def single_threaded() -> dict[str, str | bool]:
    """Return the compiler options that keep a program on one core, if this release of XLA knows them."""
    options: dict[str, str | bool] = {"xla_cpu_multi_thread_eigen": False}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
