"""The ways in which a damped solve can guard itself on a long way from a poor start."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpanel.solvers import linalg
from jaxpanel.solvers.problems import Expansion


class Tactics(NamedTuple):
    """One way to take the steps. None of them depends on the parameters' units."""

    first_damping: ArrayLike = 1e-2
    remembers: ArrayLike = False
    """Whether each coordinate is damped by the largest curvature that it has had (Moré 1978)."""
    relative: ArrayLike = False
    """Whether damping resists changes that are large beside a coordinate's size, whatever its curvature."""
    wary: ArrayLike = True
    """Whether to reject a step that costs a coordinate 99% of its curvature. It may have landed on a plateau."""
    climbs: ArrayLike = False
    """Whether a step may rise as high as the recent criteria were, which cuts the corners of a narrow valley."""

    def metric(self, here: Expansion, x: Array, start: Array, before: Array) -> Array:
        """Return the curvature in units of which each coordinate is damped."""
        size = linalg.positive(here.size)
        # Where the criterion is all but linear, its slope sets the scale.
        curved = jnp.maximum(jnp.maximum(here.scale, here.gradient**2 / size), jnp.where(self.remembers, before, 0.0))
        return jnp.where(self.relative & (x != 0), size / linalg.positive(jnp.maximum(x**2, 0.01 * start**2)), curved)

    def allowed_rise(self, here: Expansion, there: Expansion, recent: Array) -> Array:
        """Return how far a step may raise the criterion; minus infinity if it is to be rejected anyway."""
        fades = jnp.any(there.scale * here.size < 0.01 * here.scale * jnp.minimum(there.size, here.size))
        return jnp.where(self.wary & fades, -jnp.inf, jnp.where(self.climbs, recent - here.value, 0.0))


ATTEMPTS = (
    Tactics(),
    Tactics(first_damping=1.0, relative=True),
    Tactics(first_damping=100.0, remembers=True, wary=False),
    Tactics(wary=False, climbs=True),
    Tactics(first_damping=100.0, relative=True),
    Tactics(first_damping=1.0, remembers=True),
)
"""The first is the quickest on an easy problem. The others take other paths, and so fail on other problems."""
