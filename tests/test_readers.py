import numpy as np
import pytest

import jaxpanel as jp

CLEAN = "firm,year,y\n1,2001,0.1\n1,2002,\n2,2001,3.5\n2,2002,-4\n"


def read(tmp_path, content, **options):
    path = tmp_path / "firms.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return jp.read_panel(path, unit="firm", time="year", **options)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (CLEAN, {}),
        (CLEAN.encode("utf-8-sig"), {}),
        (CLEAN.encode("utf-16"), {}),
        (CLEAN.replace("\n", "\r\n"), {}),
        (CLEAN.replace(",", "\t"), {}),
        (CLEAN.replace(",", " , "), {}),
        (CLEAN.replace(",\n", ",.\n") + ",,\n\n", {}),
        (CLEAN.replace(",\n", ",NA\n"), {}),
        (CLEAN.replace(",", ";").replace(".", ","), {"decimal": ","}),
    ],
)
def test_ways_of_saving_one_file(tmp_path, content, options):
    panel = read(tmp_path, content, **options)
    assert (list(panel.units), list(panel.periods)) == ([1, 2], [2001, 2002])
    np.testing.assert_array_equal(panel["y"], [[0.1, np.nan], [3.5, -4]])


def test_unit_labels_stay_as_written(tmp_path):
    assert list(read(tmp_path, "firm,year,y\n007,1,1\n7,1,2\nNA,1,3\n").units) == ["007", "7", "NA"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "2,2002,5\n", "rows 5, 6"),
        (CLEAN + ",2003,5\n", "'firm' has no label in row 6"),
        (CLEAN + "3,2003,5,6\n", "line 6"),
        ("firm,year,y\n1,2001,1,2\n2,2001,3,4\n", "more fields than its header"),
        (CLEAN.replace("year", "Year"), "Did you mean 'Year'"),
        ("firm,year,y\nZürich,1,1\n".encode("cp1252"), r"line 2.*cp1252"),
        ("firm,year,y\n", "empty"),
        ("", "first line"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, content, message):
    with pytest.raises(jp.DataError, match=message):
        read(tmp_path, content)


def test_a_missing_file_is_explained(tmp_path):
    with pytest.raises(jp.DataError, match="Cannot open"):
        jp.read_panel(tmp_path / "none.csv", unit="a", time="b")


def test_the_bundled_panel_is_the_one_in_linearmodels(wages):
    from linearmodels.datasets import wage_panel

    expected = wage_panel.load().set_index(["nr", "year"])
    np.testing.assert_allclose(wages.to_frame()[expected.columns], expected, rtol=1e-13)
