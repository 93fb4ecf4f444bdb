"""Solve for b and g in ``solvers.bilinear``. The more structure the weight has, the less arithmetic that takes."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxpanel._arrays import rows_of
from jaxpanel.solvers import linalg
from jaxpanel.solvers.bilinear import Fitter, Parts
from jaxpanel.solvers.problems import RIDGE


def source_by_source(
    weights: Float[Array, "periods sources"], data: Float[Array, "variables periods sources"]
) -> Fitter:
    """Fit a table of orthonormal sources. Each has a small regression of its own, over the periods that it serves.

    ``weights`` holds the root of each cell's weight, and zero where there is no cell.
    """
    k, ridge = len(data) - 1, RIDGE * linalg.positive((data[1:] ** 2).sum(axis=(1, 2)))

    def fit(f: Array, in_use: Array) -> Parts:
        n_known = len(f) - len(in_use)
        basis, duals = _orthonormal(f[:, :, None] * weights[None])
        along = (data[:, None] * basis[None]).sum(axis=2)
        net, loadings = data - (along[:, :, None] * basis[None]).sum(axis=1), (along[:, None] * duals[None]).sum(axis=2)
        flat = net.reshape(1 + k, -1)
        root = linalg.forward(linalg.cholesky(linalg.add_diagonal(linalg.gram(flat[1:]), ridge)), jnp.eye(k))
        unit = (root[:, :, None] * flat[None, 1:]).sum(axis=1)
        c = unit @ flat[0]
        c += unit @ (flat[0] - c @ unit)  # This undoes the ridge.
        residual, slopes = (flat[0] - c @ unit).reshape(data.shape[1:]), (c[:, None] * root).sum(axis=0)
        g = loadings[0] - (slopes[:, None, None] * loadings[1:]).sum(axis=0)

        # The Jacobian's column for a factor in one period is zero in every other.
        jacobian, pull = g[n_known:, None] * weights[None], residual * weights
        by_g = jacobian[:, :, None] * basis.swapaxes(0, 1)[None]
        by_b = (jacobian[:, :, None] * unit.reshape(k, *residual.shape).swapaxes(0, 1)[None]).sum(axis=-1)
        # The only second derivatives are those between a column of F and the same column of g.
        bent = in_use[:, None, None, None] * pull[None, :, None]
        of_unit = (root[:, :, None, None] * loadings[None, 1:, n_known:]).sum(axis=1).swapaxes(0, 1)
        pairs = (by_g, by_b), (by_g - bent * duals[n_known:, None], by_b + (bent * of_unit[:, None]).sum(axis=-1))
        absorbed = [jnp.concatenate([of_g.reshape(*of_b.shape[:2], -1), of_b], axis=-1) for of_g, of_b in pairs]
        squares = _by_period((jacobian[:, None] * jacobian[None]).sum(axis=-1))
        descent = (jacobian * residual[None]).sum(axis=-1)
        return _parts(jnp.sum(residual**2), slopes, g, descent, squares, absorbed)

    return fit


def _orthonormal(
    columns: Float[Array, "columns periods sources"],
) -> tuple[Array, Float[Array, "columns basis sources"]]:
    """Make the columns orthonormal within each source, by Gram and Schmidt's method.

    Return them, and the weights that make them of the given columns. One that the earlier ones span becomes zero.
    """
    basis, weights = list[Array](), list[Array]()
    for index, column in enumerate(columns):
        least, own = RIDGE * (column**2).sum(axis=0), np.eye(len(columns))[:, index, None]
        for earlier, its in zip(basis, weights, strict=True):
            overlap = (earlier * column).sum(axis=0, keepdims=True)
            column, own = column - overlap * earlier, own - overlap * its
        scale = lax.rsqrt(linalg.positive(jnp.maximum((column**2).sum(axis=0), least)))[None]
        basis.append(column * scale)
        weights.append(own * scale)
    return jnp.stack(basis), jnp.stack(weights, axis=1)


class Weight(Protocol):
    """A weight as it acts on the table. A column of the Jacobian has one source or one period, and meets that part."""

    def whitened(self, table: Float[Array, "periods sources"]) -> Float[Array, " terms"]:
        """Apply the root."""

    def pull(self, terms: Float[Array, " terms"]) -> Float[Array, "periods sources"]:
        """Apply its transpose."""

    def among_sources(self, f: Array) -> Float[Array, "columns columns sources sources"]:
        """Return the products of the Jacobian's columns for g with each other."""

    def with_periods(self, f: Array, g: Array) -> tuple[Float[Array, "moved periods columns sources"], Array]:
        """Return the products of those for the moved columns of F, whose g is given: with g's, and with each other."""


class Blocked(NamedTuple):
    """A weight with a block for each period."""

    roots: Float[Array, "periods slots sources"]
    blocks: Float[Array, "periods sources sources"]

    @classmethod
    def of(cls, roots: Array) -> "Blocked":
        return cls(roots, roots.mT @ roots)

    def whitened(self, table: Array) -> Array:
        return (self.roots * table[:, None, :]).sum(axis=-1).ravel()

    def pull(self, terms: Array) -> Array:
        return jnp.einsum("tw,tws->ts", terms.reshape(len(self.roots), -1), self.roots)

    def among_sources(self, f: Array) -> Array:
        pairs = (f[:, None] * f[None]).reshape(-1, len(self.blocks))
        return (pairs @ self.blocks.reshape(len(self.blocks), -1)).reshape(len(f), len(f), *self.blocks.shape[1:])

    def with_periods(self, f: Array, g: Array) -> tuple[Array, Array]:
        weighted = (g @ self.blocks.reshape(-1, g.shape[1]).T).reshape(len(g), *self.blocks.shape[:2])
        squares = _by_period((weighted[:, None] * g[None, :, None]).sum(axis=-1))
        return weighted[:, :, None] * f.T[None, :, :, None], squares


