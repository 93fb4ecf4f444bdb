"""What the set-up of a factor model decides, and what it refuses."""

import dataclasses
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.engine.free_loadings import FreeLoadings
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import Effects
from jaxpanel.estimators.estimator import panel_for, prepare
from jaxpanel.estimators.factor import eigen_gmm, fivu, projection_gmm, workload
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


@dataclass(frozen=True)
class Doubled(fivu.FIVUModel):
    def moments(self, params, products):
        return super().moments(params | {"beta": 2 * params["beta"]}, products)


@dataclass(frozen=True)
class Unshared(fivu.FIVUModel):
    """It differs only on a panel with gaps, as a study's later draws may be."""

    def moments(self, params, products):
        return products.errors(params["beta"]) - products.pair(params["g"], params["f"])


@dataclass(frozen=True)
class Shifted(projection_gmm.ProjectionModel):
    def moments(self, params, products):
        return super().moments(params | {"f": params["f"] + 1}, products)


@pytest.mark.parametrize(
    ("kind", "module", "changed", "form"),
    [
        (jp.FIVU, fivu, Doubled, "FreeLoadings"),
        (jp.FIVU, fivu, Unshared, "FreeLoadings"),
        (jp.ProjectionGMM, projection_gmm, Shifted, "FreeLoadings"),
        (jp.EigenGMM, eigen_gmm, Shifted, "EigenvalueForm"),
    ],
)
def test_a_changed_model_cannot_keep_its_fast_form(kind, module, changed, form, monkeypatch, compilations):
    monkeypatch.setattr(module, changed.__base__.__name__, changed)
    with pytest.raises(jp.FunctionError, match=f"{changed.__name__} .* Use InstrumentedMoments in place of {form}"):
        kind("y ~ x", factors=1).fit(firms(), **KEYS)
    assert not compilations


def test_a_changed_model_is_estimated_with_the_plain_objective(monkeypatch):
    model = jp.FIVU("y ~ x", factors=1, weighting="one-step", n_starts=5)
    unchanged = model.fit(firms(), **KEYS)
    monkeypatch.setattr(fivu, "FIVUModel", Doubled)
    monkeypatch.setattr(fivu, FreeLoadings.__name__, InstrumentedMoments)
    np.testing.assert_allclose(2 * model.fit(firms(), **KEYS).params, unchanged.params, rtol=1e-6)


def advised(model, frame, facts):
    """Return the options that a refusal advises, having checked that they pass."""
    with pytest.raises(jp.OptionError, match=facts) as caught:
        model.fit(frame, **KEYS)
    options = eval(f"dict({re.search(r'Set (.*)[.]$', str(caught.value))[1]})")
    assert set_up(dataclasses.replace(model, **options), frame).candidates
    return options


SUMMARIES = {"instruments": "mean(x) + first(x) + last(x) + mean(w) + first(w) + last(w)"}


@pytest.mark.parametrize(
    ("model", "remedy"),
    [
        (jp.FIVU("y ~ x + w", factors=1), {"max_lags": 3}),
        (jp.FIVU("y ~ x + w", max_lags=2), {"max_factors": 1}),
        (jp.QuasiDifference("y ~ x + w", predetermined=["x"], factors=1), {"max_lags": 4}),
        (jp.ProjectionGMM("y ~ x + w", factors=1), SUMMARIES),
        (jp.EigenGMM("y ~ x + w", factors=1), SUMMARIES),
    ],
)
def test_too_much_work_is_refused_with_the_first_remedy_that_passes(model, remedy, monkeypatch, compilations):
    frame, smaller = noise(500, 10, "yxw"), dataclasses.replace(model, **remedy)
    objective = set_up(smaller, frame).candidates[-1].program.objective
    monkeypatch.setattr(workload, "MOST_OPERATIONS", workload.operations(objective, 500, smaller.max_lags is None))
    assert advised(model, frame, "would not finish in minutes") == remedy
    assert not compilations


def test_too_many_moments_get_a_remedy_that_is_not_too_much_work(monkeypatch):
    frame, model = noise(200, 46, "yxw"), jp.FIVU("y ~ x + w", factors=1)
    (candidate,) = set_up(dataclasses.replace(model, max_lags=3), frame).candidates
    assert advised(model, frame, "more than 4,000 moments") == {"max_lags": 4}
    monkeypatch.setattr(workload, "MOST_OPERATIONS", workload.operations(candidate.program.objective, 200, False))
    assert advised(model, frame, "more than 4,000 moments") == {"max_lags": 3}
