"""The scaled J at any parameters, by which rungs, rival roots and the points of a scaled set are judged.

Notation follows ``inference.many_moments``.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.engine.criteria import Moments
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import ProjectedLoadings, unflatten
from jaxpanel.formulas.rows import Rows, residuals
from jaxpanel.inference.linearised import orthogonalised, whitened_jacobian
from jaxpanel.inference.many_moments import scaled_j, unexplained
from jaxpanel.solvers import linalg


class Judged(NamedTuple):
    """The scaled J at a point, and the quadratic that approximates it along each coefficient."""

    misfit: Array
    curvature: Array
    above_minimum: Array


Judge: TypeAlias = Callable[[Array, Array], Judged]
"""Takes the parameters, and marks of those that are free."""


def judge(moments: Moments, loose: np.ndarray) -> Judge:
    """Return the function that judges a point, in the quickest form that the model allows."""
    objective = moments.objective
    assert isinstance(objective, InstrumentedMoments)
    if isinstance(objective.model, ProjectedLoadings) and objective.structure.is_full_table:
        return table_judge(moments, loose)
    return plain_judge(moments, loose)


def plain_judge(moments: Moments, loose: np.ndarray) -> Judge:
    """Judge any moment model, from its Jacobian."""
    objective, k = moments.objective, moments.objective.n_reported
    assert isinstance(objective, InstrumentedMoments)
    root, order = objective.judging_root(moments.sample), np.roll(np.arange(len(loose)), -k)

    def at(theta: Array, free: Array) -> Judged:
        whitener, mean = root(unflatten(theta, objective.shapes)), moments.mean(theta)
        jacobian, residual = whitened_jacobian(moments.mean, theta, whitener, free)
        length, factor, basis = orthogonalised(jacobian[:, order], loose[order], free[order])
        left, df = unexplained(whitener, basis), _rank_left(whitener, basis)
        misfit, scale = scaled_j(
            moments.sample, lambda unit: (moments.of_unit(theta, unit) - mean) @ left.T, left @ mean, jnp.round(df)
        )
        return _judged(misfit, scale, linalg.backward(factor[-k:, -k:], basis[-k:]) / length[-k:, None], residual)

    return at


def table_judge(moments: Moments, loose: np.ndarray) -> Judge:
    """Judge projected loadings, without the Jacobian of the factors and the loadings.

    The moments form a table of sources by equations. The factors move it along a few directions among the sources, and
    the loadings along a few among the equations. So B and their part of P each act on the table's two sides apart.
    Unlike the plain form, this stays exact when the nuisance parameters leave under 1e-8 of a slope's Jacobian.
    """
    objective, products, k = moments.objective, moments.statistics, moments.objective.n_reported
    assert isinstance(objective, InstrumentedMoments)
    model = objective.model
    assert isinstance(model, ProjectedLoadings)
    cells, source_root = model.structure.cells, linalg.generalised_root(products.zz)
    place = np.lexsort((cells.equation, cells.source)).reshape(len(source_root), -1)

    def at(theta: Array, free: Array) -> Judged:
        params = unflatten(theta, objective.shapes)
        (phi, f), effects = model.projection(params), model.effects
        variances = objective.error_variances(moments.sample, params)
        left, n_left = _net_of(source_root, products.zz @ effects.counted(phi[:, int(effects.unit_effects) :]))
        right, n_right = _net_of(jnp.diag(jnp.where(variances == 0, 0.0, lax.rsqrt(variances))), f)
        slopes = jnp.einsum("as,stk,bt->abk", left, products.zv[:, :, 1:], right).reshape(-1, k)
        length, factor, basis = orthogonalised(jnp.where(free[None, :k], -slopes, 0.0), loose[:k], free[:k])
        # The units' own mean lacks what the bootstrap takes from the moments.
        tables = model.moments(params, products), moments.mean(theta)[place]
        centre, residual = ((left @ table @ right.T).ravel() for table in tables)

        def off_slopes(vector: Array) -> Array:
            return vector - (vector @ basis.T) @ basis

        def row(unit: Rows) -> Array:
            errors = residuals(unit.v, params["beta"]) - f @ (unit.z @ phi)
            return off_slopes(jnp.outer(unit.z @ left.T, errors @ right.T).ravel() - centre)

        df = jnp.round(n_left * n_right - jnp.sum(basis**2))
        misfit, scale = scaled_j(moments.sample, row, off_slopes(residual), df)
        return _judged(misfit, scale, linalg.backward(factor, basis) / length[:, None], residual)

    return at


def _net_of(root: Array, columns: Array) -> tuple[Array, Array]:
    """Return the matrix that applies a root and then takes out what it makes of some columns, and its rank."""
    every = np.ones(columns.shape[1], dtype=bool)
    basis = orthogonalised(root @ columns, every, jnp.asarray(every))[2] if every.size else columns.T
    return unexplained(root, basis), _rank_left(root, basis)


def _rank_left(root: Array, basis: Array) -> Array:
    return jnp.any(root != 0, axis=1).sum() - jnp.sum(basis**2)


def _judged(misfit: Array, scale: Array, response: Array, residual: Array) -> Judged:
    return Judged(misfit, scale / (response**2).sum(axis=1), response @ residual)
