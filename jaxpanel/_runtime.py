"""The JAX settings under which jaxpanel computes. They never outlive a call."""

import contextlib
import functools
import gc
import importlib
import os
import re
import threading
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, Literal, TypeAlias

import jax
import jaxlib
import numpy as np
from threadpoolctl import ThreadpoolController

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


_BRISK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 2,
    "xla_llvm_disable_expensive_passes": True,
}
"""The programs are hundreds of small kernels. These settings halve the time to compile them, and cost little."""
Mode: TypeAlias = Literal["default", "quick", "study"]
_MODES: dict[Mode, dict[str, Any]] = {
    "default": _BRISK,
    # On all but a large panel, compiling is most of a first fit. This cuts it to a third, for a slower run.
    "quick": _BRISK | {"xla_backend_optimization_level": 0},
    # A study's matrices are small, so each thread keeps its chunk to one core.
    "study": _BRISK | {"xla_cpu_multi_thread_eigen": False, "xla_cpu_prefer_vector_width": 512},
}
_SMALL = 2**24
"""The most numbers in the data of a call that is compiled quickly."""


@functools.cache
def compiled(function: Callable[..., Any], mode: Mode) -> Any:
    """Return ``function`` under jit, with its first argument static. Call it within ``float64``."""
    options = _MODES[mode] if jax.default_backend() == "cpu" else {}
    return jax.jit(function, static_argnums=0, compiler_options=_known(options))


def run(function: Callable[..., Any], static: Hashable, *arguments: Any, mode: Mode | None = None) -> Any:
    """Call ``function`` compiled and in double precision, and return NumPy arrays."""
    with float64():
        mode = mode or ("quick" if sum(map(np.size, jax.tree.leaves(arguments))) <= _SMALL else "default")
        return jax.tree.map(np.asarray, call(function, mode, static, *arguments))


_signatures: set[int] = set()


def call(function: Callable[..., Any], mode: Mode, static: Hashable, *arguments: Any) -> Any:
    """Call ``function`` compiled, making room first if that compiles a new program."""
    signature = hash((function, mode, static, *map(np.shape, jax.tree.leaves(arguments))))
    if signature in _signatures:
        return compiled(function, mode)(static, *arguments)
    make_room(0.7)
    _signatures.add(signature)
    # Tracing makes many objects and no garbage, so the collector would only spend a fifth of its time on them.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return compiled(function, mode)(static, *arguments)
    finally:
        if collecting:
            gc.enable()


def make_room(share: float) -> None:
    """Forget every compiled program once the process holds this share of the memory maps that Linux allows it.

    Each CPU kernel takes a few maps, and a large study has over a thousand kernels. At the limit, compiling fails.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        held = Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):
        return
    if held > share * limit:
        _signatures.clear()
        jax.clear_caches()
        gc.collect()


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """Keep the compiler options that this release of XLA has. They come and go, and all of ours affect speed alone."""
    if _compiles(*options.items()):
        return options
    return {name: value for name, value in options.items() if _compiles((name, value))}


@functools.cache
def _compiles(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


class _OneBlasThread:
    """Holds BLAS to one thread while any fit or study runs.

    Its threads spin while they wait. That slows small factorisations by a third on an idle machine, and tenfold on
    a busy one. The limit is process-wide, so the last call to finish lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    @functools.cached_property
    def _controller(self) -> ThreadpoolController:
        importlib.import_module("scipy.linalg")  # loads the library that JAX calls
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
