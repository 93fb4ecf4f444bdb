"""The scaled J of free loadings, from the two sides of their table, equals that from the whole Jacobian."""

import numpy as np
import pytest

import jaxpanel as jp
from jaxpanel.engine.criteria import Moments
from jaxpanel.engine.sample import sample_of
from jaxpanel.estimators.estimator import panel_for, prepare
from jaxpanel.inference.scaled_j import plain_judge, table_judge
from jaxpanel.programs.complete import presuming_complete
from jaxpanel.programs.idle import idling
from jaxpanel.tracing.evaluation import evaluate
from tests.firms import KEYS, firms
from tests.published import load


def both_ways(static, data, in_use):
    program, holds_a_slope, repeats_a_period = static
    program = presuming_complete(program)
    program = program if in_use is None else idling(program, in_use)
    structure, loose, random = program.objective.structure, program.loose, np.random.default_rng(0)
    assert program.objective.is_masked
    moments = Moments.of(program.objective, sample_of(data), False, 0.1 * random.normal(size=structure.cells.n_moments))
    theta, free = 0.1 * random.normal(size=len(loose)), np.arange(len(loose)) >= holds_a_slope
    if repeats_a_period:  # Beside unit effects, the factor then first counts in the third period.
        theta[3] = theta[2]
    return table_judge(moments, loose)(theta, free), plain_judge(moments, loose)(theta, free)


@pytest.mark.parametrize(
    ("kind", "options", "in_use", "holds_a_slope"),
    [
        (jp.EigenGMM, {"factors": 2, "unit_effects": True}, None, False),
        (jp.EigenGMM, {"factors": 2, "unit_effects": True}, (1, 0.0), True),
        (jp.EigenGMM, {"factors": 0, "unit_effects": True, "weights": "size"}, None, False),
        (jp.ProjectionGMM, {"factors": 1, "cluster": "town", "time_effects": False}, None, True),
        (jp.FIVU, {"factors": 1, "predetermined": ["x", "w"]}, None, False),
        (jp.FIVU, {"factors": 1, "unit_effects": True, "endogenous": ["x"]}, None, True),
        (jp.FIVU, {"factors": 2, "unit_effects": True, "predetermined": ["x"]}, (1, 0.0), False),
    ],
)
def test_the_table_gives_the_numbers_of_the_jacobian(kind, options, in_use, holds_a_slope):
    model = kind("y ~ x + w", weighting="one-step", **options)
    (candidate,) = prepare(model, panel_for(model, firms(), **KEYS)).candidates
    table, plain = evaluate(both_ways, (candidate.program, holds_a_slope, False), candidate.data, in_use)
    assert plain.misfit > 0
    assert table.misfit == pytest.approx(plain.misfit, rel=1e-6)
    for ours, theirs in zip(table[1:], plain[1:], strict=True):
        np.testing.assert_allclose(ours[int(holds_a_slope) :], theirs[int(holds_a_slope) :], rtol=1e-5, equal_nan=False)


def test_a_factor_may_be_constant_over_the_first_periods():
    model = jp.FIVU("y ~ x + w", factors=1, unit_effects=True, weighting="one-step")
    (candidate,) = prepare(model, panel_for(model, firms(), **KEYS)).candidates
    raw = candidate.data._replace(v=np.array(candidate.data.v))
    raw.v[:, 1] = raw.v[:, 0]
    table, plain = evaluate(both_ways, (candidate.program, False, True), raw, None)
    assert table.misfit == pytest.approx(plain.misfit, rel=1e-6)


def wage_equation(invariant):
    frame = load("Wages.csv").assign(
        member=lambda f: 1.0 * (f.union == "yes"), black=lambda f: 1.0 * (f.black == "yes")
    )
    return jp.EigenGMM(f"lwage ~ wks + member + {invariant}").fit(frame, unit="id", time="year")


def test_a_rung_whose_slope_runs_away_is_judged_exactly_and_not_recommended():
    result = wage_equation("black")
    assert result.converged
    assert result.n_factors == 2
    drifting = result.selection.loc[1]
    assert not drifting["converged"]
    assert drifting["j"] == pytest.approx(101.93, abs=0.05)  # from the whole Jacobian, in 60-digit arithmetic
    (tie,) = (concern for concern in result.concerns if "nearly tied" in concern)
    assert "did not converge, so the data may not pin black down" in tie
    assert "factors=1" not in tie


def test_a_fit_names_the_regressor_that_the_factors_absorb():
    with pytest.warns(jp.ConvergenceWarning):
        result = wage_equation("ed")
    assert abs(result.params["ed"]) > 100
    assert "The factors absorb ed, so" in result.concerns[-1]
