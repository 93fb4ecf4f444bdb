"""Tables, plots and saved results. Most tests start from a stored result, so that they compile nothing."""

import csv
import dataclasses
import html.parser
import io
import json
import os
import pickle
import shutil
import subprocess

import maketables
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxpanel as jp
from tests import SAMPLES

matplotlib.use("agg")

OLD_PANDAS = int(pd.__version__.split(".")[0]) < 3
AWKWARD = ["r&d_%", '=HYPERLINK("x")<b>|[$a$]\\{#^~}*\nsalaire médian']


@pytest.fixture(scope="module")
def stored():
    return jp.load_result(SAMPLES / "result-v1.json")


@pytest.fixture(scope="module")
def awkward(stored):
    cov = stored.cov.set_axis(AWKWARD).set_axis(AWKWARD, axis=1)
    return jp.compare(
        {"@a_b": dataclasses.replace(stored, params=stored.params.set_axis(AWKWARD), cov=cov, bootstrap=None)}
    )


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def assert_same(left, right):
    if dataclasses.is_dataclass(left):
        for field in dataclasses.fields(left):
            if not field.name.startswith("_"):
                assert_same(getattr(left, field.name), getattr(right, field.name))
    elif isinstance(left, pd.DataFrame):
        pd.testing.assert_frame_equal(left, right, check_exact=True, check_freq=False)
    elif isinstance(left, pd.Series):
        pd.testing.assert_series_equal(left, right, check_exact=True, check_freq=False)
    elif isinstance(left, dict):
        assert list(left) == list(right)
        for key in left:
            assert_same(left[key], right[key])
    else:
        np.testing.assert_equal(left, right)


def test_a_result_of_format_1_opens_whole(stored):
    text = (SAMPLES / "result-v1.json").read_text()
    document = json.loads(text.replace('"str"', '"object"') if OLD_PANDAS else text)  # pandas 2 holds text as objects.
    assert json.loads(stored.to_json()).items() >= {k: v for k, v in document.items() if k != "jaxpanel"}.items()
    assert stored.std_errors.tolist() == document["std_errors"]["values"]
    assert (stored.n_factors, list(stored.selection.index), len(stored.bootstrap.params)) == (1, [0, 1], 19)
    assert stored.summary() == pickle.loads(pickle.dumps(stored)).summary()
    with pytest.raises(jp.JaxpanelError, match="without its data"):
        stored.influential("x")


@pytest.mark.parametrize(
    "periods",
    [
        [2001, 2002, 2004],
        ["w1", "w2", "w4"],
        pd.to_datetime(["2001-12-31", "2002-12-31", "2003-12-31"]),
        pd.period_range("2001Q1", periods=3, freq="Q"),
        pd.Categorical(["low", "mid", "high"], ["low", "mid", "high"], ordered=True),
    ],
    ids=lambda periods: str(periods[0]),
)
def test_a_saved_result_loads_as_it_was(periods, tmp_path):
    frame = pd.DataFrame(
        {"id": np.repeat(["007", "7", "NA", "é"], 3), "t": pd.Series(periods).iloc[[0, 1, 2] * 4].array}
    )
    frame[["y", "x"]] = np.random.default_rng(0).normal(size=(12, 2))
    frame.loc[[4, 9, 10, 11], "x"] = np.nan
    result = jp.PooledOLS("y ~ x", cov="classical").fit(frame, unit="id", time="t")
    result.save(tmp_path / "fit.json")
    assert_same(result, jp.load_result(tmp_path / "fit.json"))
    json.loads(result.to_json(), parse_constant=pytest.fail)


@pytest.mark.parametrize(("change", "message"), [({"version": 2}, "Upgrade"), ({"params": {"type": "os"}}, "damaged")])
def test_a_file_that_cannot_be_a_result_is_refused(stored, tmp_path, change, message):
    (tmp_path / "fit.json").write_text(json.dumps(json.loads(stored.to_json()) | change))
    with pytest.raises(jp.DataError, match=message):
        jp.load_result(tmp_path / "fit.json")


def test_a_failed_write_leaves_the_old_file(stored, tmp_path, monkeypatch):
    (path := tmp_path / "table.tex").write_text("old")
    monkeypatch.setattr(os, "fsync", lambda _: (_ for _ in ()).throw(OSError(28, "No space left on device")))
    with pytest.raises(jp.OptionError, match="No space"):
        jp.compare(stored).save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_comparison_aligns_coefficients_and_gives_stars_by_p_value(stored):
    def fit(**params):
        names = list(params)
        return jp.Coefficients(params=pd.Series(params), cov=pd.DataFrame(np.eye(len(names)), names, names))

    lines = jp.compare({"one": fit(a=1.7, b=1.6), "two": fit(b=-2.6, c=2.0)}, decimals=1).to_text().splitlines()
    rows = [["a", "1.7*"], ["(1.0)"], ["b", "1.6", "-2.6***"], ["(1.0)", "(1.0)"], ["c", "2.0**"], ["(1.0)"]]
    assert [line.split() for line in lines[3:9]] == rows
    assert lines[7].index(".") == lines[5].rindex(".") == lines[6].rindex(".")
    frame = jp.compare([stored, dataclasses.replace(stored, converged=False)]).to_frame()
    assert frame.loc[("J p-value", ""), "(2) FIVU"] == stored.j_stat.pval
    assert frame.loc["Converged"].to_numpy().tolist() == [["yes", "NO"]]


