"""The state of a linear process after its burn-in, in closed form.

Given the unit's own draws, that state is normal. Drawing it directly is exact, and takes a few random numbers
for each unit in place of a few for each unit and discarded period.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel._arrays import AnyArray
from jaxpanel.solvers.linalg import positive

BURN_IN = 50


def impulse_responses(transition: AnyArray, impact: AnyArray) -> AnyArray:
    """Return the effect on the final state of a shock in each period, earliest first: (BURN_IN, states)."""
    if isinstance(transition, np.ndarray):
        return np.array([np.linalg.matrix_power(transition, BURN_IN - 1 - at) @ impact for at in range(BURN_IN)])
    return lax.scan(lambda state, _: (transition @ state, state), jnp.asarray(impact), length=BURN_IN, reverse=True)[1]


def covariance_root(*responses: AnyArray) -> AnyArray:
    """Return R such that ``standard_normals @ R`` is distributed like the state that these shocks leave."""
    xp = np if all(isinstance(each, np.ndarray) for each in responses) else jnp
    root = np.linalg.qr(np.vstack(responses)).R if xp is np else _reflected(jnp.vstack(responses))
    return root * xp.where(xp.diag(root) < 0, -1.0, 1.0)[:, None]


def _reflected(matrix: Array) -> Array:
    """Return R of the QR decomposition. JAX's own has no derivative if a column is zero, as some state's is."""
    for at in range(size := matrix.shape[1]):
        column = jnp.where(np.arange(len(matrix)) >= at, matrix[:, at], 0.0)
        length = jnp.where(column.any(), jnp.sqrt(positive(column @ column)), 0.0)
        mirror = column.at[at].add(jnp.where(column[at] < 0, -length, length))
        matrix -= 2 * jnp.outer(mirror, mirror @ matrix) / positive(mirror @ mirror)
    return jnp.triu(matrix[:size])
