"""Where a study's chunks run: on threads over the local devices, or on any executor."""

import contextlib
import functools
import itertools
import math
import pickle
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxpanel import _options
from jaxpanel._devices import available_cores, find_devices
from jaxpanel._runtime import keeping_programs, one_blas_thread
from jaxpanel._threads import GLANCE, Threads, outcomes
from jaxpanel.errors import OptionError
from jaxpanel.montecarlo.cluster import Cluster
from jaxpanel.montecarlo.job import Batching, Job, run_on
from jaxpanel.montecarlo.record import Chunk

Span: TypeAlias = tuple[int, int]
"""Replications from the first up to, and not including, the second."""

_CHUNKS_EACH = 8
"""Several chunks for each worker even out their finishing times."""
_SMALLEST = 12
"""A smaller chunk would save less waiting at the end than it costs."""
_FEWEST_REMOTE = 8
"""An executor is taken to have at least this many threads, since a cluster may grow."""


class Finished(NamedTuple):
    """A chunk, with its cell's place in the list that was run and its first replication."""

    cell: int
    first: int
    chunk: Chunk


_Submit: TypeAlias = Callable[[int, int], Future[Chunk]]
"""Starts a chunk of one cell, given its first replication and their number."""


@dataclass(frozen=True)
class Workers:
    """The checked options that say where and how a study runs. None of them affects its results."""

    devices: tuple[Any, ...]
    """The devices of this process."""
    threads: int
    batch_size: int | None
    memory_budget: int | None
    executor: Executor | None
    platform: str | None
    """The kind of device that the executor's workers are to use."""

    @classmethod
    def of(
        cls, device: Any, threads: int | None, batch_size: int | None, memory_budget: int | None, executor: Any
    ) -> "Workers":
        if executor is not None:
            _check_executor(executor, device, threads)
        if batch_size is not None and memory_budget is not None:
            raise OptionError("memory_budget chooses the batch size. Give one or the other.")
        devices = find_devices(None if executor else device)
        default = max(len(devices), available_cores() if devices[0].platform == "cpu" else 1)
        return cls(
            devices,
            default if threads is None else _options.count("threads", threads, 1),
            None if batch_size is None else _options.count("batch_size", batch_size, 1),
            None if memory_budget is None else _options.count("memory_budget", memory_budget, 1),
            executor,
            device if executor else None,
        )

    def run(self, cells: Sequence[tuple[Job, Sequence[Span]]], replications: int) -> Generator[Finished, None, None]:
        """Yield the chunks of all the cells as they finish. No worker waits for a cell to end."""
        counts = [sum(stop - first for first, stop in spans) for _, spans in cells]
        with contextlib.ExitStack() as stack:
            if self.executor is None:
                stack.enter_context(one_blas_thread)
                pool, slots = Cluster(stack.enter_context(Threads(self.threads))), self.threads
                places = len(self.devices)
            else:
                pool = Cluster(self.executor)
                places, threads = pool.count_workers()
                slots = max(threads, _FEWEST_REMOTE)
            # A batch is no wider than leaves work for every device here, or for every worker's process.
            most = min(replications, math.ceil(replications * len(cells) / places))
            sharing = 1 if self.executor else math.ceil(self.threads / len(self.devices))
            batching = Batching(self.batch_size, self.memory_budget, sharing, replications, most)
            starters = (self._remote if self.executor else self._local)(cells, batching, pool)

            def tasks() -> Iterator[tuple[Future[Chunk], tuple[int, int]]]:
                left = sum(counts)
                for index, (width, longest, submit) in starters:
                    job, spans = cells[index]
                    # Plain Python is slow, so small chunks cost it nothing and keep more after an interrupt.
                    is_even = self.executor or job.uncompiled.functions or job.uncompiled.tests
                    for at, stop in spans:
                        while at < stop:
                            share = sum(counts) / (_CHUNKS_EACH * slots)
                            # Each chunk costs the host some calls, so here they begin large and shrink towards the end.
                            share = share if is_even else max(left / (2 * slots), min(share, _SMALLEST))
                            size = min(width * min(math.ceil(share / width), longest), stop - at)
                            yield submit(at, size), (index, at)
                            at, left = at + size, left - size

            yield from _finished(pool, tasks(), ahead=(4 * _CHUNKS_EACH if self.executor else 2) * slots)

    def _local(
        self, cells: Sequence[tuple[Job, Sequence[Span]]], batching: Batching, pool: Cluster
    ) -> Iterator[tuple[int, tuple[int, int, _Submit]]]:
        """Yield for each cell with work: its batch size, the most batches in a chunk, and how to start a chunk."""
        devices = itertools.cycle(self.devices)

        def submit(job: Job, first: int, count: int) -> Future[Chunk]:
            return pool.submit(run_on, next(devices), job, first, count)

        for index, (job, spans) in enumerate(cells):
            if spans:
                job = batching.applied(job, self.devices[0])
                yield index, (job.batch_size, job.most_batches, functools.partial(submit, job))

    def _remote(
        self, cells: Sequence[tuple[Job, Sequence[Span]]], batching: Batching, pool: Cluster
    ) -> Iterator[tuple[int, tuple[int, int, _Submit]]]:
        """Yield each cell's work for the executor, whose workers size their own batches and report that size."""
        import cloudpickle  # A user's functions must travel by value.

        def submit(payload: bytes, first: int, count: int) -> Future[Chunk]:
            return pool.submit(_run_remotely, payload, first, count)

        due = {index: job for index, (job, spans) in enumerate(cells) if spans}
        payloads = {index: cloudpickle.dumps((job, batching, self.platform)) for index, job in due.items()}
        # Cells that differ only in their numbers have the same batch size.
        firsts = {job.sampler: index for index, job in reversed(due.items())}
        sizes = {sampler: pool.submit(_size_remotely, payloads[at]) for sampler, at in firsts.items()}
        for index, job in due.items():
            while not pool.has_ended(size := sizes[job.sampler]):
                wait([size], GLANCE)
            width, longest = pool.result(size)
            yield index, (width, longest, functools.partial(submit, payloads[index]))


