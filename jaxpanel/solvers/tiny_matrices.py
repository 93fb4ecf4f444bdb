"""Matrices of a few rows, by plain arithmetic. A call of LAPACK would cost more than the rest of a solver's step."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.solvers import linalg

_SWEEPS = 5


def log_determinants(stack: Array, counts: Array | np.ndarray) -> Array:
    """Return those of matrices stacked along the last axis, of the rows and columns that ``counts`` marks."""
    stack = jnp.where(counts[:, None, :] & counts[None, :, :], stack, np.eye(len(stack))[:, :, None])
    product = jnp.ones(stack.shape[-1])
    for _ in range(len(stack)):
        product *= stack[0, 0]
        stack = stack[1:, 1:] - stack[1:, :1] * (stack[:1, 1:] / stack[:1, :1])
    return jnp.log(product)


def jacobi_eigh(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of a symmetric matrix, in no order, by Jacobi's rotations."""
    identity = jnp.eye(len(matrix))
    pairs = identity[np.column_stack(np.triu_indices(len(matrix), 1))]

    def rotate(turn: Array, vectors: Array) -> Array:
        pair = lax.dynamic_index_in_dim(pairs, turn % len(pairs), keepdims=False)
        (a, b), (_, c) = (own := pair @ vectors.T) @ matrix @ own.T
        tangent = jnp.where(c < a, -2 * b, 2 * b) / linalg.positive(jnp.abs(c - a) + jnp.sqrt((c - a) ** 2 + 4 * b**2))
        rotation = (np.eye(2) + tangent * np.array([[0, 1], [-1, 0]])) * lax.rsqrt(1 + tangent**2)
        return vectors + own.T @ (rotation - np.eye(2)) @ pair

    vectors = lax.fori_loop(0, _SWEEPS * len(pairs), rotate, identity) if len(pairs) else identity
    return (vectors * (matrix @ vectors)).sum(axis=0), vectors
