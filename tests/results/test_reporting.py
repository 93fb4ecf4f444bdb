"""What a fit's concerns become in a table, a plot and a refit."""

import dataclasses
import pickle
import re

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import jaxpanel as jp
from jaxpanel.cli.main import main
from jaxpanel.results.text import interval
from tests.attrition import T, drawn

FORMULA = "y ~ L(y) + x"
FRAME = drawn(gaps="none", lag=0.5)
WALK = FRAME.assign(y=np.random.default_rng(0).normal(size=(400, T)).cumsum(axis=1).ravel())


@pytest.fixture(scope="module")
def weak():
    return jp.DifferenceGMM(FORMULA, predetermined=["x"], max_lags=1).fit(WALK)


@pytest.fixture(scope="module")
def fits(weak):
    return {"Weak": weak, "Within": jp.Within("y ~ x").fit(FRAME)}


def line(table, start):
    return next(each for each in str(table).splitlines() if each.startswith(start))


def test_a_disowned_interval_gets_no_stars_and_the_notes_hold_no_code(weak, fits, tmp_path):
    precise = dataclasses.replace(weak, cov=weak.cov / 1e6)
    table = jp.compare(fits | {"Weak": precise})
    assert [cell.count("*") for cell in line(table, "x").split()[1:]] == [0, 3]
    assert "In column \u2018Weak\u2019: the instruments are weak." in table.notes
    assert not re.search(r"result\.|\(\"|=", " ".join(table.notes))
    weak.save(tmp_path / "weak.json")
    assert jp.compare(jp.load_result(tmp_path / "weak.json")).notes == jp.compare(weak).notes
    assert "instruments are weak" in jp.compare(dataclasses.replace(weak, caveats=())).notes[-1]


def test_notes_can_be_added_changed_and_removed(fits):
    usual = jp.compare(fits).notes
    assert jp.compare(fits, notes=["R&D"]).notes == [*usual, "R&D"]
    assert "R\\&D" in jp.compare(fits, notes="R&D").to_latex()
    assert jp.compare(fits, notes=False).notes == jp.compare(fits, notes=[]).notes == []
    table = jp.compare(fits)
    del table.notes[1:]
    assert str(pickle.loads(pickle.dumps(table))).splitlines()[-1] == usual[0]
    with pytest.raises(jp.OptionError, match="notes must be a list"):
        jp.compare(fits, notes=[1])


def test_a_table_and_a_plot_show_the_recommended_sets(weak, fits):
    found, table = weak.confidence_set("L1.y"), jp.compare(fits, sets=True)
    assert table.to_frame().loc["L1.y", "Weak"][["set_lower", "set_upper"]].tolist() == list(found.intervals[0])
    assert all(interval(*piece, 4) in str(table) for piece in found.intervals)
    assert not found.bounded
    assert r"\infty" in table.to_latex()
    assert f"({fits['Within'].std_errors['x']:.4f})" in str(table)
    ax = jp.plot.coefficients(fits, sets=True, ax=Figure().subplots())
    assert np.isfinite(ax.get_xlim()).all()
    assert {"<", ">"} & {each.get_marker() for each in ax.lines}


def test_functions_of_the_coefficients_repeat_the_concerns_and_have_sets(weak):
    doubled = weak.transform({"twice": "2 * x"})
    assert doubled.concerns == doubled.transform("twice + 1").concerns == weak.long_run().concerns == weak.concerns
    assert "CONCERN" in str(doubled)
    shown = jp.compare(doubled.transform("twice + 1"), sets=True).to_frame().iloc[3:5, 0].to_numpy(float)
    np.testing.assert_allclose(shown, 2 * np.array(weak.confidence_set("x").intervals[0]) + 1, atol=1e-3)
    with pytest.raises(jp.JaxpanelError, match="without their fit"):
        jp.compare(pickle.loads(pickle.dumps(weak.transform(lambda b: b["x"]))), sets=True)


def test_an_unbounded_set_names_an_assumption_with_a_model_that_runs(weak):
    for text in (weak.concerns[-1], str(weak.confidence_set("L1.y"))):
        model = eval(re.search(r"jp\.DifferenceGMM\(.*\)", text)[0])
        assert model == jp.DifferenceGMM(FORMULA, max_lags=1)
    assert model.fit(WALK).converged


def test_robustness_changes_one_thing_at_a_time():
    model, frame = jp.DifferenceGMM(FORMULA), FRAME.reset_index()
    keys = {"unit": "unit", "time": "time", "where": "unit > 9"}
    fit = model.fit(frame, **keys)
    expected = {
        "As fitted": fit,
        "3 lags": jp.DifferenceGMM(FORMULA, max_lags=3).fit(frame, **keys),
        "2 lags": jp.DifferenceGMM(FORMULA, max_lags=2).fit(frame, **keys),
        "Without first period": model.fit(frame.query("time > 0"), **keys),
        "Without last period": model.fit(frame.query("time < 5"), **keys),
    }
    refits = fit.robustness()
    assert list(refits) == list(expected)
    for label, refit in refits.items():
        np.testing.assert_allclose(refit.params, expected[label].params, rtol=1e-9)
    with pytest.warns(jp.JaxpanelWarning, match="2 refit.s. failed"):
        assert list(model.fit(frame.query("time < 3"), **keys).robustness()) == ["As fitted"]
    with pytest.raises(jp.JaxpanelError, match="stored without its data"):
        pickle.loads(pickle.dumps(fit)).robustness()


@pytest.mark.slow
def test_a_factor_fit_is_refitted_on_the_neighbouring_rungs():
    refits = jp.FIVU("y ~ x").fit(drawn(gaps="none", effect=0.0, factor=1.0)).robustness()
    rungs = {label: (fit.n_factors, fit.unit_effects) for label, fit in refits.items()}
    assert rungs.pop("Unit effects") == (0, True)
    assert rungs.pop("Unit effects and 1 factor") == (1, True)
    assert set(rungs.values()) == {(1, False)}


@pytest.mark.slow
def test_effects_that_the_data_reject_are_not_offered_as_an_assumption():
    fit = jp.FIVU("lwage ~ L(lwage) + union", predetermined=["union"]).fit(jp.datasets.wages())
    assert fit.selection["pval"].iloc[0] < 0.01
    assert "1 factor and no more" in fit.concerns[-1]


def test_the_command_puts_sets_and_notes_in_its_table(weak, tmp_path):
    WALK.to_csv(path := tmp_path / "walk.csv")
    flags = "--unit unit --time time --estimator difference-gmm --predetermined x --max-lags 1 --format latex --quiet"
    arguments = ["fit", str(path), FORMULA, *flags.split(), "--no-cache"]
    run = CliRunner().invoke(main, [*arguments, "--sets", "--no-notes", "--note", "Mine."])
    assert run.stdout.strip() == jp.compare(weak, sets=True, notes=False).to_latex().replace(
        "\\end{tabular}", "\\multicolumn{2}{l}{\\footnotesize Mine.} \\\\\n\\end{tabular}"
    )


def test_missing_values_show_in_a_panels_text_and_plot():
    frame = FRAME.assign(x=FRAME["x"].where(np.arange(len(FRAME)) % 2 == 0))
    assert "balanced" not in repr(panel := jp.Panel(frame))
    assert "missing values: x 50%" in repr(panel)
    assert "balanced" in repr(jp.Panel(FRAME))
    assert jp.plot.missing(panel, ax=Figure().subplots()).get_title().endswith("50.0%")
    assert jp.plot.missing(panel, "y", ax=Figure().subplots()).get_title().endswith("100.0%")
