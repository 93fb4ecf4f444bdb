"""Minimise a GMM criterion through its weighting steps."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel.engine.criteria import ContinuouslyUpdated, Moments
from jaxpanel.engine.estimate import Status
from jaxpanel.engine.model import size_of
from jaxpanel.solvers import multistart
from jaxpanel.solvers.multistart import Held, Minimiser, Pose, Schedule
from jaxpanel.solvers.problems import Problem, Solution
from jaxpanel.solvers.roots import Root, dense, is_finite

Weighting: TypeAlias = Literal["two-step", "one-step", "iterated", "cue"]
MAX_ITERATIONS = 2000
_SETTLED = 1e-9
"""Iteration ends when no coefficient moves by more than this share of its size plus its standard error."""
FEW_MOMENTS = 128
"""Up to this many moments, a second solver for the first step's blocks seldom repays compiling it."""
_SLIGHT = 0.1
"""Nor does it if a dense weight has at most this share of the numbers that a step reads anyway."""


class Steps(NamedTuple):
    """The outcome of the weighting steps."""

    solutions: Solution
    """The last step's solve from each start."""
    kept: Array
    """The index of the solve that gives the estimate."""
    whitener: Root
    """The root B of the last step's weight, B'B."""
    previous: Array
    """The estimate at which that weight was evaluated."""
    status: Array
    """The first failure among the steps' best solves, if there was one."""
    number: Array | int
    """How many steps have been taken."""

    @property
    def best(self) -> Solution:
        return multistart.take(self.solutions, self.kept)


class Given(NamedTuple):
    """A user's one start."""

    slopes: Array
    under: Callable[[Pose], Array]
    """Given a step's criteria, returns a starting value for every searched parameter."""


def minimise_in_steps(
    moments: Moments,
    weighting: Weighting,
    whitener: Root,
    starts: Array,
    minimise: Minimiser,
    anchored: bool,
    schedule: Schedule | None = None,
    given: Given | None = None,
    resumed: Array | None = None,
    runs_often: bool = False,
) -> Steps:
    """Solve with the first-step weight, and then as often as the weighting asks with the efficient one.

    Each later step starts from every distinct minimum of the one before, since a new weight can reorder them.
    The lowest is kept, or if ``anchored`` the one reached from the first start. Iteration follows the minimum that the
    second step kept. ``schedule`` is the first step's.

    The first step may have no minimum beside a ``given`` start, though the second has. So the second step tries that
    start again, and keeps the result if it is much nearer. Unless it is NaN, ``resumed`` starts CUE in place of the
    two-step estimate. A program that ``runs_often`` is worth more compiling.
    """
    objective = moments.objective
    if given is not None:
        starts, schedule = jnp.tile(starts, (2, 1)), Schedule.plain(jnp.array([True, False]))
    first = schedule or Schedule.plain(jnp.ones(len(starts), dtype=bool))

    def keep(solutions: Solution) -> Array:
        if given is not None:
            shifts = jax.vmap(
                lambda at: moments.mean(at.at[: objective.n_reported].set(given.slopes)) - moments.mean(at)
            )(solutions.params)
            from_first_step, afresh = jnp.linalg.norm(whitener @ shifts.T, axis=0)
            return ((afresh < from_first_step / 4) & (solutions.status[1] == jnp.int32(Status.CONVERGED))).astype(int)
        return jnp.zeros((), dtype=int) if anchored else multistart.lowest(solutions)

    def step(before: Steps, root: Root) -> Steps:
        previous, forms = before.best.params, moments.forms(root)
        is_kept = jnp.arange(len(starts)) == before.kept
        later = Schedule(
            active=is_kept | _distinct(before, objective.n_reported) | ((given is not None) & (before.number == 1)),
            patient=is_kept | first.patient,
            reserve=jnp.zeros_like(first.reserve),
            held=first.held and first.held._replace(marks=jnp.zeros_like(first.held.marks)),
        )
        now = jax.tree.map(lambda one, other: jnp.where(before.number == 0, one, other), first, later)
        if isinstance(before.number, int):
            now = later._replace(held=None) if before.number else first

        def pose(held: Held | None) -> Problem:
            return objective.normalised(forms(held), objective.searched)

        points = before.solutions.x
        if given is not None:
            points = lax.cond(
                before.number < 2, lambda x: x.at[before.number].set(given.under(forms)), lambda x: x, points
            )
        solutions = multistart.search(minimise, pose, points, now, len(previous))
        kept = jnp.where(before.number < 2, keep(solutions), before.kept)
        if given is not None:  # One start has one minimum.
            solutions = solutions._replace(value=jnp.where(jnp.arange(2) == kept, solutions.value, jnp.inf))
        return _recorded(Steps(solutions, kept, root, previous, before.status, before.number + 1))

    count, blank = len(starts), multistart.unsolved(starts, size_of(objective.shapes))
    steps = Steps(blank, keep(blank), whitener, blank.params[0], jnp.int32(Status.CONVERGED), 0)
    if weighting == "one-step":
        return step(steps, whitener)

    def reweighted(before: Steps) -> Steps:
        return step(before, efficient(before.best.params))

    def any_step(before: Steps) -> Steps:
        return step(before, lax.cond(before.number == 0, lambda _: before.whitener, efficient, before.best.params))

    def is_due(steps: Steps) -> Array | bool:
        is_moving = weighting == "iterated" and (steps.number < MAX_ITERATIONS) & _is_moving(moments, steps)
        return (steps.number < 2) | is_moving

    efficient, common = _efficient_like(moments, whitener, runs_often)
    if common is not None:  # One loop serves all the steps, so the solver is compiled once.
        steps = lax.while_loop(is_due, any_step, steps._replace(whitener=common))
    elif weighting == "iterated":
        blank_root = jax.tree.map(jnp.zeros_like, jax.eval_shape(efficient, blank.params[0]))
        steps = lax.while_loop(is_due, reweighted, step(steps, whitener)._replace(whitener=blank_root))
    else:
        steps = reweighted(step(steps, whitener))
    if weighting == "iterated":
        unsettled = (steps.number >= MAX_ITERATIONS) & (steps.status == jnp.int32(Status.CONVERGED))
        return steps._replace(status=jnp.where(unsettled, jnp.int32(Status.WEIGHTS_UNSETTLED), steps.status))
    if weighting == "two-step":
        return steps
    # The two-step estimates only start this search, so their convergence is beside the point.
    active = _distinct(steps, objective.n_reported) | (jnp.arange(count) == steps.kept)
    problem = objective.normalised(ContinuouslyUpdated(moments), objective.shapes)
    points = steps.solutions.params
    points = points if resumed is None else jnp.where(jnp.isnan(resumed)[None, :], points, resumed[None, :])
    solutions = multistart.solve_from(minimise, problem, points, active)
    kept = keep(solutions) if given is None else steps.kept
    theta = multistart.take(solutions, kept).params
    fatal = jnp.where(steps.status >= jnp.int32(Status.NOT_FINITE), steps.status, jnp.int32(Status.CONVERGED))
    return _recorded(Steps(solutions, kept, moments.efficient_root(theta), theta, fatal, steps.number + 1))


