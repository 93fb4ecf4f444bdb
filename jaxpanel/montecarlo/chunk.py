"""The compiled program of a study: draw, estimate and infer, for a chunk of replications."""

import functools
import operator
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpanel._arrays import AnyArray, Nested, namespace
from jaxpanel.engine.estimate import Estimate, Status
from jaxpanel.engine.mapping import if_wanted, map_batches, map_where
from jaxpanel.estimators.user.custom import TracedEstimator
from jaxpanel.inference.concerns import Critical, weigh
from jaxpanel.montecarlo.design import Sampler
from jaxpanel.programs.plan import Plan, PlanInputs, Traced, trace_plan
from jaxpanel.programs.program import Solved
from jaxpanel.solvers import linalg

_CHUNK = 64
"""The most replications in one call, unless a single batch is wider."""


class Experiment(NamedTuple):
    """All that a study's compiled program depends on."""

    sampler: Sampler
    plans: tuple[Plan | TracedEstimator | None, ...]
    """One for each estimator; None for one that is not compiled."""
    batch_size: int
    keeps_cov: bool = False
    """Whether tests will need each estimate's whole covariance."""

    @property
    def general(self) -> "Experiment":
        """The experiment for a draw that lacks cells which the first draw had. This one leaves it unfinished."""
        return self._replace(plans=tuple((isinstance(plan, Plan) and plan.general) or plan for plan in self.plans))

    @property
    def most_batches(self) -> int:
        """How many batches one call can hold."""
        return max(_CHUNK // self.batch_size, 1)


class Arguments(NamedTuple):
    """A study's numbers. Changing them compiles nothing."""

    design: Nested
    plans: tuple[PlanInputs | None, ...]
    seed: AnyArray


class Record(NamedTuple):
    """What a study keeps of one estimator. A folder stores these fields by name; those with a default may be absent."""

    beta: Float[AnyArray, "*replications slopes"]
    std_error: Float[AnyArray, "*replications slopes"]
    criterion: Float[AnyArray, "*replications"]
    misfit: Float[AnyArray, "*replications"]
    status: Int[AnyArray, "*replications"]
    candidate: Int[AnyArray, "*replications"]
    concern: Bool[AnyArray, "*replications"] | None = None
    serial: Float[AnyArray, "*replications orders"] | None = None
    margins: Float[AnyArray, "*replications levels slopes"] | None = None
    j_pval: Float[AnyArray, "*replications"] | None = None
    cov: Float[AnyArray, "*replications slopes slopes"] | None = None
    """For the tests alone; it is not stored."""

    @classmethod
    def of_own(cls, beta: AnyArray, std_error: AnyArray) -> "Record":
        """Record what a user's own estimator returned."""
        xp = namespace(beta)
        failed = ~xp.isfinite(beta).all(axis=-1) | (std_error < 0).any(axis=-1)
        status, blank = xp.where(failed, Status.FUNCTION_FAILED.value, 0).astype("int32"), xp.full(failed.shape, xp.nan)
        return cls(beta, std_error, blank, blank, status, xp.zeros_like(status))


class Chunk(NamedTuple):
    """What a study keeps of some consecutive replications."""

    records: tuple[Record, ...]
    tests: Float[np.ndarray, "replications tests 2"] | None = None
    """The statistic and the p-value of each test."""

    @property
    def size(self) -> int:
        return len(self.records[0].status)


def replicate(experiment: Experiment, arguments: Arguments, replication: Array) -> tuple[Record | None, ...]:
    """Draw one panel, and run every compiled estimator on it."""
    # A seed is never negative. The branch keeps XLA from drawing the numbers afresh within each thing that reads them.
    grids = if_wanted(
        arguments.seed >= 0, lambda: experiment.sampler.grids(arguments.design, arguments.seed, replication)
    )
    solved: dict[Hashable, Solved] = {}
    choices, critical, found = {}, {}, dict[int, Record]()
    for place, (plan, inputs) in enumerate(zip(experiment.plans, arguments.plans, strict=True)):
        if isinstance(plan, TracedEstimator):
            found[place] = Record.of_own(*plan.within_trace(grids))
        elif plan is not None and inputs is not None:
            choices[place] = trace_plan(plan, inputs, grids, solved)
            for index, key in enumerate(choices[place].keys):
                critical[key] = jax.tree.map(operator.itemgetter(index), inputs.critical)
    wanted, records = {key: _is_chosen(key, choices.values()) for key in critical}, dict[Hashable, Record]()
    describe = functools.partial(_record, keeps_cov=experiment.keeps_cov)
    for key in critical:
        if (family := solved[key].family) is None:
            records[key] = if_wanted(wanted[key], lambda key=key: describe(solved[key].finish(), critical[key]))
        elif key not in records:
            members = [other for other in critical if solved[other].family is family]
            limits, marks = jax.tree.map(
                lambda *leaves: jnp.stack(leaves), *((critical[m], wanted[m]) for m in members)
            )
            rows = (jnp.arange(len(members)), limits)
            stack = map_where(lambda at, own, family=family: describe(family(at), own), rows, marks)
            records |= {m: jax.tree.map(operator.itemgetter(at), stack) for at, m in enumerate(members)}
    found |= {place: _chosen(choice, [records[key] for key in choice.keys]) for place, choice in choices.items()}
    return tuple(map(found.get, range(len(experiment.plans))))


def _chosen(choice: Traced, records: list[Record]) -> Record:
    """Return the record of the candidate that a rule chose, with what the choice itself adds to it."""
    record: Record = jax.tree.map(lambda *leaves: jnp.stack(leaves)[choice.chosen], *records)
    status = jnp.where(choice.undecided & (record.status == 0), jnp.int32(Status.SINGULAR_WEIGHT), record.status)
    status = jnp.where(choice.unsuited, jnp.int32(Status.RUNNING), status)
    concern = None if record.concern is None else record.concern | choice.in_doubt
    return record._replace(candidate=jnp.int32(choice.chosen), status=status, concern=concern)


def _is_chosen(key: Hashable, choices: Iterable[Traced]) -> Array | bool:
    """Whether some estimator chose a candidate."""
    marks = [
        len(choice.keys) == 1 or choice.chosen == choice.keys.index(key) for choice in choices if key in choice.keys
    ]
    return True if any(mark is True for mark in marks) else jnp.stack(marks).any()


def _record(e: Estimate, critical: Critical, keeps_cov: bool) -> Record:
    std_error = jnp.sqrt(linalg.diagonal(e.cov))
    concern = None if e.evidence is None else weigh(e.evidence, critical).any
    extras = (concern, e.serial, e.margins, e.j_pval, e.cov if keeps_cov else None)
    return Record(e.beta, std_error, e.criterion, e.misfit, e.status, jnp.int32(0), *extras)


def run_chunk(
    experiment: Experiment, arguments: Arguments, first: Array, n_batches: Array
) -> tuple[Record | None, ...]:
    """Run ``n_batches`` batches from replication ``first`` on. The rest of the fixed-size output is zero."""

    def one(offset: Array) -> tuple[Record | None, ...]:
        return replicate(experiment, arguments, first + offset)

    return map_batches(one, experiment.batch_size, n_batches, experiment.most_batches)
