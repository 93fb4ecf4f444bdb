"""A subsample runs on the program of the whole sample."""

import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.engine import padding
from tests.firms import KEYS, firms


def residuals(params, unit):
    slope = params["b"][(unit["sector"] > 1).astype(int)]  # An index and a kink bring in each check of a function.
    return unit["y"] - slope * abs(unit["x"] - slope)


@pytest.mark.parametrize(
    "model",
    [
        jp.RandomEffects("y ~ x + w", cluster="town", small_sample=True, weights="size"),
        jp.SystemGMM("d ~ L(d) + w", collapse=True),
        jp.LeastSquares(residuals, start={"b": [0.0, 0.0]}),
        pytest.param(jp.FIVU("d ~ L(d) + w", max_factors=1), marks=pytest.mark.slow),
    ],
    ids=lambda model: type(model).__name__,
)
def test_it_compiles_nothing_and_changes_nothing(model, compilations):
    fewer = firms().query("firm % 20 != 3")
    padding._sizes.clear()
    model.fit(firms(), **KEYS)
    compilations.clear()
    result = model.fit(fewer, **KEYS)
    assert not compilations
    padding._sizes.clear()
    alone = model.fit(fewer, **KEYS)
    pd.testing.assert_frame_equal(result.tidy(), alone.tidy(), rtol=1e-9)
    assert result.summary() == alone.summary()
