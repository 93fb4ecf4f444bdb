"""Where a study's chunks run: on threads over the local devices, or on any executor."""

import functools
import math
import pickle
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxpanel import _options
from jaxpanel._runtime import available_cores, call, compiled, float64, one_blas_thread
from jaxpanel.errors import OptionError
from jaxpanel.montecarlo.chunk import Arguments, Chunk, Experiment, Record, run_chunk
from jaxpanel.montecarlo.uncompiled import Uncompiled

Span: TypeAlias = tuple[int, int]
"""Replications from the first up to, and not including, the second."""

_WIDEST = 1024
_HEADROOM = 2
"""Gathering the unfinished lanes copies part of their data."""


class Job(NamedTuple):
    """All that a worker needs to run any chunk of one cell."""

    experiment: Experiment
    arguments: Arguments
    uncompiled: Uncompiled


@dataclass(frozen=True)
class Workers:
    """The checked options that say where and how a study runs. None of them affects its results."""

    devices: tuple[Any, ...]
    threads: int
    batch_size: int | None
    memory_budget: int | None
    executor: Executor | None
    platform: str | None

    @classmethod
    def of(
        cls, device: Any, threads: int | None, batch_size: int | None, memory_budget: int | None, executor: Any
    ) -> "Workers":
        if executor is not None and not isinstance(executor, Executor):
            raise OptionError("executor must be a concurrent.futures.Executor. For Dask, pass client.get_executor().")
        if executor is not None and (threads is not None or not isinstance(device, str | None)):
            raise OptionError(
                'An executor has its own workers. Leave threads out, and name device by kind, as in "gpu".'
            )
        if batch_size is not None and memory_budget is not None:
            raise OptionError("memory_budget chooses the batch size. Give one or the other.")
        devices = _devices(None if executor else device)
        default = max(len(devices), available_cores() if devices[0].platform == "cpu" else 1)
        return cls(
            devices,
            default if threads is None else _options.count("threads", threads, 1),
            None if batch_size is None else _options.count("batch_size", batch_size, 1),
            None if memory_budget is None else _options.count("memory_budget", memory_budget, 1),
            executor,
            device if executor else None,
        )

    def width(self, experiment: Experiment, arguments: Arguments, replications: int) -> int:
        """Return the batch size: as given, one on CPU, and otherwise the widest that the memory budget allows."""
        device, budget = self.devices[0], self.memory_budget
        if self.batch_size is not None:
            return min(self.batch_size, replications)
        if budget is None and device.platform == "cpu":
            return 1
        if budget is None:
            budget = (device.memory_stats() or {}).get("bytes_limit", 2**32) // 2
        with float64():
            program = compiled(run_chunk, "study").lower(
                experiment, jax.device_put(arguments, device), np.int64(0), np.int64(0)
            )
            per_lane = _HEADROOM * max(program.compile().memory_analysis().temp_size_in_bytes, 1)
        lanes = budget // math.ceil(self.threads / len(self.devices)) // per_lane
        # A power of two lets cells of nearly the same size share a program.
        return min(2 ** int(math.log2(max(lanes, 1))), _WIDEST, replications)

    def run(self, job: Job, spans: Sequence[Span]) -> Iterator[tuple[int, Chunk]]:
        """Yield the first replication and the records of each chunk, as the chunks finish."""
        experiment = job.experiment
        # Several chunks for each thread even out their finishing times.
        batches = math.ceil(sum(stop - first for first, stop in spans) / experiment.batch_size / (8 * self.threads))
        size = min(batches, experiment.most_batches) * experiment.batch_size
        chunks = [(at, min(size, stop - at)) for first, stop in spans for at in range(first, stop, size)]
        if self.executor is not None:
            import cloudpickle  # A user's functions must travel by value.

            payload = cloudpickle.dumps(job)
            yield from _finished(
                {self.executor.submit(_run_remotely, payload, self.platform, *c): c[0] for c in chunks}
            )
            return
        devices = self.devices[: len(chunks)]
        with one_blas_thread, ThreadPoolExecutor(self.threads) as pool:
            # An empty chunk compiles the program once for each device, before several threads need it.
            list(pool.map(lambda device: _run_compiled(device, job, 0, 0), devices))
            yield from _finished(
                {pool.submit(run_on, devices[i % len(devices)], job, *c): c[0] for i, c in enumerate(chunks)}
            )


def run_on(device: Any, job: Job, first: int, count: int) -> Chunk:
    """Run one chunk on one device."""
    draw = functools.partial(job.experiment.sampler.panel, job.arguments.design, job.arguments.seed)
    return job.uncompiled.complete(_run_compiled(device, job, first, count), draw, range(first, first + count))


def _run_compiled(device: Any, job: Job, first: int, count: int) -> Sequence[Record | None]:
    if not any(job.experiment.plans):
        return [None] * len(job.experiment.plans)
    with float64():
        n_batches, arguments = (
            np.int64(math.ceil(count / job.experiment.batch_size)),
            jax.device_put(job.arguments, device),
        )
        records = call(run_chunk, "study", job.experiment, arguments, np.int64(first), n_batches)
        return tuple(jax.tree.map(lambda leaf: np.asarray(leaf)[:count].copy(), records))


def _run_remotely(payload: bytes, platform: str | None, first: int, count: int) -> Chunk:
    with one_blas_thread:
        return run_on(_devices(platform)[0], _unpickled(payload), first, count)


@functools.lru_cache(maxsize=4)
def _unpickled(payload: bytes) -> Job:
    job: Job = pickle.loads(payload)
    return job


def _finished(futures: dict[Future[Chunk], int]) -> Iterator[tuple[int, Chunk]]:
    try:
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    finally:  # After an error or an interrupt, do not wait for the chunks that have not begun.
        for future in futures:
            future.cancel()


def _devices(device: Any) -> tuple[Any, ...]:
    if isinstance(device, str | None):
        try:
            return tuple(jax.local_devices(backend=device))
        except RuntimeError as error:
            raise OptionError(
                f"device={device!r} is not available; JAX has {jax.default_backend()!r}. For an NVIDIA GPU, install "
                "the [cuda] extra."
            ) from error
    devices = tuple(device) if isinstance(device, list | tuple) else (device,)
    if not devices or not all(isinstance(item, jax.Device) for item in devices):
        raise OptionError(f'device must be "cpu", "gpu", a JAX device or a list of them, not {device!r}.')
    return devices
