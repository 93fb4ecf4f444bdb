"""The state of a damped solve, its stopping rule, and the plain way of stepping. ``tactics`` has the guarded way."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpanel.solvers import linalg
from jaxpanel.solvers.problems import Expansion

_FELT = 0.1


class Trail(NamedTuple):
    """What a guarded solve remembers of its path."""

    metric: Array
    recent: Array
    """A step that climbs may rise to this moving average of the criteria so far."""
    detours: Array


class Iterate(NamedTuple):
    """A point of a solve, with the step that will be tried from it."""

    x: Array
    here: Expansion
    step: Array
    fall: Array
    """The step is predicted to lower the criterion by this much."""
    damping: Array
    growth: Array
    peak: Array
    """Each coordinate's largest scale is kept, since its curvature vanishes on the way to infinity."""
    steps: Array
    status: Array
    trail: Trail | None


class Move(NamedTuple):
    """A step that has been tried, and the point at which that leaves the solve."""

    before: Iterate
    first: Array
    accepted: Array
    x: Array
    here: Expansion
    free: Expansion
    """This is ``here`` with the coordinates held that press against a bound."""
    exact: Array | None
    """Whether the next step tries the exact Hessian. Under Gauss-Newton it is None, so that no trial is compiled."""

    def damped_by(self, change: Array, least: float) -> Array:
        """Return the damping after a change by this factor. Step zero has no length, and so changes nothing."""
        return jnp.where(self.first, self.before.damping, jnp.maximum(self.before.damping * change, least))


class Settling(NamedTuple):
    """The stopping rule: the criterion and the ``watched`` leading parameters must both come to rest."""

    tol: float
    watched: int

    def is_met(self, move: Move, fall: Array) -> Array:
        """Whether a solve seems to have settled, given the fall that its next step is predicted to bring."""
        tol, before, here = self.tol, move.before, move.here
        new, old = here.params[: self.watched], before.here.params[: self.watched]
        at_rest = jnp.all(jnp.abs(new - old) <= 10 * tol * jnp.abs(new))
        # A drifting parameter lowers the criterion ever more slowly; a true minimum ends the fall abruptly.
        abrupt = (fall <= tol**2 * here.size) & (fall <= 1e-2 * before.fall)
        # In a narrow valley the fall is small only until the damping has come down, so it must not be growing.
        flat = (fall <= 1e4 * tol**2 * here.size) & (fall <= before.fall)
        return (fall <= here.floor) | (~move.first & (abrupt | (flat & at_rest)))

    def creeps(self, now: Iterate, stride: Array) -> Array:
        """Whether a step heads for infinity. The curvature then vanishes with the fall, so its peak is the judge."""
        is_long = jnp.abs(stride) > 1e3 * self.tol * jnp.abs(now.x)
        creeping = (stride**2 * now.peak > self.tol * now.here.size + 1e4 * now.here.floor) & is_long
        return jnp.any(creeping[: self.watched]) & (len(now.x) == len(now.here.params))


class Stepping(Protocol):
    """The decisions in which a plain and a guarded solve differ, in the order in which a step meets them."""

    def begin(self, start: Array) -> tuple[ArrayLike, Trail | None]:
        """Return the first damping, and an empty trail if one is kept."""

    def margins(self, before: Iterate, there: Expansion, rounding: Array) -> tuple[Array, Array]:
        """Return the fall that rounding may hide, and how far a step to ``there`` may raise the criterion."""

    def damping(self, move: Move, change: Array) -> Array:
        """Return the next damping, given the factor that Nielsen's rule would change it by."""

    def metric(self, move: Move, start: Array) -> tuple[Array, Trail | None]:
        """Return the curvature in units of which each coordinate is damped, and the trail with this move on it."""

    def confirm(self, settled: Array, rule: Settling, move: Move, now: Iterate) -> Array:
        """Whether a solve that seems to have settled has done so."""

    def overrule(self, status: Array, now: Iterate) -> Array:
        """Return the status, or another if the path shows that it is wrong."""


class PlainSteps:
    """Steps from a good start on a smooth criterion. They keep no trail, and so cost the least."""

    def begin(self, start: Array) -> tuple[float, None]:
        return 1e-2, None

    def margins(self, before: Iterate, there: Expansion, rounding: Array) -> tuple[Array, Array]:
        return rounding, rounding

    def damping(self, move: Move, change: Array) -> Array:
        before, damping = move.before, move.damped_by(change, least=1e-15)
        # Far below the curvature along a rejected step, more damping would only repeat it.
        curvature = 2 * before.fall / linalg.positive(jnp.sum(before.here.scale * before.step**2))
        return jnp.where(move.accepted | move.first, damping, jnp.fmax(damping, _FELT * curvature))

    def metric(self, move: Move, start: Array) -> tuple[Array, None]:
        return move.here.scale, None

    def confirm(self, settled: Array, rule: Settling, move: Move, now: Iterate) -> Array:
        return settled & ~rule.creeps(now, now.step)

    def overrule(self, status: Array, now: Iterate) -> Array:
        return status


PLAIN = PlainSteps()