def _check_executor(executor: object, device: object, threads: int | None) -> None:
    if not isinstance(executor, Executor):
        raise OptionError("executor must be a concurrent.futures.Executor. For Dask, pass client.get_executor().")
    if threads is not None or not isinstance(device, str | None):
        raise OptionError('An executor has its own workers. Leave threads out, and name device by kind, as in "gpu".')
    context = getattr(executor, "_mp_context", None)
    if isinstance(executor, ProcessPoolExecutor) and context is not None and context.get_start_method() == "fork":
        raise OptionError(
            "This ProcessPoolExecutor forks, and JAX hangs in a forked process. Create it with "
            'mp_context=multiprocessing.get_context("spawn"), under if __name__ == "__main__". On one machine you '
            "need no executor, since a study uses every core."
        )


def _finished(pool: Cluster, tasks: Iterator[tuple[Future[Chunk], tuple[int, int]]], ahead: int) -> Iterator[Finished]:
    """Keep some tasks ahead of the workers. After an error, yield the chunks that had begun, and then raise it."""
    running: dict[Future[Chunk], tuple[int, int]] = {}
    failures: list[Exception] = []

    def ended() -> Iterator[Finished]:
        for future in list(filter(pool.has_ended, running)):
            place = running.pop(future)
            try:
                if (chunk := pool.result(future)) is not None:
                    yield Finished(*place, chunk)
            except Exception as error:
                failures.append(error)

    try:
        while not failures:
            try:
                running.update(itertools.islice(tasks, ahead - len(running)))
            except Exception as error:
                failures.append(error)
            if not running:
                break
            wait(running, GLANCE, FIRST_COMPLETED)
            yield from ended()
        if running:
            pool.call_off(running)
        while running:
            wait(running, GLANCE, FIRST_COMPLETED)
            yield from ended()
    except KeyboardInterrupt:
        yield from ended()
        raise
    finally:
        for future in running:
            future.cancel()
    if failures:
        raise failures[0]


@functools.lru_cache(maxsize=16)
def _unpacked(payload: bytes) -> tuple[Job, tuple[Any, ...]]:
    job, batching, platform = pickle.loads(payload)
    devices = find_devices(platform)
    return batching._replace(most=math.ceil(batching.most / len(devices))).applied(job, devices[0]), devices


def _size_remotely(payload: bytes) -> tuple[int, int]:
    """On a worker, return how many replications give each of its devices a batch, and the most batches in a chunk."""
    job, devices = _unpacked(payload)
    return job.batch_size * len(devices), job.most_batches


def _run_remotely(payload: bytes, first: int, count: int) -> Chunk:
    """On a worker, share a chunk among its devices. It may have been sized for a worker with more memory."""
    with one_blas_thread, keeping_programs:
        job, devices = _unpacked(payload)
        width, stop = job.batch_size, first + count
        size = width * min(math.ceil(count / width / len(devices)), job.most_batches)
        parts = [
            (device, job, at, min(size, stop - at))
            for device, at in zip(itertools.cycle(devices), range(first, stop, size))
        ]
        if len(parts) == 1:
            return run_on(*parts[0])
        with Threads(len(devices)) as pool:
            chunks = outcomes(pool.submit(run_on, *part) for part in parts)
    joined: Chunk = jax.tree.map(lambda *leaves: np.concatenate(leaves), *chunks)
    return joined
