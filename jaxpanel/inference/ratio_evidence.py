"""What a covariance model's fit shows beyond its estimate. ``selection.ratio_rule`` judges it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxpanel._arrays import AnyArray
from jaxpanel._tuning import TUNED
from jaxpanel.engine.estimate import Minima
from jaxpanel.engine.mapping import map_where
from jaxpanel.engine.normal import Discrepancy
from jaxpanel.inference.normal_errors import NormalFit
from jaxpanel.solvers import linalg
from jaxpanel.solvers.bfgs import BFGS
from jaxpanel.solvers.multistart import minimiser_of

_ROUGH = minimiser_of(BFGS(max_steps=200, tol=1e-4))
"""A probe is only compared with a threshold, so it needs few digits."""


class RatioEvidence(NamedTuple):
    """The fields that ``Evidence`` has too are read by the same code."""

    misfit: Float[AnyArray, ""]
    """The likelihood ratio against an unrestricted covariance, unscaled."""
    inflation: Float[AnyArray, ""]
    """The scale of that ratio, or NaN after a brief search of any rung but the first."""
    rivals: Float[AnyArray, "rivals parameters"]
    """The lowest minima, the estimate among them."""
    std_error: Float[AnyArray, " slopes"]
    rise_scale: Float[AnyArray, " slopes"]
    """Each coefficient's scale: its robust variance over its classical one, or ``inflation`` if that is more."""
    far_rise: Float[AnyArray, " slopes"]
    """The least scaled ratio that was found among the values far outside each coefficient's interval."""
    far_value: Float[AnyArray, " slopes"]
    """The value that has it."""
    bound_errors: Bool[AnyArray, " equations"]
    """Marks the errors whose variance is at its bound."""
    bound_effect: Bool[AnyArray, ""]
    persistence: Float[AnyArray, " 2"]
    """The sum of the coefficients of the outcome's lags, and its standard error."""
    root: Float[AnyArray, "variables variables"]
    """The root of the unrestricted second moments."""
    unrestricted: Float[AnyArray, " 2"]
    """The size of the sample, and the criterion of the unrestricted fit."""
    gaps: Float[AnyArray, ""] | None = None
    """The statistic of ``gap_test``, if there are gaps."""


def look_far(
    fit: NormalFit, variances: Array, std_error: Array, size: Array, minima: Minima, rise_scale: Array, wanted: Array
) -> tuple[Array, Array]:
    """Return ``far_rise`` and ``far_value``, from the other minima and from a probe on either side of the estimate.

    A probe takes the expected moments for complete data. So it shows the likelihood's shape, and ``variances``, which
    are N times the classical ones, give its size.
    """
    problem, theta, k = fit.problem, fit.theta, len(std_error)
    rows, reach = fit.complete_response().theta, TUNED.far * TUNED.interval * std_error
    complete = linalg.diagonal(rows[:, :k])

    def probe(start: Array, is_free: Array) -> Array:
        held = Discrepancy(problem.model, problem.root, problem.terms, jnp.diag(is_free))
        return _ROUGH(held, start, jnp.bool_(True), None).value

    paths = (reach / complete)[:, None] * rows
    starts = theta[None, :] + jnp.vstack([-paths, paths])
    # Where the likelihood bends, the quadratic's path can end far above the minimum, so each probe has a second start.
    starts = jnp.vstack([starts, jnp.where(np.arange(len(theta))[None, :] < k, starts, theta[None, :])])
    values = map_where(probe, (starts, np.tile(1 - np.eye(k), (4, 1))), jnp.tile(wanted & jnp.isfinite(reach), 4))
    rises = size * (values.reshape(4, k) - problem.value(theta)) * (complete / variances)[None, :]
    is_far = jnp.abs(minima.theta[:, :k] - theta[None, :k]) > reach[None, :]
    falls = 2 * (minima.criterion - jnp.nanmin(minima.criterion))
    rises = jnp.vstack([rises, jnp.where(is_far & (minima.representative >= 0)[:, None], falls[:, None], jnp.nan)])
    places = jnp.vstack([jnp.diagonal(starts[:, :k].reshape(4, k, k), axis1=1, axis2=2), minima.theta[:, :k]])
    rises = jnp.where(jnp.isnan(rises), jnp.inf, rises / rise_scale[None, :])
    return rises.min(axis=0), places[rises.argmin(axis=0), np.arange(k)]
