"""A J statistic and an estimate of bias that hold when the moments are many, or outnumber the units.

Neither inverts the moments' covariance. Notation follows ``inference.linearised``, and P is the projection off B G.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel._arrays import Nested
from jaxpanel.engine.criteria import Moments
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.sample import Sample
from jaxpanel.inference.linearised import Linearised


def scaled_j(sample: Sample, row: Callable[[Nested], Array], mean: Array, df: Array) -> tuple[Array, Array]:
    """Return a J with a chi-squared's mean and variance under any weight, and its slope in the criterion.

    The least value of the linearised criterion is a sum, over all pairs of units or clusters, of the products of
    their ``P B g_i``. The products of each with itself give its mean, as in Satorra and Bentler (1994), and the
    squares of the other products give its variance. Unlike the efficient J, it can exceed N. ``row`` gives a
    unit's ``P B (g_i - g)``, ``mean`` is ``P B g``, and ``df`` is the rank of P B.
    """
    n, (spread, fourth) = sample.size, sample.spread_and_fourth_moment(row)
    centring = sample.n_clusters / (sample.n_clusters - 1)
    excess = n * jnp.sum(mean**2) - centring * jnp.trace(spread)
    half_variance = centring**2 * (jnp.sum(spread**2) - fourth / n)
    scale = jnp.where(df > 0, jnp.sqrt(df / half_variance), 0.0)
    return jnp.maximum(df + excess * scale, 0.0), n * scale


def own_unit_bias(moments: Moments, fit: Linearised, k: int, by_instruments: bool) -> Array:
    """Estimate the bias in the first ``k`` parameters from the correlation of each unit's Jacobian with its moments.

    This is the term of order 1 / N that grows with the number of moments (Newey and Smith 2004, B_G). If the weight
    is the inverse of the instruments' second moments, what the instruments predict of the Jacobian adds no bias.
    """
    objective, sample, left = moments.objective, moments.sample, unexplained(fit.whitener, fit.basis)
    assert isinstance(objective, InstrumentedMoments)
    weight, mean = left.T @ left, moments.mean(fit.theta)
    directions = fit.response[:k] @ fit.response.T

    def rows(unit: Nested) -> tuple[Array, Array]:
        own, derivative = jax.linearize(lambda theta: moments.of_unit(theta, unit), fit.theta)
        slopes = jax.vmap(derivative)(directions)
        if by_instruments:
            slopes -= jax.vmap(lambda row: objective.unit_instrument_moments(unit, row))(fit.sensitivity[:k])
        return slopes, weight @ (own - mean)

    return -sample.mean_over_clusters(rows, lambda total: total[0] @ total[1]) / sample.size


def unexplained(whitener: Array, basis: Array) -> Array:
    """Return P B, given orthonormal rows that span B G."""
    return whitener - basis.T @ (basis @ whitener)
