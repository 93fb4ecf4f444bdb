"""Files and labels as applied economists have them."""

import bz2
import gzip
import tracemalloc
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.data.files import archives


def table(times=(2000, 2001, 2002), units=("a", "b")):
    frame = pd.DataFrame({"id": np.repeat(units, len(times)), "t": list(times) * len(units)})
    return frame.assign(x=np.arange(len(frame)) + 0.5)


WRITERS = {
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "a.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "a.dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "a.parquet": lambda frame, path: frame.to_parquet(path),
}


def read(frame, path, **options):
    WRITERS[path.name](frame, path)
    return jp.read_panel(path, "id", "t", **options)


@pytest.mark.parametrize("name", WRITERS)
def test_the_category_na_is_kept_unless_it_is_declared_missing(name, tmp_path):
    frame = table().assign(region=["NA"] * 3 + ["EU", "EU", "AS"])
    assert read(frame, tmp_path / name).to_frame().region.tolist() == frame.region.tolist()
    assert read(frame, tmp_path / name, na_category=False).to_frame().region.isna().sum() == 3


def test_na_among_numbers_or_long_words_in_a_text_file_is_missing(tmp_path):
    frame = table().assign(x=[1, "NA", 2, 3, 4, 5], sex=["NA", "male", "male", "female", "female", "female"])
    assert read(frame, tmp_path / "a.csv").to_frame()[["x", "sex"]].isna().sum().tolist() == [1, 1]


def test_excels_error_cells_are_named(tmp_path):
    with pytest.raises(jp.DataError, match=r"#DIV/0!.*row 3"):
        read(table().assign(x=[1, "#DIV/0!", 2, 3, 4, 5]), tmp_path / "a.xlsx")["x"]


@pytest.mark.parametrize(
    ("kind", "dates"),
    [
        ("tw", ["2019-12-17", "2019-12-24", "2020-01-01"]),
        ("tq", ["2019-07-01", "2019-10-01", "2020-01-01"]),
        ("tm", ["2019-11-01", "2019-12-01", "2020-01-01"]),
        ("ty", ["2018-01-01", "2019-01-01", "2020-01-01"]),
    ],
)
def test_statas_dates_are_consecutive_and_count_as_stata_counts_them(kind, dates, tmp_path):
    table(pd.to_datetime(dates)).to_stata(tmp_path / "a.dta", convert_dates={"t": kind}, write_index=False)
    stored = pd.read_stata(tmp_path / "a.dta", convert_dates=False).t
    np.testing.assert_array_equal(jp.read_panel(tmp_path / "a.dta", "id", "t")["t"].ravel(), stored)


def test_an_old_stata_file_may_have_any_padding_byte(tmp_path):
    table().to_stata(path := tmp_path / "a.dta", version=114, write_index=False)
    path.write_bytes(path.read_bytes()[:3] + b"\xb7" + path.read_bytes()[4:])
    np.testing.assert_array_equal(jp.read_panel(path, "id", "t")["x"].ravel(), table().x)


def test_compressed_files(tmp_path):
    text = table().to_csv(index=False)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(text.encode()))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("notes.csv", "about,more\n1,2\n")
        archive.writestr("folder/data.csv", text)
    for name in ("a.csv.gz", "a.zip"):
        np.testing.assert_array_equal(jp.read_panel(tmp_path / name, "id", "t")["x"].ravel(), table().x)


@pytest.mark.parametrize(
    "labels",
    [
        ["1990-1994", "1995-1999", "2000-2004"],
        ["2010-11", "2011-12", "2012-13"],
        ["1998-99", "1999-00", "2000-01"],
        ["2010-11", "2010-12", "2011-01"],
        ["2013.Q4", "2014.Q1", "2014.Q2"],
        ["2019w52", "2020w1", "2020w2"],
        list(pd.interval_range(1990, 2005, freq=5)),
    ],
    ids=lambda labels: str(labels[-1]),
)
def test_periods_fall_in_order_with_no_gap(labels):
    np.testing.assert_array_equal(jp.Panel(table(labels)[::-1], "id", "t")["x"].ravel(), table().x)


def test_a_missing_range_of_years_is_a_gap():
    panel = jp.Panel(table(["1990-1994", "1995-1999", "2005-2009"]), "id", "t")
    np.testing.assert_array_equal(panel["x"][0], [0.5, 1.5, np.nan, 2.5])


@pytest.mark.parametrize("other", ["CÔTE D'OR", unicodedata.normalize("NFD", "Côte d'Or"), "Côte d\u2019Or"])
def test_one_unit_typed_in_two_ways_is_one_unit(other):
    frame = table(units=("Côte d'Or", "Mali"))
    frame.loc[1, "id"] = other
    with pytest.warns(jp.JaxpanelWarning, match="Côte"):
        np.testing.assert_array_equal(jp.Panel(frame, "id", "t")["x"].ravel(), frame.x)


def test_codes_that_differ_in_case_and_share_periods_stay_two_units():
    assert jp.Panel(table(units=("aB", "Ab")), "id", "t").n_units == 2


def test_two_columns_may_name_the_unit():
    frame = table(units=(1, 11, 1)).assign(state=np.repeat([11, 1, 12], 3))
    panel = jp.Panel(frame, ["state", "id"], "t")
    assert sorted(panel["x"].tolist()) == frame.x.to_numpy().reshape(3, 3).tolist()


