"""The compiled program of a study: draw, estimate and infer, for a chunk of replications."""

import functools
import operator
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxpanel._arrays import AnyArray, Nested
from jaxpanel.engine.estimate import Status
from jaxpanel.engine.mapping import map_first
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
    plans: tuple[Plan, ...]
    batch_size: int

    @property
    def most_batches(self) -> int:
        """How many batches one call can hold."""
        return max(_CHUNK // self.batch_size, 1)


class Arguments(NamedTuple):
    """A study's numbers. Changing them compiles nothing."""

    design: Nested
    plans: tuple[PlanInputs, ...]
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


def replicate(experiment: Experiment, arguments: Arguments, replication: Array) -> tuple[Record, ...]:
    """Draw one panel, and run every estimator on it."""
    grids = experiment.sampler.grids(arguments.design, arguments.seed, replication)
    solved: dict[Hashable, Solved] = {}
    choices = [trace_plan(*both, grids, solved) for both in zip(experiment.plans, arguments.plans, strict=True)]
    critical = {
        key: jax.tree.map(operator.itemgetter(index), inputs.critical)
        for choice, inputs in zip(choices, arguments.plans, strict=True)
        for index, key in enumerate(choice.keys)
    }
    records = {}
    for key in critical:
        wanted = [len(c.keys) == 1 or c.chosen == c.keys.index(key) for c in choices if key in c.keys]
        is_wanted = True if any(w is True for w in wanted) else jnp.stack(wanted).any()
        records[key] = _record(solved[key], critical[key], is_wanted)
    return tuple(_chosen(choice, [records[key] for key in choice.keys]) for choice in choices)


def _chosen(choice: Traced, records: list[Record]) -> Record:
    """Return the record of the candidate that a rule chose, with what the choice itself adds to it."""
    record: Record = jax.tree.map(lambda *leaves: jnp.stack(leaves)[choice.chosen], *records)
    status = jnp.where(choice.undecided & (record.status == 0), jnp.int32(Status.SINGULAR_WEIGHT), record.status)
    concern = None if record.concern is None else record.concern | choice.in_doubt
    return record._replace(candidate=jnp.int32(choice.chosen), status=status, concern=concern)


def _record(candidate: Solved, critical: Critical, wanted: Array | bool) -> Record:
    """Finish a candidate if some estimator chose it."""

    @functools.partial(jax.jit, inline=True)
    def finish() -> Record:
        e = candidate.finish()
        std_error = jnp.sqrt(linalg.diagonal(e.cov))
        concern = None if e.evidence is None else weigh(e.evidence, std_error, critical).any
        return Record(
            e.beta, std_error, e.criterion, e.misfit, e.status, jnp.int32(0), concern, e.serial, e.margins, e.j_pval
        )

    if wanted is True:
        return finish()
    return lax.cond(wanted, finish, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(finish)))


def run_chunk(experiment: Experiment, arguments: Arguments, first: Array, n_batches: Array) -> tuple[Record, ...]:
    """Run ``n_batches`` batches from replication ``first`` on. The rest of the fixed-size output is zero."""
    width = experiment.batch_size

    def batch(index: Array) -> Nested:
        start = first + index * width
        if width == 1:
            return jax.tree.map(lambda leaf: leaf[None], replicate(experiment, arguments, start))
        return jax.vmap(functools.partial(replicate, experiment, arguments))(start + jnp.arange(width))

    batches = map_first(batch, n_batches, experiment.most_batches)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), batches)
