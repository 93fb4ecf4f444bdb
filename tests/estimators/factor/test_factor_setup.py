"""What the set-up of a factor model decides, and what it refuses."""

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.engine.model import Effects
from jaxpanel.estimators.estimator import panel_for, prepare
from jaxpanel.estimators.factor.loadings import factors_and_loadings
from jaxpanel.formulas.rows import SLICE
from tests.firms import KEYS, firms


def set_up(model, frame):
    return prepare(model, panel_for(model, frame, **KEYS))


def noise(n_units, n_periods, names):
    keys = {"firm": np.repeat(np.arange(n_units), n_periods), "year": np.tile(np.arange(n_periods), n_units)}
    values = np.random.default_rng(0).normal(size=(len(names), n_units * n_periods))
    return pd.DataFrame(keys | dict(zip(names, values, strict=True)))


@pytest.mark.parametrize(("n_varying", "weighting"), [(2 * SLICE, "two-step"), (200, "two-step"), (5, "one-step")])
def test_the_weighting_allows_for_the_units_beyond_the_first_slice(n_varying, weighting):
    frame = noise(SLICE + 200, 4, "yx")
    frame["x"] *= frame.firm >= SLICE + 200 - n_varying
    (candidate,) = set_up(jp.FIVU("y ~ x", factors=1, time_effects=False), frame).candidates
    assert (candidate.n_moments, candidate.program.weighting) == (16, weighting)


def test_loadings_are_each_units_least_squares_coefficients():
    frame = firms(gaps=True).query("firm > 0 or year < 2012")
    (candidate,) = set_up(jp.FIVU("y ~ x", factors=2), frame).candidates
    equations, f = candidate.description.levels, np.random.default_rng(0).normal(size=(6, 2))
    errors = equations.errors(np.ones(1))
    factors, loadings = (table.to_numpy() for table in factors_and_loadings(equations, errors, f, Effects(2, True)))
    assert np.isnan(loadings[0]).all()
    for own, seen, found in zip(errors[1:], equations.present[1:], loadings[1:], strict=True):
        np.testing.assert_allclose(found, np.linalg.lstsq(np.c_[np.ones(6), factors][seen], own[seen])[0][1:])
