"""Solve from several starts, keep the lowest minimum, and tell the distinct minima apart."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel.solvers.problems import Problem, Solution
from jaxpanel.solvers.status import Status

Minimiser: TypeAlias = Callable[[Problem, Array, Array, Solution | None], Solution]

_SAME_VALUE = 1e-7
_SAME_POINT = 1e-3


def solve_from(
    minimise: Minimiser, problem: Problem, starts: Array, active: Array, n_params: int | None = None
) -> Solution:
    """Solve from each row of ``starts`` in turn. The solutions are stacked along a leading axis.

    ``n_params`` counts the problem's parameters, if it concentrates some out.
    """
    if starts.shape[1] == 0:
        here = problem.expand(starts[0])
        status = jnp.where(jnp.isfinite(here.value), jnp.int32(Status.CONVERGED), jnp.int32(Status.NOT_FINITE))
        only = Solution(starts[0], here.params, here.value, here.size, here.floor, status, jnp.int32(0))
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(starts), *leaf.shape)), only)
    if len(starts) == 1:
        return jax.tree.map(lambda leaf: leaf[None], minimise(problem, starts[0], active[0], None))

    def solve(index: Array, known: Solution) -> Solution:
        found = minimise(problem, starts[index], active[index], known)
        return jax.tree.map(lambda stack, leaf: lax.dynamic_update_index_in_dim(stack, leaf, index, 0), known, found)

    return lax.fori_loop(0, len(starts), solve, unsolved(starts, n_params or starts.shape[1]))


def unsolved(starts: Array, n_params: int) -> Solution:
    """Return a stack of solves that have not begun."""
    zeros, codes = jnp.zeros(len(starts)), jnp.full(len(starts), Status.SKIPPED, dtype=jnp.int32)
    return Solution(starts, jnp.zeros((len(starts), n_params)), zeros, zeros, zeros, codes, jnp.zeros_like(codes))


def lowest(solutions: Solution) -> Array:
    """Return the index of the lowest criterion.

    Among ties, a converged solve comes first and then the earliest, so rounding never decides. A solve that
    failed but went clearly lower still wins: the converged ones are then known not to be the minimum.
    """
    if len(solutions.value) == 1:
        return jnp.zeros((), dtype=int)
    values = _values(solutions)
    tied = values <= values.min() + _tolerance(solutions)
    converged = solutions.status == jnp.int32(Status.CONVERGED)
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
    usable = jnp.isfinite(solutions.value) & (solutions.status != jnp.int32(Status.NOT_FINITE))
    return jnp.where(usable, solutions.value, jnp.inf)


def _tolerance(solutions: Solution) -> Array:
    return jnp.nan_to_num(_SAME_VALUE * solutions.size + 100 * solutions.floor, posinf=0.0)
