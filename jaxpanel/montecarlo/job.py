"""Run the chunks of one cell on one device."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpanel._arrays import AnyArray, Nested
from jaxpanel._devices import on_device
from jaxpanel._runtime import widest_batch
from jaxpanel.engine.mapping import Lanes, Mapped, map_rows, run_rows
from jaxpanel.estimators.user.custom import TracedEstimator
from jaxpanel.montecarlo import tasks
from jaxpanel.montecarlo.chunk import Panels
from jaxpanel.montecarlo.design import Sampler
from jaxpanel.montecarlo.entrant import Entrant
from jaxpanel.montecarlo.record import Chunk, Record
from jaxpanel.montecarlo.tasks import Row
from jaxpanel.montecarlo.uncompiled import Uncompiled
from jaxpanel.solvers.lanes import as_accelerator

_TILE = 4
"""A CPU works through a wide batch this many replications at a time, so that their matrices stay in its cache."""
_MOST_DRAWS, _MOST_NUMBERS = 64, 2**22
"""A chunk holds no more panels, and no more numbers in them, unless a single batch does."""


class Job(NamedTuple):
    """All that a worker needs to run any chunk of one cell."""

    sampler: Sampler
    numbers: Nested
    """The design's numbers. Changing them compiles nothing."""
    seed: AnyArray
    shapes: dict[str, tuple[int, ...]]
    """The shapes of the drawn columns."""
    entrants: tuple[Entrant | TracedEstimator | None, ...]
    """An entrant for each estimator, or None for one that is not compiled."""
    uncompiled: Uncompiled
    as_accelerator: bool = False
    """Whether a CPU is to run the program that an accelerator would."""
    batch_size: int = 1

    @property
    def most_batches(self) -> int:
        """How many batches one chunk can hold."""
        fitting = _MOST_NUMBERS // sum(int(np.prod(shape)) for shape in self.shapes.values())
        return max(min(_MOST_DRAWS, fitting) // self.batch_size, 1)

    @property
    def lanes(self) -> Lanes:
        return Lanes(self.batch_size, self.batch_size * self.most_batches)

    def programs(self, lanes: Lanes) -> Iterator[tuple[Any, ...]]:
        """Yield the arguments of ``map_rows`` for drawing, and for each estimator's largest candidate."""
        columns = {name: jax.ShapeDtypeStruct((lanes.slots, *shape), float) for name, shape in self.shapes.items()}
        draws = np.arange(lanes.slots)
        yield Mapped(tasks.drawer, self.sampler, lanes.width), (self.numbers, self.seed), draws, np.int64(1)
        for entrant in self.entrants:
            if isinstance(entrant, TracedEstimator):
                yield Mapped(tasks.own_function, entrant, lanes.width), (columns,), Row(draws), np.int64(1)
            elif entrant is not None:
                (task, *numbers), rows = entrant.first.to_keep[-1], Row(draws)
                if task.n_slopes is not None:
                    rows = Row(draws, np.zeros((lanes.slots, 2, task.n_slopes)), np.ones(lanes.slots, dtype=bool))
                yield Mapped(tasks.solver, task, lanes.width), (columns, *numbers), rows, np.int64(1)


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
        width, is_cpu = (
            min(self.batch_size or 1, self.replications),
            device.platform == "cpu" and not job.as_accelerator,
        )
        if self.batch_size is None and (self.memory_budget is not None or not is_cpu) and any(job.entrants):
            with on_device(device):
                at_once = self.sharing if device.platform == "cpu" else 1
                widths = (
                    widest_batch(map_rows, call, self.memory_budget, at_once) for call in job.programs(Lanes(1, 1))
                )
                width = min(*widths, self.most)
        return job._replace(batch_size=min(width, _TILE) if is_cpu else width)


def run_on(device: Any, job: Job, first: int, count: int) -> Chunk:
    """Run one chunk on one device."""
    with on_device(device), as_accelerator(True) if job.as_accelerator else contextlib.nullcontext():
        # A batch is sized for the whole of an accelerator.
        with contextlib.nullcontext() if device.platform == "cpu" else _locks.setdefault(device, threading.Lock()):
            records = _compiled_records(job, first, count)
        return job.uncompiled.complete(
            records, lambda number: job.sampler.panel(job.numbers, job.seed, number), range(first, first + count)
        )


def _compiled_records(job: Job, first: int, count: int) -> list[Record | None]:
    records: list[Record | None] = [None] * len(job.entrants)
    if not any(job.entrants):
        return records
    drawn = np.arange(first, first + count)
    columns = run_rows(tasks.drawer, job.sampler, (job.numbers, job.seed), drawn, job.lanes, "study", whole=True)
    panels = Panels(columns, job.lanes)
    # Neighbouring chunks begin with different estimators, so that their threads compile side by side.
    for place in np.roll(np.arange(len(records)), -(first // count)):
        if isinstance(entrant := job.entrants[place], TracedEstimator):
            records[place] = panels.run(tasks.own_function, entrant, (), Row(np.arange(count)), "study")
        elif entrant is not None:
            records[place] = entrant.record(panels, count)
    return records


_locks: dict[Any, threading.Lock] = {}
