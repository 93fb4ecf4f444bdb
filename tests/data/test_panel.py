import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

import jaxpanel as jp


def small(**changes):
    return pd.DataFrame({"id": ["b", "a", "a", "b"], "t": [2002, 2001, 2004, 2001], "y": [1.0, 2, 3, 4]} | changes)


def test_rows_land_on_the_calendar_with_a_gap_for_a_period_that_nobody_has():
    panel = jp.Panel(small(), unit="id", time="t")
    assert list(panel.units) == ["a", "b"]
    assert list(panel.periods) == [2001, 2002, 2003, 2004]
    np.testing.assert_array_equal(panel["y"], [[2, np.nan, np.nan, 3], [4, 1, np.nan, np.nan]])
    assert not panel.balanced


def test_a_multiindex_names_unit_and_time():
    panel = jp.Panel(small().set_index(["id", "t"]))
    assert (panel.unit, panel.time, panel.columns) == ("id", "t", ["y"])
    pd.testing.assert_frame_equal(panel.to_frame(), small().set_index(["id", "t"]).sort_index())


@pytest.mark.parametrize(
    "labels",
    [
        [1980, 1985, 1995],
        [1.0, 2.0, 4.0],
        ["2001Q4", "2002Q1", "2002Q3"],
        ["2001m12", "2002m1", "2002m3"],
        ["w9", "w10", "w12"],
        ["Q4 2001", "Q1 2002", "Q3 2002"],
        [200112, 200201, 200203],
        [20011231, 20020331, 20020930],
        [2001.75, 2002.0, 2002.5],
        ["31/12/2001", "31/01/2002", "31/03/2002"],
        ["01.01.2001", "01.01.2002", "01.01.2004"],
        ["Dec-67", "Dec-68", "Dec-70"],
        ["Dec 2001", "Jan 2002", "Mar 2002"],
        ["31dec2001", "31dec2002", "31dec2004"],
        ["2001-12-31", "2002-12-31", "2004-12-31"],
        pd.to_datetime(["2001-01-31", "2001-02-28", "2001-04-30"]),
        pd.to_datetime(["2001-12-31", "2002-03-31", "2002-09-30"]),
        pd.to_datetime(["2001-01-01", "2001-01-08", "2001-01-22"]),
        pd.PeriodIndex(["2001Q4", "2002Q1", "2002Q3"], freq="Q"),
        pd.Categorical(["one", "two", "four"], categories=["one", "two", "three", "four"], ordered=True),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_kinds_of_period_label(labels):
    frame = pd.DataFrame({"id": 1, "t": labels, "y": [1.0, 2.0, 4.0]}).iloc[::-1]
    np.testing.assert_array_equal(jp.Panel(frame, "id", "t")["y"], [[1, 2, np.nan, 4]])


def test_periods_can_be_declared_consecutive():
    panel = jp.Panel(small(), "id", "t", consecutive=True)
    assert list(panel.periods) == [2001, 2002, 2004]
    np.testing.assert_array_equal(panel["y"][0], [2, np.nan, 3])


def test_dates_that_read_in_two_ways_need_their_format():
    frame = small(t=["01/02/2001", "01/12/2000", "01/03/2001", "01/12/2000"])
    with pytest.raises(jp.DataError, match='date_format="%d/%m/%Y" or date_format="%m/%d/%Y"'):
        jp.Panel(frame, "id", "t")
    np.testing.assert_array_equal(jp.Panel(frame, "id", "t", date_format="%d/%m/%Y")["y"][0], [2, np.nan, np.nan, 3])
    numbers = jp.Panel(small(t=[1022001, 1122000, 1032001, 1122000]), "id", "t", date_format="%d%m%Y")
    np.testing.assert_array_equal(numbers["y"][0], [2, np.nan, np.nan, 3])


@pytest.mark.parametrize("convert", [polars.from_pandas, lambda f: polars.from_pandas(f).lazy(), pyarrow.table])
def test_polars_and_arrow_frames(convert):
    pd.testing.assert_frame_equal(
        jp.Panel(convert(small()), "id", "t").to_frame(), jp.Panel(small(), "id", "t").to_frame()
    )


def test_a_wide_table_is_stacked():
    wide = pd.DataFrame(
        {"id": ["a", "b"], "x9": [1, 2], "x10": [3, 4], "x2_9": [5, 6], "x2_10": [7, None], "z": [8, 9]}
    )
    panel = jp.Panel.from_wide(wide, unit="id", stubs=["x", "x2"], time="wave")
    assert (panel.time, list(panel.periods)) == ("wave", [9, 10])
    np.testing.assert_array_equal(
        [panel[c] for c in ("x", "x2", "z")], [[[1, 3], [2, 4]], [[5, 7], [6, np.nan]], [[8, 8], [9, 9]]]
    )
    years = pd.DataFrame({"id": ["a"], 2001: [1.0], "GDP2002": [2.0], "2003 [YR2003]": [3.0]})
    np.testing.assert_array_equal(jp.Panel.from_wide(years, "id", "gdp")["gdp"], [[1, 2, 3]])
    with pytest.raises(jp.DataError, match="No column is 'y'"):
        jp.Panel.from_wide(wide, "id", ["x", "y"])


def test_a_row_of_nan_is_an_absent_row():
    padded = pd.concat([small(), pd.DataFrame({"id": ["a", "c"], "t": [1999, 2001], "y": np.nan})])
    np.testing.assert_array_equal(jp.Panel(padded, "id", "t")["y"], jp.Panel(small(), "id", "t")["y"])


def test_the_panel_and_the_frame_cannot_change_each_other():
    frame = small()
    panel = jp.Panel(frame, "id", "t")
    pd.testing.assert_frame_equal(frame, small())
    frame.loc[1, "y"] = 99.0
    assert panel["y"][0, 0] == 2
    with pytest.raises(ValueError, match="read-only"):
        panel["y"][0, 0] = 5


@pytest.mark.parametrize(
    "column", [["yes", "No", None, "yes"], [True, False, None, True], pd.array([1, 0, None, 1], dtype="Int64")]
)
def test_yes_no_and_nullable_columns_are_numbers(column):
    values = jp.Panel(small(d=column), "id", "t")["d"]
    np.testing.assert_array_equal(values[:, [0, 1, 3]], [[0, np.nan, np.nan], [1, 1, np.nan]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"t": [2001, 2001, 2004, 2001]}, r"Duplicate .* id b, t 2001 is in rows 0, 3"),
        ({"id": ["b", None, "a", "b"]}, r"'id' has no label in row 1"),
        ({"id": ["b", "a", " ", "b"]}, r"'id' has no label in row 2"),
        ({"t": ["spring", "summer", "autumn", "winter"]}, "ordered pandas Categorical"),
        ({"t": [1, 2, 3, 20010101]}, "limit is 1,000"),
        ({"y": [1, np.inf, 3, 4]}, r"'y' is infinite at id a, t 2001"),
        ({"y": ["1", "2", "oops", "4"]}, r"'y' holds numbers, but also the text 'oops', at id a, t 2004 \(row 2\)"),
        ({"y": ["1,5", "2,5", "3,5", "4,5"]}, "numbers stored as text"),
        ({"y": list("pqrs")}, "holds categories"),
    ],
)
def test_bad_data_is_named(changes, message):
    with pytest.raises(jp.DataError, match=message):
        jp.Panel(small(**changes), "id", "t")["y"]


def test_mistyped_names_get_a_suggestion(wages):
    with pytest.raises(jp.DataError, match="Did you mean 'union'"):
        wages["Unoin"]
    with pytest.raises(jp.DataError, match=r"unit='ID' is not a column\. Did you mean 'id'"):
        jp.Panel(small(), "ID", "t")
    with pytest.raises(jp.DataError, match="Name the unit and time columns"):
        jp.Panel(small())
