"""Run the chunks of one cell on one device."""

import contextlib
import functools
import math
import threading
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxpanel._arrays import leading
from jaxpanel._devices import on_device
from jaxpanel._runtime import run, widest_batch
from jaxpanel.engine.estimate import Status
from jaxpanel.montecarlo.chunk import Arguments, Chunk, Experiment, Record, run_chunk
from jaxpanel.montecarlo.uncompiled import Uncompiled
from jaxpanel.solvers.lanes import as_accelerator

_TILE = 4
"""A CPU works through a wide batch this many replications at a time, so that their matrices stay in its cache."""


class Job(NamedTuple):
    """All that a worker needs to run any chunk of one cell."""

    experiment: Experiment
    arguments: Arguments
    uncompiled: Uncompiled
    as_accelerator: bool = False
    """Whether a CPU is to run the program that an accelerator would."""


class Batching(NamedTuple):
    """How to size a batch, wherever the device is."""

    batch_size: int | None
    memory_budget: int | None
    sharing: int
    """How many threads share a device. An accelerator takes their batches in turn."""
    replications: int
    most: int
    """The widest batch that a memory budget may choose."""

    def applied(self, job: Job, device: Any) -> Job:
        """Set the batch size: as given, one on a CPU, and otherwise the widest that the memory budget allows."""
        experiment, width = job.experiment, min(self.batch_size or 1, self.replications)
        is_cpu = device.platform == "cpu" and not job.as_accelerator
        if self.batch_size is None and (self.memory_budget is not None or not is_cpu) and any(experiment.plans):
            with on_device(device):
                arguments = (experiment, job.arguments, np.int64(0), np.int64(0))
                at_once = self.sharing if device.platform == "cpu" else 1
                width = min(widest_batch(run_chunk, arguments, self.memory_budget, at_once), self.most)
        return job._replace(experiment=experiment._replace(batch_size=min(width, _TILE) if is_cpu else width))


def run_on(device: Any, job: Job, first: int, count: int) -> Chunk:
    """Run one chunk on one device."""
    draw = functools.partial(job.experiment.sampler.panel, job.arguments.design, job.arguments.seed)
    with on_device(device), as_accelerator(True) if job.as_accelerator else contextlib.nullcontext():
        records = _run_compiled(device, job, first, count)
        if any(record is not None and (record.status == Status.RUNNING).any() for record in records):
            again = _run_compiled(device, job._replace(experiment=job.experiment.general), first, count)
            records = tuple(map(_finished, records, again))
        return job.uncompiled.complete(records, draw, range(first, first + count))


def _finished(record: Record | None, again: Record | None) -> Record | None:
    """Take the unfinished replications from another run."""
    if record is None:
        return None
    unfinished = np.asarray(record.status == Status.RUNNING)
    return cast(Record, jax.tree.map(lambda old, new: np.where(leading(unfinished, old), new, old), record, again))


def _run_compiled(device: Any, job: Job, first: int, count: int) -> Sequence[Record | None]:
    if not any(job.experiment.plans):
        return [None] * len(job.experiment.plans)

    def batches(number: int) -> Any:
        return run(run_chunk, job.experiment, job.arguments, np.int64(first), np.int64(number), mode="study")

    # One thread compiles the program, with an empty chunk, and the others wait.
    with _lock(program := hash((device, job.experiment))):
        if program not in _compiled:
            batches(0)
            _compiled.add(program)
    # A batch is sized for the whole of an accelerator.
    with contextlib.nullcontext() if device.platform == "cpu" else _lock(device):
        records = batches(math.ceil(count / job.experiment.batch_size))
    return tuple(jax.tree.map(lambda leaf: leaf[:count].copy(), records))


_locks: dict[Hashable, threading.Lock] = {}
_compiled: set[int] = set()


def _lock(key: Hashable) -> threading.Lock:
    return _locks.setdefault(key, threading.Lock())
