"""The scaled J at any parameters, by which rungs, rival roots and the points of a scaled set are judged.

Notation follows ``inference.many_moments``.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel._arrays import rows_of
from jaxpanel.engine.criteria import Moments
from jaxpanel.engine.free_loadings import FreeLoadings
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import ProjectedLoadings, unflatten
from jaxpanel.engine.slots import slots_of
from jaxpanel.formulas.rows import Rows, residuals
from jaxpanel.inference.linearised import orthogonalised, whitened_jacobian
from jaxpanel.inference.many_moments import scaled_j
from jaxpanel.solvers import linalg
from jaxpanel.solvers.roots import Blocks, Root, rank_of
from jaxpanel.solvers.tables import by_source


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
    if isinstance(objective, FreeLoadings) and objective.is_masked and objective.model.effects.count:
        return masked_judge(moments, loose)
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

        def columns(units: Rows) -> Array:
            return _off(basis, whitener @ (jax.vmap(moments.of_unit, (None, 0), 1)(theta, units) - mean[:, None]))

        misfit, scale = scaled_j(moments.sample, columns, _off(basis, residual), jnp.round(_rank_left(whitener, basis)))
        return _judged(misfit, scale, linalg.backward(factor[-k:, -k:], basis[-k:]) / length[-k:, None], residual)

    return at


def masked_judge(moments: Moments, loose: np.ndarray) -> Judge:
    """Judge free loadings on a table of orthonormal sources, where each source's g is taken out by itself."""
    objective, products, sample, k = moments.objective, moments.statistics, moments.sample, moments.objective.n_reported
    assert isinstance(objective, FreeLoadings)
    root, slots, effects = objective.judging_root(sample), slots_of(objective.structure), objective.model.effects
    equation, source = np.divmod(slots.places, len(slots.order))

    def at(theta: Array, free: Array) -> Judged:
        params = unflatten(theta, objective.shapes)
        whitener, f = root(params), effects.with_constant(params["f"])
        assert isinstance(whitener, Blocks)
        whitening, weights = objective.masked(whitener)
        by_g, scale_by_equation = by_source(f.T[:, :, None] * weights[None])[0], whitener.across[:, None]

        def off_g(tables: Array) -> Array:
            tables -= ((tables[:, None] * by_g[None]).sum(axis=2, keepdims=True) * by_g[None]).sum(axis=1)
            return rows_of(tables.reshape(len(tables), -1).T, slots.places)

        # Each factor in each period moves that period's moments along its g.
        g = effects.counted(params["g"][:, int(effects.unit_effects) :]).T @ whitening.T
        by_f = (np.eye(len(f))[:, None, :, None] * (g[:, None] * weights[None])[None]).reshape(-1, *weights.shape)
        data = jnp.einsum("ws,stk->ktw", whitening, products.zv) * weights[None]
        offset = whitener.times_table(whitener.stacked(moments.mean(theta))) * slots.filled
        own_mean = data[0] - jnp.tensordot(params["beta"], data[1:], 1)
        tables = jnp.concatenate([by_f, jnp.where(free[:k, None, None], -data[1:], 0.0), own_mean[None], offset[None]])
        net, is_loose = off_g(tables), np.append(np.ones(len(by_f), dtype=bool), loose[:k])
        # A column is judged against its length before g took its part.
        length = linalg.positive(jnp.sqrt((tables[:-2] ** 2).sum(axis=(1, 2))))
        interior = jnp.append(jnp.ones(len(by_f), dtype=bool), free[:k])
        _, factor, basis = orthogonalised(net[:, :-2], is_loose, interior, length)
        by_cell = rows_of(by_g.reshape(len(by_g), -1).T, slots.places).T

        def columns(units: Rows) -> Array:
            z, errors = whitening @ units.z.T, residuals(units.v, params["beta"]).T * scale_by_equation
            fitted = sum(
                cell[:, None] * rows_of(each.T @ errors, source) for cell, each in zip(by_cell, by_g, strict=True)
            )
            return _off(basis, rows_of(z, source) * (rows_of(errors, equation) - fitted) - net[:, -2:-1])

        df = jnp.round(_rank_left(whitener, basis) - jnp.sum(by_g**2))
        misfit, scale = scaled_j(sample, columns, _off(basis, net[:, -1]), df)
        return _judged(misfit, scale, linalg.backward(factor[-k:, -k:], basis[-k:]) / length[-k:, None], net[:, -1])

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

        def columns(units: Rows) -> Array:
            errors = right @ (residuals(units.v, params["beta"]) - (units.z @ phi) @ f.T).T
            return _off(basis, ((left @ units.z.T)[:, None] * errors[None]).reshape(len(centre), -1) - centre[:, None])

        df = jnp.round(n_left * n_right - jnp.sum(basis**2))
        misfit, scale = scaled_j(moments.sample, columns, _off(basis, residual), df)
        return _judged(misfit, scale, linalg.backward(factor, basis) / length[:, None], residual)

    return at


def _net_of(root: Array, columns: Array) -> tuple[Array, Array]:
    """Return the matrix that applies a root and then takes out what it makes of some columns, and its rank."""
    every = np.ones(columns.shape[1], dtype=bool)
    basis = orthogonalised(root @ columns, every, jnp.asarray(every))[2] if every.size else columns.T
    return _off(basis, root), _rank_left(root, basis)


def _off(basis: Array, columns: Array) -> Array:
    """Take out the part that some orthonormal rows span."""
    return columns - basis.T @ (basis @ columns)


def _rank_left(root: Root, basis: Array) -> Array:
    return rank_of(root) - jnp.sum(basis**2)


def _judged(misfit: Array, scale: Array, response: Array, residual: Array) -> Judged:
    return Judged(misfit, scale / (response**2).sum(axis=1), response @ residual)
