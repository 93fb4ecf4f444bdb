"""A J statistic that holds when the moments are many, or outnumber the units: it never inverts their covariance.

Rungs, rival minima and the points of a scaled set are judged by it. Notation follows ``inference.linearised``, and P is
the projection off B G.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxpanel._arrays import rows_of
from jaxpanel.engine.criteria import Moments
from jaxpanel.engine.free_loadings import FreeLoadings
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import unflatten
from jaxpanel.engine.sample import Columns, Sample
from jaxpanel.engine.slots import slots_of
from jaxpanel.formulas.rows import Rows, residuals
from jaxpanel.inference.linearised import orthogonalised, whitened_jacobian
from jaxpanel.solvers import linalg
from jaxpanel.solvers.roots import Blocks, rank_of

_NEGLIGIBLE = 1e-16
"""A column counts once the earlier ones leave this share of its sum of squares."""


class Judged(NamedTuple):
    """The scaled J at a point, and the quadratic that approximates it along each coefficient."""

    misfit: Array
    curvature: Array
    above_minimum: Array


Judge: TypeAlias = Callable[[Array, Array], Judged]
"""Takes the parameters, and marks of those that are free."""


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


def judge(moments: Moments, loose: np.ndarray) -> Judge:
    """Return the function that judges a point, in the quickest form that the model allows."""
    objective = moments.objective
    assert isinstance(objective, InstrumentedMoments)
    if isinstance(objective, FreeLoadings) and objective.is_masked:
        return table_judge(moments, loose)
    return plain_judge(moments, loose)


def plain_judge(moments: Moments, loose: np.ndarray) -> Judge:
    """Judge any moment model, from its Jacobian."""
    objective, k = moments.objective, moments.objective.n_reported
    assert isinstance(objective, InstrumentedMoments)
    root, order = objective.judging_root(moments.sample), np.roll(np.arange(len(loose)), -k)

    def at(theta: Array, free: Array) -> Judged:
        whitener, mean = root(unflatten(theta, objective.shapes)), moments.mean(theta)
        jacobian, residual = whitened_jacobian(moments, theta, whitener, free)
        length, factor, basis = orthogonalised(jacobian[:, order], loose[order], free[order])

        def columns(units: Rows, scales: Array) -> Array:
            return _off(basis, whitener @ moments.columns(theta, units, scales, mean))

        misfit, scale = scaled_j(
            moments.sample, columns, _off(basis, residual), jnp.round(rank_of(whitener) - jnp.sum(basis**2))
        )
        return _judged(misfit, scale, linalg.backward(factor[-k:, -k:], basis[-k:]) / length[-k:, None], residual)

    return at


def table_judge(moments: Moments, loose: np.ndarray) -> Judge:
    """Judge free loadings where each equation's sources are a leading few, without the Jacobian of F and g.

    The moments form a staircase of equations by sources. The factors move it along a few directions among the sources,
    and g along a few among the equations. So B and their part of P each act on its two sides apart, and leave a smaller
    staircase. Unlike the plain form, this stays exact when F and g leave under 1e-8 of a slope's Jacobian.
    """
    objective, products, sample, k = moments.objective, moments.statistics, moments.sample, moments.objective.n_reported
    assert isinstance(objective, FreeLoadings)
    root, slots, effects = objective.judging_root(sample), slots_of(objective.structure), objective.model.effects
    fullest_first = np.argsort(-slots.filled.sum(axis=1), kind="stable")
    kept = slots.filled[fullest_first]
    if effects.in_use is None:  # Each side spends its first row on its first direction. The others may need later rows.
        kept[: min(effects.count, 1)], kept[:, : min(effects.n_factors, 1)] = False, False
    equation, source = np.nonzero(kept)

    def at(theta: Array, free: Array) -> Judged:
        params = unflatten(theta, objective.shapes)
        whitener, (g, f) = root(params), objective.factors(params)
        assert isinstance(whitener, Blocks)
        g = effects.counted((products.zz @ g if objective.is_projected else g)[:, int(effects.unit_effects) :])
        left = _net_of(objective.masked(whitener)[0], g)
        right = _net_of(rows_of(jnp.diag(whitener.across), fullest_first), f)

        def net(tables: Float[Array, "sources equations tables"]) -> Array:
            both = jnp.tensordot(right, jnp.tensordot(left, tables, 1), (1, 1))
            return rows_of(both.reshape(kept.size, -1), np.flatnonzero(kept))

        # The units' own mean lacks what the bootstrap takes from the moments.
        offset = jnp.zeros(len(slots.places)) if moments.offset is None else moments.offset
        terms = net(jnp.dstack([products.zv[:, :, 1:], products.errors(params["beta"]), objective.as_table(offset)]))
        slopes, centre, residual = terms[:, :k], terms[:, k], terms[:, k] - terms[:, k + 1]
        length, factor, basis = orthogonalised(jnp.where(free[None, :k], -slopes, 0.0), loose[:k], free[:k])

        def columns(units: Rows, scales: Array) -> Array:
            errors = right @ residuals(units.v, params["beta"]).T * scales[None, :]
            return _off_centred(basis, rows_of(left @ units.z.T, source) * rows_of(errors, equation), centre, scales)

        df = (right.any(axis=1)[:, None] & left.any(axis=1)[None, :] & kept).sum() - jnp.sum(basis**2)
        misfit, scale = scaled_j(sample, columns, _off(basis, residual), jnp.round(df))
        return _judged(misfit, scale, linalg.backward(factor, basis) / length[:, None], residual)

    return at


def _net_of(root: Array, columns: Array) -> Array:
    """Return the matrix that applies a root, and then takes out what it makes of some columns.

    Its rows are recursive residuals (Brown, Durbin and Evans 1975), so any leading few do the same for the root's. The
    row at which a column first counts becomes zero.
    """
    earlier = np.tri(len(root), k=-1)
    for column, gross in zip(columns.T, (root @ columns).T, strict=True):
        own = root @ column
        own = jnp.where(earlier @ own**2 + own**2 > _NEGLIGIBLE * (earlier @ gross**2 + gross**2), own, 0.0)
        before = earlier @ own**2
        through = before + own**2
        scale = lax.rsqrt(linalg.positive(before)) * lax.rsqrt(linalg.positive(through))
        root = (jnp.diag(jnp.where(through > 0, before * scale, 1.0)) - earlier * jnp.outer(own * scale, own)) @ root
    return root


def _off(basis: Array, columns: Array) -> Array:
    """Take out the part that some orthonormal rows span."""
    return columns - basis.T @ (basis @ columns)


def _off_centred(basis: Array, columns: Array, centre: Array, scales: Array) -> Array:
    """Subtract a centre, times each unit's scale, from the columns, and take out what some orthonormal rows span."""
    return columns - jnp.vstack([basis, _off(basis, centre)]).T @ jnp.vstack([basis @ columns, scales])


def _judged(misfit: Array, scale: Array, response: Array, residual: Array) -> Judged:
    return Judged(misfit, scale / (response**2).sum(axis=1), response @ residual)
