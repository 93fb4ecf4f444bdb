"""What every solver offers, and the search that runs one from several starts and tells the minima apart."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel import _options
from jaxpanel._arrays import leading
from jaxpanel._options import checked
from jaxpanel._tuning import TUNED
from jaxpanel.solvers.lanes import batching, has_spare_lanes, lane_by_lane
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


Pose: TypeAlias = Callable[[Held | None], Problem]
"""Returns a problem with some parameters held, or none."""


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
    pose: Pose,
    starts: Array,
    schedule: Schedule,
    n_params: int | None = None,
) -> Solution:
    """Solve from the rows of ``starts``. The solutions are stacked along a leading axis.

    ``n_params`` counts the problem's parameters, if it concentrates some out.
    """
    if starts.shape[1] == 0:
        here = pose(None).expand(starts[0])
        status = jnp.where(jnp.isfinite(here.value), jnp.int32(Stop.CONVERGED), jnp.int32(Stop.NOT_FINITE))
        only = Solution(starts[0], here.params, here.value, here.size, here.floor, status, jnp.int32(0))
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(starts), *leaf.shape)), only)
    if len(starts) == 1:
        return jax.tree.map(lambda leaf: leaf[None], minimise(pose(None), starts[0], schedule.active[0], None))
    blank = unsolved(starts, n_params or starts.shape[1])
    return (_in_waves if has_spare_lanes() else _in_turn)(minimise, pose, schedule, blank)


def _in_turn(minimise: Minimiser, pose: Pose, schedule: Schedule, blank: Solution) -> Solution:
    """Run one start after another, each knowing where those before it ended."""
    starts = blank.x
    # A start's held solve and its free one are two turns of one loop, so that the solver is compiled once.
    phases = 1 if schedule.held is None else 2
    has_work = jnp.ones((len(starts), 1), dtype=bool)
    if schedule.held is not None:
        has_work = jnp.hstack([schedule.held.marks.any(axis=1, keepdims=True), has_work])

    def next_job(after: Array, known: Solution) -> Array:
        due = ((schedule.active & _is_needed(known, schedule.reserve))[:, None] & has_work).ravel()
        return jnp.where(due & (jnp.arange(due.size) > after), jnp.arange(due.size), due.size).min()

    def solve(state: tuple[Array, Solution]) -> tuple[Array, Solution]:
        job, known = state
        index, is_free = job // phases, job % phases == phases - 1
        held = schedule.held and Held(schedule.held.marks[index] & ~is_free, schedule.held.values[index])
        # Under vmap, the lanes that have no job left come here too.
        found = minimise(
            pose(held), known.x[index], job < has_work.size, _earlier(known, schedule.patient[index], is_free)
        )
        here = jnp.arange(len(starts)) == index
        stored = jax.tree.map(
            lambda stack, new: jnp.where(leading(here & is_free, stack), new[None], stack), known, found
        )
        stored = stored._replace(x=jnp.where(here[:, None], found.x[None], known.x))
        return next_job(job, stored), stored

    first = next_job(jnp.array(-1), blank)
    return lane_by_lane(lambda: lax.while_loop(lambda state: state[0] < has_work.size, solve, (first, blank))[1])


def _in_waves(minimise: Minimiser, pose: Pose, schedule: Schedule, blank: Solution) -> Solution:
    """Run many starts at once: the patient ones, the other usual ones, and then each reserve that is called for."""

    def due(done: Array, known: Solution) -> Array:
        left = schedule.active & _is_needed(known, schedule.reserve) & ~done
        left &= schedule.reserve == jnp.where(left, schedule.reserve, schedule.reserve.max()).min()
        return left & (done.any() | schedule.patient | (jnp.arange(len(left)) == left.argmax()))

    def wave(state: tuple[Array, Solution]) -> tuple[Array, Solution]:
        members, known = due(*state), state[1]

        def solve(is_free: Array, x: Array, active: Array, patient: Array, held: Held | None) -> Solution:
            if held is not None:
                active, held = active & (is_free | held.marks.any()), held._replace(marks=held.marks & ~is_free)
            return minimise(pose(held), x, active, _earlier(known, patient, is_free))

        def phase(last: Solution, is_free: Array) -> tuple[Solution, None]:
            with batching():
                return jax.vmap(solve, (None, 0, 0, 0, 0))(
                    is_free, last.x, members, schedule.patient, schedule.held
                ), None

        found = lax.scan(phase, known, jnp.array([True] if schedule.held is None else [False, True]))[0]
        return state[0] | members, jax.tree.map(
            lambda new, old: jnp.where(leading(members, new), new, old), found, known
        )

    return lax.while_loop(lambda state: due(*state).any(), wave, (jnp.zeros_like(schedule.active), blank))[1]


def _earlier(known: Solution, patient: Array, is_free: Array) -> Earlier:
    """Return what a solve knows of those before it. One that holds some parameters cannot arrive at their minima."""
    to_arrive_at = known._replace(status=jnp.where(is_free, known.status, jnp.int32(Stop.SKIPPED)))
    return Earlier(to_arrive_at, jnp.where(patient, jnp.inf, _values(known).min()))


def _is_needed(known: Solution, reserves: Array) -> Array:
    """Mark the starts whose reserve the solves so far call for."""
    values = _values(known)
    first, tolerance = jnp.where(reserves == 0, values, jnp.inf), _tolerance(known)
    gaps, size = first - first.min(), known.size[first.argmin()]
    agreeing = (gaps <= tolerance) & (known.status == jnp.int32(Stop.CONVERGED))
    disagree = (agreeing.sum() < TUNED.agreeing_starts) | ((gaps > tolerance) & (gaps < size)).any()
    went_lower = ((reserves == 1) & (values < first.min() - tolerance)).any()
    return jnp.where(reserves == 0, True, jnp.where(reserves == 1, disagree, went_lower))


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
