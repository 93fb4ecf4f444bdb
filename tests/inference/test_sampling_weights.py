"""Whole-number weights give the estimates of repeated units, and the errors of copies that form one cluster."""

import dataclasses

import jax.numpy as jnp
import linearmodels as lm
import numpy as np
import pytest

import jaxpanel as jp
from tests.firms import KEYS, firms


def repeated(frame):
    copies = frame.loc[frame.index.repeat(frame["size"])]
    return copies.assign(original=copies.firm, firm=10 * copies.firm + copies.groupby(level=0).cumcount())


def moments(params, unit):
    errors = unit["y"] - jnp.exp(params["b"]) * unit["x"]
    return jnp.array([errors @ unit["z"], errors @ unit["q"]])


MODELS = [
    jp.Within("y ~ x + w", time_effects=True),
    jp.RandomEffects("y ~ x + w"),
    jp.GLS("y ~ x + w"),
    jp.CCE("y ~ x", cov="robust"),
    jp.SystemGMM("d ~ L(d) + w", collapse=True),
    pytest.param(jp.FIVU("y ~ w", factors=1, weighting="two-step", max_lags=2, n_starts=3), marks=pytest.mark.slow),
    pytest.param(jp.TransformedML("d ~ L(d)", factors=0), marks=pytest.mark.slow),
    jp.GMM(moments, start={"b": 0.0}),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_whole_numbers_give_the_estimates_of_repeated_units(model):
    result = dataclasses.replace(model, weights="size").fit(firms(), **KEYS)
    np.testing.assert_allclose(result.params, model.fit(repeated(firms()), **KEYS).params, rtol=1e-5)
    assert result.n_units == 80


def test_copies_add_no_information():
    model = jp.DifferenceGMM("d ~ L(d) + w", weighting="one-step", collapse=True)
    result = dataclasses.replace(model, weights="size").fit(firms().assign(size=lambda f: 1e3 * f["size"]), **KEYS)
    expected = dataclasses.replace(model, cluster="original").fit(repeated(firms()), **KEYS)
    np.testing.assert_allclose(result.cov, expected.cov, rtol=1e-8)
    for name in ("j", "ar2"):
        np.testing.assert_allclose(result.tests[name].stat, expected.tests[name].stat, rtol=1e-8)


def test_a_weighted_within_fit_equals_linearmodels():
    frame = firms(gaps=True).assign(size=lambda f: np.sqrt(f["size"]))
    result = jp.Within("y ~ x + w", time_effects=True, weights="size").fit(frame, **KEYS)
    data = frame.set_index(["firm", "year"])
    peer = lm.PanelOLS(data.y, data[["x", "w"]], entity_effects=True, time_effects=True, weights=data["size"])
    peer = peer.fit(cov_type="clustered", cluster_entity=True, debiased=False, auto_df=False, count_effects=False)
    np.testing.assert_allclose(result.params, peer.params, rtol=1e-8)
    np.testing.assert_allclose(result.cov, peer.cov, rtol=1e-8)
    np.testing.assert_allclose([result.rsquared, result.rsquared_within], [peer.rsquared, peer.rsquared_within])


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (lambda f: f.year, "changes over time"),
        (lambda f: f["size"] - 2, "negative"),
        (lambda f: f["size"].mask(f.firm == 7), "firm 7"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(jp.DataError, match=message):
        jp.Within("y ~ x", weights="own").fit(firms().assign(own=weights), **KEYS)
