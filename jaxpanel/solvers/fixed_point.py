"""Iterate a slowly contracting map to its fixed point, by the mixing of Anderson (1965)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel._arrays import Nested
from jaxpanel.solvers import linalg

_MEMORY = 8
_MOST_STEPS = 400
_SLACK = 1e-6
"""A mixed point may raise the criterion by this much, since the map itself is not exact."""


class Image(NamedTuple):
    """What the map makes of a point."""

    point: Array
    residual: Array
    """How far the map moved it, in units in which one is far."""
    value: Array
    """A criterion that the map never raises."""
    carried: Nested = None
    """Whatever else the map hands from one step to the next."""


class _Mixing(NamedTuple):
    trial: Array
    last: Image
    points: Array
    residuals: Array
    known: Array
    """How many images are remembered."""
    steps: Array
    is_done: Array


def settle(
    step: Callable[[Array, Nested], Image], start: Array, carried: Nested = None, tol: float = 1e-5
) -> tuple[Image, Array]:
    """Return the last image, and whether its residual is shorter than ``tol``."""

    def advance(now: _Mixing) -> _Mixing:
        image = step(now.trial, now.last.carried)
        size, is_plain = jnp.sum(image.residual**2), now.known <= 1
        accepted = is_plain | (jnp.isfinite(size) & (image.value <= now.last.value + _SLACK))
        last = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), image, now.last)
        # After a failure the memory starts afresh, so the next step is the map's own.
        count = jnp.where(accepted, jnp.minimum(now.known + 1, _MEMORY), 1)
        points = jnp.vstack([last.point.ravel(), now.points[:-1]])
        residuals = jnp.vstack([last.residual.ravel(), now.residuals[:-1]])
        trial = (_weights(residuals, count) @ points).reshape(start.shape)
        is_done = (accepted & ~(size > tol**2)) | (now.steps >= _MOST_STEPS)
        return _Mixing(trial, last, points, residuals, count, now.steps + 1, is_done)

    blank, zero = jnp.zeros((_MEMORY, start.size)), jnp.int32(0)
    first = Image(start, jnp.zeros_like(start), jnp.zeros(()), carried)
    end = lax.while_loop(lambda now: ~now.is_done, advance, _Mixing(start, first, blank, blank, zero, zero, zero > 0))
    return end.last, jnp.sum(end.last.residual**2) <= tol**2


def _weights(residuals: Array, count: Array) -> Array:
    """Return the weights, summing to one, that make the mix of the first ``count`` residuals shortest."""
    kept = jnp.arange(len(residuals)) < count
    gram = jnp.where(kept[:, None] & kept[None, :], linalg.gram(residuals), 0.0)
    ridge = 1e-10 * linalg.diagonal(gram) + (linalg.diagonal(gram) == 0)
    weights = linalg.solve(linalg.cholesky(linalg.add_diagonal(gram, ridge)), 1.0 * kept)
    return weights / weights.sum()
