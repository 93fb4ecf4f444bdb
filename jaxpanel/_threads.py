"""Threads that Ctrl-C can leave behind.

Python cannot interrupt XLA as it compiles or computes. So that work goes to other threads, and the main one only waits.
After Ctrl-C it returns at once, and each of the others ends as soon as XLA gives it back.
"""

import contextlib
import contextvars
import functools
import queue
import threading
import weakref
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future, wait
from typing import Any, TypeVar

import jax

from jaxpanel._abandoning import abandon, abandonable

_Outcome = TypeVar("_Outcome")

GLANCE = 0.1
"""The longest wait, in seconds. Windows does not interrupt a wait, and no system does so outside the main thread."""

_settings: list[Any] = [value for value in vars(jax).values() if isinstance(value, type(jax.enable_x64))]


def new_setting(default: object) -> Any:
    """Return a setting that, like JAX's own, selects a compiled program and passes to the threads of this module."""
    _settings.append(setting := jax.make_user_context(default))
    return setting


def current_settings() -> tuple[Any, ...]:
    """Return the values that JAX keeps for this thread alone, such as its device and its precision."""
    return tuple(setting.value for setting in _settings)


class Threads(Executor):
    """A pool whose tasks run under the settings of the thread that gave them. An interrupt does not wait for it."""

    def __init__(self, size: int) -> None:
        self._size, self._threads = size, list[threading.Thread]()
        self._tasks = queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]()
        self._unfinished = weakref.WeakSet[Future[Any]]()

    def submit(self, function: Callable[..., _Outcome], /, *arguments: Any, **options: Any) -> Future[_Outcome]:
        future, task = Future[_Outcome](), functools.partial(function, *arguments, **options)
        self._unfinished.add(future)
        self._tasks.put((future, functools.partial(contextvars.copy_context().run, _under, current_settings(), task)))
        if len(self._threads) < self._size:
            self._threads.append(threading.Thread(target=self._serve, name="jaxpanel", daemon=True))
            self._threads[-1].start()
        return future

    @abandonable()
    def _serve(self) -> None:
        with contextlib.suppress(SystemExit):  # An idle thread is abandoned along with the busy ones.
            while (given := self._tasks.get()) is not None:
                future, task = given
                if future.set_running_or_notify_cancel():
                    try:
                        future.set_result(task())
                    except BaseException as error:
                        if not future.done():
                            future.set_exception(error)

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        running = [future for future in list(self._unfinished) if not future.cancel()]
        try:
            while isinstance(error, Exception | None) and wait(running, GLANCE).not_done:
                pass
        finally:
            is_busy = not all(future.done() for future in running)
            for thread in self._threads:
                if is_busy and thread.is_alive():
                    abandon(thread)
            for _ in self._threads:
                self._tasks.put(None)


def outcomes(futures: Iterable[Future[_Outcome]]) -> list[_Outcome]:
    """Wait for each in turn, in a way that can be interrupted."""
    found = []
    for future in list(futures):
        while wait([future], GLANCE).not_done:
            pass
        found.append(future.result())
    return found


def interruptibly(task: Callable[[], _Outcome]) -> _Outcome:
    """Return ``task()``, or raise at once on Ctrl-C."""
    # Signals reach only the main thread. Without jit there is nothing long to wait for, and the user may be debugging.
    if threading.current_thread() is not threading.main_thread() or jax.config.values["jax_disable_jit"]:
        return task()
    with Threads(1) as pool:
        return outcomes([pool.submit(task)])[0]


def _under(values: tuple[Any, ...], task: Callable[[], _Outcome]) -> _Outcome:
    with contextlib.ExitStack() as stack:
        for setting, value in zip(_settings, values, strict=False):
            if setting.value != value:
                stack.enter_context(setting(value))
        return task()
