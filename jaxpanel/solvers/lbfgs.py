"""Limited-memory BFGS from optax, and with bounds from jaxopt."""

import warnings
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel import _options
from jaxpanel._options import checked
from jaxpanel.solvers import linalg
from jaxpanel.solvers.damped import descend
from jaxpanel.solvers.descent import Bounds
from jaxpanel.solvers.multistart import Solver
from jaxpanel.solvers.problems import Earlier, Problem, Solution, Stop
from jaxpanel.solvers.retries import persevere

_FINISHING_STEPS = 20


@dataclass(frozen=True, kw_only=True)
class LBFGS(Solver):
    """optax's L-BFGS with its zoom line search.

    A line search cannot see a fall below the criterion's rounding, so once it has converged a few Newton steps finish
    the solve. A status therefore means the same for every solver.

    Args:
        max_steps: The most steps from each start.
        tol: The precision sought in the parameters, relative to the square root of the criterion.

    Example:
        >>> import jaxpanel as jp
        >>> model = jp.FIVU("y ~ L(y) + x", solver=jp.LBFGS(max_steps=5000))
    """

    max_steps: int = checked(1000, _options.count, 1)

    def _minimise(self, problem: Problem, start: Array, active: Array, known: Earlier | None = None) -> Solution:
        import optax

        function, unit = _rescaled(problem, start)
        optimiser = optax.lbfgs(memory_size=20)
        value_and_gradient = optax.value_and_grad_from_state(function)

        def advance(carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
            z, state, steps, _ = carry
            value, gradient = value_and_gradient(z, state=state)
            update, state = optimiser.update(gradient, state, z, value=value, grad=gradient, value_fn=function)
            fell = value - optax.tree.get(state, "value")
            return jnp.where(fell > 0, z + update, z), state, steps + 1, fell > 1e-13 * jnp.abs(value)

        zero = jnp.zeros_like(start)
        z, _, steps, unfinished = lax.while_loop(
            lambda carry: carry[3] & (carry[2] < self.max_steps),
            advance,
            (zero, optimiser.init(zero), jnp.int32(0), active),
        )
        solution = descend(problem, start + unit * z, active, _FINISHING_STEPS, self.tol)
        status = jnp.where(unfinished, jnp.int32(Stop.MAX_STEPS), solution.status)
        return solution._replace(status=status, steps=solution.steps + steps)


def minimise_within(
    bounds: Bounds, solver: Solver, problem: Problem, start: Array, active: Array, known: Earlier | None = None
) -> Solution:
    """Find the binding bounds with jaxopt's L-BFGS-B, then finish with Newton steps on the free parameters."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # jaxopt announces that it is unmaintained.
        import jaxopt

    function, unit = _rescaled(problem, start)
    search = jaxopt.LBFGSB(function, maxiter=solver.max_steps, tol=1e-6, implicit_diff=False, jit=True)
    lower, upper = ((bound - start) / unit for bound in bounds)
    z = search.run(jnp.zeros_like(start), bounds=(lower, upper)).params
    # Its line search can step onto a bound where the criterion is undefined.
    z = jnp.where(function(z) <= function(jnp.zeros_like(z)), z, 0.0)
    return persevere(solver, problem, jnp.clip(start + unit * z, *bounds), active, bounds=bounds)


def _rescaled(problem: Problem, start: Array) -> tuple[Any, Array]:
    """Return the criterion in coordinates where it has size and curvature near one, and their unit."""
    here = problem.expand(start)
    size = linalg.positive(here.size)
    unit = jnp.sqrt(size / linalg.positive(here.scale))

    @jax.custom_jvp
    def function(z: Array) -> Array:
        return problem.value_and_gradient(start + unit * z)[0] / size

    @function.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = problem.value_and_gradient(start + unit * primals[0])
        return value / size, (gradient * unit / size) @ tangents[0]

    return function, unit
