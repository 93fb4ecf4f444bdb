"""Solve for b and g in ``solvers.bilinear``. The more structure the weight has, the less arithmetic that takes."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxpanel._arrays import AnyArray, rows_of
from jaxpanel.solvers import linalg
from jaxpanel.solvers.bilinear import Fitter, Parts
from jaxpanel.solvers.problems import RIDGE, ridged_cholesky


def source_by_source(
    weights: Float[Array, "periods sources"], data: Float[Array, "variables periods sources"]
) -> Fitter:
    """Fit a table of orthonormal sources. Each has a small regression of its own, over the periods that it serves.

    ``weights`` holds the root of each cell's weight, and zero where there is no cell.
    """
    k, ridge = len(data) - 1, RIDGE * linalg.positive((data[1:] ** 2).sum(axis=(1, 2)))

    def fit(f: Array, in_use: Array) -> Parts:
        n_known = len(f) - len(in_use)
        basis, duals = orthonormal(f[:, :, None] * weights[None])
        along = (data[:, None] * basis[None]).sum(axis=2)
        net, loadings = data - (along[:, :, None] * basis[None]).sum(axis=1), (along[:, None] * duals[None]).sum(axis=2)
        products = (net[1:, None] * net[None]).sum(axis=(2, 3))
        root = linalg.forward(linalg.cholesky(linalg.add_diagonal(products[:, 1:], ridge)), jnp.eye(k))
        slopes = _times(root.T, _times(root, products[:, 0]))
        residual, g = (each[0] - (slopes[:, None, None] * each[1:]).sum(axis=0) for each in (net, loadings))

        # The Jacobian's column for a factor in one period is zero in every other.
        jacobian, bent = g[n_known:, None] * weights[None], in_use[:, None, None] * (residual * weights)[None]
        with_g = jacobian[:, :, None] * basis.swapaxes(0, 1)[None]
        with_b = (jacobian[:, :, None] * net[1:].swapaxes(0, 1)[None]).sum(axis=-1)
        # The only second derivatives are those between a column of F and the same column of g.
        bend_g = bent[:, :, None] * duals[n_known:, None]
        bend_b = (bent[:, :, None] * loadings[1:, n_known:].swapaxes(0, 1)[:, None]).sum(axis=-1)
        of_g = _rows(with_g, with_g - bend_g, jnp.zeros(with_g.shape[2:]))
        of_b = _times(root, _rows(with_b, with_b + bend_b, (net[1:] * residual[None]).sum(axis=(1, 2))))
        correction = _times(root.T, of_b[-1])
        g -= (correction[:, None, None] * loadings[1:]).sum(axis=0)
        squares = _by_period((jacobian[:, None] * jacobian[None]).sum(axis=-1))
        descent, absorbed = (jacobian * residual[None]).sum(axis=-1), jnp.hstack([of_g, of_b])
        return _parts(jnp.sum(residual**2), slopes + correction, g, descent, squares, absorbed)

    return fit


def orthonormal(
    columns: Float[Array, "columns periods sources"],
) -> tuple[Array, Float[Array, "columns basis sources"]]:
    """Make the columns orthonormal within each source, by Gram and Schmidt's method.

    Return them, and the weights that make them of the given columns. One that the earlier ones span becomes zero.
    """
    basis, weights = list[Array](), list[Array]()
    for index, column in enumerate(columns):
        least, own = RIDGE * (column**2).sum(axis=0), jnp.asarray(np.eye(len(columns))[:, index, None])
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
        """Apply the root's transpose."""

    def among_sources(self, f: Array) -> Float[Array, "columns columns sources sources"]:
        """Return the products of the Jacobian's columns for g with each other."""

    def with_periods(self, f: Array, g: Array) -> tuple[Float[Array, "moved periods columns sources"], Array]:
        """Return the products of the Jacobian's columns for the moved factors with those for g, and with each other."""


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
    shares: Float[Array, "periods sources"]
    """What multiplies each cell's fitted value."""
    by_period: Float[Array, "periods sources cells"]
    """The weight between each place in the table and each cell."""
    cell_at: Int[np.ndarray, "periods sources"]

    @classmethod
    def of(cls, root: Array, shares: AnyArray, cell_at: np.ndarray) -> "Dense":
        by_cell = rows_of(shares.ravel(), _places(cell_at, len(root)))
        weight = jnp.pad(linalg.gram(root.T) * jnp.outer(by_cell, by_cell), (0, 1))
        return cls(root, jnp.asarray(shares), rows_of(weight, cell_at), cell_at)

    def whitened(self, table: Array) -> Array:
        return self.root @ rows_of((self.shares * table).ravel(), _places(self.cell_at, len(self.root)))

    def pull(self, terms: Array) -> Array:
        return self.shares * rows_of(jnp.append(terms @ self.root, 0.0), self.cell_at)

    def among_sources(self, f: Array) -> Array:
        return _summed(f, jnp.tensordot(f, self.by_period, 1), self.cell_at)

    def with_periods(self, f: Array, g: Array) -> tuple[Array, Array]:
        weighted = (jnp.broadcast_to(g, (len(self.by_period), *g.shape)) @ self.by_period).swapaxes(0, 1)
        with_g, squares = _summed(f, weighted, self.cell_at), _summed(g, weighted, self.cell_at.T)
        return with_g.transpose(1, 3, 0, 2), squares.swapaxes(1, 2)


