"""Tables for a journal: chosen statistics, booktabs, Word and Excel."""

import docx
import openpyxl
import pytest

import jaxpanel as jp
from tests.firms import KEYS, firms

NAMES = ["=1+1", "<w:b>&", "007"]


@pytest.fixture(scope="module")
def fit():
    return jp.Within("y ~ x + w").fit(firms(), **KEYS)


@pytest.fixture
def table(fit):
    labels = {"x": NAMES[1], "w": NAMES[2]}
    return jp.compare({NAMES[0]: fit}, coefficients=labels, statistics=["rsquared", "nobs"], caption="=50% & more")


def test_the_statistics_are_those_chosen_in_their_order(table, fit):
    assert table.to_frame().iloc[6:, 0].tolist() == [fit.rsquared, 480]
    with pytest.raises(jp.OptionError, match="rsquared"):
        jp.compare([fit], statistics=["rsquare"])


def test_booktabs_with_a_caption(table):
    latex = table.to_latex(booktabs=True, label="tab:main")
    for part in (r"\toprule", r"\midrule", r"\bottomrule", r"\caption{=50\% \& more}", r"\label{tab:main}"):
        assert part in latex
    assert r"\hline" not in latex


def test_names_and_values_stay_text_in_word(table, fit, tmp_path):
    table.save(tmp_path / "table.docx")
    document = docx.Document(tmp_path / "table.docx")
    cells = [cell.text for row in document.tables[0].rows for cell in row.cells]
    assert {*NAMES, f"{fit.params['x']:.4f}***", f"({fit.std_errors['x']:.4f})"} <= set(cells)
    assert document.paragraphs[0].text == "=50% & more"


def test_names_and_values_stay_text_in_excel(table, fit, tmp_path):
    table.save(tmp_path / "table.xlsx")
    book = openpyxl.load_workbook(tmp_path / "table.xlsx")
    shown, numbers = ({c.value: c.data_type for row in sheet for c in row if c.value is not None} for sheet in book)
    assert {*NAMES, "=50% & more", f"({fit.std_errors['x']:.4f})"} <= set(shown)
    assert set(shown.values()) == {"s"}
    assert [numbers[name] for name in NAMES] == ["s"] * 3
    assert pytest.approx(fit.params["x"], rel=1e-14) in [value for value, kind in numbers.items() if kind == "n"]
