"""Least squares that is linear in each of two blocks of parameters, with its derivatives written out.

It is ``SumOfSquares`` for a table of periods by sources, which is fitted by ``b @ regressors + F g'``. The solver
moves F, and ``solvers.tables`` solves for b and g at each point.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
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


class Parts(NamedTuple):
    """The fit of a table at one F."""

    value: Array
    slopes: Float[Array, " slopes"]
    g: Float[Array, "columns sources"]
    descent: Float[Array, "moved periods"]
    own: Float[Array, "moved periods"]
    """The squared lengths of the Jacobian's columns, before b and g absorb their part."""
    products: Float[Array, "2 moved periods moved periods"]
    """Half of Gauss-Newton's matrix, and half the Hessian."""

    def widened(self, before: int, after: int) -> "Parts":
        """Add zeros for the known columns and the last moved ones."""
        more, same = (0, after), (0, 0)
        return self._replace(
            g=jnp.pad(self.g, ((before, after), same)),
            descent=jnp.pad(self.descent, (more, same)),
            own=jnp.pad(self.own, (more, same)),
            products=jnp.pad(self.products, (same, more, same, more, same)),
        )


Fitter: TypeAlias = Callable[[Float[Array, "columns periods"], Bool[Array, " moved"]], Parts]
"""Fits a table by given columns of F, with marks of the moved ones that are in use."""


@dataclass(frozen=True)
class Bilinear:
    """The sum of squares that is left of a table, as a function of F."""

    fit: Fitter
    watched: int
    """The number of regressors."""
    total: Array
    """The outcome's own sum of squares."""
    columns: Columns
    join: Callable[[Array, Array, Array], Array]
    """Assembles every parameter from b, the solver's vector and g."""
    is_sum_of_squares: bool = True

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        here = self.expand(x)
        return here.value, here.gradient

    def expand(self, x: Array) -> Expansion:
        known, in_use, lean = self.columns
        moved = jnp.where(in_use[:, None], x.reshape(-1, len(in_use)).T, 0.0)

        def whole() -> Parts:
            return self.fit(jnp.vstack([known, moved]), in_use)

        def first(count: int) -> Parts:
            return self.fit(moved[:count], in_use[:count]).widened(len(known), len(moved) - count)

        parts = whole() if lean is None else lax.cond(lean[1], lambda: first(lean[0]), whole)
        own, cross = parts.own.T.ravel(), parts.products.transpose(0, 2, 1, 4, 3).reshape(2, len(x), len(x))
        outer, hessian = (2 * linalg.add_diagonal(each, RIDGE * own) for each in cross)
        return Expansion(
            value=parts.value,
            gradient=-2 * parts.descent.T.ravel(),
            hessian=hessian,
            outer=outer,
            scale=jnp.abs(linalg.diagonal(outer)) + 2e-6 * own,
            size=parts.value,
            floor=ROUNDING * (self.total + own @ x**2),
            params=self.join(parts.slopes, x, parts.g.T),
        )
