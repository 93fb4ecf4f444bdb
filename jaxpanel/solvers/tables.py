"""Solve for b and g in ``solvers.bilinear``, under each kind of weight. The more structure, the less arithmetic."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpanel.solvers import linalg
from jaxpanel.solvers.bilinear import Parts
from jaxpanel.solvers.problems import RIDGE


class Masked(NamedTuple):
    """The sources are orthonormal, so each has a small regression of its own, over the periods that it serves."""

    weights: Float[Array, "periods sources"]
    """The root of each cell's weight; zero where there is no cell."""
    restore: Float[Array, "sources sources"]
    """Takes g back from the orthonormal sources to the given ones."""

    def parts(self, data: Float[Array, "variables periods sources"], f: Array, in_use: Array) -> Parts:
        n_known, k = len(f) - len(in_use), len(data) - 1
        basis, duals = by_source(f[:, :, None] * self.weights[None])
        along = (data[:, None] * basis[None]).sum(axis=2)
        net, loadings = data - (along[:, :, None] * basis[None]).sum(axis=1), (along[:, None] * duals[None]).sum(axis=2)
        flat = net.reshape(1 + k, -1)
        root = linalg.small_inverse_root(linalg.gram(flat[1:]), RIDGE * linalg.positive((data[1:] ** 2).sum((1, 2))))
        unit = (root[:, :, None] * flat[None, 1:]).sum(axis=1)
        c = unit @ flat[0]
        c += unit @ (flat[0] - c @ unit)  # This undoes the ridge.
        residual, slopes = (flat[0] - c @ unit).reshape(data.shape[1:]), (c[:, None] * root).sum(axis=0)
        g = loadings[0] - (slopes[:, None, None] * loadings[1:]).sum(axis=0)

        # The Jacobian's column for a factor in one period is zero in every other.
        jacobian, pull = g[n_known:, None] * self.weights[None], residual * self.weights
        by_g = jacobian[:, :, None] * basis.swapaxes(0, 1)[None]
        by_b = (jacobian[:, :, None] * unit.reshape(k, *residual.shape).swapaxes(0, 1)[None]).sum(axis=-1)
        # The only second derivatives are those between a column of F and the same column of g.
        bent = in_use[:, None, None, None] * pull[None, :, None]
        of_unit = (root[:, :, None, None] * loadings[None, 1:, n_known:]).sum(axis=1).swapaxes(0, 1)
        pairs = (by_g, by_b), (by_g - bent * duals[n_known:, None], by_b + (bent * of_unit[:, None]).sum(axis=-1))
        absorbed = [jnp.concatenate([of_g.reshape(*of_b.shape[:2], -1), of_b], axis=-1) for of_g, of_b in pairs]
        squares = _by_period((jacobian[:, None] * jacobian[None]).sum(axis=-1))
        descent = (jacobian * residual[None]).sum(axis=-1)
        return _parts(residual, slopes, g @ self.restore, descent, squares, absorbed)


def by_source(columns: Float[Array, "columns periods sources"]) -> tuple[Array, Float[Array, "columns basis sources"]]:
    """Make the columns orthonormal within each source, by Gram and Schmidt's method.

    Return them, and the weights that make them of the given columns. One that the earlier ones span becomes zero.
    """
    basis, weights = list[Array](), list[Array]()
    for index, column in enumerate(columns):
        least, own = RIDGE * (column**2).sum(axis=0), np.eye(len(columns))[:, index, None]
        for earlier, its in zip(basis, weights, strict=True):
            overlap = (earlier * column).sum(axis=0, keepdims=True)
            column, own = column - overlap * earlier, own - overlap * its
        scale = linalg.positive(jnp.maximum((column**2).sum(axis=0), least))[None] ** -0.5
        basis.append(column * scale)
        weights.append(own * scale)
    return jnp.stack(basis), jnp.stack(weights, axis=1)


