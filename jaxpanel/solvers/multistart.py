"""What every solver offers, and the search that runs one from several starts and tells the minima apart."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel import _options
from jaxpanel._options import checked
from jaxpanel.solvers.problems import Earlier, Problem, Solution, Stop

Minimiser: TypeAlias = Callable[[Problem, Array, Array, Earlier | None], Solution]

_SAME_VALUE = 1e-7
_SAME_POINT = 1e-3


@dataclass(frozen=True, kw_only=True)
class Solver(_options.Options, abc.ABC):
    """A minimiser's settings: immutable and hashable, so that it can be a static argument."""

    max_steps: int = checked(500, _options.count, 1)
    tol: float = checked(1e-8, _options.number, 0, 1)

    @abc.abstractmethod
    def _minimise(self, problem: Problem, start: Array, active: Array, known: Earlier | None = None) -> Solution:
        """Minimise from one start. If ``active`` is false, take no step."""


def minimiser_of(solver: Solver) -> Minimiser:
    """Return the function that minimises from one start."""
    return solver._minimise


class Held(NamedTuple):
    """Values at which to hold some of the watched parameters."""

    marks: Array
    values: Array


class Schedule(NamedTuple):
    """How a search treats each start. Every array has a row for each."""

    active: Array
    patient: Array
    """Marks the starts that run to the end, however poor they look."""
    reserve: Array
    """Zero for a start that always runs. Those marked 1 run if the others disagree, those marked 2 if the ones
    marked 1 went lower still."""
    held: Held | None = None
    """What each start holds while the other parameters settle, before all of them move."""

    @classmethod
    def plain(cls, active: Array) -> "Schedule":
        """Run each active start to the end."""
        return cls(active, jnp.ones(len(active), dtype=bool), jnp.zeros(len(active), dtype=int))


def solve_from(
    minimise: Minimiser, problem: Problem, starts: Array, active: Array, n_params: int | None = None
) -> Solution:
    """Solve to the end from each active row of ``starts``. See ``search``."""
    return search(minimise, lambda _: problem, starts, Schedule.plain(active), n_params)


def search(
    minimise: Minimiser,
    pose: Callable[[Held | None], Problem],
    starts: Array,
    schedule: Schedule,
    n_params: int | None = None,
) -> Solution:
    """Solve from the rows of ``starts`` in turn. The solutions are stacked along a leading axis.

    ``pose`` returns the problem with some parameters held. ``n_params`` counts the problem's parameters, if it
    concentrates some out.
    """
    if starts.shape[1] == 0:
        here = pose(None).expand(starts[0])
        status = jnp.where(jnp.isfinite(here.value), jnp.int32(Stop.CONVERGED), jnp.int32(Stop.NOT_FINITE))
        only = Solution(starts[0], here.params, here.value, here.size, here.floor, status, jnp.int32(0))
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(starts), *leaf.shape)), only)
    if len(starts) == 1:
        return jax.tree.map(lambda leaf: leaf[None], minimise(pose(None), starts[0], schedule.active[0], None))
    phases = 1 if schedule.held is None else 2

    def solve(job: Array, known: Solution) -> Solution:
        # A start's held solve and its free one are two turns of one loop, so that the solver is compiled once.
        index, is_free = job // phases, job % phases == phases - 1
        active = schedule.active[index] & _is_needed(known, schedule.reserve, schedule.reserve[index])
        held = None
        if schedule.held is not None:
            held = Held(schedule.held.marks[index] & ~is_free, schedule.held.values[index])
            active &= is_free | held.marks.any()
        to_beat = jnp.where(schedule.patient[index], jnp.inf, _values(known).min())
        to_arrive_at = known._replace(status=jnp.where(is_free, known.status, jnp.int32(Stop.SKIPPED)))
        found = minimise(pose(held), known.x[index], active, Earlier(to_arrive_at, to_beat))
        moved = take(known, index)._replace(x=found.x)
        found = jax.tree.map(lambda free, still_held: jnp.where(is_free, free, still_held), found, moved)
        return jax.tree.map(lambda stack, leaf: lax.dynamic_update_index_in_dim(stack, leaf, index, 0), known, found)

    return lax.fori_loop(0, phases * len(starts), solve, unsolved(starts, n_params or starts.shape[1]))


def _is_needed(known: Solution, reserves: Array, reserve: Array) -> Array:
    """Whether the solves so far call for a start of this reserve."""
    values = _values(known)
    first, tolerance = jnp.where(reserves == 0, values, jnp.inf), _tolerance(known)
    gaps, size = first - first.min(), known.size[first.argmin()]
    agreeing = (gaps <= tolerance) & (known.status == jnp.int32(Stop.CONVERGED))
    disagree = (agreeing.sum() < 3) | ((gaps > tolerance) & (gaps < size)).any()
    went_lower = ((reserves == 1) & (values < first.min() - tolerance)).any()
    return jnp.where(reserve == 0, True, jnp.where(reserve == 1, disagree, went_lower))


def unsolved(starts: Array, n_params: int) -> Solution:
    """Return a stack of solves that have not begun."""
    zeros, codes = jnp.zeros(len(starts)), jnp.full(len(starts), Stop.SKIPPED, dtype=jnp.int32)
    params = jnp.zeros((len(starts), n_params))
    return Solution(starts, params, zeros + jnp.inf, zeros, zeros, codes, jnp.zeros_like(codes))


def lowest(solutions: Solution) -> Array:
    """Return the index of the lowest criterion.

    Among ties, a converged solve comes first and then the earliest, so rounding never decides. A solve that
    failed but went clearly lower still wins: the converged ones are then known not to be the minimum.
    """
    if len(solutions.value) == 1:
        return jnp.zeros((), dtype=int)
    values = _values(solutions)
    tied = values <= values.min() + _tolerance(solutions)
    converged = solutions.status == jnp.int32(Stop.CONVERGED)
    return jnp.argmax(tied.astype(int) + (tied & converged).astype(int))


def representatives(solutions: Solution, watched: int, best: Array) -> Array:
    """For each solve, return the index of the one that stands for its minimum, or -1 if it found none.

    ``best`` stands for its own minimum.
    """
    values, points = _values(solutions), solutions.params[:, :watched]
    if len(values) == 1:
        return jnp.where(jnp.isfinite(values), 0, -1)
    gaps = jnp.abs(points[:, None, :] - points[None, :, :]).sum(axis=-1)
    same = (jnp.abs(values[:, None] - values[None, :]) <= _tolerance(solutions)[None, :]) & (
        gaps <= _SAME_POINT * jnp.abs(points).sum(axis=-1)[None, :]
    )
    first = jnp.where(same[:, best], best, jnp.argmax(same, axis=1))
    return jnp.where(jnp.isfinite(values), first, -1)


def take(solutions: Solution, index: Array) -> Solution:
    """Return one of the stacked solutions."""
    return jax.tree.map(
        lambda leaf: leaf[0] if len(leaf) == 1 else lax.dynamic_index_in_dim(leaf, index, keepdims=False), solutions
    )


def _values(solutions: Solution) -> Array:
    usable = jnp.isfinite(solutions.value) & (solutions.status != jnp.int32(Stop.NOT_FINITE))
    return jnp.where(usable, solutions.value, jnp.inf)


def _tolerance(solutions: Solution) -> Array:
    return jnp.nan_to_num(_SAME_VALUE * solutions.size + 100 * solutions.floor, posinf=0.0)
