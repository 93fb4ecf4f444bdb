"""Leave a thread within XLA, and still let the process end promptly, with its own exit status and no crash."""

import atexit
import contextlib
import ctypes
import gc
import io
import sys
import threading
import time
import weakref
from collections.abc import Iterator

_GRACE = 0.2
"""The seconds that an ending process gives to the abandoned threads."""
_INTERRUPTED = 130
"""The exit status that shells give to Ctrl-C."""

_system = None if sys.platform == "win32" else ctypes.CDLL(None)
_abandoned = weakref.WeakSet[threading.Thread]()


def abandon(thread: threading.Thread) -> None:
    """Raise SystemExit in a daemon thread at its next line of Python, as Ctrl-C does in the main one."""
    _abandoned.add(thread)
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))


@contextlib.contextmanager
def abandonable() -> Iterator[None]:
    """If this thread comes back from XLA while Python is ending, let it sleep, as Python does from 3.14 on.

    Earlier releases call pthread_exit. Under glibc that unwinds JAX's C++ frames without the GIL, which crashes. But
    glibc first calls a cleanup handler whose record lies outside the stack, and this one does not return.
    """
    if _system is None or not hasattr(_system, "gnu_get_libc_version") or not hasattr(_system, "_pthread_cleanup_push"):
        yield
        return
    record = (ctypes.c_void_p * 8)()
    _system["_pthread_cleanup_push"](record, _system.pause, None)
    try:
        yield
    finally:
        _system["_pthread_cleanup_pop"](record, 0)


@atexit.register
def _spare_xla() -> None:
    """If a thread is still within XLA, let Python end as usual, but skip the C++ destructors that would crash it."""
    deadline = time.monotonic() + _GRACE
    for thread in list(_abandoned):
        thread.join(max(deadline - time.monotonic(), 0))
    if not any(thread.is_alive() for thread in _abandoned):
        return
    # The thread may keep a script's variables alive, and Python would then never flush the files among them.
    for file in (each for each in gc.get_objects() if type(each) in (io.TextIOWrapper, io.BufferedWriter)):
        with contextlib.suppress(OSError, ValueError):
            file.flush()
    if _system is None:  # Windows ends the other threads before it runs any library's destructors.
        return
    if hasattr(_system, "on_exit"):
        _system.on_exit(_system["_exit"], None)
    else:  # Only glibc tells a handler the exit status.
        _system["__cxa_atexit"](_system["_exit"], ctypes.c_void_p(_INTERRUPTED), None)
