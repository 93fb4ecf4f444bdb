"""Damped Newton and Gauss-Newton steps, in the manner of Levenberg and Marquardt.

Each step solves ``(H + damping * diag(scale)) step = -gradient``. The damping follows the ratio of the
actual to the predicted fall in the criterion (Nielsen 1999), and never quite reaches zero, so a Hessian that
is singular along unnormalised factors does no harm.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel import _options
from jaxpanel._options import checked
from jaxpanel._tuning import TUNED
from jaxpanel.solvers import linalg
from jaxpanel.solvers.lanes import while_running
from jaxpanel.solvers.multistart import Solver
from jaxpanel.solvers.problems import Earlier, Expansion, Problem, Solution, Stop
from jaxpanel.solvers.tactics import Tactics

Bounds: TypeAlias = tuple[Array, Array]

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-15, 1e12
_FELT = 0.1
_SADDLE_MARGIN = 1e-4
_VANISHING = 1e-150
"""A curvature that falls below this marks a parameter on its way to infinity."""
_CORNER = 1e308
"""Completes a matrix that is bordered by a gradient, so that it is positive definite if the matrix is."""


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


class _State(NamedTuple):
    x: Array
    here: Expansion
    step: Array
    fall: Array
    """The fall in the criterion that the step is predicted to bring."""
    damping: Array
    growth: Array
    peak: Array
    """The largest scale that each coordinate has had."""
    steps: Array
    status: Array
    trail: "_Trail | None"


class _Trail(NamedTuple):
    """What a solve with tactics remembers besides."""

    metric: Array
    recent: Array
    """A moving average of the criteria so far."""
    detours: Array


def descend(
    problem: Problem,
    start: Array,
    active: Array,
    max_steps: int,
    tol: float,
    newton: bool = True,
    bounds: Bounds | None = None,
    known: Earlier | None = None,
    tactics: Tactics | None = None,
) -> Solution:
    """Take damped steps until the criterion and the watched parameters settle.

    A solve also ends when it comes to a ``known`` minimum, or has no hope of rivalling the best of them. With
    ``tactics``, nothing is assumed of the start or of the criterion's shape, which costs more in each step.
    """
    known = known if problem.watched else None
    least_damping = _LEAST_DAMPING if tactics is None else 1e-40  # Its metric may be far above the curvature.
    # Traced once, and evaluated in the loop alone, so that it is compiled once: step zero has no length.
    expand = jax.jit(problem.expand, inline=True)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), jax.eval_shape(expand, start))

    def advance(state: _State) -> _State:
        first = state.steps < 0
        trial = state.x + state.step if bounds is None else jnp.clip(state.x + state.step, *bounds)
        there = expand(trial)
        finite = jnp.isfinite(there.value + there.gradient.sum() + there.outer.sum())
        fell = state.here.value - there.value
        allowed = hidden = 1e-13 * state.here.size
        if tactics is not None and state.trail is not None:
            hidden += 1e-2 * jnp.sqrt(state.here.size * state.here.floor)  # Small residuals have few exact digits.
            allowed = hidden + tactics.allowed_rise(state.here, there, state.trail.recent)
        accepted = finite & (first | (fell >= -allowed))
        ratio = jnp.where(state.fall > hidden, fell / state.fall, 1.0)
        change = jnp.where(accepted, jnp.clip(1 - (2 * ratio - 1) ** 3, 0.1, 2.0), state.growth)
        if tactics is not None:
            change = jnp.where(accepted & tactics.climbs, jnp.minimum(change, 0.5), change)
        damping = jnp.where(first, state.damping, jnp.maximum(state.damping * change, least_damping))
        if tactics is None:  # Far below the curvature along a rejected step, more damping would only repeat it.
            curvature = 2 * state.fall / linalg.positive(jnp.sum(state.here.scale * state.step**2))
            damping = jnp.where(accepted | first, damping, jnp.fmax(damping, _FELT * curvature))
        x, here = jax.tree.map(
            lambda new, old: jnp.where(accepted | first, new, old), (trial, there), (state.x, state.here)
        )
        # While the criterion falls fast, the residuals' curvature misleads (Fletcher and Xu 1987).
        near = ~(problem.is_sum_of_squares & (fell > 0.1 * here.value))
        free, exact, trail = _on_free(here, x, bounds), near if newton else None, state.trail
        if tactics is not None and trail is not None:
            recent = jnp.where(accepted, (trail.recent + state.here.value) / 2, trail.recent)
            trail = _Trail(
                metric=tactics.metric(here, x, start, trail.metric),
                recent=jnp.where(first, here.value, jnp.maximum(recent, here.value)),
                detours=trail.detours + (~accepted | ~_is_convex(free)),
            )
        step, fall = _propose(free if trail is None else free._replace(scale=trail.metric), damping, exact)

        watched, before = here.params[: problem.watched], state.here.params[: problem.watched]
        at_rest = jnp.all(jnp.abs(watched - before) <= 10 * tol * jnp.abs(watched))
        # A drifting parameter lowers the criterion ever more slowly; a true minimum ends the fall abruptly.
        abrupt = (fall <= tol**2 * here.size) & (fall <= 1e-2 * state.fall)
        # In a narrow valley the fall is small only until the damping has come down, so it must not be growing.
        flat = (fall <= 1e4 * tol**2 * here.size) & (fall <= state.fall)
        settled = (fall <= here.floor) | (~first & (abrupt | (flat & at_rest)))
        peak = jnp.maximum(state.peak, here.scale)

        def creeps(stride: Array) -> Array:
            # On the way to infinity the curvature vanishes with the fall, so judge the step by earlier curvature.
            is_long = jnp.abs(stride) > 1e3 * tol * jnp.abs(x)
            creeping = (stride**2 * peak > tol * here.size + 1e4 * here.floor) & is_long
            return jnp.any(creeping[: problem.watched]) & (len(x) == len(here.params))

        def rests_undamped() -> Array:
            # A small step may be small for its damping alone, and a plateau's curvature keeps on fading.
            stride, undamped_fall = _propose(free, 1e-12, exact)
            steady = jnp.all(jnp.abs(here.scale - state.here.scale) <= 0.1 * here.scale) | (here.size <= here.floor)
            leeway = jnp.where(damping < 1e-6, 1e5, 1.0) * tol**2 * here.size + 10 * here.floor
            return steady & (undamped_fall <= leeway) & ~creeps(stride)

        settled = settled & ~creeps(step) if tactics is None else lax.cond(settled, rests_undamped, lambda: False)
        status = jnp.where(state.steps + 1 >= max_steps, _code(Stop.MAX_STEPS), _code(Stop.RUNNING))
        status = jnp.where(damping > _MOST_DAMPING, _code(Stop.STALLED), status)
        status = jnp.where(settled & (damping <= 1), _code(Stop.CONVERGED), status)
        status = jnp.where(first & ~accepted, _code(Stop.NOT_FINITE), status)
        if tactics is not None:  # Underflow would pass for convergence.
            status = jnp.where(
                jnp.any((here.scale > 0) & (here.scale < jnp.minimum(peak, _VANISHING))), _code(Stop.MAX_STEPS), status
            )
        if known is not None:
            hopeless = (status == _code(Stop.RUNNING)) & _is_hopeless(known, here, fall, state.steps)
            arrived = _arrivals(known.solutions, here, fall, problem.watched).any()
            status = jnp.where(hopeless | arrived, _code(Stop.SKIPPED), status)
        growth = jnp.where(accepted, 4.0, 2 * state.growth)
        return _State(x, here, step, fall, damping, growth, peak, state.steps + 1, status, trail)

    initial = _State(
        x=start,
        here=blank._replace(value=jnp.full((), jnp.inf, dtype=float)),
        step=jnp.zeros_like(start),
        fall=jnp.zeros(()),
        damping=jnp.full((), _FIRST_DAMPING if tactics is None else tactics.first_damping, dtype=float),
        growth=jnp.full((), 4.0, dtype=float),
        peak=jnp.zeros_like(start),
        steps=_code(-1),
        status=jnp.where(active, _code(Stop.RUNNING), _code(Stop.SKIPPED)),
        trail=None if tactics is None else _Trail(jnp.zeros_like(start), jnp.zeros(()), _code(0)),
    )
    end = _run(advance, initial)
    status = end.status
    if newton:
        here = _on_free(end.here, end.x, bounds)
        saddle = (status == _code(Stop.CONVERGED)) & ~_is_convex(here) & jnp.isfinite(here.hessian.sum())
        status = jnp.where(saddle, _code(Stop.SADDLE), status)
    here = end.here
    own = Solution(end.x, here.params, here.value, here.size, here.floor, status, jnp.maximum(end.steps, 0))
    detours = None if end.trail is None else end.trail.detours
    if known is None:
        return own._replace(detours=detours)
    own = own._replace(value=jnp.where(status == _code(Stop.SKIPPED), jnp.inf, own.value))
    arrivals = _arrivals(known.solutions, here, end.fall, problem.watched)
    return jax.tree.map(
        lambda earlier, new: jnp.where(arrivals.any(), earlier[arrivals.argmax()], new), known.solutions, own
    )._replace(detours=detours)


def _run(advance: Callable[[_State], _State], initial: _State) -> _State:
    """Advance until the solve stops. The loop keeps its scalars in one vector, since each array costs it a kernel."""
    leaves, structure = jax.tree.flatten(initial)

    def packed(state: _State) -> tuple[Array, list[Array]]:
        own = jax.tree.leaves(state)
        return jnp.stack([leaf for leaf in own if not leaf.ndim], dtype=float), [leaf for leaf in own if leaf.ndim]

    def unpacked(carry: tuple[Array, list[Array]]) -> _State:
        scalars, arrays = iter(carry[0]), iter(carry[1])
        own = [next(arrays) if leaf.ndim else next(scalars).astype(leaf.dtype) for leaf in leaves]
        return jax.tree.unflatten(structure, own)

    def is_running(carry: tuple[Array, list[Array]]) -> Array:
        return unpacked(carry).status == _code(Stop.RUNNING)

    return unpacked(while_running(is_running, lambda carry: packed(advance(unpacked(carry))), packed(initial)))


def _is_convex(here: Expansion) -> Array:
    margin = _SADDLE_MARGIN * linalg.positive(here.scale)
    return jnp.isfinite(linalg.cholesky(linalg.add_diagonal(here.hessian, margin)).sum())


def _is_hopeless(known: Earlier, here: Expansion, fall: Array, steps: Array) -> Array:
    """Whether a solve is crawling far above the best minimum. One that is about to converge is a rival, and goes on."""
    gap, size = here.value - TUNED.outlook * fall - known.to_beat, jnp.minimum(here.size, jnp.abs(known.to_beat))
    behind = jnp.stack([(steps >= after) & (gap > share * size) for after, share in TUNED.hopeless]).any()
    return behind & ((fall > 1e-7 * here.size) | (steps >= 2 * TUNED.hopeless[-1][0]))


def _arrivals(known: Solution, here: Expansion, fall: Array, watched: int) -> Array:
    """Mark the minima that the next step would all but reach: they are near, and lower by the predicted fall."""
    gaps, points = here.value - known.value, known.params[:, :watched]
    near = jnp.all(jnp.abs(points - here.params[None, :watched]) <= TUNED.arrival * jnp.abs(points), axis=1)
    predicted = (jnp.abs(gaps - fall) <= 0.1 * gaps) & (gaps <= TUNED.arrival * here.size)
    return (known.status == _code(Stop.CONVERGED)) & near & predicted


def _propose(here: Expansion, damping: Array | float, newton: Array | None) -> tuple[Array, Array]:
    """Return the damped step and its predicted fall. ``newton`` says whether to try the exact Hessian."""
    ridge = damping * linalg.positive(here.scale)

    def factor_of(curvature: Array) -> Array:
        # With the gradient as a last row, the factorisation does the forward half of the solve too.
        rows = jnp.vstack([linalg.add_diagonal(curvature, ridge), here.gradient])
        return linalg.cholesky(jnp.pad(rows, ((0, 0), (0, 1)), constant_values=_CORNER))

    def step_by(factor: Array) -> Array:
        return linalg.backward(factor, jnp.pad(factor[-1, -1:], (len(ridge), 0)))[:-1]

    if newton is None:
        step = step_by(factor_of(here.outer))
    else:
        factor = factor_of(jnp.where(newton, here.hessian, here.outer))
        fails, step = newton & ~jnp.isfinite(factor).all(), step_by(factor)
        step = lax.cond(fails, lambda: step_by(factor_of(here.outer)), lambda: step)
    return step, 0.5 * jnp.sum(step * (ridge * step - here.gradient))


def _on_free(here: Expansion, x: Array, bounds: Bounds | None) -> Expansion:
    """Hold fixed the coordinates that the gradient presses against a bound."""
    if bounds is None:
        return here
    free = ~(((x <= bounds[0]) & (here.gradient > 0)) | ((x >= bounds[1]) & (here.gradient < 0)))
    both, held = free[:, None] & free[None, :], jnp.diag(here.scale)
    return here._replace(
        gradient=jnp.where(free, here.gradient, 0.0),
        hessian=jnp.where(both, here.hessian, held),
        outer=jnp.where(both, here.outer, held),
    )


def _code(value: int) -> Array:
    return jnp.int32(value)
