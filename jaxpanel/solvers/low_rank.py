"""The distance from a matrix to those of a given rank, as a criterion of the parameters in which it is affine."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel.solvers import linalg
from jaxpanel.solvers.problems import Expansion, sum_of_squares


@dataclass(frozen=True)
class LowRank:
    """The sum of all but the ``rank`` largest eigenvalues of E'E, where ``E = matrix(x)`` is affine in x.

    The derivatives follow from second-order perturbation of the eigenvalues. They divide only by gaps between a
    kept eigenvalue and a summed one, so ties within either group do no harm.
    """

    matrix: Callable[[Array], Array]
    rank: int
    join: Callable[[Array, Array], Array]
    """Assembles every parameter from x and the leading eigenvectors."""
    watched: int
    is_sum_of_squares: bool = True

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        here = self.expand(x)
        return here.value, here.gradient

    def expand(self, x: Array) -> Expansion:
        slopes, matrix = jax.jacfwd(lambda x: (self.matrix(x),) * 2, has_aux=True)(x)
        values, vectors = jnp.linalg.eigh(matrix.T @ matrix, symmetrize_input=False)
        split = [len(values) - self.rank]
        small, large = jnp.split(values, split)
        residual, fitted = jnp.split(matrix @ vectors, split, axis=1)
        residual_slopes, fitted_slopes = jnp.split(jnp.einsum("qtk,ts->qsk", slopes, vectors), split, axis=1)

        overlap = jnp.einsum("qi,qjk->ijk", fitted, residual_slopes)
        coupling = overlap + jnp.einsum("qik,qj->ijk", fitted_slopes, residual)
        gaps = linalg.positive(large[:, None] - small[None, :])
        direct = residual_slopes.reshape(residual.size, len(x))
        hessian = direct.T @ direct - jnp.einsum("ijk,ijl->kl", coupling / gaps[:, :, None], coupling)
        # Gauss-Newton's Jacobian is what the low-rank fit cannot absorb, from either side.
        absorbed = jnp.einsum("qi,ijk->qjk", fitted / linalg.positive(large)[None, :], overlap)
        jacobian = direct - absorbed.reshape(direct.shape)
        outer = jacobian.T @ jacobian
        return sum_of_squares(
            x,
            residual=residual.ravel(),
            jacobian=jacobian,
            bend=hessian - outer,
            own=(slopes**2).sum(axis=(0, 1)),
            cancelled=values.sum(),
            params=self.join(x, vectors[:, split[0] :]),
            concentrated=True,
        )
