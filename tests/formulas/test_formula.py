import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpanel as jp
from jaxpanel.formulas.binding import bind_formula
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.grids import grid_of
from jaxpanel.formulas.instruments import assign_roles, bind_instruments

FRAME = pd.DataFrame(
    {
        "id": [1, 1, 1, 1, 2, 2, 2, 2, 2],
        "t": [1, 2, 4, 5, 1, 2, 3, 4, 5],
        "y": np.arange(9.0) ** 2,
        "x": np.arange(1.0, 10),
        "g": list("abcabcabc"),
        "r&d é": np.arange(9.0) % 4,
        "pop.size": np.arange(9.0) % 5,
        "class": np.arange(9.0) % 2,
    }
)
PANEL = jp.Panel(FRAME, "id", "t")


def regressors(text):
    return {name: grid_of(expression, PANEL) for name, expression in bind_formula(f"y ~ {text}", PANEL)[1]}


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("L(x) + L(x, 2) + x", ["L1.x", "L2.x", "x"]),
        ("L(x, 0:2)", ["x", "L1.x", "L2.x"]),
        ("L.x + L2.x + D.x + F.x", ["L1.x", "L2.x", "D.x", "F1.x"]),
        ("L(1/2).x + l(0/1).(x class)", ["L1.x", "L2.x", "x", "class", "L1.class"]),
        ("L(log(x)) + L2.log(x) + LD.x + L(L(x))", ["L1.log(x)", "L2.log(x)", "L1.D.x", "L2.x"]),
        ("1 + lag(x) + np.log(x) + I(x**2)", ["const", "L1.x", "np.log(x)", "I(x ** 2)"]),
        ("x*L(y)", ["x", "L1.y", "x:L1.y"]),
        ("g + C(t)", ["g[T.b]", "g[T.c]", "C(t)[T.2]", "C(t)[T.3]", "C(t)[T.4]", "C(t)[T.5]"]),
        ("x:g", ["x:g[a]", "x:g[b]", "x:g[c]"]),
        ("x + x:g", ["x", "x:g[T.b]", "x:g[T.c]"]),
        ("`r&d é` + L(`r&d é`) + L.pop.size", ["r&d é", "L1.r&d é", "L1.pop.size"]),
    ],
)
def test_names(text, names):
    assert list(regressors(text)) == names


def test_lags_follow_the_calendar_within_a_unit():
    found, nan = regressors("L(x) + L(x, 2) + D(log(x))"), np.nan
    np.testing.assert_array_equal(found["L1.x"], [[nan, 1, 2, nan, 3], [nan, 5, 6, 7, 8]])
    np.testing.assert_array_equal(found["L2.x"], [[nan, nan, 1, 2, nan], [nan, nan, 5, 6, 7]])
    np.testing.assert_allclose(found["D.log(x)"][0], [nan, np.log(2), nan, nan, np.log(4 / 3)])


