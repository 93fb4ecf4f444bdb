"""Dense BFGS steps, for a criterion of a few dozen parameters whose gradient costs far less than its Hessian.

optax has only the limited-memory form, which cannot begin from a guess of the curvature and takes several times
as many steps here.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, cast

import jax.numpy as jnp
from jax import Array

from jaxpanel.solvers.lanes import while_running
from jaxpanel.solvers.multistart import Solver
from jaxpanel.solvers.problems import Earlier, Problem, Solution, Stop

_ROUNDING = 2e-14
"""A criterion whose terms are near one can rise by this much through rounding alone."""
_SHORTEST = 1e-8


class Guided(Problem, Protocol):
    """A criterion whose terms are near one in size, and whose curvature is roughly known."""

    def inverse_curvature(self, x: Array) -> Array:
        """Return a guess of the inverse Hessian. No step leaves the span of its columns."""


class _Secant(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    inverse: Array
    length: Array
    """The share of the full step to try next."""
    steps: Array
    status: Array


@dataclass(frozen=True, kw_only=True)
class BFGS(Solver):
    """Quasi-Newton steps on a ``Guided`` problem, each shortened until the criterion falls."""

    def _minimise(self, problem: Problem, start: Array, active: Array, known: Earlier | None = None) -> Solution:
        def advance(now: _Secant) -> _Secant:
            # The criterion is evaluated in the loop alone, so that it is compiled once. Step zero has no length.
            step = -now.length * (now.inverse @ now.gradient)
            after = _tried(now, step, *problem.value_and_gradient(now.x + step))
            return after._replace(status=self._status(after))

        status = jnp.where(active, jnp.int32(Stop.RUNNING), jnp.int32(Stop.SKIPPED))
        inverse, one = cast(Guided, problem).inverse_curvature(start), jnp.ones(())
        first = _Secant(start, one * jnp.inf, jnp.zeros_like(start), inverse, one, jnp.int32(-1), status)
        end = while_running(lambda now: now.status == jnp.int32(Stop.RUNNING), advance, first)
        return Solution(end.x, end.x, end.value, one, 0 * one, end.status, jnp.maximum(end.steps, 0))

    def _status(self, now: _Secant) -> Array:
        fall, is_stuck = now.gradient @ (now.inverse @ now.gradient), now.length < _SHORTEST
        status = jnp.where(now.steps >= self.max_steps, jnp.int32(Stop.MAX_STEPS), jnp.int32(Stop.RUNNING))
        status = jnp.where(is_stuck, jnp.int32(Stop.STALLED), status)
        status = jnp.where(fall <= jnp.where(is_stuck, self.tol, 100 * self.tol**2), jnp.int32(Stop.CONVERGED), status)
        return jnp.where(jnp.isfinite(now.value + fall), status, jnp.int32(Stop.NOT_FINITE))


def _tried(now: _Secant, step: Array, value: Array, gradient: Array) -> _Secant:
    """Take a step and learn from it, or stay and shorten it to the minimum of a parabola."""
    slope, change = step @ now.gradient, gradient - now.gradient
    accepted = jnp.isfinite(value + gradient.sum()) & (value <= now.value + 1e-4 * slope + _ROUNDING)
    moved, bend = now.inverse @ change, step @ change
    learns = accepted & (bend > -1e-6 * slope) & (bend > 0)
    half = jnp.where(learns, ((bend + change @ moved) / (2 * bend) * step - moved) / bend, 0.0)
    inverse = now.inverse + half[:, None] * step[None, :] + step[:, None] * half[None, :]
    shorter = jnp.fmin(jnp.fmax(-slope / (2 * (value - now.value - slope)), 0.1), 0.5)
    longer = jnp.where(learns | (now.steps < 0), 1.0, 4 * now.length)  # Where the criterion is concave, hurry on.
    return now._replace(
        x=jnp.where(accepted, now.x + step, now.x),
        value=jnp.where(accepted, value, now.value),
        gradient=jnp.where(accepted, gradient, now.gradient),
        inverse=inverse,
        length=jnp.where(accepted, longer, shorter * now.length),
        steps=now.steps + 1,
    )
