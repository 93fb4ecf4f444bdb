"""The compiled programs that stay in memory. Those that have gone unused the longest are forgotten."""

import gc
import itertools
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax

_USUAL, _MOST = 24, 72
"""How many programs are kept at first, and at most. That of a factor model takes about 20 MB."""


@dataclass
class KeptProgram:
    """A function under jit, for one set of options and shapes. JAX frees its traces and its code along with it."""

    function: Any
    last_use: int = 0
    seconds: float | None = None
    """How long the last call took, if there was one."""
    compiling: threading.Lock = field(default_factory=threading.Lock)


_programs: dict[int, KeptProgram] = {}
_forgotten: set[int] = set()
_missed: set[int] = set()
"""The programs that were wanted again after being forgotten. Each adds a place, so a wide loop soon stops compiling."""
_pinned_since: list[int] = []
_lock, _clock = threading.RLock(), itertools.count()


def kept(signature: int, make: Callable[[], Any]) -> KeptProgram:
    """Return the program with this signature. If there is none, ``make`` gives its function."""
    with _lock:
        if (program := _programs.get(signature)) is None:
            _missed.update(_forgotten & {signature})
            _free_a_place()
            program = _programs[signature] = KeptProgram(make())
        program.last_use = next(_clock)
    return program


def _free_a_place() -> None:
    by_age = sorted(_programs, key=lambda key: _programs[key].last_use)
    unpinned = [key for key in by_age if not _pinned_since or _programs[key].last_use < _pinned_since[0]]
    for key in unpinned[: max(len(by_age) + 1 - min(_USUAL + len(_missed), _MOST), 0)]:
        del _programs[key]
        _forgotten.add(key)
    # JAX also keeps a trace of its own functions for every shape that they meet, and can only drop them all at once.
    if len(_forgotten) > _MOST - _USUAL and unpinned == by_age:
        forget_programs()
    make_room(0.7)


def pin() -> Callable[[], object]:
    """Keep every program that is used from now on, however many there are, until the returned function is called."""
    with _lock:
        _pinned_since.append(next(_clock))
    return _unpin


def _unpin() -> None:
    with _lock:
        _pinned_since.clear()


def forget_programs() -> None:
    """Forget every program and every trace."""
    with _lock:
        for record in (_programs, _forgotten, _missed):
            record.clear()
        jax.clear_caches()
        gc.collect()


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
        forget_programs()
