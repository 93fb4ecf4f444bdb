"""Within a study, solve every number of factors in one compiled loop, and finish only those that a rule chooses."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel.engine.estimate import Estimate, Inputs
from jaxpanel.programs.program import Solved


def solve_together(solve: Callable[[Inputs], Solved], inputs: Sequence[Inputs]) -> list[Solved]:
    """Return what ``solve`` gives for each of the inputs, from one trace of it."""
    finishing: list[Any] = []

    def turn(own: Inputs) -> tuple[Array, Array, list[Array]]:
        solved = solve(own)
        # The inference is traced here and run later, so the arrays that it closes over must leave the loop.
        traced, shapes = jax.make_jaxpr(solved.finish, return_shape=True)()
        finishing[:] = traced.jaxpr, jax.tree.structure(shapes)
        return jnp.asarray(solved.criterion), jnp.asarray(solved.misfit), list(map(jnp.asarray, traced.consts))

    criteria, misfits, held = lax.map(turn, jax.tree.map(lambda *leaves: jnp.stack(leaves), *inputs))

    def finish(member: Array | int) -> Estimate:
        results = jax.core.eval_jaxpr(finishing[0], list(map(operator.itemgetter(member), held)))
        return jax.tree.unflatten(finishing[1], results)

    return [Solved(criteria[at], misfits[at], functools.partial(finish, at), finish) for at in range(len(inputs))]