def test_a_world_bank_download(tmp_path):
    (path := tmp_path / "wdi.csv").write_text(
        "Country Name,Country Code,Series Name,Series Code,2000 [YR2000],2001 [YR2001]\n"
        'Mali,MLI,"GDP, current",NY.GDP,1.5,..\nMali,MLI,People,SP.POP,10,11\n'
        'Chad,TCD,"GDP, current",NY.GDP,2.5,3.5\nChad,TCD,People,SP.POP,20,21\n'
        ",,,,,\nData from database: World Development Indicators,,,,,\n"
    )
    panel = jp.read_panel(path, "Country Code", "year")
    np.testing.assert_array_equal(panel["NY.GDP"], [[1.5, np.nan], [2.5, 3.5]])
    np.testing.assert_array_equal(panel["SP.POP"], [[10, 11], [20, 21]])


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
@pytest.mark.parametrize("mark", ["na", ":", ": c", ": @C"])
def test_the_marks_of_the_penn_world_table_and_eurostat_are_missing_among_numbers(name, mark, tmp_path):
    frame = table().assign(x=[1.5, mark, 2, 3, 4, 5], code=["na", "eu", "as", "na", "eu", "as"])
    panel = read(frame, tmp_path / name)
    np.testing.assert_array_equal(panel["x"].ravel(), [1.5, np.nan, 2, 3, 4, 5])
    assert panel.to_frame().code.tolist() == frame.code.tolist()


@pytest.mark.parametrize("name", WRITERS)
def test_a_users_own_marks_are_missing_outside_the_keys(name, tmp_path):
    frame = table(units=(-99, 1)).assign(x=[1.5, -99, 2, 3, 4, 5], job=["refused", *"aabbb"])
    panel = read(frame, tmp_path / name, na_values=["-99", "refused"])
    np.testing.assert_array_equal(panel["x"].ravel(), [1.5, np.nan, 2, 3, 4, 5])
    assert panel.to_frame().job.isna().tolist() == [True] + [False] * 5


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
@pytest.mark.parametrize("series", [None, "gdp"])
def test_a_file_of_one_series_with_years_in_columns(name, series, tmp_path):
    frame = pd.DataFrame({"id": ["a", "b"], "2000": [1.5, 3.5], "2001": [":", 4.5], "2002": [2.5, 5.5]})
    panel = read(frame, tmp_path / name, series=series)
    np.testing.assert_array_equal(panel[series or "value"], [[1.5, np.nan, 2.5], [3.5, 4.5, 5.5]])


@pytest.mark.parametrize("cell", [[1, 2], {"a": 1}])
def test_a_parquet_file_may_hold_lists_that_no_model_uses(cell, tmp_path):
    panel = read(table().assign(tags=[cell] * 6), tmp_path / "a.parquet")
    np.testing.assert_array_equal(panel["x"].ravel(), table().x)
    for formula in ("x ~ tags", "x ~ C(tags)"):
        with pytest.raises(jp.DataError, match="'tags' holds lists"):
            jp.Within(formula).fit(panel)


def test_a_file_of_several_series_needs_the_column_that_names_them(tmp_path):
    frame = pd.DataFrame({"id": ["a", "a"], "name": ["gdp", "pop"], "2000": [1.5, 3.5], "2001": [2.5, 4.5]})
    with pytest.raises(jp.DataError, match="series='gdp' is not a column"):
        read(frame, tmp_path / "a.csv", series="gdp")


def test_an_error_cell_is_named_though_the_sheet_understates_its_size(tmp_path):
    table().assign(x=[1, 2, 3, 4, "#DIV/0!", 5]).to_excel(tmp_path / "a.xlsx", index=False)
    with zipfile.ZipFile(tmp_path / "a.xlsx") as whole, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as small:
        assert b'ref="A1:C7"' in whole.read("xl/worksheets/sheet1.xml")
        for name in whole.namelist():
            small.writestr(name, whole.read(name).replace(b'ref="A1:C7"', b'ref="A1:A1"'))
    with pytest.raises(jp.DataError, match=r"#DIV/0!.*row 6"):
        jp.read_panel(tmp_path / "b.xlsx", "id", "t")["x"]


def test_a_large_gzip_file_is_measured_before_it_is_held(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "_HELD", 10)
    table().to_csv(path := tmp_path / "a.csv.gz", index=False)
    np.testing.assert_array_equal(jp.read_panel(path, "id", "t")["x"].ravel(), table().x)
    monkeypatch.setattr(archives, "MOST_BYTES", 2**27)
    path.write_bytes(gzip.compress(b"0" * 2**24) * 9)
    tracemalloc.start()
    with pytest.raises(jp.DataError, match="unpacks to more"):
        jp.read_panel(path, "id", "t")
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert peak < 2**27 * 0.75


@pytest.mark.parametrize("level", [1, 9])
def test_bzip2_is_read_at_any_level(level, tmp_path):
    (path := tmp_path / "a.csv.bz2").write_bytes(bz2.compress(table().to_csv(index=False).encode(), level))
    np.testing.assert_array_equal(jp.read_panel(path, "id", "t")["x"].ravel(), table().x)
