"""Estimate on a chunk of drawn panels. The host chooses what to solve next, for all of them at a time."""

import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpanel._arrays import Nested
from jaxpanel._runtime import Mode
from jaxpanel.engine.estimate import Inputs, Status
from jaxpanel.engine.mapping import Lanes, run_rows
from jaxpanel.formulas.expressions import Grids
from jaxpanel.montecarlo import tasks
from jaxpanel.montecarlo.record import Record, joined
from jaxpanel.montecarlo.tasks import Finish, Row, Task
from jaxpanel.programs.idle import usually
from jaxpanel.selection.choosing import choose_models, servers_of
from jaxpanel.selection.concerns import Critical
from jaxpanel.selection.ladder import Standing, Visits
from jaxpanel.selection.setup import Setup


class TaskCall(NamedTuple):
    """One candidate's task, with its numbers."""

    task: Task
    inputs: Inputs
    critical: Critical

    @property
    def key(self) -> Hashable:
        """What is equal between two calls that give the same on the same draw."""
        leaves, structure = jax.tree.flatten((self.inputs, self.critical))
        return self.task, structure, *(np.asarray(leaf).tobytes() for leaf in leaves)


class Calls(NamedTuple):
    """How a study solves each candidate of a set-up."""

    setup: Setup
    """The set-up, without its data."""
    to_choose: list[TaskCall]
    to_keep: list[TaskCall]
    """What gives a chosen candidate's record. On a ladder, that is usually the same call."""
    mode: Mode = "study"

    @classmethod
    def of(cls, setup: Setup, keeps_cov: bool) -> "Calls":
        setup, to_choose, to_keep = setup.suited().without_data(), [], []
        for index, (candidate, (server, inputs)) in enumerate(zip(setup.candidates, _servers(setup), strict=True)):
            own, task = candidate.program, Task(candidate.recipe, server, keeps_cov=keeps_cov)
            task = task._replace(n_slopes=setup.n_slopes if setup.is_ladder else None)
            has_more = setup.bootstrap is not None or setup.differences is not None or own.to_given is not None
            call = TaskCall(task, inputs, Critical(*(values[index, ...] for values in setup.critical)))
            to_choose.append(call._replace(task=task._replace(records=setup.is_ladder)))
            finish = Finish(own, setup.bootstrap, setup.differences) if has_more else None
            to_keep.append(call._replace(task=task._replace(finish=finish)))
        return cls(setup, to_choose, to_keep)

    @property
    def key(self) -> Hashable:
        """What is equal between two set-ups whose draws can be solved together."""
        setup = self.setup
        described = tuple((c.names, c.df, c.n_factors, c.unit_effects, c.is_in_doubt) for c in setup.candidates)
        return described, None if setup.rule is None else setup.thresholds.tobytes(), *(c.key for c in self.to_keep)