def test_names_stay_text_in_html_markdown_and_csv(awkward, stored):
    texts, parser = [], html.parser.HTMLParser()
    parser.handle_data = texts.append
    parser.feed(awkward._repr_html_())
    assert AWKWARD[1].replace("\n", " ") in "".join(texts)
    assert "<b>" not in awkward.to_html() + awkward.to_markdown()
    assert {line.replace(r"\|", "").count("|") for line in awkward.to_markdown().splitlines()[:-2]} == {3}
    rows = list(csv.reader(io.StringIO(awkward.to_csv())))
    assert (rows[0][2], rows[1][0], rows[4][0][:3]) == ("'@a_b", "r&d_%", "'=H")
    assert float(rows[1][2]) == stored.params.iloc[0]


def test_latex_escapes_names(awkward):
    assert r"r\&d\_\% & $" in awkward.to_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_table_compiles(awkward, tmp_path):
    awkward.save(tmp_path / "table.tex")
    (tmp_path / "paper.tex").write_text(r"\documentclass{article}\begin{document}\input{table}\end{document}")
    done = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, capture_output=True, input=b"")
    assert done.returncode == 0, done.stdout.decode(errors="replace")


def test_a_wide_latex_table_is_made_to_fit(stored, tmp_path):
    table = jp.compare({f"Without the R&D of period {at}": stored for at in range(7)}, caption="Refits")
    assert r"{@{}c@{}}Without the \\ R\&D of" in table.to_latex(tmp_path / "table.tex")
    assert "makebox" not in jp.compare([stored], caption="One fit").to_latex()
    if shutil.which("pdflatex"):
        (tmp_path / "paper.tex").write_text(r"\documentclass{article}\begin{document}\input{table}\end{document}")
        done = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, capture_output=True, input=b"")
        assert (done.returncode, b"Overfull" in done.stdout) == (0, False)


def test_results_work_in_maketables(stored):
    table = maketables.ETable([stored], model_stats=["N", "n_units"]).make(type="tex")
    assert all(text in table for text in (f"{stored.params['x']:.3f}", f"{stored.std_errors['x']:.3f}", "Units"))


def test_plots_of_a_fit_draw_its_numbers(stored):
    ax = jp.plot.coefficients({"_a $b$ $": stored})
    ax.figure.canvas.draw()
    np.testing.assert_allclose([piece[:, 0] for piece in ax.collections[0].get_segments()], stored.conf_int())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"_a \$b\$ \$"]
    np.testing.assert_array_equal(jp.plot.factors(stored).lines[0].get_ydata(), stored.factors["f1"])
    np.testing.assert_array_equal(jp.plot.selection(stored).lines[0].get_ydata(), stored.selection["criterion"])
    with pytest.raises(jp.OptionError, match="No rule"):
        jp.plot.selection(dataclasses.replace(stored, selection=None))


def test_the_pattern_of_missing_cells_is_sorted():
    frame = pd.DataFrame({"id": [1, 2, 2, 3, 3], "t": [2, 1, 2, 1, 2], "y": [1, 2, np.nan, 4, 5], "x": 0})
    image = jp.plot.missing(jp.Panel(frame, "id", "t"), "y").images[0]
    np.testing.assert_array_equal(image.get_array(), [[1, 1], [1, 0], [0, 1]])


def test_plots_of_a_study_take_one_cell():
    study = jp.load_study(SAMPLES / "study-v1")
    curve = jp.plot.power(study, "x1", [-0.2, 0, 0.2], rho=0.5).lines[0]
    np.testing.assert_array_equal(
        curve.get_ydata(),
        study.power([-0.2, 0, 0.2]).query("rho == 0.5 and estimator == 'within' and parameter == 'x1'")["power"],
    )
    points, density = jp.plot.distribution(study, "x1", rho=0.5).lines[0].get_data()
    assert 0.6 < np.trapezoid(density, points) < 1
    with pytest.raises(jp.OptionError, match="2 of the study's cells"):
        jp.plot.distribution(study, "x1")


@pytest.mark.skipif(OLD_PANDAS, reason="pandas 3 wrote the sample, and pandas cannot read a newer release's pickles")
def test_what_an_earlier_release_pickled_opens_whole():
    old = pickle.loads((SAMPLES / "pickles-v1.pkl").read_bytes())
    for name, result in old["results"].items():
        expected = {key: value for key, value in json.loads(old["json"][name]).items() if key != "jaxpanel"}
        assert json.loads(result.to_json()).items() >= expected.items()
        assert name in old["table"].to_text()
        assert f"{result.params['x']:.4f}" in result.summary()
        with pytest.raises(jp.JaxpanelError, match="by another release"):
            result.profile("x")
    assert old["results"]["difference"].params["x"] in old["set"]
    assert old["identification"].rank == old["identification"].n_identified
    assert (len(old["study"].summary()), old["design"].n_units, list(old["long_run"].params.index)) == (1, 40, ["x"])
    again = old["models"]["random"].fit(old["panel"])
    pd.testing.assert_frame_equal(again.tidy(), old["results"]["random"].tidy(), rtol=1e-9)
    options = {"factors": 1, "weighting": "two-step", "unit_effects": False, "solver": jp.Newton(max_steps=400)}
    assert old["models"]["fivu"] == jp.FIVU("y ~ L(y) + x", **options)
