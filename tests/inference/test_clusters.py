"""A cluster of identical units carries the information of one unit."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp

FORMULA = "lwage ~ L(lwage) + union"


def moments(params, unit):
    return unit["lwage"][:3] - jnp.exp(params["a"])


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(jp.QuasiDifference(FORMULA, factors=1), marks=pytest.mark.slow),
        pytest.param(jp.TransformedML(FORMULA + " + married", factors=0), marks=pytest.mark.slow),
        jp.SystemGMM(FORMULA),
        jp.HausmanTaylor("lwage ~ exper + union + married + black + educ", correlated=["union", "educ"]),
        jp.GMM(moments, start={"a": 0.0}, weighting="cue"),
    ],
    ids=lambda model: type(model).__name__,
)
def test_copies_in_one_cluster_add_nothing(model, wages, wage_frame):
    twice = pd.concat(
        [wage_frame.assign(copy=2 * wage_frame["nr"] + k, man="m" + wage_frame["nr"].astype(str)) for k in (0, 1)]
    )
    plain, clustered = model.fit(wages), dataclasses.replace(model, cluster="man").fit(twice, unit="copy", time="year")
    pd.testing.assert_frame_equal(clustered.tidy(), plain.tidy(), rtol=1e-6)
    assert (clustered.n_units, clustered.n_clusters) == (1090, 545)
    for key in {"j", "ar2", "constant_effect", "without iv(union)"} & set(plain.tests):
        assert clustered.tests[key].stat == pytest.approx(plain.tests[key].stat, rel=1e-6)


@pytest.mark.slow
def test_a_study_of_the_standard_estimators_agrees_with_single_fits():
    def draw(key):
        columns = jp.designs.ImAhnSchmidtWooldridge().draw(key)
        return {**columns, "town": 10.5 * jax.random.randint(key, (200,), 0, 40)}

    design, formula = jp.Design(draw, truth={"x1": 1.0}), "y ~ x1 + x2 + z2"
    estimators = {
        "within": jp.Within("y ~ x1 + x2", time_effects=True, cluster="town", small_sample=True),
        "mgiv": jp.MGIV(formula, correlated=["x2", "z2"]),
        "system": jp.SystemGMM("y ~ x1 + x2", predetermined=["x1", "x2"], transformation="fod"),
    }
    study = jp.monte_carlo(design, estimators, replications=8, progress=False)
    for name, recorded in study.estimates.query("replication == 7").groupby("estimator"):
        result = estimators[name].fit(design.sample(0, 7))
        np.testing.assert_allclose(recorded[["estimate", "std_error"]], result.tidy().iloc[:, :2], rtol=1e-8)


def test_too_few_clusters_for_the_weight_are_reported_with_the_rank(wages):
    with pytest.raises(jp.EstimationError, match=r"22 moments from 13 clusters have rank 13"):
        jp.DifferenceGMM(FORMULA, cluster="educ").fit(wages)
