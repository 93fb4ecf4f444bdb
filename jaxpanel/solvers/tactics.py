"""The ways in which a damped solve can guard itself on a long way from a poor start."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpanel.solvers import linalg
from jaxpanel.solvers.descent import is_convex, propose
from jaxpanel.solvers.problems import Expansion, Stop
from jaxpanel.solvers.stepping import Iterate, Move, Settling, Trail

_VANISHING = 1e-150
"""A curvature that falls below this marks a parameter on its way to infinity."""


class Tactics(NamedTuple):
    """A guarded ``Stepping``. It assumes nothing of the start, the criterion's shape or the parameters' units."""

    first_damping: ArrayLike = 1e-2
    remembers: ArrayLike = False
    """Whether each coordinate is damped by the largest curvature that it has had (Moré 1978)."""
    relative: ArrayLike = False
    """Whether damping resists changes that are large beside a coordinate's size, whatever its curvature."""
    wary: ArrayLike = True
    """Whether to reject a step that costs a coordinate 99% of its curvature. It may have landed on a plateau."""
    climbs: ArrayLike = False
    """Whether a step may rise as high as the recent criteria were, which cuts the corners of a narrow valley."""

    def begin(self, start: Array) -> tuple[ArrayLike, Trail]:
        return self.first_damping, Trail(jnp.zeros_like(start), jnp.zeros(()), jnp.int32(0))

    def margins(self, before: Iterate, there: Expansion, rounding: Array) -> tuple[Array, Array]:
        here, trail = before.here, cast(Trail, before.trail)
        hidden = rounding + 1e-2 * jnp.sqrt(here.size * here.floor)  # Small residuals have few exact digits.
        fades = jnp.any(there.scale * here.size < 0.01 * here.scale * jnp.minimum(there.size, here.size))
        rise = jnp.where(self.wary & fades, -jnp.inf, jnp.where(self.climbs, trail.recent - here.value, 0.0))
        return hidden, hidden + rise

    def damping(self, move: Move, change: Array) -> Array:
        change = jnp.where(move.accepted & self.climbs, jnp.minimum(change, 0.5), change)
        return move.damped_by(change, least=1e-40)  # The metric may be far above the curvature.

    def metric(self, move: Move, start: Array) -> tuple[Array, Trail]:
        here, x, trail = move.here, move.x, cast(Trail, move.before.trail)
        recent = jnp.where(move.accepted, (trail.recent + move.before.here.value) / 2, trail.recent)
        size = linalg.positive(here.size)
        # Where the criterion is all but linear, its slope sets the scale.
        curved = jnp.maximum(here.scale, here.gradient**2 / size)
        curved = jnp.maximum(curved, jnp.where(self.remembers, trail.metric, 0.0))
        metric = jnp.where(self.relative & (x != 0), size / linalg.positive(jnp.maximum(x**2, 0.01 * start**2)), curved)
        recent = jnp.where(move.first, here.value, jnp.maximum(recent, here.value))
        return metric, Trail(metric, recent, trail.detours + (~move.accepted | ~is_convex(move.free)))

    def confirm(self, settled: Array, rule: Settling, move: Move, now: Iterate) -> Array:
        def rests_undamped() -> Array:
            # A small step may be small for its damping alone, and a plateau's curvature keeps on fading.
            here, (stride, fall) = now.here, propose(move.free, 1e-12, move.exact)
            steady = jnp.all(jnp.abs(here.scale - move.before.here.scale) <= 0.1 * here.scale)
            steady |= here.size <= here.floor
            leeway = jnp.where(now.damping < 1e-6, 1e5, 1.0) * rule.tol**2 * here.size + 10 * here.floor
            return steady & (fall <= leeway) & ~rule.creeps(now, stride)

        return lax.cond(settled, rests_undamped, lambda: False)

    def overrule(self, status: Array, now: Iterate) -> Array:
        vanishes = jnp.any((now.here.scale > 0) & (now.here.scale < jnp.minimum(now.peak, _VANISHING)))
        return jnp.where(vanishes, jnp.int32(Stop.MAX_STEPS), status)  # Underflow would pass for convergence.


ATTEMPTS = (
    Tactics(),
    Tactics(first_damping=1.0, relative=True),
    Tactics(first_damping=100.0, remembers=True, wary=False),
    Tactics(wary=False, climbs=True),
    Tactics(first_damping=100.0, relative=True),
    Tactics(first_damping=1.0, remembers=True),
)
"""The first is the quickest on an easy problem. The others take other paths, and so fail on other problems."""