class Dense(NamedTuple):
    """Any weight. After the real cells comes one of no weight, which stands for every gap in the table."""

    root: Float[Array, "terms cells"]
    transposed: Float[Array, "cells terms"]
    by_period: Float[Array, "periods cells sources"]
    """The weight between each cell and each place in the table."""
    by_source: Float[Array, "sources cells periods"]
    cell_at: Int[np.ndarray, "periods sources"]

    @classmethod
    def of(cls, root: Array, shares: Float[Array, " cells"], cell_at: np.ndarray) -> "Dense":
        """``shares`` multiplies each cell's fitted value."""
        weight = jnp.pad(linalg.gram(root.T) * jnp.outer(shares, shares), (0, 1))
        scaled, table = jnp.pad(root * shares[None, :], ((0, 0), (0, 1))), rows_of(weight, cell_at)
        return cls(scaled, scaled.T, table.transpose(0, 2, 1), table.transpose(1, 2, 0), cell_at)

    def whitened(self, table: Array) -> Array:
        places = np.zeros(len(self.transposed), dtype=int)
        places[self.cell_at.ravel()] = np.arange(self.cell_at.size)
        return rows_of(table.ravel(), places) @ self.transposed

    def pull(self, terms: Array) -> Array:
        return rows_of(terms @ self.root, self.cell_at)

    def among_sources(self, f: Array) -> Array:
        return _summed(f, jnp.tensordot(f, self.by_period, 1), self.cell_at)

    def with_periods(self, f: Array, g: Array) -> tuple[Array, Array]:
        weighted = jnp.tensordot(g, self.by_source, 1)
        with_g, squares = _summed(f, weighted, self.cell_at), _summed(g, weighted, self.cell_at.T)
        return with_g.transpose(1, 3, 0, 2), squares.swapaxes(1, 2)


def _summed(weights: Array, by_cell: Float[Array, "columns cells width"], cell_at: np.ndarray) -> Array:
    """Lay the cells out as a table, and sum along its first axis with each row of weights."""
    index = cell_at[:, None, :] + by_cell.shape[1] * np.arange(len(by_cell))[None, :, None]
    return jnp.tensordot(weights, rows_of(by_cell.reshape(-1, by_cell.shape[-1]), index), 1)


def jointly(weight: Weight, data: Float[Array, "variables terms"]) -> Fitter:
    """Fit a table under any weight, by the normal equations of b and all of g."""
    k, pulls, products = len(data) - 1, jax.vmap(weight.pull)(data), data @ data[1:].T

    def fit(f: Array, in_use: Array) -> Parts:
        n_known, edge = len(f) - len(in_use), jnp.hstack([products, (f[None] @ pulls).reshape(1 + k, -1)])
        among_g = weight.among_sources(f).swapaxes(1, 2).reshape(edge.shape[1] - k, -1)
        normal = jnp.vstack([edge[1:], jnp.hstack([edge[1:, k:].T, among_g])])
        factor = linalg.cholesky(linalg.add_diagonal(normal, RIDGE * linalg.positive(linalg.diagonal(normal))))
        c = linalg.solve(factor, edge[0])
        g = c[k:].reshape(len(f), -1)
        residual = data[0] - c[:k] @ data[1:] - weight.whitened((f[:, :, None] * g[:, None]).sum(axis=0))
        pull, moved = weight.pull(residual), g[n_known:]

        with_g, squares = weight.with_periods(f, moved)
        with_b = (moved[:, None, None] * pulls[1:].swapaxes(0, 1)[None]).sum(axis=-1)
        # The only second derivatives are those between a column of F and the same column of g.
        bend = (np.eye(len(moved), len(f), n_known) * in_use[:, None])[:, None, :, None] * pull[None, :, None, :]
        size = len(moved) * f.shape[1]
        rows = [jnp.hstack([with_b.reshape(size, k), each.reshape(size, -1)]) for each in (with_g, with_g - bend)]
        left_over = jnp.append(data[1:] @ residual, f @ pull)
        *absorbed, (rest,) = jnp.split(linalg.forward(factor, jnp.vstack([*rows, left_over]).T).T, [size, 2 * size])
        # What is left of the normal equations undoes the ridge and their rounding.
        c += linalg.backward(factor, rest)
        descent = moved @ pull.T - (absorbed[0] @ rest).reshape(len(moved), -1)
        value = jnp.abs(residual @ residual - rest @ rest)
        return _parts(value, c[:k], c[k:].reshape(g.shape), descent, squares, absorbed)

    return fit


def _by_period(squares: Float[Array, "moved moved periods"]) -> Float[Array, "moved periods moved periods"]:
    return squares[:, None] * np.eye(squares.shape[-1])[None, :, None, :]


def _parts(value: Array, slopes: Array, g: Array, descent: Array, squares: Array, absorbed: list[Array]) -> Parts:
    products = [squares - linalg.gram(each.reshape(descent.size, -1)).reshape(squares.shape) for each in absorbed]
    own = linalg.diagonal(squares.reshape(descent.size, -1)).reshape(descent.shape)
    return Parts(value, slopes, g, descent, own, jnp.stack(products))