def _places(cell_at: np.ndarray, n_cells: int) -> np.ndarray:
    return np.argsort(cell_at.ravel())[:n_cells]


def _summed(weights: Array, by_cell: Float[Array, "columns width cells"], cell_at: np.ndarray) -> Array:
    """Lay the cells out as a table, and sum along its first axis with each row of weights."""
    index = cell_at[:, None, :] + by_cell.shape[2] * np.arange(len(by_cell))[None, :, None]
    table = rows_of(by_cell.mT.reshape(-1, by_cell.shape[1]), index)
    return (weights[:, :, None, None, None] * table[None]).sum(axis=1)


def jointly(weight: Weight, data: Float[Array, "variables terms"]) -> Fitter:
    """Fit a table under any weight, by the normal equations of b and all of g."""
    k, pulls, products = len(data) - 1, jax.vmap(weight.pull)(data), data @ data[1:].T

    def fit(f: Array, in_use: Array) -> Parts:
        n_known, edge = len(f) - len(in_use), jnp.hstack([products, (f[None] @ pulls).reshape(1 + k, -1)])
        among_g = weight.among_sources(f).swapaxes(1, 2).reshape(edge.shape[1] - k, -1)
        normal = jnp.vstack([edge[1:], jnp.hstack([edge[1:, k:].T, among_g])])
        factor = ridged_cholesky(normal)
        c = linalg.solve(factor, edge[0])
        g = c[k:].reshape(len(f), -1)
        residual = data[0] - c[:k] @ data[1:] - weight.whitened((f[:, :, None] * g[:, None]).sum(axis=0))
        pull, moved = weight.pull(residual), g[n_known:]

        with_g, squares = weight.with_periods(f, moved)
        with_b = (moved[:, None, None] * pulls[1:].swapaxes(0, 1)[None]).sum(axis=-1)
        # The only second derivatives are those between a column of F and the same column of g.
        bend = (np.eye(len(moved), len(f), n_known) * in_use[:, None])[:, None, :, None] * pull[None, :, None, :]
        rows = jnp.hstack([_rows(with_b, with_b, data[1:] @ residual), _rows(with_g, with_g - bend, f @ pull)])
        absorbed = linalg.forward(factor, rows.T).T
        c += linalg.backward(factor, absorbed[-1])
        descent = (moved[:, None] * pull[None]).sum(axis=-1)
        return _parts(residual @ residual, c[:k], c[k:].reshape(g.shape), descent, squares, absorbed)

    return fit


def _by_period(squares: Float[Array, "moved moved periods"]) -> Float[Array, "moved periods moved periods"]:
    return squares[:, None] * np.eye(squares.shape[-1])[None, :, None, :]


def _times(matrix: Array, rows: Array) -> Array:
    """Multiply each row by a matrix so small that a product of its own would cost more to start than to do."""
    return (rows[..., None, :] * matrix.reshape((1,) * (rows.ndim - 1) + matrix.shape)).sum(axis=-1)


def _rows(plain: Array, bent: Array, left_over: Array) -> Array:
    """Stack the products of some columns with the Jacobian in F, the same less the bend, and with the residual."""
    shape = plain.shape[0] * plain.shape[1], left_over.size
    return jnp.vstack([plain.reshape(shape), bent.reshape(shape), left_over.ravel()])


def _parts(value: Array, slopes: Array, g: Array, descent: Array, squares: Array, absorbed: Array) -> Parts:
    """Take out what b and g absorb, given the ``_rows`` of an orthonormal basis of their columns.

    The last row is what the ridge and rounding left of their normal equations.
    """
    size = descent.size
    plain, bent = linalg.gram(absorbed[:size]), linalg.gram(absorbed[size:-1])
    left_over = _times(absorbed, absorbed[-1])
    products = jnp.stack([squares - each.reshape(squares.shape) for each in (plain, bent)])
    own = linalg.diagonal(squares.reshape(size, size)).reshape(descent.shape)
    return Parts(
        jnp.abs(value - left_over[-1]), slopes, g, descent - left_over[:size].reshape(own.shape), own, products
    )
