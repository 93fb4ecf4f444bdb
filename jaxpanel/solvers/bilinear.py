"""Least squares that is linear in each of two blocks of parameters, with its derivatives written out.

It is ``SumOfSquares`` for one common structure, at a fraction of the arithmetic: no Jacobian meets a dense weight.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxpanel.solvers import linalg
from jaxpanel.solvers.problems import RIDGE, ROUNDING, Expansion


class Columns(NamedTuple):
    """The columns of F: one known column or none, and then those that the solver moves."""

    known: Float[Array, "known periods"]
    in_use: Bool[Array, " moved"]
    lean: tuple[int, Array] | None = None
    """A number of moved columns, and whether those alone count at present. If so, the others cost nothing."""


@dataclass(frozen=True)
class Bilinear:
    """The sum of squares of ``outcome - b @ regressors - einsum("sj,tj,stm->m", g, F, table)``.

    The solver moves F, and b and g are solved exactly at each point.
    """

    outcome: Float[Array, " terms"]
    regressors: Float[Array, "slopes terms"]
    table: Float[Array, "sources periods terms"]
    transposed: Float[Array, "periods sources terms"]
    """The same table, laid out for a sum over the periods."""
    columns: Columns
    join: Callable[[Array, Array, Array], Array]
    """Assembles every parameter from b, the solver's vector and g."""
    is_sum_of_squares: bool = True

    @property
    def watched(self) -> int:
        return len(self.regressors)

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        here = self.expand(x)
        return here.value, here.gradient

    def expand(self, x: Array) -> Expansion:
        (known, in_use, lean), k = self.columns, len(self.regressors)
        moved = jnp.where(in_use[:, None], x.reshape(-1, len(in_use)).T, 0.0)
        if lean is None:
            parts = self._parts(known, moved, in_use)
        else:
            count, is_lean = lean
            parts = lax.cond(
                is_lean,
                lambda: self._parts(known[:0], moved[:count], in_use[:count]).widened(len(known), len(moved) - count),
                lambda: self._parts(known, moved, in_use),
            )
        own, cross = parts.own.T.ravel(), parts.products.transpose(0, 2, 1, 4, 3).reshape(2, len(x), len(x))
        outer, hessian = (2 * linalg.add_diagonal(each, RIDGE * own) for each in cross)
        return Expansion(
            value=parts.value,
            gradient=-2 * parts.descent.T.ravel(),
            hessian=hessian,
            outer=outer,
            scale=jnp.abs(linalg.diagonal(outer)) + 2e-6 * own,
            size=parts.value,
            floor=ROUNDING * (self.outcome @ self.outcome + own @ x**2),
            params=self.join(parts.slopes[:k], x, parts.g.T),
        )

    def _parts(self, known: Array, moved: Array, in_use: Array) -> "_Parts":
        (n_sources, length, n_terms), k, count = self.table.shape, len(self.regressors), len(moved)
        by_source = jnp.vstack([known, moved]) @ self.transposed.reshape(length, -1)
        linear = jnp.vstack([self.regressors, by_source.reshape(-1, n_terms)])
        gram = linear @ linear.T
        factor = linalg.cholesky(linalg.add_diagonal(gram, RIDGE * linalg.positive(linalg.diagonal(gram))))
        c = linalg.solve(factor, linear @ self.outcome)
        c += linalg.solve(factor, linear @ (self.outcome - c @ linear))  # This undoes the ridge.
        residual, g = self.outcome - c @ linear, c[k:].reshape(-1, n_sources)

        jacobian = (g[len(known) :] @ self.table.reshape(n_sources, -1)).reshape(-1, n_terms)
        # The only second derivatives are those between a column of F and the same column of g.
        pull = (self.table.reshape(-1, n_terms) @ residual).reshape(n_sources, length)
        pairs = np.eye(count, len(g), len(known)) * in_use[:, None]
        bend = (pairs[:, None, :, None] * pull.T[None, :, None, :]).reshape(len(jacobian), -1)
        shared, squares = jacobian @ linear.T, jacobian @ jacobian.T
        both = jnp.vstack([shared, shared - jnp.pad(bend, ((0, 0), (k, 0)))])
        absorbed = jnp.split(linalg.forward(factor, both.T).T, 2)
        return _Parts(
            value=residual @ residual,
            slopes=c[:k],
            g=g,
            descent=(jacobian @ residual).reshape(count, length),
            own=linalg.diagonal(squares).reshape(count, length),
            products=jnp.stack([squares - each @ each.T for each in absorbed]).reshape(2, count, length, count, length),
        )


class _Parts(NamedTuple):
    value: Array
    slopes: Float[Array, " slopes"]
    g: Float[Array, "columns sources"]
    descent: Float[Array, "moved periods"]
    own: Float[Array, "moved periods"]
    """The squared lengths of the Jacobian's columns, before b and g absorb their part."""
    products: Float[Array, "2 moved periods moved periods"]
    """Half of Gauss-Newton's matrix, and half the Hessian."""

    def widened(self, before: int, after: int) -> "_Parts":
        """Add zeros for the known columns and the last moved ones."""
        more, same = (0, after), (0, 0)
        return self._replace(
            g=jnp.pad(self.g, ((before, after), same)),
            descent=jnp.pad(self.descent, (more, same)),
            own=jnp.pad(self.own, (more, same)),
            products=jnp.pad(self.products, (same, more, same, more, same)),
        )
