"""Whatever the text or the size of a model, the answer is a result or a prompt error."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpanel as jp
from jaxpanel.engine import sample
from jaxpanel.estimators.estimator import prepare
from jaxpanel.formulas import host_arrays, rows
from jaxpanel.formulas.binding import bind_formula
from jaxpanel.formulas.instruments import bind_instruments
from jaxpanel.inference.algebra import Algebra
from jaxpanel.results.refitting import solved_problem


def noise(n_units, n_periods, names):
    index = pd.MultiIndex.from_product([range(n_units), range(n_periods)])
    return jp.Panel(pd.DataFrame(np.random.default_rng(0).normal(size=(len(index), len(names))), index, list(names)))


PANEL = noise(5, 4, "xyw")
WORDS = "x y w L( D( C( I( log( gmm( iv( every( L. L2. D. L(1/2). 0 1 2: 1:2 -1 1e400 equation=level ** == %in% lambda"
PIECES = st.sampled_from([*WORDS.split(), *"+-*/:^~|,.=()[]{}`'\"\\ \n\0é²"])
ATOMS = st.sampled_from(["x", "y", "w", "1", "0", "2.5", "'a'", "`x`", "()", "L.x", "1:2", "99999999999"])
SHAPES = ["{} + {}", "{} - {}", "{}:{}", "{}*{}", "{}/{}", "({})^{}", "{} > {}", "L({}, {})", "gmm({}, {})", "{}({})"]
SHAPES += [f"{name}({{}})" for name in ("L", "D", "C", "I", "log", "iv", "mean", "-", "", "D.")]
TEXTS = st.one_of(
    st.text(max_size=12),
    st.lists(PIECES, max_size=8).map("".join),
    st.recursive(ATOMS, lambda inner: st.builds(str.format, st.sampled_from(SHAPES), inner, inner), max_leaves=8),
)


@pytest.mark.filterwarnings("ignore::jaxpanel.errors.JaxpanelWarning")
@settings(max_examples=500)
@given(TEXTS)
def test_the_parsers_parse_or_raise_our_own_error(text):
    with contextlib.suppress(jp.JaxpanelError):
        assert all(variable.name for variable in bind_formula(f"y ~ {text}", PANEL)[1])
    with contextlib.suppress(jp.JaxpanelError):
        assert bind_formula(f"{text} ~ w", PANEL)[0].name
    with contextlib.suppress(jp.JaxpanelError):
        assert all(block.kind for block in bind_instruments(text, PANEL))
    with contextlib.suppress(jp.JaxpanelError):
        assert Algebra(text, ["x", "y", "L1.x"])(np.ones(3)).ndim == 1


@pytest.mark.parametrize(
    "terms",
    [
        "*".join(f"L(x, {lag})" for lag in range(40)),
        "(" + " + ".join(f"L(x, {lag})" for lag in range(40)) + ")^20",
        "D(" * 40 + "x" + ")" * 40,
        "(" * 3000 + "x" + ")" * 3000,
        "I(" + "+".join("x" * 400) + ")",
        "L" + "9" * 5000 + ".x",
        "x + " * 3000 + "w",
    ],
    ids=lambda terms: terms[:12],
)
def test_a_formula_beyond_the_limits_is_refused_before_it_is_expanded(terms):
    with pytest.raises(jp.FormulaError, match="limit"):
        jp.PooledOLS(f"y ~ {terms}").fit(PANEL)


def test_sixty_periods_at_all_lags_are_refused_with_a_remedy_that_works():
    panel, options = (
        noise(600, 60, "yabcde"),
        {"formula": "y ~ L(y) + a + b + c + d + e", "predetermined": list("abcde")},
    )
    with pytest.raises(jp.OptionError, match=r"max_lags.*collapse"):
        jp.DifferenceGMM(**options).fit(panel)
    assert prepare(jp.DifferenceGMM(**options, collapse=True), panel).candidates[0].n_moments == 58 + 5 * 59


def test_both_ways_of_weighting_collapsed_instruments_agree():
    model = jp.DifferenceGMM("y ~ L(y)", collapse=True)
    (candidate,) = prepare(model, noise(40, 12, "y")).candidates
    arrays, cells, coupling = (
        rows.filled(candidate.data, False),
        candidate.program.objective.structure.cells,
        candidate.program.objective.coupling(),
    )
    by_cells = rows.couple(rows.sum_cell_products(arrays, np.arange(40.0), cells), cells, coupling)
    assert rows.is_pooled_heavily(cells)
    np.testing.assert_allclose(rows.sum_coupled(arrays, np.arange(40.0), cells, coupling), by_cells, atol=1e-9)


@pytest.mark.parametrize("kind", [jp.SystemGMM, jp.FIVU])
@pytest.mark.slow
def test_a_panel_that_is_built_in_blocks_gives_the_same_fit(kind, wage_frame, monkeypatch):
    options = {"factors": 1, "instruments": "gmm(lwage, 1:) + mean(union)"} if kind is jp.FIVU else {}
    model = kind("lwage ~ L(lwage) + union", predetermined=["union"], time_effects=True, **options)
    # The first blocks of units lack a period, which must not change what a mean needs.
    panel = jp.Panel(wage_frame.query("nr > 3500 or year > 1980").sample(frac=0.97, random_state=0), "nr", "year")
    whole = model.fit(panel)
    for module, name, value in ((host_arrays, "SLICE", 100), (host_arrays, "_MOST_BUILT", 0), (sample, "SLICE", 128)):
        monkeypatch.setattr(module, name, value)
    in_blocks = model.fit(panel)
    assert isinstance(solved_problem(in_blocks).arrays, rows.Deferred)
    pd.testing.assert_frame_equal(in_blocks.tidy(), whole.tidy(), rtol=1e-6)
    pd.testing.assert_series_equal(in_blocks.resids, whole.resids, atol=1e-7)
    assert [test.stat for test in in_blocks.tests.values()] == pytest.approx(
        [t.stat for t in whole.tests.values()], nan_ok=True
    )
