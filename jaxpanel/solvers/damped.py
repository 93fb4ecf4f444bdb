"""Damped Newton and Gauss-Newton steps, in the manner of Levenberg and Marquardt.

Each step solves ``(H + damping * diag(scale)) step = -gradient``. The damping follows the ratio of the
actual to the predicted fall in the criterion (Nielsen 1999), and never quite reaches zero, so a Hessian that
is singular along unnormalised factors does no harm.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel import _options
from jaxpanel._options import checked
from jaxpanel.solvers.descent import Bounds, is_convex, on_free, propose
from jaxpanel.solvers.known_minima import is_needless, known_or_own
from jaxpanel.solvers.lanes import while_running
from jaxpanel.solvers.multistart import Solver
from jaxpanel.solvers.problems import Earlier, Expansion, Problem, Solution, Stop
from jaxpanel.solvers.stepping import PLAIN, Iterate, Move, Settling, Stepping

_MOST_DAMPING = 1e12


@dataclass(frozen=True, kw_only=True)
class Newton(Solver):
    """Damped Newton steps with the exact Hessian: the default solver.

    Where the Hessian is not positive definite, the step uses the Gauss-Newton matrix instead, or for a likelihood the
    Hessian with its eigenvalues made positive. For a user's own function, a solve that does not go smoothly is repeated
    with other kinds of damping, and the best is kept.

    Args:
        max_steps: The most steps in each solve.
        tol: The precision sought in the parameters, relative to the square root of the criterion.

    Example:
        >>> import jaxpanel as jp
        >>> model = jp.FIVU("y ~ L(y) + x", solver=jp.Newton(max_steps=5000))
    """

    def _minimise(self, problem: Problem, start: Array, active: Array, known: Earlier | None = None) -> Solution:
        return descend(problem, start, active, self.max_steps, self.tol, known=known)


@dataclass(frozen=True, kw_only=True)
class GaussNewton(Solver):
    """Damped Gauss-Newton steps. They need first derivatives alone, but more of them are needed.

    Args:
        max_steps: The most steps in each solve.
        tol: The precision sought in the parameters, relative to the square root of the criterion.

    Example:
        >>> import jaxpanel as jp
        >>> model = jp.FIVU("y ~ L(y) + x", solver=jp.GaussNewton(max_steps=5000))
    """

    max_steps: int = checked(2000, _options.count, 1)

    def _minimise(self, problem: Problem, start: Array, active: Array, known: Earlier | None = None) -> Solution:
        return descend(problem, start, active, self.max_steps, self.tol, newton=False, known=known)


def descend(
    problem: Problem,
    start: Array,
    active: Array,
    max_steps: int,
    tol: float,
    newton: bool = True,
    bounds: Bounds | None = None,
    known: Earlier | None = None,
    stepping: Stepping = PLAIN,
) -> Solution:
    """Take damped steps until the criterion and the watched parameters settle.

    A solve also ends when it comes to a ``known`` minimum, or has no hope of rivalling the best of them.
    """
    known, rule = known if problem.watched else None, Settling(tol, problem.watched)
    # The expansion is evaluated in the loop alone, so that it is compiled once. Step zero therefore has no length.
    expand = jax.jit(problem.expand, inline=True)

    def advance(before: Iterate) -> Iterate:
        first = before.steps < 0
        trial = before.x + before.step if bounds is None else jnp.clip(before.x + before.step, *bounds)
        there = expand(trial)
        fell, accepted, change = _judge_step(stepping, before, there, first)
        x, here = jax.tree.map(
            lambda new, old: jnp.where(accepted | first, new, old), (trial, there), (before.x, before.here)
        )
        # While the criterion falls fast, the residuals' curvature misleads (Fletcher and Xu 1987).
        near = ~(problem.is_sum_of_squares & (fell > 0.1 * here.value))
        move = Move(before, first, accepted, x, here, on_free(here, x, bounds), near if newton else None)
        now = _next_iterate(stepping, move, change, start)
        status = _status(stepping, rule, move, now, max_steps)
        if known is not None:
            needless = is_needless(known, here, now.fall, before.steps, status, problem.watched)
            status = jnp.where(needless, jnp.int32(Stop.SKIPPED), status)
        return now._replace(status=status)

    end = _run(advance, _initial(stepping, start, jax.eval_shape(expand, start), active))
    here, status = end.here, end.status
    if newton:
        free = on_free(here, end.x, bounds)
        saddle = (status == jnp.int32(Stop.CONVERGED)) & ~is_convex(free) & jnp.isfinite(free.hessian.sum())
        status = jnp.where(saddle, jnp.int32(Stop.SADDLE), status)
    found = Solution(end.x, here.params, here.value, here.size, here.floor, status, jnp.maximum(end.steps, 0))
    found = found if known is None else known_or_own(known, found, here, end.fall, problem.watched)
    return found._replace(detours=None if end.trail is None else end.trail.detours)


def _initial(stepping: Stepping, start: Array, shapes: Expansion, active: Array) -> Iterate:
    blank, (damping, trail) = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), shapes), stepping.begin(start)
    return Iterate(
        x=start,
        here=blank._replace(value=jnp.full((), jnp.inf, dtype=float)),
        step=jnp.zeros_like(start),
        fall=jnp.zeros(()),
        damping=jnp.full((), damping, dtype=float),
        growth=jnp.full((), 4.0, dtype=float),
        peak=jnp.zeros_like(start),
        steps=jnp.int32(-1),
        status=jnp.where(active, jnp.int32(Stop.RUNNING), jnp.int32(Stop.SKIPPED)),
        trail=trail,
    )


def _judge_step(stepping: Stepping, before: Iterate, there: Expansion, first: Array) -> tuple[Array, Array, Array]:
    """Return how far the criterion fell, whether the step is accepted, and Nielsen's factor for the damping."""
    finite = jnp.isfinite(there.value + there.gradient.sum() + there.outer.sum())
    fell = before.here.value - there.value
    hidden, allowed = stepping.margins(before, there, 1e-13 * before.here.size)
    accepted = finite & (first | (fell >= -allowed))
    ratio = jnp.where(before.fall > hidden, fell / before.fall, 1.0)
    return fell, accepted, jnp.where(accepted, jnp.clip(1 - (2 * ratio - 1) ** 3, 0.1, 2.0), before.growth)


