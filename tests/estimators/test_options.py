import dataclasses
import pickle

import numpy as np
import pytest

import jaxpanel as jp

FORMULA = "y ~ L(y) + x"


def moments(params, unit):
    return unit["y"] - params["a"]


@pytest.mark.parametrize(
    "make",
    [
        lambda: jp.FIVU(FORMULA, predetermined=["x"], start={"x": 1, "L1.y": 0}, solver=jp.Newton(max_steps=9)),
        lambda: jp.DifferenceGMM(FORMULA, first_step=np.eye(2)),
        lambda: jp.GMM(moments, start={"a": np.zeros(2)}, bounds={"a": (-1, None)}),
        lambda: jp.designs.Hayakawa(case=2),
    ],
)
def test_estimators_are_immutable_hashable_values(make):
    value = make()
    assert len({value, make(), pickle.loads(pickle.dumps(value)), dataclasses.replace(value)}) == 1
    with pytest.raises(AttributeError):
        setattr(value, dataclasses.fields(value)[0].name, None)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jp.FIVU(FORMULA, factor=1), "no option 'factor'. Did you mean 'factors'"),
        (lambda: jp.FIVU(FORMULA, collapse=True), "no option 'collapse'"),
        (lambda: jp.FIVU(FORMULA, factors=-1), "factors must be a whole number"),
        (lambda: jp.FIVU(FORMULA, factors=True), "factors must be a whole number"),
        (lambda: jp.FIVU(FORMULA, factors=1, max_factors=2), "max_factors limits a rule"),
        (lambda: jp.FIVU(FORMULA, weighting="twostep"), "'two-step'"),
        (lambda: jp.FIVU(FORMULA, time_effects="no"), "True or False"),
        (lambda: jp.FIVU(FORMULA, weighting="cue", cov="windmeijer"), "applies only to"),
        (lambda: jp.FIVU(FORMULA, weighting="one-step", cov="classical"), "efficient weight"),
        (lambda: jp.FIVU(FORMULA, start={"x": 0}, n_starts=3), "n_starts has no use"),
        (lambda: jp.FIVU(FORMULA, predetermined=["x"], endogenous=["x"]), "both"),
        (lambda: jp.FIVU(FORMULA, solver="bfgs"), "jp.LBFGS"),
        (lambda: jp.FIVU(FORMULA, first_step=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: jp.ProjectionGMM(FORMULA, predetermined=["x"]), "does not take predetermined"),
        (lambda: jp.DifferenceGMM(FORMULA, solver=jp.Newton()), "closed form"),
        (lambda: jp.GMM(moments, start={"a": 0}, first_step="instruments"), "cannot see the instruments"),
        (lambda: jp.GMM(moments, start={"a": np.nan}), "finite"),
        (lambda: jp.GMM(moments, start=[0.0]), "dict of starting values"),
        (lambda: jp.MaximumLikelihood(moments, start={"a": 0}, bounds={"a": (1, 2)}), "outside its bounds"),
        (lambda: jp.MaximumLikelihood(moments, start={"a": 0}, bounds={"b": (1, 2)}), "not in start"),
        (lambda: jp.MaximumLikelihood(moments, start={"a": 0}, weighting="cue"), "no option 'weighting'"),
        (lambda: jp.GaussNewton(max_steps=0), "max_steps must be"),
        (lambda: jp.Newton(tol=0), "tol must be"),
        (lambda: jp.designs.RobertsonSarafidis(alpha=0.8, rho=0.95), "negative variance"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_an_error(make, message):
    with pytest.raises(jp.OptionError, match=message):
        make()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"predetermined": ["unoin"]}, "not a regressor. Did you mean 'union'"),
        ({"start": {"union": 0}}, "lacks L1.lwage"),
        ({"first_step": np.eye(3)}, "3 by 3, but there are 84 moments"),
        ({"instruments": "iv(union)"}, r"every\(union\)"),
    ],
)
def test_an_option_that_does_not_fit_the_data_is_an_error(wages, options, message):
    with pytest.raises(jp.OptionError, match=message):
        jp.FIVU("lwage ~ L(lwage) + union", factors=0, **options).fit(wages)
