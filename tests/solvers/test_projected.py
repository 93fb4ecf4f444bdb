"""The projections off F, for few patterns of gaps and for many, which are summed in another way."""

import jax
import numpy as np
import pytest

from jaxpanel._runtime import float64
from jaxpanel.compiling.kernels import LONGEST_SMALL_SUM
from jaxpanel.solvers.projected import Span


@pytest.mark.parametrize("n_patterns", [5, LONGEST_SMALL_SUM + 1])
def test_weighted_sums_of_the_projections_are_numpys(n_patterns):
    random = np.random.default_rng(0)
    f, weights = random.normal(size=(2, 6)), random.normal(size=(4, n_patterns))
    marks = 1.0 * (random.permuted(np.tile(np.arange(6), (n_patterns, 1)), axis=1) < 4)
    each = [np.diag(own) - (f * own).T @ np.linalg.pinv((f * own).T) for own in marks]
    with float64():
        found = jax.jit(lambda: [Span.of(f, marks.T).mean_annihilator(weights[:count]) for count in (2, 4)])()
    for own in found:
        np.testing.assert_allclose(own, np.tensordot(weights[: len(own)], each, 1), atol=1e-9)
