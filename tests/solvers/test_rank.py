"""The rank checks that use a matrix's blocks, against those of the whole matrix."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from jaxpanel.solvers import rank


@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize("gap", [1.0, 1e-6, 0.0])
def test_ranks_without_some_columns(is_dense, gap):
    random = np.random.default_rng(0)
    blocks = [random.normal(size=(rows, 3)) for rows in (1, 2, 6, 7, 9)]
    blocks[-1][:, 2] = blocks[-1][:, 0] + gap * blocks[-1][:, 2]
    others = np.pad(block_diag(*blocks), ((0, 2), (0, 1)))
    others = random.normal(size=(27, 27)) @ others if is_dense else random.permutation(others)
    first = random.normal(size=(27, 5))
    first[:, 1], first[:, 3] = others @ random.normal(size=16), first[:, 0] + others[:, -2] - others[:, -4]
    matrix = np.hstack([first, others])
    ranks = rank.Ranks(matrix * 10 ** random.uniform(-6, 6, 21), 5)
    for columns in ([], [0], [1], [0, 3], [2, 4], [0, 1, 2, 3, 4]):
        assert ranks.without(columns) == np.linalg.matrix_rank(np.delete(matrix, columns, axis=1), tol=1e-11)


def test_independent_columns_of_blocks():
    z = np.random.default_rng(0).normal(size=(20, 3))
    parts = [z, np.column_stack([z[:, :2], z[:, 0] - z[:, 1], np.zeros(20), z[:, 2]])]
    found = rank.independent_in_blocks([part.T @ part for part in parts], [np.zeros(3), np.zeros(5)])
    assert found.tolist() == [True] * 5 + [False, False, True]
