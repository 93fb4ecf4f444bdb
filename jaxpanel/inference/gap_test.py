"""Test that the periods which a unit lacks are unrelated to its effects, in the manner of Verbeek and Nijman (1992)."""

import jax.numpy as jnp
from jax import Array

from jaxpanel._arrays import AnyArray
from jaxpanel.engine.sample import Sample
from jaxpanel.formulas.rows import Rows, residuals
from jaxpanel.solvers import linalg


def gap_statistic(sample: Sample, beta: AnyArray, but_unit_effects: bool = False) -> Array:
    """Return a statistic that is standard normal if they are unrelated, and large if not.

    In each period, the errors and their squares should then be uncorrelated with the number of a unit's equations.
    The errors hold the effects. If the estimator removes unit effects whatever the gaps, their changes are tested.
    """

    def terms(unit: Rows) -> tuple[Array, Array]:
        errors, has = jnp.asarray(residuals(unit.v, beta)), jnp.asarray(unit.has_v)
        if but_unit_effects:
            errors, has = jnp.diff(errors), has[1:] * has[:-1]
        return jnp.stack([errors, errors**2, jnp.full_like(errors, unit.has_v.sum())]) * has[None], has

    totals, shares = sample.mean(terms)
    means = totals / linalg.positive(shares)[None]
    # Where all of a period's units have as many equations, their mean must not leave rounding error to be tested.
    means = means.at[2].set(jnp.round(means[2], 9))

    def products(unit: Rows) -> Array:
        values, has = terms(unit)
        centred = (values - means) * has[None]
        return (centred[:2] * centred[2:]).ravel()

    root = linalg.generalised_root(sample.covariance(products))
    stat, df = sample.size * jnp.sum((root @ sample.mean(products)) ** 2), jnp.maximum(root.any(axis=1).sum(), 1)
    return (jnp.cbrt(stat / df) - 1 + 2 / (9 * df)) * jnp.sqrt(4.5 * df)  # Wilson and Hilferty (1931)
