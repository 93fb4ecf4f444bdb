"""The JAX settings under which jaxpanel computes. They never outlive a call."""

import contextlib
import functools
import gc
import importlib
import math
import os
import re
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Literal, TypeAlias

import jax
import jaxlib
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxpanel._devices import current_device, is_cpu, plugin_extra
from jaxpanel._kept import KeptProgram, kept, pin
from jaxpanel._memory import explaining_exhaustion, most_bytes
from jaxpanel._threads import current_settings, interruptibly
from jaxpanel.compiling.kernels import packed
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
        if _is_excluded(version) and is_cpu():
            raise JaxpanelError(
                f"jax {version} is not supported: some releases return wrong numbers or hang on CPU. "
                f'Install a sound one with: pip install "jax{plugin_extra()}>=0.9.2,!=0.10.*,!=0.11.0"'
            )
    # A failed solve is reported through NaN and a status code, so JAX must not raise on NaN.
    with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False), _quiet_cache:
        yield


def require_float64(subject: str) -> None:
    """Refuse to run within a user's own trace unless that is in double precision, on a sound release of jax."""
    if jax.numpy.result_type(float) != np.float64:
        raise JaxpanelError(
            f"{subject} need double precision, and under jit their inputs would already be rounded. Work "
            'within "with jax.enable_x64(True):", or after jax.config.update("jax_enable_x64", True).'
        )
    with float64():
        pass


_BRISK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 2,
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # It would cut each sum into several kernels.
}
"""The programs are hundreds of small kernels. These settings halve the time to compile them, and cost little."""
Mode: TypeAlias = Literal["default", "quick", "study"]
_MODES: dict[Mode, dict[str, Any]] = {
    "default": _BRISK,
    # On all but a large panel, compiling is most of a first fit. This cuts it to a third, for a slower run.
    "quick": _BRISK | {"xla_backend_optimization_level": 0},
    # A study's matrices are small, so each thread keeps its chunk to one core. Packed kernels need that too.
    "study": _BRISK
    | {
        "xla_cpu_multi_thread_eigen": False,
        "xla_cpu_enable_concurrency_optimized_scheduler": False,
        "xla_cpu_prefer_vector_width": 512,
        "xla_disable_hlo_passes": f"{_BRISK['xla_disable_hlo_passes']},cpu-parallel-task-assigner",
    },
}
_SMALL = 2**24
"""The most numbers in the data of a call that is compiled quickly."""
_BRIEF = 0.02
"""A program that last took fewer seconds stays on the calling thread, since starting another would slow it."""


_HEADROOM = 2
"""A batch needs more memory than its lanes would alone, since narrowing it copies part of their data."""
LESS_OF_A_FIT = "Use fewer moments (max_lags or collapse), fewer periods or columns, or fewer starts or factors."


def compiled(function: Callable[..., Any], mode: Mode | None) -> Any:
    """Return ``function`` under jit, with its first argument static. A ``mode`` is for a CPU alone."""

    # JAX keeps what it compiles for as long as the function lives, so each program has a function of its own.
    @functools.wraps(function)
    def own(*arguments: Any) -> Any:
        return packed(lambda: function(*arguments)) if mode == "study" else function(*arguments)

    return jax.jit(own, static_argnums=0, compiler_options=_known(_MODES[mode] if mode else {}))


def _program(function: Callable[..., Any], mode: Mode | None, static: Hashable, arguments: Any) -> KeptProgram:
    leaves, structure = jax.tree.flatten(arguments)
    signature = hash((function, mode, static, structure, current_settings(), *map(np.shape, leaves)))
    return kept(signature, lambda: compiled(function, mode))


def run(function: Callable[..., Any], static: Hashable, *arguments: Any, mode: Mode | None = None) -> Any:
    """Call ``function`` compiled, in double precision and on this thread's device, and return NumPy arrays."""
    size = sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(arguments))
    mode = (mode or ("quick" if size <= _SMALL else "default")) if is_cpu() else None

    def call() -> Any:
        with contextlib.ExitStack() as first_call:
            if program.seconds is None:
                first_call.enter_context(program.compiling)  # The others wait for one.
                if program.seconds is None:
                    first_call.enter_context(uncollected)
                else:
                    first_call.close()
            start = time.perf_counter()
            results = program.function(static, *arguments)
            program.seconds = math.inf
        # Reading the result of a call that failed aborts the interpreter. Waiting for it raises the error.
        results = jax.tree.map(np.asarray, jax.block_until_ready(results))
        program.seconds = time.perf_counter() - start
        return results

    with float64(), explaining_exhaustion(LESS_OF_A_FIT):
        program = _program(function, mode, static, arguments)
        return call() if (program.seconds or math.inf) < _BRIEF else interruptibly(call)


def widest_batch(function: Callable[..., Any], arguments: Any, budget: int | None = None, sharing: int = 1) -> int:
    """Return how many such calls fit side by side in a share of a budget, by default half the device's memory."""
    if budget is None:
        budget = (current_device().memory_stats() or {}).get("bytes_limit", min(most_bytes(), 2**32)) // 2
    with float64():
        program = _program(function, "study" if is_cpu() else None, arguments[0], tuple(arguments[1:]))
        needs = interruptibly(lambda: program.function.lower(*arguments).compile().memory_analysis())
    lanes = budget // sharing // (_HEADROOM * (needs.temp_size_in_bytes + needs.output_size_in_bytes))
    return int(2 ** int(math.log2(max(lanes, 1))))  # A power of two lets cells of nearly one size share a program.


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """Keep the compiler options that this release of XLA has. They come and go, and all of ours affect speed alone."""
    if not options or _compiles(*options.items()):
        return options
    return {name: value for name, value in options.items() if _compiles((name, value))}


@functools.cache
def _compiles(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


class _WhileAnyone:
    """A setting of the whole process that holds while any thread is within the block. The last to leave lifts it."""

    def __init__(self, apply: Callable[[], Callable[[], object]]) -> None:
        self._apply, self._lock, self._users = apply, threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._lift = self._apply()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._lift()


@functools.cache
def _thread_pools() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # loads the library that JAX calls
    return ThreadpoolController()


def _silence_cache() -> Callable[[], object]:
    """Keep XLA from logging a page about crashes for each program that it loads, unless the user asked for its log.

    Before jax 0.12, it mistakes two tuning hints for instructions that the CPU lacks. Our cache tells CPUs apart, and
    a real failure raises an exception.
    """
    settings = jax.config.values
    is_asked = settings["jax_logging_level"] not in (None, "NOTSET") or "TF_CPP_VMODULE" in os.environ
    is_asked |= os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") != "1"  # Importing jax sets it to one.
    if is_asked or not settings["jax_compilation_cache_dir"] or jax.__version_info__ >= (0, 12):
        return lambda: None
    from jaxlib.utils import absl_set_min_log_level

    absl_set_min_log_level(3)
    return lambda: absl_set_min_log_level(1)


def _pause_collection() -> Callable[[], object]:
    was_on = gc.isenabled()
    gc.disable()
    return gc.enable if was_on else gc.disable


one_blas_thread = _WhileAnyone(lambda: _thread_pools().limit(limits=1, user_api="blas").restore_original_limits)
"""BLAS's threads spin while they wait. That slows small factorisations by a third, and tenfold on a busy machine."""
uncollected = _WhileAnyone(_pause_collection)
"""Tracing makes many objects and no garbage, so the collector would only spend a fifth of its time on them."""
keeping_programs = _WhileAnyone(pin)
"""A study calls its programs in turn for every chunk, so forgetting any would compile it again and again."""
_quiet_cache = _WhileAnyone(_silence_cache)
