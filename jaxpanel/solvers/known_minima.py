"""End a solve that could only repeat what an earlier start found, or fall short of it."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel._tuning import TUNED
from jaxpanel.solvers.problems import Earlier, Expansion, Solution, Stop


def is_needless(known: Earlier, here: Expansion, fall: Array, steps: Array, status: Array, watched: int) -> Array:
    """Whether a solve has come to a known minimum, or has no hope of rivalling the best of them."""
    hopeless = (status == jnp.int32(Stop.RUNNING)) & _is_hopeless(known, here, fall, steps)
    return hopeless | _arrivals(known.solutions, here, fall, watched).any()


def known_or_own(known: Earlier, own: Solution, here: Expansion, fall: Array, watched: int) -> Solution:
    """Return the known minimum that a solve came to, or else its own end. One that gave up must rank last."""
    own = own._replace(value=jnp.where(own.status == jnp.int32(Stop.SKIPPED), jnp.inf, own.value))
    arrivals = _arrivals(known.solutions, here, fall, watched)
    found: Solution = jax.tree.map(
        lambda earlier, new: jnp.where(arrivals.any(), earlier[arrivals.argmax()], new), known.solutions, own
    )
    return found


def _is_hopeless(known: Earlier, here: Expansion, fall: Array, steps: Array) -> Array:
    """Whether a solve is crawling far above the best minimum. One that is about to converge is a rival, and goes on."""
    gap, size = here.value - TUNED.outlook * fall - known.to_beat, jnp.minimum(here.size, jnp.abs(known.to_beat))
    behind = jnp.stack([(steps >= after) & (gap > share * size) for after, share in TUNED.hopeless]).any()
    return behind & ((fall > 1e-7 * here.size) | (steps >= 2 * TUNED.hopeless[-1][0]))


def _arrivals(known: Solution, here: Expansion, fall: Array, watched: int) -> Array:
    """Mark the minima that the next step would all but reach: they are near, and lower by the predicted fall."""
    gaps, points = here.value - known.value, known.params[:, :watched]
    near = jnp.all(jnp.abs(points - here.params[None, :watched]) <= TUNED.arrival * jnp.abs(points), axis=1)
    predicted = (jnp.abs(gaps - fall) <= 0.1 * gaps) & (gaps <= TUNED.arrival * here.size)
    return (known.status == jnp.int32(Stop.CONVERGED)) & near & predicted
