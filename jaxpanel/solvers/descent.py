"""The step that a quadratic model of the criterion proposes under a given damping."""

from typing import TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxpanel.solvers import linalg
from jaxpanel.solvers.problems import Expansion

Bounds: TypeAlias = tuple[Array, Array]

_SADDLE_MARGIN = 1e-4
_CORNER = 1e308
"""This completes a matrix that is bordered by a gradient, so that it is positive definite if the matrix is."""


def propose(here: Expansion, damping: Array | float, newton: Array | None) -> tuple[Array, Array]:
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


def on_free(here: Expansion, x: Array, bounds: Bounds | None) -> Expansion:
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


def is_convex(here: Expansion) -> Array:
    """Whether the Hessian is positive definite, within a margin for the directions that change nothing."""
    margin = _SADDLE_MARGIN * linalg.positive(here.scale)
    return jnp.isfinite(linalg.cholesky(linalg.add_diagonal(here.hessian, margin)).sum())