def _efficient_like(moments: Moments, first: Root, runs_often: bool) -> tuple[Callable[[Array], Root], Root | None]:
    """Return the function that gives the efficient root, and the first root in that form if one solver serves."""
    efficient = jax.jit(moments.efficient_root, inline=True)  # traced once, for its shapes and for the steps
    later = jax.eval_shape(efficient, jnp.zeros(size_of(moments.objective.shapes)))
    layouts = [(jax.tree.structure(root), [leaf.shape for leaf in jax.tree.leaves(root)]) for root in (first, later)]
    if layouts[0] == layouts[1]:
        return efficient, first
    is_slight = len(first) <= FEW_MOMENTS or len(first) ** 2 <= _SLIGHT * moments.objective.step_size
    if is_slight and not (runs_often and moments.objective.gains_from_blocks):
        return lambda theta: dense(efficient(theta)), dense(first)
    return efficient, None


def _distinct(steps: Steps, watched: int) -> Array:
    """Mark one converged solve for each minimum."""
    solutions = steps.solutions
    stands_for_itself = multistart.representatives(solutions, watched, steps.kept) == jnp.arange(len(solutions.value))
    return stands_for_itself & (solutions.status == jnp.int32(Status.CONVERGED))


def _recorded(steps: Steps) -> Steps:
    """Record the latest step's failure, unless an earlier one failed."""
    status = jnp.where(is_finite(steps.whitener), steps.best.status, jnp.int32(Status.SINGULAR_WEIGHT))
    return steps._replace(status=jnp.where(steps.status == jnp.int32(Status.CONVERGED), status, steps.status))


def _is_moving(moments: Moments, steps: Steps) -> Array:
    theta, k = steps.best.params, moments.objective.n_reported
    slopes = steps.whitener @ jax.jacfwd(lambda beta: moments.mean(jnp.concatenate([beta, theta[k:]])))(theta[:k])
    error = lax.rsqrt(moments.sample.size * (slopes**2).sum(axis=0))
    moved = jnp.abs(theta[:k] - steps.previous[:k]) > _SETTLED * (jnp.abs(theta[:k]) + error)
    return jnp.any(moved) & (steps.status == jnp.int32(Status.CONVERGED))
