"""Every factor estimator against an independent implementation, on real data."""

import numpy as np
import pytest
from scipy import linalg

import jaxpanel as jp
from tests.published import cases, frame_of

IMPROVED = "ricefarms_eigengmm_2"


def fit(case, **changes):
    model = getattr(jp, case["estimator"])(case["formula"], **case["options"] | changes)
    return model.fit(frame_of(case), unit=case["unit"], time=case["time"])


def is_further(case):
    """Whether a quick case runs the same code: a second step includes the first, and Crime repeats the wage panel."""
    return case["id"].endswith("one-step") or case["id"].startswith("crime")


@pytest.mark.parametrize("case", cases("factor_models.json", lambda case: case["id"] != IMPROVED, slow=is_further))
def test_reference_cases(case):
    result = fit(case)
    assert result.params.to_dict() == pytest.approx(case["coef"], abs=2e-6)
    found = {"criterion": result.criterion, "j": result.j_stat.stat, "df": result.j_stat.df, "loglik": result.loglik}
    for name in set(found) & set(case):
        assert found[name] == pytest.approx(case[name], abs=1e-4)


@pytest.mark.parametrize("case", cases("factor_models.json", lambda case: case["id"] == IMPROVED))
@pytest.mark.slow
def test_a_lower_minimum_than_the_reference_is_real(case):
    result, frame = fit(case), frame_of(case)
    rival = result.minima.iloc[1]
    assert rival[list(case["coef"])].to_dict() == pytest.approx(case["coef"], abs=2e-6)

    columns = ["goutput", "seed", "urea", "totlabor", "size"]
    v = np.log(frame[columns].to_numpy()).reshape(171, 6, 5)
    v -= v.mean(axis=0)
    basis = linalg.orth(v[..., 1:].reshape(171, -1))
    first = v @ np.r_[1, -fit(case, weighting="one-step").params]

    def eigenvalue_sum(beta):
        explained = basis.T @ (v @ np.r_[1, -np.array(beta)])
        return linalg.eigvalsh(explained.T @ explained, first.T @ first / 171)[:4].sum()

    assert eigenvalue_sum(list(case["coef"].values())) == pytest.approx(case["j"], abs=1e-3)
    assert eigenvalue_sum(result.params) == pytest.approx(result.j_stat.stat, rel=1e-9)
    assert (result.j_stat.stat < case["j"] - 2, result.j_stat.df) == (True, case["df"])


@pytest.mark.parametrize(
    "case",
    cases(
        "factor_models.json",
        lambda case: case["id"].endswith(("fivr_1_two-step", "quasidifference_1_two-step", "panel_transformedml_1")),
    ),
)
def test_units_of_measurement_do_not_matter(case):
    plain, frame = fit(case), frame_of(case)
    model = getattr(jp, case["estimator"])(case["formula"], **case["options"])
    scaled = model.fit(frame.assign(lwage=1e8 * frame["lwage"]), unit="nr", time="year")
    change = np.where(plain.params.index == "L1.lwage", 1, 1e8)
    np.testing.assert_allclose(scaled.params, plain.params * change, rtol=1e-6)
    np.testing.assert_allclose(scaled.std_errors, plain.std_errors * change, rtol=1e-6)
