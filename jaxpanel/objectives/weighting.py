"""Minimise a GMM criterion through its weighting steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel.objectives.gmm import ContinuouslyUpdated, Moments
from jaxpanel.objectives.models import size_of
from jaxpanel.solvers import linalg
from jaxpanel.solvers.multistart import Minimiser, lowest, representatives, solve_from, take
from jaxpanel.solvers.problems import Solution
from jaxpanel.solvers.status import Status

WEIGHTINGS = ("two-step", "one-step", "iterated", "cue")
MAX_ITERATIONS = 2000
_SETTLED = 1e-9
"""Iteration ends when no coefficient moves by more than this share of its size plus its standard error."""


class Steps(NamedTuple):
    """The outcome of the weighting steps."""

    solutions: Solution
    """The last step's solve from each start."""
    whitener: Array
    """The root B of the last step's weight, B'B."""
    previous: Array
    """The estimate at which that weight was evaluated."""
    status: Array
    """The first failure among the steps' best solves, if there was one."""
    number: Array
    """How many steps have been taken."""


def minimise_in_steps(moments: Moments, weighting: str, whitener: Array, starts: Array, minimise: Minimiser) -> Steps:
    """Solve with the first-step weight, and then as often as the weighting asks with the efficient one.

    Each later step starts from every distinct minimum of the one before, since a new weight can reorder them.
    One loop serves all the steps, so the solver is compiled once.
    """
    model = moments.model

    def step(before: Steps) -> Steps:
        previous, active = _continuation(before.solutions, model.n_reported)
        root = before.whitener
        if weighting != "one-step":
            root = lax.cond(
                before.number == 0,
                lambda: before.whitener,
                lambda: linalg.inverse_root(moments.covariance(previous)),
            )
        is_best = jnp.arange(len(active)) == lowest(before.solutions)
        active = jnp.where(before.number == 0, True, jnp.where(before.number == 1, active, is_best))
        solutions = solve_from(
            minimise, model.normalised(moments.form(root), moments.searched), before.solutions.x, active
        )
        return Steps(solutions, root, previous, _first_failure(before.status, solutions, root), before.number + 1)

    count = len(starts)
    blank = Solution(
        x=starts,
        params=jnp.zeros((count, size_of(model.shapes))),
        value=jnp.zeros(count),
        floor=jnp.zeros(count),
        status=jnp.zeros(count, dtype=jnp.int32),
        steps=jnp.zeros(count, dtype=jnp.int32),
    )
    steps = Steps(blank, whitener, blank.params[0], jnp.int32(Status.CONVERGED), jnp.int32(0))
    if weighting == "one-step":
        return step(steps)
    if weighting == "iterated":
        steps = lax.while_loop(
            lambda s: (s.number < 2) | ((s.number < MAX_ITERATIONS) & _is_moving(moments, s)), step, steps
        )
        unsettled = (steps.number >= MAX_ITERATIONS) & (steps.status == jnp.int32(Status.CONVERGED))
        return steps._replace(status=jnp.where(unsettled, jnp.int32(Status.WEIGHTS_UNSETTLED), steps.status))
    steps = lax.while_loop(lambda s: s.number < 2, step, steps)
    if weighting == "two-step":
        return steps
    # The two-step estimates only start this search, so their convergence is beside the point.
    _, active = _continuation(steps.solutions, model.n_reported)
    solutions = solve_from(
        minimise, model.normalised(ContinuouslyUpdated(moments), model.shapes), steps.solutions.params, active
    )
    theta = take(solutions, lowest(solutions)).params
    root = linalg.inverse_root(moments.covariance(theta))
    fatal = jnp.where(steps.status >= jnp.int32(Status.NOT_FINITE), steps.status, jnp.int32(Status.CONVERGED))
    return Steps(solutions, root, theta, _first_failure(fatal, solutions, root), steps.number + 1)


def _continuation(solutions: Solution, watched: int) -> tuple[Array, Array]:
    """Return the best estimate, and which solves go on: the best, and one for each other minimum."""
    index, best = jnp.arange(len(solutions.value)), lowest(solutions)
    distinct = (representatives(solutions, watched) == index) & (solutions.status == jnp.int32(Status.CONVERGED))
    return take(solutions, best).params, distinct | (index == best)


def _first_failure(earlier: Array, solutions: Solution, whitener: Array) -> Array:
    status = take(solutions, lowest(solutions)).status
    status = jnp.where(jnp.isfinite(whitener.sum()), status, jnp.int32(Status.SINGULAR_WEIGHT))
    return jnp.where(earlier == jnp.int32(Status.CONVERGED), status, earlier)


def _is_moving(moments: Moments, steps: Steps) -> Array:
    theta, k = take(steps.solutions, lowest(steps.solutions)).params, moments.model.n_reported
    slopes = steps.whitener @ jax.jacfwd(lambda beta: moments.mean(jnp.concatenate([beta, theta[k:]])))(theta[:k])
    error = lax.rsqrt(moments.sample.size * (slopes**2).sum(axis=0))
    moved = jnp.abs(theta[:k] - steps.previous[:k]) > _SETTLED * (jnp.abs(theta[:k]) + error)
    return jnp.any(moved) & (steps.status == jnp.int32(Status.CONVERGED))
