import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.estimators.estimator import prepare

CLEAN = "firm,year,y\n1,2001,0.1\n1,2002,\n2,2001,1234.5\n2,2002,-4\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FRAME = pd.DataFrame({"firm": [1, 1, 2, 2], "year": [2001, 2002] * 2, "y": [0.1, np.nan, 1234.5, -4]})


def read(tmp_path, content, **options):
    path = tmp_path / "firms.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return jp.read_panel(path, unit="firm", time="year", **options)


def assert_clean(panel):
    assert (panel.unit, panel.time, list(panel.units), list(panel.periods)) == ("firm", "year", [1, 2], [2001, 2002])
    np.testing.assert_array_equal(panel["y"], [[0.1, np.nan], [1234.5, -4]])


SAVED = {
    "clean": CLEAN,
    **{codec: CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "  "),
    "padded": CLEAN.replace(",\n", ",.\n").replace(",", " , "),
    "cased": CLEAN.replace("firm,year,y", " Firm,YEAR ,Y"),
    **{f"missing {mark}": CLEAN.replace(",\n", f",{mark}\n") for mark in (".", "..", "NA", "#N/A")},
    "empty rows": "\n" + CLEAN.replace("\n2,2001", "\n,,\n\n2,2001") + ",,\n\n",
    "title and source": 'The "firm and year panel\n,,\n' + CLEAN + "\nSource: our survey\n",
    "a wrapped name": CLEAN.replace("y\n", 'y,"Sales\n(US$)"\n', 1),
    "row names": '"","firm","year","y"\n"1",1,2001,0.1\n"2",2,2001,1234.5\n"3",2,2002,-4\n"4",3,2003,NA\n',
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "decimal commas": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "quoted decimal commas": CLEAN.replace("0.1", '"0,1"').replace("1234.5", '"1234,5"'),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces and a minus sign": EUROPEAN.replace("1234", "1\u202f234").replace("-", "\u2212"),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_ways_of_saving_one_file(tmp_path, content):
    assert_clean(read(tmp_path, content))


def test_stata_and_parquet_files(tmp_path):
    path = tmp_path / "firms"
    for version in (114, 118):
        FRAME.to_stata(path, write_index=False, version=version, value_labels={"firm": {1: "Acme"}})
        assert_clean(jp.read_panel(path, "firm", "year"))
    dated = FRAME.assign(year=pd.to_datetime(FRAME["year"].astype(str), format="%Y"), member=["yes", "NA", "no ", ""])
    dated.to_stata(path, convert_dates={"year": "ty"})
    assert_clean(panel := jp.read_panel(path, "firm", "year"))
    np.testing.assert_array_equal(panel["member"], [[1, np.nan], [0, np.nan]])
    for frame in (FRAME, FRAME.set_index(["firm", "year"])):
        frame.to_parquet(path)
        assert_clean(jp.read_panel(path, "firm", "year"))


def test_a_workbook_with_a_title_and_several_sheets(tmp_path):
    def workbook(*sheets):
        with pd.ExcelWriter(tmp_path / "firms.xlsx") as writer:
            pd.DataFrame({"About": ["firm"]}).to_excel(writer, sheet_name="Notes")
            for name in sheets:
                FRAME.to_excel(writer, sheet_name=name, startrow=2, startcol=1, index=False, na_rep="..")
                writer.sheets[name]["A1"] = "Firms by year"
        return tmp_path / "firms.xlsx"

    assert_clean(jp.read_panel(workbook("Data"), "firm", "year"))
    assert_clean(jp.read_panel(workbook("Old", "New"), "firm", "year", sheet="New"))
    with pytest.raises(jp.DataError, match=r"Old, New\. Choose one with sheet="):
        jp.read_panel(tmp_path / "firms.xlsx", "firm", "year")


def test_unit_labels_stay_as_written(tmp_path):
    assert list(read(tmp_path, "firm,year,y\n007,1,1\n7,1,2\nNA,1,3\n").units) == ["007", "7", "NA"]
    pd.DataFrame({"firm": ["007", 7, "NA"], "year": 1, "y": 2}).to_excel(tmp_path / "a.xlsx", index=False)
    assert list(jp.read_panel(tmp_path / "a.xlsx", "firm", "year").units) == ["007", "7", "NA"]


def test_a_code_page_is_read_as_windows_1252_and_said_to_be(tmp_path):
    content = "firm,year,coût\nZürich,1,1\n".encode("cp1252")
    with pytest.warns(jp.JaxpanelWarning, match=r"line 1.*cp1252.*encoding="):
        panel = read(tmp_path, content)
    assert (list(panel.units), panel.columns) == (["Zürich"], ["coût"])
    assert list(read(tmp_path, "firm,year,y\nŁódź,1,1\n".encode("cp1250"), encoding="cp1250").units) == ["Łódź"]


def test_a_number_that_either_mark_could_read_follows_the_other_columns_or_asks(tmp_path):
    assert read(tmp_path, "firm;year;y;x\n1;1;1.234;0,5\n")["y"] == 1234
    assert read(tmp_path, 'firm,year,y,x\n1,1,"1,234",0.5\n')["y"] == 1234
    assert read(tmp_path, "firm\tyear\ty\tx\n1\t1\t1.234\t1.234.567\n")["y"] == 1234
    assert read(tmp_path, "firm\tyear\ty\tx\n1\t1\t1.234\t0.123\n")["y"] == 1.234
    for content in ("firm;year;y;industry\n1;1;1.234;10.1\n", "firm\tyear\ty\n1\t1\t1.234\n"):
        with pytest.warns(jp.JaxpanelWarning, match=r'holds 1\.234.*decimal=","'):
            assert read(tmp_path, content)["y"] == 1.234
    with pytest.raises(jp.DataError, match=r"'1,234'.*decimal="):
        read(tmp_path, "firm;year;y\n1;1;1,234\n")["y"]
    assert [read(tmp_path, "firm;year;y\n1;1;1,234\n", decimal=mark)["y"].item() for mark in ".,"] == [1234, 1.234]


def test_two_spellings_of_a_column_are_one_column(tmp_path, wage_frame):
    wage_frame.rename(columns=str.upper).to_csv(tmp_path / "wages.csv")
    panel = jp.read_panel(tmp_path / "wages.csv", "nr", "year")
    setup = prepare(jp.DifferenceGMM("lwage ~ L(Lwage) + union", predetermined=["Union"]), panel)
    assert setup.candidates[0].n_moments == 21 + 27


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "2,2002,5\n", "rows 5, 6"),
        ("Title\n" + CLEAN + ",2003,5\n", "'firm' has no label in row 7"),
        (CLEAN + "DEU;2001;5.1\n", "Row 6 is one cell"),
        (CLEAN + "Total,,5\n", "'year' has no label in row 6"),
        (CLEAN + "3,2003,5,6\n", "line 6"),
        (CLEAN + "3,2003,5,6,7\n", "line 6"),
        ("firm,year,y\n1,2001,1,2\n2,2001,3,4\n", "more fields than its header"),
        (CLEAN.replace("year", "Years"), "Did you mean 'Years'"),
        (CLEAN.replace("-4", "<0.5"), r"'<0\.5', at firm 2, year 2002 \(row 5\)"),
        (EUROPEAN.replace("-4", "4.5"), r"4\.5.*\(row 5\)"),
        (b"PK\x03\x04broken", "Save it again"),
        (b"\x89PNG\0\0\0\0\xff", "not a text, Excel, Stata or Parquet file"),
        ("firm,year,y\n", "empty"),
        ("", "first line"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, content, message):
    with pytest.raises(jp.DataError, match=message):
        read(tmp_path, content)["y"]


def test_a_missing_file_is_explained(tmp_path):
    with pytest.raises(jp.DataError, match="Cannot open"):
        jp.read_panel(tmp_path / "none.csv", unit="a", time="b")


def test_the_bundled_panel_is_the_one_in_linearmodels(wages):
    from linearmodels.datasets import wage_panel

    expected = wage_panel.load().set_index(["nr", "year"])
    np.testing.assert_allclose(wages.to_frame()[expected.columns], expected, rtol=1e-13)
