"""What a study needs of an executor that the standard interface does not give."""

import contextlib
import secrets
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any

from jaxpanel.errors import JaxpanelError

_IF_UNKNOWN = 64
"""How many threads an executor is taken to have if it does not say."""

_FROM_A_TASK = "This arose on a Dask worker."
"""Tells a task's own error from one of Dask's, which can be of any kind while a cluster closes."""

_called_off: set[str] = set()
"""On a worker, the runs whose remaining tasks are to be skipped."""


class WorkersLost(JaxpanelError, RuntimeError):
    """An executor can run no more of a study."""


class Cluster:
    """One run's use of an executor, which may be Dask's."""

    def __init__(self, executor: Executor) -> None:
        self._executor, self._name = executor, secrets.token_hex(8)
        client = getattr(executor, "_client", None)
        self._dask: Any = client if hasattr(client, "scheduler") else None

    def count_workers(self) -> tuple[int, int]:
        """Count the processes, and the tasks that can run at once."""
        if callable(nthreads := getattr(getattr(self._executor, "_client", None), "nthreads", None)):
            with self._reaching():
                by_worker = nthreads()
            return len(by_worker) or 1, int(sum(by_worker.values())) or _IF_UNKNOWN
        size = getattr(self._executor, "_max_workers", None)
        return 1 if isinstance(self._executor, ThreadPoolExecutor) else int(size or 1), int(size or _IF_UNKNOWN)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Start a task. Its result is None if it was called off."""
        with self._reaching():
            if self._dask is None:
                return self._executor.submit(function, *arguments)
            return self._executor.submit(_unless_called_off, self._name, function, *arguments)

    def call_off(self, futures: Collection[Future[Any]]) -> None:
        """Drop the tasks that have not begun, and let the others finish."""
        # Dask would cancel a running task too, and lose its result. So its workers are told to skip the rest.
        if self._dask is not None and self._is_connected:
            with contextlib.suppress(Exception):
                self._dask.run(_call_off, self._name, on_error="ignore")
                return
        for future in futures:
            future.cancel()

    def has_ended(self, future: Future[Any]) -> bool:
        """Whether there is no more to wait for. A Dask client that closes may leave its futures pending for ever."""
        return future.done() or not self._is_connected

    def result(self, future: Future[Any]) -> Any:
        """Return the result of a task that has ended, or raise its error, or say that the workers are lost."""
        if future.cancelled() or not future.done():
            raise self._lost("its tasks were cancelled" if self._is_connected else "the connection has closed")
        error = future.exception()
        if isinstance(error, BrokenExecutor) or type(error).__name__ in ("KilledWorker", "CommClosedError"):
            raise self._lost(f"a worker died, perhaps for lack of memory: {error}") from error
        if self._dask is not None and error is not None and _FROM_A_TASK not in getattr(error, "__notes__", ()):
            raise self._lost(f"Dask gave no result for a task: {error!r}") from error
        return future.result()

    @property
    def _is_connected(self) -> bool:
        return self._dask is None or self._dask.status == "running"

    @contextlib.contextmanager
    def _reaching(self) -> Iterator[None]:
        if not self._is_connected:
            raise self._lost("the connection has closed")
        try:
            yield
        except Exception as error:
            raise self._lost(f"{type(error).__name__}: {error}") from error

    def _lost(self, cause: str) -> WorkersLost:
        what = "executor" if self._dask is None else "Dask cluster or its scheduler"
        return WorkersLost(
            f"The study lost the {what} ({cause.rstrip('.')}). Start it again, and repeat the call or command. A study "
            "with an out folder keeps its finished chunks, and resumes from them."
        )


def _call_off(name: str) -> None:
    _called_off.add(name)


def _unless_called_off(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return None if name in _called_off else function(*arguments)
    except Exception as error:
        error.add_note(_FROM_A_TASK)
        raise