def _servers(setup: Setup) -> list[tuple[Any, Inputs]]:
    """Let candidates share a program as far as their idle factors cost little. A third factor is seldom tried."""
    cost, every = setup.candidates[-1].program.objective.idle_cost, (len(setup.candidates),)
    sizes = (
        {"full": (1,), "unusual": (1, 3), "small": (2,), "none": every}[cost]
        if setup.is_ladder
        else every * (cost == "none")
    )
    servers = []
    for _, group in itertools.groupby(zip(servers_of(setup, sizes), setup.heights, strict=True), lambda own: own[0][0]):
        members, heights = zip(*group, strict=True)
        is_shared, usual = setup.is_ladder and members[0][1].in_use is not None, max(int(heights[0]) // 2, 1)
        servers += [(usually(server, usual) if is_shared else server, inputs) for server, inputs in members]
    return servers


@dataclass
class Panels:
    """A chunk's drawn columns, and what has been solved on them. Estimators share their common solves."""

    columns: Grids
    """Each has a leading axis of draws."""
    lanes: Lanes
    _solved: dict[Hashable, dict[int, tuple[Nested, int]]] = field(default_factory=dict)
    """For each call and draw: the stack that holds its result, and the place in it."""

    def record(self, calls: Calls, draws: np.ndarray, names: tuple[str, ...]) -> Record:
        """Choose a candidate for each of some draws, and return their records under the study's coefficients."""
        setup, is_final = calls.setup, all(call.task.finish is None for call in calls.to_keep)
        last = dict[int, list[tuple[Row, Record]]]()

        def solve(visits: Visits) -> Standing:
            parts = []
            for index, places in (groups := _grouped(visits.candidates)).items():
                rows = _taken(Row(draws[visits.draws], visits.neighbours, visits.thorough), places)
                standing, record = self._solve(calls.to_choose[index], rows, calls.mode)
                parts.append(standing)
                last.setdefault(index, []).append((rows, record))
            return _taken(_stacked(parts), np.argsort(np.concatenate(list(groups.values()))))

        def kept(index: int, own: np.ndarray) -> Record:
            rows = Row(own)
            if setup.is_ladder:
                rows, record = _stacked(last[index][::-1])
                rows, record = _taken((rows, record), (rows.draw[None, :] == own[:, None]).argmax(axis=1))
            return record if setup.is_ladder and is_final else self._solve(calls.to_keep[index], rows, calls.mode)[1]

        chosen, undecided, climb = choose_models(setup, len(draws), solve)
        parts = [_described(kept(at, draws[own]), setup, at, names) for at, own in _grouped(chosen).items()]
        record = joined(parts, np.argsort(np.argsort(chosen, kind="stable")))
        record.status[undecided & (record.status == Status.CONVERGED)] = Status.SINGULAR_WEIGHT  # type: ignore[index]
        return record if climb is None else record._replace(concern=record.concern | climb.is_in_doubt())

    def _solve(self, call: TaskCall, rows: Row, mode: Mode) -> tuple[Standing, Record]:
        def run(rows: Row) -> Nested:
            return self.run(tasks.solver, call.task, (call.inputs, call.critical), rows, mode)

        if rows.neighbours is not None:
            return run(rows)  # type: ignore[no-any-return]
        if (program := call.task.program.pilot) is not None:
            pilot = Task(call.task.recipe, program)
            rows = rows._replace(
                anchor=self._once(pilot, rows, lambda new: self.run(tasks.pilot, pilot, (), new, mode))
            )
        return self._once(call.key, rows, run)  # type: ignore[no-any-return]

    def _once(self, key: Hashable, rows: Row, run: Callable[[Row], Nested]) -> Nested:
        """Run the rows that have not been run under this key, and return the results of all."""
        known, draws = self._solved.setdefault(key, {}), np.asarray(rows.draw).tolist()
        if new := [at for at, draw in enumerate(draws) if draw not in known]:
            found = run(_taken(rows, np.array(new)))
            known |= {draws[at]: (found, place) for place, at in enumerate(new)}
            if len(new) == len(draws):
                return found
        runs = itertools.groupby(map(known.__getitem__, draws), lambda entry: id(entry[0]))
        stretches = [list(entries) for _, entries in runs]
        return _stacked([_taken(own[0][0], np.array([place for _, place in own])) for own in stretches])

    def run(self, prepare: Callable[..., Any], static: Hashable, numbers: Nested, rows: Row, mode: Mode) -> Nested:
        """Apply one of the ``tasks`` to some rows."""
        return run_rows(prepare, static, (self.columns, *numbers), rows, self.lanes, mode)


def _described(record: Record, setup: Setup, index: int, names: tuple[str, ...]) -> Record:
    candidate, ones = setup.candidates[index], np.ones(len(record.status))
    has_test = setup.is_covariance_model or not setup.is_likelihood
    record = record.under(names, candidate.names)._replace(j_df=ones * has_test * candidate.df)
    record = record._replace(concern=ones > 0) if candidate.is_in_doubt else record
    if candidate.n_factors is None:
        return record
    return record._replace(n_factors=ones * candidate.n_factors, unit_effects=ones * candidate.unit_effects)


def _grouped(labels: np.ndarray) -> dict[int, np.ndarray]:
    return {int(label): np.flatnonzero(labels == label) for label in np.unique(labels)}


def _taken(stack: Nested, places: np.ndarray) -> Nested:
    return jax.tree.map(lambda leaf: leaf[places], stack)


def _stacked(stacks: list[Nested]) -> Nested:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *stacks)
