"""The distance from a matrix to those of a given rank, as a criterion of the parameters in which it is affine."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxpanel.solvers import linalg
from jaxpanel.solvers.problems import RIDGE, ROUNDING, Expansion


@dataclass(frozen=True)
class LowRank:
    """The sum of all but the ``rank`` largest eigenvalues of E'E, where ``E = parts[0] - sum_k x_k parts[1 + k]``.

    The derivatives follow from second-order perturbation of the eigenvalues. They divide only by gaps between a
    kept eigenvalue and a summed one, so ties within either group do no harm.
    """

    parts: Float[Array, "parts rows columns"]
    rank: ArrayLike
    join: Callable[[Array, Array], Array]
    """Assembles every parameter from x and the eigenvectors, of which the leading one comes first."""
    is_sum_of_squares: bool = True

    @property
    def watched(self) -> int:
        return len(self.parts) - 1

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        here = self.expand(x)
        return here.value, here.gradient

    def expand(self, x: Array) -> Expansion:
        (n_parts, n_rows, length), slopes = self.parts.shape, self.parts[1:]
        matrix = self.parts[0] - jnp.tensordot(x, slopes, axes=1)
        values, vectors = jnp.linalg.eigh(matrix.T @ matrix, symmetrize_input=False)
        # In the basis of the eigenvectors, every derivative follows from one table of cross-products.
        stack = jnp.concatenate([matrix[:, None], slopes.swapaxes(0, 1)], axis=1)
        turned = (stack.reshape(-1, length) @ vectors).reshape(n_rows, -1)
        products = (turned.T @ turned).reshape(n_parts, length, n_parts, length)
        is_summed = jnp.arange(length) < length - jnp.asarray(self.rank)
        traces = jnp.where(jnp.diag(is_summed)[None, :, None, :], products, 0.0).sum(axis=(1, 3))

        # Entry (i, k, j) is the product of E's kept column i with the summed column j of the slope in x_k.
        overlap, is_pair = products[0, :, 1:], (~is_summed[:, None] & is_summed[None, :])[:, None, :]
        terms = jnp.where(is_pair[None], jnp.stack([overlap, overlap + overlap.swapaxes(0, 2)]), 0.0)
        # Gauss-Newton's matrix is what the low-rank fit cannot absorb, from either side. The Hessian has the gaps.
        gaps = linalg.positive(values[None, :, None] - jnp.array([0.0, 1.0])[:, None, None] * values[None, None, :])
        absorbed = ((terms / gaps[:, :, None, :])[:, :, :, None] * terms[:, :, None]).sum(axis=(1, 4))
        own = (slopes**2).sum(axis=(1, 2))
        outer, hessian = 2 * (linalg.add_diagonal(traces[1:, 1:], RIDGE * own)[None] - absorbed)
        return Expansion(
            value=traces[0, 0],
            gradient=-2 * traces[0, 1:],
            hessian=hessian,
            outer=outer,
            scale=jnp.abs(linalg.diagonal(outer)) + 2e-6 * own,
            size=traces[0, 0],
            floor=ROUNDING * (values.sum() + own @ x**2),
            params=self.join(x, vectors[:, ::-1]),
        )
