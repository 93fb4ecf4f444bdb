"""A root in blocks multiplies as the matrix that it stands for."""

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

from jaxpanel.solvers.roots import Blocks, dense, rank_of

RANDOM = np.random.default_rng(0)
OWN, SHARED = np.tril(RANDOM.normal(size=(3, 4, 4))), np.tril(RANDOM.normal(size=(4, 4)))
SCALES, MIXING, WIDTHS = RANDOM.normal(size=3), RANDOM.normal(size=(3, 3)), (2, 4, 3)
for block, width in zip(OWN, WIDTHS, strict=True):
    block[width:] = 0
RAGGED = [4 * block + slot for block, width in enumerate(WIDTHS) for slot in range(width)]


@pytest.mark.parametrize(
    ("within", "across", "places", "matrix"),
    [
        (OWN, SCALES, RAGGED, block_diag(*(c * b[:w, :w] for c, b, w in zip(SCALES, OWN, WIDTHS, strict=True)))),
        (SHARED, SCALES, RAGGED, block_diag(*(c * SHARED[:w, :w] for c, w in zip(SCALES, WIDTHS, strict=True)))),
        (SHARED, MIXING, list(range(12)), np.kron(MIXING, SHARED)),
    ],
)
def test_products_on_both_sides(within, across, places, matrix):
    order = np.random.default_rng(1).permutation(len(places))
    matrix, terms = matrix[np.ix_(order, order)], np.random.default_rng(2).normal(size=(len(places), 2))
    root = Blocks(within, across, tuple(np.array(places)[order].tolist()))
    with jax.enable_x64(True):
        whole, right, left, rank = jax.jit(
            lambda root: (dense(root), root @ terms[:, 0], terms.T @ root, rank_of(root))
        )(root)
    np.testing.assert_allclose(whole, matrix, atol=1e-14)
    np.testing.assert_allclose(right, matrix @ terms[:, 0])
    np.testing.assert_allclose(left, terms.T @ matrix)
    assert int(rank) == len(places)
