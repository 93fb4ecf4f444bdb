"""``jaxpanel fit``, and the command's cache."""

import io
import os
import stat
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxpanel as jp
from jaxpanel.cli.main import main

FORMULA = "`log wage` ~ syndiqué + married"


@pytest.fixture
def file(tmp_path, wage_frame):
    frame = wage_frame.assign(union=np.where(wage_frame["union"], "Yes", "No"))
    frame.rename(columns={"lwage": "log wage", "union": "syndiqué"}).to_csv(
        tmp_path / "wages.csv", sep=";", decimal=","
    )
    return tmp_path / "wages.csv"


def arguments(file, *more, formula=FORMULA):
    return ["fit", str(file), formula, "--unit", "NR", "--time", "year", "--estimator", "within", *map(str, more)]


def fit(file, *more, **options):
    return CliRunner().invoke(main, arguments(file, "--no-cache", *more, **options))


def test_every_format_holds_the_library_s_numbers(file, wages, tmp_path):
    expected = jp.Within("lwage ~ union + married").fit(wages).tidy()
    for name in ("text", "latex", "markdown", "html"):
        outcome = fit(file, "--format", name)
        assert outcome.exit_code == 0, outcome.output
        assert f"{expected['estimate'].iloc[0]:.4f}" in outcome.stdout
        assert "Fitting" in outcome.stderr
        assert "Fitting" not in outcome.stdout
    table = pd.read_csv(io.StringIO(fit(file, "--format", "csv").stdout), index_col=0)
    np.testing.assert_allclose(table, expected)
    assert fit(file, "--out", tmp_path / "fit.json", "--quiet").output == ""
    np.testing.assert_allclose(jp.load_result(tmp_path / "fit.json").tidy(), expected)


@pytest.mark.parametrize(
    ("more", "formula", "code", "message"),
    [
        (["--estimator", "fivo"], FORMULA, 2, "Did you mean 'FIVU'"),
        (["--factors", "2"], FORMULA, 1, "Within has no option 'factors'"),
        (["--out", "table.pdf"], FORMULA, 1, "writes no .pdf file"),
        (["--sheet", "a"], FORMULA, 1, "--sheet"),
        ([], "hours ~ log(married)", 1, "NR 13, year 1980 (row 2)"),
        ([], "hours ~ open('wages.csv')", 1, "Formulas have no function"),
        ([], "hours ~ I(2 * hours)", 1, "in all 4,360 rows"),
    ],
)
def test_a_mistake_gets_a_message_and_an_exit_code(file, more, formula, code, message):
    outcome = fit(file, *more, formula=formula)
    assert (outcome.exit_code, type(outcome.exception), outcome.stdout) == (code, SystemExit, "")
    assert message in outcome.stderr


def test_the_options_of_applied_work(file, wage_frame, tmp_path):
    more = ["--where", "year > 1982", "--weights", "educ", "--out", tmp_path / "fit.json"]
    outcome = fit(file, *more, "--predict", tmp_path / "xb.csv", "--joint-test", "married")
    assert outcome.exit_code == 0, outcome.output
    kept = wage_frame.query("year > 1982")
    expected = jp.Within("lwage ~ union + married", weights="educ").fit(kept, unit="nr", time="year")
    result = jp.load_result(tmp_path / "fit.json")
    np.testing.assert_allclose(result.tidy(), expected.tidy())
    np.testing.assert_allclose(pd.read_csv(tmp_path / "xb.csv")["prediction"], expected.predict(wage_frame))
    assert f"{expected.tstats['married'] ** 2:.2f}"[:-1] in result.summary()


def test_the_data_file_is_never_the_output(file):
    before = file.read_bytes()
    assert "is the data file" in fit(file, "--out", file).stderr
    assert file.read_bytes() == before


def test_a_fit_that_did_not_converge_is_printed_and_exits_with_3(file, monkeypatch, wages):
    result = jp.Within("lwage ~ union + married").fit(wages)
    monkeypatch.setattr(jp.Within, "fit", lambda *_, **__: jp.Result(**vars(result) | {"converged": False}))
    outcome = fit(file)
    assert outcome.exit_code == 3
    assert "NOT CONVERGED" in outcome.stdout


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
def test_the_cache_is_private_serves_the_next_process_and_heals(file, tmp_path):
    def run():
        variables = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
        compiled = ["--estimator", "DifferenceGMM", "--weighting", "iterated", "--collapse"]
        command = [sys.executable, "-m", "jaxpanel", *arguments(file, *compiled)]
        return subprocess.run(command, env=variables, capture_output=True, text=True, check=True)

    first = run()
    (folder,) = (tmp_path / "jaxpanel").iterdir()
    for entry in folder.glob("*-cache"):
        entry.write_bytes(entry.read_bytes()[:-20])  # as a kill would leave it
    healing, served = run(), run()
    assert {stat.S_IMODE(path.stat().st_mode) for path in (folder, folder.parent)} == {0o700}
    hits = ["cache hit for 'jit_estimate_once'" in done.stderr for done in (first, healing, served)]
    assert hits == [False, False, True]
    assert first.stdout == healing.stdout == served.stdout
    assert "Error reading" not in healing.stderr + served.stderr
    assert ".cc:" not in served.stderr  # XLA's own log


def test_redirected_output_keeps_every_letter(wage_frame, tmp_path):
    wage_frame.rename(columns={"lwage": "płaca"}).to_csv(tmp_path / "wages.csv", encoding="utf-8")
    command = [sys.executable, "-m", "jaxpanel", *arguments(tmp_path / "wages.csv", formula="płaca ~ union")]
    as_on_windows = os.environ | {"PYTHONIOENCODING": "cp1252"}
    assert "płaca" in subprocess.check_output(command, env=as_on_windows).decode("utf-8")


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
def test_a_cache_that_others_can_write_to_is_not_used(file, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert fit(file).exit_code == 0
    assert not (tmp_path / "jaxpanel").exists()
    (tmp_path / "jaxpanel" / "planted").mkdir(parents=True)
    (tmp_path / "jaxpanel").chmod(0o777)
    with pytest.raises(jp.OptionError, match="others can write"):
        jp.enable_cache()