class Blocked(NamedTuple):
    """The weight has a block for each period."""

    table: Float[Array, "periods sources slots"]
    """What a source's g does to the whitened terms of each period."""
    weight: Float[Array, "periods sources sources"]

    @classmethod
    def of(cls, table: Array) -> "Blocked":
        return cls(table, table @ table.mT)

    def parts(self, data: Float[Array, "variables periods slots"], f: Array, in_use: Array) -> Parts:
        (length, n_sources, _), n_known, k = self.table.shape, len(f) - len(in_use), len(data) - 1
        flat, pulls = data.reshape(1 + k, -1), jnp.einsum("atw,tsw->ats", data, self.table)  # They do not depend on F.
        among_g = (f[:, None] * f[None]).reshape(-1, length) @ self.weight.reshape(length, -1)
        among_g = among_g.reshape(len(f), len(f), n_sources, n_sources).swapaxes(1, 2).reshape(len(f) * n_sources, -1)
        edge = jnp.hstack([flat @ flat[1:].T, (pulls[:, None] * f[None, :, :, None]).sum(axis=2).reshape(1 + k, -1)])
        factor = _factor(jnp.vstack([edge[1:], jnp.hstack([edge[1:, k:].T, among_g])]))

        def left(c: Array) -> tuple[Array, Array]:
            fitted = (f[:, :, None] * c[k:].reshape(len(f), 1, -1)).sum(axis=0)
            residual = (flat[0] - c[:k] @ flat[1:]).reshape(length, -1) - (fitted[:, :, None] * self.table).sum(axis=1)
            return residual, (self.table * residual[:, None]).sum(axis=-1)

        def normal(c: Array) -> Array:
            residual, pull = left(c)
            return jnp.append(flat[1:] @ residual.ravel(), (f[:, :, None] * pull[None]).sum(axis=1))

        c = _solved(factor, edge[0], normal)
        (residual, pull), g = left(c), c[k:].reshape(len(f), -1)
        moved = g[n_known:]
        weighted = (moved @ self.weight.reshape(-1, n_sources).T).reshape(len(moved), length, n_sources)
        by_b = (moved[:, None, None] * pulls[1:].swapaxes(0, 1)[None]).sum(axis=-1)
        by_g = (weighted[:, :, None] * f.T[None, :, :, None]).reshape(len(moved), length, -1)
        squares = _by_period((weighted[:, None] * moved[None, :, None]).sum(axis=-1))
        absorbed = _absorbed(factor, jnp.concatenate([by_b, by_g], axis=-1), pull, in_use, len(f))
        return _parts(residual, c[:k], g, (moved[:, None] * pull[None]).sum(axis=-1), squares, absorbed)


class Dense(NamedTuple):
    """Any weight. A column of the Jacobian has one source or one period, so it meets that slice of the root alone."""

    table: Float[Array, "sources periods terms"]
    transposed: Float[Array, "periods sources terms"]
    """The same table, laid out for a sum over the periods."""

    @classmethod
    def of(cls, table: Array) -> "Dense":
        return cls(table, table.swapaxes(0, 1))

    def parts(self, data: Float[Array, "variables terms"], f: Array, in_use: Array) -> Parts:
        (n_sources, length, n_terms), k, count = self.table.shape, len(data) - 1, len(in_use)
        linear = jnp.vstack([data[1:], (f @ self.transposed.reshape(length, -1)).reshape(-1, n_terms)])
        factor = _factor(linalg.gram(linear))
        c = _solved(factor, linear @ data[0], lambda c: linear @ (data[0] - c @ linear))
        residual, g = data[0] - c @ linear, c[k:].reshape(-1, n_sources)
        jacobian = (g[len(f) - count :] @ self.table.reshape(n_sources, -1)).reshape(-1, n_terms)
        pull = (self.table.reshape(-1, n_terms) @ residual).reshape(n_sources, length).T
        absorbed = _absorbed(factor, (jacobian @ linear.T).reshape(count, length, -1), pull, in_use, len(f))
        squares = linalg.gram(jacobian).reshape(count, length, count, length)
        return _parts(residual, c[:k], g, (jacobian @ residual).reshape(count, length), squares, absorbed)


def _factor(gram: Array) -> Array:
    return linalg.cholesky(linalg.add_diagonal(gram, RIDGE * linalg.positive(linalg.diagonal(gram))))


def _solved(factor: Array, right: Array, left_over: Callable[[Array], Array]) -> Array:
    """Solve the normal equations, and then for what is left of them, which undoes the ridge."""
    c = linalg.solve(factor, right)
    return c + linalg.solve(factor, left_over(c))


def _absorbed(factor: Array, shared: Array, pull: Array, in_use: Array, n_columns: int) -> list[Array]:
    """Return roots of what b and g take from Gauss-Newton's matrix and from the Hessian."""
    # The only second derivatives are those between a column of F and the same column of g.
    pairs = np.eye(len(in_use), n_columns, n_columns - len(in_use)) * in_use[:, None]
    bend = (pairs[:, None, :, None] * pull[None, :, None, :]).reshape(*shared.shape[:2], -1)
    both = jnp.stack([shared, shared - jnp.pad(bend, ((0, 0), (0, 0), (len(factor) - bend.shape[-1], 0)))])
    return list(linalg.forward(factor, both.reshape(-1, len(factor)).T).T.reshape(both.shape))


def _by_period(squares: Float[Array, "moved moved periods"]) -> Float[Array, "moved periods moved periods"]:
    return squares[:, None] * np.eye(squares.shape[-1])[None, :, None, :]


def _parts(residual: Array, slopes: Array, g: Array, descent: Array, squares: Array, absorbed: list[Array]) -> Parts:
    products = [squares - linalg.gram(each.reshape(descent.size, -1)).reshape(squares.shape) for each in absorbed]
    own = linalg.diagonal(squares.reshape(descent.size, -1)).reshape(descent.shape)
    return Parts(jnp.sum(residual**2), slopes, g, descent, own, jnp.stack(products))