def test_dummies_and_comparisons_are_missing_where_their_column_is():
    for values in regressors("g + I(g == 'b') + I(x > 1)").values():
        assert np.isnan(values[0, 2])
    np.testing.assert_array_equal(regressors("x:g")["x:g[b]"][1], [5, 0, 0, 8, 0])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y x", "outcome ~ regressors"),
        ("y + x ~ g", "one outcome"),
        ("y ~ x + z", "no column 'z'"),
        ("y ~ y + x", "also a regressor"),
        ("y ~ I(2 * y) + x", r"equals the regressor I\(2 \* y\)"),
        ("y ~ x**2", "inside I"),
        ("y ~ x | g", "instruments="),
        ("y ~ L(x, 1.5)", "whole number"),
        ("y ~ log(L(x, 1:2))", "outermost"),
        ("y ~ __import__('os')", "no function"),
        ("y ~ log(g)", "holds categories"),
        ("y ~ L(x, 7)", "No observation is left once L7.x"),
        ("log(y) ~ x", r"log\(y\) is infinite or undefined at id 1, t 1"),
        ("y ~ log(x - 3)", r"undefined at id 1, t 1 \(row 0\); id 1, t 2 \(row 1\); id 1, t 4 \(row 2\)"),
    ],
)
def test_a_bad_formula_is_explained(formula, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        Equations.of(PANEL, *bind_formula(formula, PANEL)).redundant_regressors()


@pytest.mark.parametrize(
    ("text", "predetermined", "endogenous", "expected"),
    [
        ("L(y, 1:2) + x", [], [], [("y", 1), ("y", 1), ("x", None)]),
        ("L(x, 0:1) + log(x)", ["x"], [], [("x", 0), ("x", 0), ("log(x)", 0)]),
        ("L(x, 0:1)", ["x", "L1.x"], [], [("x", 0), ("x", 1)]),
        ("L(x)", [], ["x"], [("x", 1)]),
        ("x + x:L(y) + L(log(y))", [], [], [("x", None), ("x:L1.y", 0), ("log(y)", 1)]),
    ],
)
def test_what_is_built_from_a_variable_inherits_its_role(text, predetermined, endogenous, expected):
    roles = assign_roles(*bind_formula(f"y ~ {text}", PANEL), predetermined, endogenous, PANEL)
    assert [(variable.name, nearest) for variable, nearest in roles] == expected


def test_the_past_of_any_column_of_the_outcome_is_predetermined():
    roles = assign_roles(*bind_formula("I(y / x) ~ L(y) + x", PANEL), [], [], PANEL)
    assert [(variable.name, nearest) for variable, nearest in roles] == [("y", 1), ("x", None)]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("gmm(x, 3:)", {}, ["x[1] in 4", "x[1] in 5", "x[2] in 5"]),
        ("gmm(L(x), 2:)", {"max_lags": 1}, ["x[1] in 4", "x[2] in 5"]),
        ("gmm(x, 3:) + iv(L(x, 0:1))", {"collapse": True}, ["L3.x", "L4.x", "x", "L1.x"]),
        ("gmm(x, -3:-2)", {}, ["x[4] in 2", "x[5] in 2", "x[5] in 3"]),
        ("first(x)", {}, ["x[1] in 2", "x[1] in 3", "x[1] in 4", "x[1] in 5"]),
        ("id", {}, ["id in 2", "id in 3", "id in 4", "id in 5"]),
    ],
)
def test_instrument_layouts(text, options, expected):
    equations = Equations.of(PANEL, *bind_formula("y ~ L(y)", PANEL))
    assert [m.name for m in equations.instrumented(bind_instruments(text, PANEL), **options).moments] == expected


def test_the_mean_instrument_needs_every_period():
    equations = Equations.of(PANEL, *bind_formula("y ~ x", PANEL)).instrumented(bind_instruments("mean(x)", PANEL))
    np.testing.assert_array_equal(equations.host.raw.z, [[np.nan], [7]])


@pytest.mark.parametrize(
    ("text", "message"),
    [("gmm(x, 3:1)", "backwards"), ("gmm(x, a)", "lags"), ("x", "varies over time"), ("iv()", "read")],
)
def test_bad_instruments_are_explained(text, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        Equations.of(PANEL, *bind_formula("y ~ x", PANEL)).instrumented(bind_instruments(text, PANEL))


PIECES = [*"xyg LDCI()(),,.:+-*/^~`'[]{}|=012", "log(", "gmm(", "iv(", "L(", "L.", "1:2", "x", " + ", "é", "\\", "\0"]


@pytest.mark.filterwarnings("ignore::jaxpanel.errors.JaxpanelWarning")
@settings(max_examples=500)
@given(st.lists(st.sampled_from(PIECES), max_size=9).map("".join))
def test_any_text_is_read_or_refused_with_our_own_error(text):
    with contextlib.suppress(jp.JaxpanelError):
        for _, expression in bind_formula(f"y ~ {text}", PANEL)[1]:
            assert grid_of(expression, PANEL).shape == (2, 5)
    with contextlib.suppress(jp.JaxpanelError):
        for block in bind_instruments(text, PANEL):
            assert grid_of(block.variable.expression, PANEL).shape == (2, 5)