def _next_iterate(stepping: Stepping, move: Move, change: Array, start: Array) -> Iterate:
    """Set the damping and propose the next step. The status is left for the stopping rule."""
    before, damping, (metric, trail) = move.before, stepping.damping(move, change), stepping.metric(move, start)
    step, fall = propose(move.free._replace(scale=metric), damping, move.exact)
    growth, peak = jnp.where(move.accepted, 4.0, 2 * before.growth), jnp.maximum(before.peak, move.here.scale)
    return Iterate(move.x, move.here, step, fall, damping, growth, peak, before.steps + 1, before.status, trail)


def _status(stepping: Stepping, rule: Settling, move: Move, now: Iterate, max_steps: int) -> Array:
    """Say whether the solve goes on. Each reason to stop overrides those before it."""
    settled = stepping.confirm(rule.is_met(move, now.fall), rule, move, now)
    status = jnp.where(now.steps >= max_steps, jnp.int32(Stop.MAX_STEPS), jnp.int32(Stop.RUNNING))
    status = jnp.where(now.damping > _MOST_DAMPING, jnp.int32(Stop.STALLED), status)
    status = jnp.where(settled & (now.damping <= 1), jnp.int32(Stop.CONVERGED), status)
    return stepping.overrule(jnp.where(move.first & ~move.accepted, jnp.int32(Stop.NOT_FINITE), status), now)


def _run(advance: Callable[[Iterate], Iterate], initial: Iterate) -> Iterate:
    """Advance until the solve stops. The loop keeps its scalars in one vector, since each array costs it a kernel."""
    leaves, structure = jax.tree.flatten(initial)

    def packed(state: Iterate) -> tuple[Array, list[Array]]:
        own = jax.tree.leaves(state)
        return jnp.stack([leaf for leaf in own if not leaf.ndim], dtype=float), [leaf for leaf in own if leaf.ndim]

    def unpacked(carry: tuple[Array, list[Array]]) -> Iterate:
        scalars, arrays = iter(carry[0]), iter(carry[1])
        own = [next(arrays) if leaf.ndim else next(scalars).astype(leaf.dtype) for leaf in leaves]
        return jax.tree.unflatten(structure, own)

    def is_running(carry: tuple[Array, list[Array]]) -> Array:
        return unpacked(carry).status == jnp.int32(Stop.RUNNING)

    return unpacked(while_running(is_running, lambda carry: packed(advance(unpacked(carry))), packed(initial)))
