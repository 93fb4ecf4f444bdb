"""Minimise from a start that may be poor: if the quickest way does not go smoothly, try the others too."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.solvers.damped import GaussNewton, descend
from jaxpanel.solvers.descent import Bounds
from jaxpanel.solvers.multistart import Solver
from jaxpanel.solvers.problems import Earlier, Problem, Solution, Stop
from jaxpanel.solvers.tactics import ATTEMPTS

_SHORT = 12
"""A solve of more steps than this, with a detour among them, may have passed a lower minimum."""
_SHARES = (0.5, 0.1, 1e-2, 1e-4, 1e-8, 1e-12, 0.0)
_BUDGET = 3
"""Only the last attempt begins once the steps so far are this many times those that one may take."""


class _Attempts(NamedTuple):
    number: Array
    best: Solution


def persevere(
    solver: Solver,
    problem: Problem,
    start: Array,
    active: Array,
    known: Earlier | None = None,
    bounds: Bounds | None = None,
) -> Solution:
    """Solve with each of the tactics in turn, unless the first goes smoothly, and keep the lowest minimum.

    A start can be so large that the derivatives there are all rounding. So the last attempt begins from a fraction of
    it, if that is lower than anything found, or if nothing has converged. The problem must concentrate nothing out.
    """
    newton, last = not isinstance(solver, GaussNewton), len(ATTEMPTS)
    direction = np.random.default_rng(0).uniform(0.5, 1.0, len(start)) * (-1.0) ** np.arange(len(start))
    nudged = start + direction * jnp.where(start == 0, 1e-6, 1e-4 * start)

    def inside(x: Array) -> Array:
        return x if bounds is None else jnp.clip(x, *bounds)

    def shrunk(best: Solution) -> tuple[Array, Array]:
        values = lax.map(lambda share: problem.value_and_gradient(inside(share * start))[0], jnp.array(_SHARES))
        values = jnp.where(jnp.isnan(values), jnp.inf, values)
        is_worth = (values.min() < best.value - 1e-6 * best.size) | (best.status != jnp.int32(Stop.CONVERGED))
        return jnp.array(_SHARES)[values.argmin()] * start, is_worth & start.any()

    def attempt(before: _Attempts) -> _Attempts:
        old, is_first = before.best, before.number == 0
        tactics = jax.tree.map(lambda *values: jnp.array(values)[before.number % last], *ATTEMPTS)
        usual = jnp.where(old.status == jnp.int32(Stop.SADDLE), nudged, start), jnp.bool_(True)
        origin, is_worth = lax.cond(before.number == last, shrunk, lambda _: usual, old)
        runs = active & is_worth & (before.number <= last)
        new = descend(problem, inside(origin), runs, solver.max_steps, solver.tol, newton, bounds, known, tactics)
        steps = old.steps + jnp.where(new.status == jnp.int32(Stop.MAX_STEPS), solver.max_steps, new.steps)
        is_smooth = (new.status == jnp.int32(Stop.CONVERGED)) & ((new.steps <= _SHORT) | (new.detours == 0))
        is_pointless = (new.status == jnp.int32(Stop.NOT_FINITE)) | (new.status == jnp.int32(Stop.SKIPPED))
        new = new._replace(detours=None)
        better = is_first | (runs & _is_better(new, old, start))
        best = jax.tree.map(lambda one, other: jnp.where(better, one, other), new, old)
        is_over = is_first & (is_pointless | (is_smooth & (new.steps > 2)))
        to_last = (is_first & is_smooth) | (steps >= _BUDGET * solver.max_steps)
        number = jnp.where(is_over, last + 1, jnp.maximum(before.number + 1, jnp.where(to_last, last, 0)))
        return _Attempts(number.astype(jnp.int32), best._replace(steps=steps))

    zero, code = jnp.zeros(()), jnp.int32(0)
    blank = Solution(start, start, zero, zero, zero, code, code)
    return lax.while_loop(lambda state: state.number <= last, attempt, _Attempts(code, blank)).best


def _is_better(new: Solution, old: Solution, start: Array) -> Array:
    """Prefer the lower, then one that converged, and then of minima that differ only in their labels the nearer."""
    tie = jnp.abs(new.value - old.value) <= 1e-7 * old.size + 100 * old.floor
    converged = new.status == jnp.int32(Stop.CONVERGED)
    gap = jnp.abs(new.x - old.x) / (jnp.abs(new.x) + jnp.abs(old.x) + 1e-300)
    nearer = (gap.max() > 1e-3) & (_distance(new.x, start) < _distance(old.x, start))
    return jnp.where(tie, converged & (nearer | (old.status != jnp.int32(Stop.CONVERGED))), new.value < old.value)


def _distance(x: Array, start: Array) -> Array:
    """Measure in logarithms, which favours the point that keeps the start's order and signs."""
    ratios = jnp.where(start == 0, 1.0, x / start)
    return jnp.sum(jnp.log(jnp.abs(ratios) + 1e-300) ** 2 + (ratios < 0))
