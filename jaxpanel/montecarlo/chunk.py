"""The compiled program of a study: draw, estimate and infer, for a chunk of replications."""

import functools
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel._arrays import Tensor, Tree
from jaxpanel.engine.mapping import map_first
from jaxpanel.engine.plan import Plan, PlanInputs, trace_plan
from jaxpanel.engine.program import Solved
from jaxpanel.montecarlo.design import Sampler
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

    design: Tree
    plans: tuple[PlanInputs, ...]
    seed: Tensor


class Record(NamedTuple):
    """What a study keeps of one estimator in one replication."""

    beta: Tensor
    std_error: Tensor
    criterion: Tensor
    misfit: Tensor
    status: Tensor
    candidate: Tensor
    extras: dict[str, Tensor]
    """What only some estimators have: ``serial``, and the bootstrap's ``margins`` and ``j_pval``."""


def replicate(experiment: Experiment, arguments: Arguments, replication: Array) -> tuple[Record, ...]:
    """Draw one panel, and run every estimator on it."""
    grids = experiment.sampler.grids(arguments.design, arguments.seed, replication)
    solved: dict[Hashable, Solved] = {}
    choices = [trace_plan(*both, grids, solved) for both in zip(experiment.plans, arguments.plans, strict=True)]
    records = {}
    for key in dict.fromkeys(key for keys, _ in choices for key in keys):
        wanted = [len(keys) == 1 or chosen == keys.index(key) for keys, chosen in choices if key in keys]
        records[key] = _record(solved[key], True if any(w is True for w in wanted) else jnp.stack(wanted).any())
    return tuple(
        jax.tree.map(
            lambda *leaves, chosen=chosen: jnp.stack(leaves)[chosen], *(records[key] for key in keys)
        )._replace(candidate=jnp.int32(chosen))
        for keys, chosen in choices
    )


def _record(candidate: Solved, wanted: Array | bool) -> Record:
    """Finish a candidate if some estimator chose it."""

    @functools.partial(jax.jit, inline=True)
    def finish() -> Record:
        e = candidate.finish()
        std_error, extras = jnp.sqrt(linalg.diagonal(e.cov)), e.extras.get("recorded", {})
        return Record(e.beta, std_error, e.criterion, e.misfit, e.status, jnp.int32(0), extras)

    if wanted is True:
        return finish()
    return lax.cond(wanted, finish, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(finish)))


def run_chunk(experiment: Experiment, arguments: Arguments, first: Array, n_batches: Array) -> tuple[Record, ...]:
    """Run ``n_batches`` batches from replication ``first`` on. The rest of the fixed-size output is zero."""
    width = experiment.batch_size

    def batch(index: Array) -> Tree:
        start = first + index * width
        if width == 1:
            return jax.tree.map(lambda leaf: leaf[None], replicate(experiment, arguments, start))
        return jax.vmap(functools.partial(replicate, experiment, arguments))(start + jnp.arange(width))

    batches = map_first(batch, n_batches, experiment.most_batches)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), batches)
