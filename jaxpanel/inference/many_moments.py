"""A J statistic and an estimate of bias that hold when the moments are many, or outnumber the units.

Neither inverts the moments' covariance. Notation follows ``inference.linearised``, and P is the projection off B G.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel._arrays import ByUnit
from jaxpanel.engine.criteria import Moments
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.sample import NARROW, Columns, Sample, for_one_unit
from jaxpanel.inference.linearised import Linearised
from jaxpanel.solvers import linalg
from jaxpanel.solvers.roots import Blocks


def scaled_j(sample: Sample, columns: Columns, mean: Array, df: Array) -> tuple[Array, Array]:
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


def own_unit_bias(moments: Moments, fit: Linearised, paths: Array, by_instruments: bool, wanted: Array) -> Array:
    """Estimate the bias in the coefficients from the correlation of each unit's Jacobian with its moments.

    This is the term of order 1 / N that grows with the number of moments (Newey and Smith 2004, B_G). If the weight
    is the inverse of the instruments' second moments, what the instruments predict of the Jacobian adds no bias.
    ``paths`` is that of ``Linearised``. Unless it is ``wanted``, the result is zero.
    """
    objective, sample, mean = moments.objective, moments.sample, moments.mean(fit.theta)
    assert isinstance(objective, InstrumentedMoments)
    root, sensitivity = fit.whitener, fit.of_slopes(len(paths)) @ fit.whitener
    weight = 0.0 if isinstance(root, Blocks) else linalg.gram(root.T)  # Outside the branch, the solver shares it.

    def terms(units: ByUnit) -> tuple[list[Array], Array]:
        own, derivative = jax.linearize(lambda theta: moments.columns(theta, units, jnp.ones(1), mean), fit.theta)
        slopes, explained = [derivative(path) for path in paths], fit.basis @ root
        for index, row in enumerate(sensitivity if by_instruments else ()):
            slopes[index] -= objective.instrument_columns(units, row)
        if isinstance(root, Blocks):
            return slopes, root.transposed @ (root @ own) - explained.T @ (explained @ own)
        return slopes, (weight - linalg.gram(explained.T)) @ own

    def total(units: ByUnit, weights: Array) -> Array:
        slopes, own = terms(units)
        return (jnp.stack([(each * own).sum(axis=0) for each in slopes]) * weights[None, :]).sum(axis=1)

    def summed() -> Array:
        if sample.clusters is None and sample.sampling is None:
            return sample.average(total, NARROW)
        return sample.mean_over_clusters(for_one_unit(terms), lambda sums: jnp.stack(sums[0]) @ sums[1])

    return jnp.asarray(-lax.cond(wanted, summed, lambda: jnp.zeros(len(paths))) / sample.size)
