"""Minimise from a start that may be poor: if the quickest way does not go smoothly, try the others too."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.solvers.damped import Bounds, GaussNewton, descend
from jaxpanel.solvers.multistart import Solver
from jaxpanel.solvers.problems import Earlier, Problem, Solution, Stop
from jaxpanel.solvers.tactics import ATTEMPTS

_SHORT = 12
"""A solve of more steps than this, with a detour among them, may have passed a lower minimum."""
_BUDGET = 3
"""No further attempt begins once the steps so far are this many times those that one may take."""


class _Attempts(NamedTuple):
    number: Array
    best: Solution
    is_over: Array


def persevere(
    solver: Solver,
    problem: Problem,
    start: Array,
    active: Array,
    known: Earlier | None = None,
    bounds: Bounds | None = None,
) -> Solution:
    """Solve with each of the tactics in turn, unless the first goes smoothly, and keep the lowest minimum.

    The problem must concentrate no parameter out.
    """
    newton = not isinstance(solver, GaussNewton)
    direction = np.random.default_rng(0).uniform(0.5, 1.0, len(start)) * (-1.0) ** np.arange(len(start))
    nudged = start + direction * jnp.where(start == 0, 1e-6, 1e-4 * start)

    def attempt(before: _Attempts) -> _Attempts:
        tactics = jax.tree.map(lambda *values: jnp.array(values)[before.number], *ATTEMPTS)
        origin = jnp.where(before.best.status == jnp.int32(Stop.SADDLE), nudged, start)
        origin = origin if bounds is None else jnp.clip(origin, *bounds)
        new = descend(
            problem, origin, active & ~before.is_over, solver.max_steps, solver.tol, newton, bounds, known, tactics
        )
        is_first, converged = before.number == 0, new.status == jnp.int32(Stop.CONVERGED)
        is_smooth = converged & ((new.steps <= _SHORT) | (new.detours == 0))
        is_pointless = (new.status == jnp.int32(Stop.NOT_FINITE)) | (new.status == jnp.int32(Stop.SKIPPED))
        new, old = new._replace(detours=None), before.best
        tie = jnp.abs(new.value - old.value) <= 1e-7 * old.size + 100 * old.floor
        both = tie & converged & (old.status == jnp.int32(Stop.CONVERGED))
        # Of minima that differ only in their labels, as a mixture's do, keep the one nearest the start.
        gap = jnp.abs(new.x - old.x) / (jnp.abs(new.x) + jnp.abs(old.x) + 1e-300)
        nearer = (gap.max() > 1e-3) & (_distance(new.x, start) < _distance(old.x, start))
        better = is_first | jnp.where(both, nearer, jnp.where(tie, converged, new.value < old.value))
        best = jax.tree.map(lambda one, other: jnp.where(better, one, other), new, old)
        steps = old.steps + jnp.where(new.status == jnp.int32(Stop.MAX_STEPS), solver.max_steps, new.steps)
        is_over = (is_first & (is_smooth | is_pointless)) | (steps >= _BUDGET * solver.max_steps)
        return _Attempts(before.number + 1, best._replace(steps=steps), is_over)

    zero, code = jnp.zeros(()), jnp.int32(0)
    blank = Solution(start, start, zero, zero, zero, code, code)
    return lax.while_loop(
        lambda state: ~state.is_over & (state.number < len(ATTEMPTS)), attempt, _Attempts(code, blank, jnp.bool_(False))
    ).best


def _distance(x: Array, start: Array) -> Array:
    """Measure in logarithms, which favours the point that keeps the start's order and signs."""
    ratios = jnp.where(start == 0, 1.0, x / start)
    return jnp.sum(jnp.log(jnp.abs(ratios) + 1e-300) ** 2 + (ratios < 0))
