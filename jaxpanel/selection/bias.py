"""The bias that many moments bring. Notation follows ``inference.linearised``."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel._arrays import ByUnit
from jaxpanel.engine.criteria import Moments
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.sample import NARROW, for_one_unit
from jaxpanel.inference.linearised import Linearised
from jaxpanel.solvers import linalg
from jaxpanel.solvers.roots import Blocks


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
