"""A J statistic and an estimate of bias that hold when the moments are many, or outnumber the units.

Neither inverts the moments' covariance. Notation follows ``inference.linearised``, and P is the projection off B G.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel._arrays import ByUnit, Nested
from jaxpanel.engine.criteria import Moments
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.sample import Sample
from jaxpanel.inference.linearised import Linearised
from jaxpanel.solvers import linalg
from jaxpanel.solvers.roots import Blocks


def scaled_j(sample: Sample, columns: Callable[[ByUnit], Array], mean: Array, df: Array) -> tuple[Array, Array]:
    """Return a J with a chi-squared's mean and variance under any weight, and its slope in the criterion.

    The least value of the linearised criterion is a sum, over all pairs of units or clusters, of the products of
    their ``P B g_i``. The products of each with itself give its mean, as in Satorra and Bentler (1994), and the
    squares of the other products give its variance. Unlike the efficient J, it can exceed N. ``columns`` gives
    each unit's ``P B (g_i - g)``, ``mean`` is ``P B g``, and ``df`` is the rank of P B.
    """
    n, spread = sample.size, sample.spread(columns)
    centring = sample.n_clusters / (sample.n_clusters - 1)
    excess = n * jnp.sum(mean**2) - centring * spread.trace
    half_variance = centring**2 * (spread.squares - spread.fourth / n)
    scale = jnp.where(df > 0, jnp.sqrt(df / half_variance), 0.0)
    return jnp.maximum(df + excess * scale, 0.0), n * scale


def own_unit_bias(moments: Moments, fit: Linearised, paths: Array, by_instruments: bool) -> Array:
    """Estimate the bias in the coefficients from the correlation of each unit's Jacobian with its moments.

    This is the term of order 1 / N that grows with the number of moments (Newey and Smith 2004, B_G). If the weight
    is the inverse of the instruments' second moments, what the instruments predict of the Jacobian adds no bias.
    ``paths`` is that of ``Linearised``.
    """
    objective, sample, mean = moments.objective, moments.sample, moments.mean(fit.theta)
    assert isinstance(objective, InstrumentedMoments)
    sensitivity, explained = fit.response[: len(paths)] @ fit.whitener, fit.basis @ fit.whitener
    weight = None if isinstance(fit.whitener, Blocks) else linalg.gram(fit.whitener.T) - linalg.gram(explained.T)

    def weighted(terms: Array) -> Array:
        return (
            (fit.whitener @ terms) @ fit.whitener - (explained @ terms) @ explained
            if weight is None
            else terms @ weight
        )

    def rows(unit: Nested) -> tuple[Array, Array]:
        own, derivative = jax.linearize(lambda theta: moments.of_unit(theta, unit), fit.theta)
        slopes = jax.vmap(derivative)(paths)
        if by_instruments:
            slopes -= jax.vmap(lambda row: objective.unit_instrument_moments(unit, row))(sensitivity)
        return slopes, weighted(own - mean)

    return -sample.mean_over_clusters(rows, lambda total: total[0] @ total[1]) / sample.size
