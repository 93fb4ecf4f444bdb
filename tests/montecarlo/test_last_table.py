"""What a methods paper needs of a study: estimators by cell, size-adjusted power, its own measures and labels."""

import shutil
import subprocess

import numpy as np
import pytest

import jaxpanel as jp

DESIGN = jp.designs.ImAhnSchmidtWooldridge()
WITHIN, POOLED = jp.Within("y ~ x1 + x2"), jp.PooledOLS("y ~ x1 + x2")


def line_up(**cell):
    return {"mine": POOLED if cell["pooled"] else WITHIN} | ({"within": WITHIN} if cell["rho"] else {})


def run(estimators=line_up, **options):
    grid = {"rho": [0.0, 0.5], "pooled": [False, True]}
    return jp.monte_carlo(DESIGN, estimators, **{"grid": grid, "replications": 200, "progress": False} | options)


@pytest.fixture(scope="module")
def study():
    return run()


def test_each_cell_has_its_own_estimators(study, tmp_path):
    found = study.estimates.set_index(["rho", "pooled", "estimator", "replication", "parameter"])["estimate"]
    panel = jp.designs.ImAhnSchmidtWooldridge(rho=0.5).sample(0, 3)
    assert found[0.5, True, "mine", 3, "x2"] == pytest.approx(POOLED.fit(panel).params["x2"])
    assert found[0.5, False, "mine", 3, "x2"] == pytest.approx(WITHIN.fit(panel).params["x2"])
    run(replications=2, out=tmp_path)
    assert run(out=tmp_path).estimates.equals(study.estimates)
    with pytest.raises(jp.OptionError, match="another study"):
        run(lambda pooled: {"mine": WITHIN}, out=tmp_path)


def test_a_parameter_that_nothing_uses_is_refused():
    with pytest.raises(jp.OptionError, match=r"'n_unit'.*n_units"):
        run(lambda **cell: jp.Custom(lambda columns: {"x1": 0.0}), grid={"n_unit": [50, 100]})
    assert len(run(lambda **cell: POOLED if cell.get("pooled") else WITHIN, replications=2).cells) == 4


def test_size_adjusted_power_uses_the_draws_own_critical_value(study):
    rows = study.estimates.query("rho == 0.5 and pooled and estimator == 'mine' and parameter == 'x1'")
    t = [((rows["estimate"] - value) / rows["std_error"]).abs().to_numpy() for value in (1.0, 1.1)]
    critical, key = np.sort(t[0])[189:191].mean(), (0.5, True, "mine", "x1")
    power = study.power([0.0, 0.1], size_adjusted=True)["power"]
    assert [power[(*key, 0.0)], power[(*key, 0.1)]] == [0.05, (t[1] > critical).mean()]
    table = study.table(["size_adjusted_power(0.1)"], parameters=["x1"]).to_frame()
    assert table.loc[("x1", 0.5, True)].iloc[0] == power[(*key, 0.1)]
    for shifts in (None, [-0.1, 0.0, 0.1]):
        line = jp.plot.power(study, "x2", shifts, size_adjusted=True, rho=0.0, pooled=True).lines[0]
        assert np.interp(1.0, *line.get_data()) == pytest.approx(0.05, abs=0.02)


def test_a_table_has_measures_and_labels_of_ones_own(study, tmp_path):
    measures = {"Bias": "bias", r"$q_{90} - q_{10}$": lambda rows: np.ptp(rows["estimate"].quantile([0.1, 0.9]))}
    table = study.table(measures, parameters={"x1": r"$\beta_1$"}, grid={"rho": r"$\rho$"})
    rows = study.estimates.query("rho == 0 and not pooled and parameter == 'x1'")["estimate"]
    assert table.to_frame().iloc[0, :2].tolist() == pytest.approx(
        [rows.mean() - 1, np.ptp(np.quantile(rows, [0.1, 0.9]))]
    )
    assert r"\$" in table.to_latex()
    latex = table.to_latex(escape=False, caption=r"Estimates of $\beta_1$")
    for expected in (r"$\beta_1$ &", r"$\rho$", r"$q_{90} - q_{10}$", r"5\% level", r"{Estimates of $\beta_1$}"):
        assert expected in latex
    if shutil.which("pdflatex"):
        (tmp_path / "t.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{latex}\end{{document}}")
        subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True, capture_output=True)
    with pytest.raises(jp.FunctionError, match=r"'mine'.*std_error"):
        study.table({"mine": lambda rows: rows["se"].mean()})
