"""The options that give xtabond2's numbers."""

import re
from pathlib import Path

import docx
import numpy as np
import pytest

import jaxpanel as jp
from tests.firms import KEYS, firms
from tests.published import load


@pytest.mark.filterwarnings("ignore:There are 113 moments")
def test_the_manuals_blundell_bond_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    load("abdata.csv").to_stata("abdata.dta", write_index=False)
    page = (Path(__file__).parents[3] / "docs" / "from-stata-and-r.md").read_text(encoding="utf-8")
    exec(re.search(r"```py\n(.*?)```", page, re.DOTALL)[1], namespace := {})
    system = namespace["fits"]["SYS"]
    assert [system.params["L1.n"], system.std_errors["L1.n"]] == pytest.approx([0.935605, 0.026569], abs=1e-6)
    assert docx.Document("table.docx").tables[0].cell(1, 2).text == "0.9356***"


def test_a_missing_instrument_is_zero_or_drops_its_row():
    frame = firms().assign(z=lambda f: f.z.mask(f.index % 7 == 0))
    model = {"formula": "y ~ x", "instruments": "iv(z)", "weighting": "one-step"}
    y, x, z = (frame.groupby("firm")[name].diff() for name in "yxz")
    for treatment, nobs in (("zero", 400), ("drop", z.count())):
        result = jp.DifferenceGMM(**model, missing_instruments=treatment).fit(frame, **KEYS)
        np.testing.assert_allclose(result.params, (z * y).sum() / (z * x).sum())
        assert result.nobs == len(result.resids) == nobs


def test_the_homoskedastic_ar_test_against_its_formula():
    """Arellano and Bond's eq. 9, with the errors' covariance taken as sigma2 times H."""
    frame = firms()
    result = jp.DifferenceGMM("d ~ L(d)", weighting="one-step", cov="classical", collapse=True).fit(frame, **KEYS)
    d = frame.d.to_numpy().reshape(-1, 6)
    y, x, h = np.diff(d)[:, 1:], np.diff(d)[:, :-1], 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    z = np.stack([d[:, :4] @ np.eye(4, k=lag) for lag in range(4)], axis=2)
    zx, weight = np.einsum("ntm,nt->m", z, x), np.linalg.inv(np.einsum("ntm,ts,nsk->mk", z, h, z))
    errors, bread = y - result.params.iloc[0] * x, 1 / (zx @ weight @ zx)
    sigma2 = (errors**2).mean() / 2
    for order in (1, 2):
        w = errors @ np.eye(4, k=order)
        wx, zhw = (w * x).sum(), np.einsum("ntm,nt->m", z, w @ h)
        variance = sigma2 * ((w @ h * w).sum() - 2 * wx * bread * zx @ weight @ zhw + wx**2 * bread)
        np.testing.assert_allclose(result.ar_test(order).stat, (w * errors).sum() / np.sqrt(variance))


def system(instruments, **options):
    return jp.SystemGMM("d ~ L(d) + w", instruments=instruments, **options).fit(firms(), **KEYS)


@pytest.mark.parametrize(
    ("typed", "transformed", "level"),
    [("L.w, lag(0 2)", "1:3", 1), ("w, lag(0 2)", "0:2", 0), ("w, lag(2 4)", "2:4", 1), ("w, lag(-2 0)", "-2:0", -1)],
)
def test_the_level_instrument_is_the_difference_that_xtabond2_takes(typed, transformed, level):
    spelled = f"gmm(w, {transformed}, equation=diff) + gmm(w, {level}, equation=level)"
    short, long = (system(f"gmm(d, 2:3) + {terms}", collapse=True) for terms in (f"gmm({typed})", spelled))
    np.testing.assert_allclose(short.params, long.params, rtol=1e-9)


@pytest.mark.parametrize("term", ["gmm(w, 1:2, collapse)", "gmm(w, lag(1 2) collapse)", "gmm(w, coll lag(1 2))"])
def test_one_term_is_collapsed_and_the_other_is_not(term):
    frame = firms()
    result = jp.DifferenceGMM("d ~ L(d) + w", instruments=f"gmm(d, 2) + {term}", weighting="one-step").fit(
        frame, **KEYS
    )
    d, w = (frame[name].to_numpy().reshape(-1, 6) for name in "dw")
    y, x = np.diff(d)[:, 1:], np.stack([np.diff(d)[:, :-1], np.diff(w)[:, 1:]], axis=2)
    z = np.concatenate([d[:, :4, None] * np.eye(4), w[:, 1:5, None], w[:, :4, None]], axis=2)
    h = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    zx, zy = np.einsum("ntm,ntk->mk", z, x), np.einsum("ntm,nt->m", z, y)
    weighted = np.linalg.solve(np.einsum("ntm,ts,nsk->mk", z, h, z), zx)
    np.testing.assert_allclose(result.params, np.linalg.solve(weighted.T @ zx, weighted.T @ zy), rtol=1e-8)


def test_collapse_is_refused_where_it_means_nothing():
    with pytest.raises(jp.FormulaError, match="for gmm"):
        system("gmm(d, 2:) + iv(w, collapse)")
    with pytest.raises(jp.OptionError, match="Limit the lags"):
        jp.FIVU("d ~ L(d)", instruments="gmm(d, 1:, collapse)").fit(firms(), **KEYS)


def test_sargans_test_under_the_identity_weight_takes_the_level_errors():
    result = system("gmm(d, 2:3) + iv(w)", collapse=True, h=1, weighting="one-step")
    d, w = (firms()[name].to_numpy().reshape(-1, 6) for name in "dw")
    levels = d[:, 1:] - result.params["const"] - result.params["L1.d"] * d[:, :-1] - result.params["w"] * w[:, 1:]
    above, below = np.zeros((len(d), 4, 5)), np.zeros((len(d), 5, 5))
    above[..., 0], above[:, 1:, 1], above[..., 2] = d[:, :4], d[:, :3], np.diff(w)[:, 1:]
    below[..., 2], below[:, 1:, 3], below[..., 4] = w[:, 1:], np.diff(d)[:, :4], 1.0
    z, errors = np.hstack([above, below]).reshape(-1, 5), np.hstack([np.diff(levels), levels]).ravel()
    explained = errors @ z @ np.linalg.lstsq(z, errors)[0]
    assert result.tests["sargan"].stat == pytest.approx(explained / np.mean(levels**2))
