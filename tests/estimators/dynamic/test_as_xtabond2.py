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
