import dataclasses
import json
import shutil
import subprocess
import sys
import time

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.cli.config import read_config
from tests import SAMPLES
from tests.montecarlo.test_own_fits import assert_equals_its_fits, rare_levels

CONFIG = read_config(SAMPLES / "config-v1.toml")

SERIAL = ["ar1_pval", "ar2_pval"]
FACTOR_DESIGN = jp.designs.RobertsonSarafidis(n_units=60, n_periods=5)
FACTOR_MODEL = jp.FIVU("y ~ L(y) + x", predetermined=["x"], max_factors=1)


def run(replications, **options):
    options = {"estimators": CONFIG.estimators, "seed": 3, "grid": CONFIG.grid, "progress": False} | options
    return jp.monte_carlo(options.pop("design", CONFIG.design), replications=replications, **options)


def assert_same(left, right, ignored=()):
    pd.testing.assert_frame_equal(left.estimates, right.estimates, rtol=1e-9)
    diagnostics = (study.diagnostics.drop(columns=list(ignored), errors="ignore") for study in (left, right))
    pd.testing.assert_frame_equal(*diagnostics, rtol=1e-9)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(SAMPLES / "study-v1", tmp_path / "study")


def test_a_folder_of_format_1_opens_whole():
    study = jp.load_study(SAMPLES / "study-v1")
    assert (study.replications, study.seed, study.cells) == (6, 3, [{"b": 0.0, "rho": 0.0}, {"b": 0.0, "rho": 0.5}])
    assert_same(study, run(6), SERIAL)
    panel = CONFIG.design(b=0.0, rho=0.5).sample(3, 4)
    y, *x = ((panel[name] - panel[name].mean(axis=1, keepdims=True)).ravel() for name in ("y", "x1", "x2"))
    recorded = study.estimates.query("rho == 0.5 and replication == 4 and estimator == 'within'")["estimate"]
    np.testing.assert_allclose(recorded, np.linalg.lstsq(np.column_stack(x), y)[0])


def test_a_folder_of_format_2_opens_whole():
    study = jp.load_study(SAMPLES / "study-v2")
    panel = jp.designs.ImAhnSchmidtWooldridge(n_units=40, n_periods=4).sample(3, 1)
    result = jp.DifferenceGMM("y ~ x1 + x2", cov="bootstrap", bootstrap_draws=19).fit(panel)
    recorded = study.estimates.query("replication == 1")
    np.testing.assert_allclose(recorded["estimate"] + recorded["margin_90"], result.conf_int(0.9)["upper"])
    np.testing.assert_allclose(study.diagnostics.loc[1, SERIAL].tolist(), [result.ar_test(n).pval for n in (1, 2)])


def test_a_folder_of_format_3_opens_whole():
    study = jp.load_study(SAMPLES / "study-v3")
    for replication, recorded in study.diagnostics.iterrows():
        result = FACTOR_MODEL.fit(FACTOR_DESIGN.sample(3, replication))
        facts = [result.n_factors, result.unit_effects, bool(result.concerns)]
        assert recorded[["n_factors", "unit_effects", "flagged"]].tolist() == facts
        assert recorded["j_stat"] == pytest.approx(result.j_stat.stat, rel=1e-5)


def test_a_folder_of_format_4_opens_whole():
    with pytest.warns(jp.JaxpanelWarning, match=r"no coefficient C\(c\)\[T.2"):
        study = jp.load_study(SAMPLES / "study-v4")
    assert study.diagnostics["j_pval"].notna().all()
    assert_equals_its_fits(study, rare_levels(0.0), {"gmm": jp.DifferenceGMM("y ~ L(y) + x + C(c)")})


def test_a_folder_begun_under_the_old_defaults_resumes_under_them(tmp_path):
    folder = shutil.copytree(SAMPLES / "study-v2-factors", tmp_path / "study")
    (folder / "cell-000" / "0000001-0000001.npz").unlink()
    resumed = run(3, design=FACTOR_DESIGN, estimators={"fivu": FACTOR_MODEL}, grid=None, out=folder)
    before = jp.load_study(SAMPLES / "study-v2-factors")
    assert before.diagnostics["n_factors"].tolist() == [0, 0, 1]  # Pooled models, which the ladder never returns.
    for table, name in (("diagnostics", "n_factors"), ("diagnostics", "j_stat"), ("estimates", "estimate")):
        np.testing.assert_allclose(*(getattr(study, table)[name].to_numpy(float) for study in (resumed, before)))


def with_gaps(key):
    columns = FACTOR_DESIGN.draw(key)
    is_missing = np.arange(5)[None, :] >= 3 + np.arange(60)[:, None] % 3
    return {name: jax.numpy.where(is_missing, np.nan, values) for name, values in columns.items()}


GAPS_DESIGN = jp.Design(with_gaps, truth={"x": 0.5})
GAPS_MODEL = jp.FIVU("y ~ x", factors=0, unit_effects=True, weighting="one-step")


@pytest.mark.parametrize(
    ("sample", "attrition"),
    [("study-v4-gaps", "random"), pytest.param("study-v5", "selective", marks=pytest.mark.slow)],
)
def test_a_folder_resumes_under_the_moments_that_it_was_begun_with(sample, attrition, tmp_path):
    folder = shutil.copytree(SAMPLES / sample, tmp_path / "study")
    resumed = run(3, design=GAPS_DESIGN, estimators={"fivu": GAPS_MODEL}, grid=None, out=folder).estimates
    pd.testing.assert_frame_equal(resumed.iloc[:2], jp.load_study(SAMPLES / sample).estimates)
    alone = dataclasses.replace(GAPS_MODEL, attrition=attrition).fit(GAPS_DESIGN.sample(3, 2))
    assert resumed["estimate"].iloc[2] == pytest.approx(alone.params["x"], rel=1e-7)


def test_a_folder_extends_to_more_replications_and_keeps_what_it_had(stored):
    before = {path: content for path, content in contents(stored).items() if path.suffix == ".npz"}
    assert_same(extended := run(15, out=stored), run(15), SERIAL)
    assert extended.diagnostics.dropna(subset=SERIAL)["replication"].unique().tolist() == list(range(6, 15))
    assert_same(run(4, out=stored), run(4), SERIAL)
    assert_same(jp.load_study(stored), extended)
    assert before.items() <= contents(stored).items()
    assert json.loads((stored / "study.json").read_text())["runs"][-1]["versions"]["jax"] == jax.__version__


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"seed": 4}, "seed"),
        ({"grid": CONFIG.grid[:1]}, "grid"),
        ({"design": jp.designs.ImAhnSchmidtWooldridge(n_units=41, n_periods=4)}, "design"),
        ({"estimators": CONFIG.estimators | {"within": jp.Within("y ~ x1 + x2", cov="classical")}}, "estimators"),
    ],
)
def test_a_folder_of_another_study_is_refused_and_left_alone(stored, change, key):
    before = contents(stored)
    with pytest.raises(jp.OptionError, match=f"another study: its {key}"):
        run(6, out=stored, **change)
    assert contents(stored) == before


def test_an_edited_function_is_refused(tmp_path):
    def study(scale):
        design = jp.Design(lambda key: dict(zip("yx", jax.random.normal(key, (2, 9, 3)) ** scale, strict=True)), {})
        return jp.monte_carlo(design, jp.Within("y ~ x"), replications=3, out=tmp_path, progress=False)

    study(1)
    with pytest.raises(jp.OptionError, match="now gives a different estimate"):
        study(2)


def test_a_folder_of_other_files_is_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("text")
    with pytest.raises(jp.OptionError, match="not a study folder"):
        run(6, out=tmp_path)
    with pytest.raises(jp.DataError, match="not a study folder"):
        jp.load_study(tmp_path)


def test_a_later_format_is_refused(stored):
    manifest = stored / "study.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 6}))
    with pytest.raises(jp.DataError, match="Upgrade"):
        jp.load_study(stored)


@pytest.mark.parametrize("renamed", ["0.statu", "7.status", "status"])
def test_a_damaged_name_inside_a_chunk_is_reported(renamed, stored):
    chunk = sorted(stored.glob("cell-001/*.npz"))[1]
    with np.load(chunk) as file:
        arrays = {renamed if name == "0.status" else name: file[name] for name in file}
    np.savez(chunk, **arrays)
    with pytest.raises(jp.DataError, match=f"{chunk.name} is damaged"):
        jp.load_study(stored)


def test_a_damaged_chunk_is_named_and_can_be_replaced(stored):
    chunk = sorted(stored.glob("cell-001/*.npz"))[1]
    chunk.write_bytes(chunk.read_bytes()[:100])
    with pytest.raises(jp.DataError, match=chunk.name):
        jp.load_study(stored)
    chunk.unlink()
    with pytest.warns(jp.JaxpanelWarning, match="unfinished: it has 11 of 12"):
        jp.load_study(stored)
    assert_same(run(6, out=stored), run(6), SERIAL)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_estimates(tmp_path):
    options = ["--out", tmp_path, "--replications", "2000", "--threads", "1"]
    with subprocess.Popen([sys.executable, "-m", "jaxpanel", "run", SAMPLES / "config-v1.toml", *options]) as process:
        while process.poll() is None and len(list(tmp_path.glob("cell-000/*.npz"))) < 3:
            time.sleep(0.002)
        process.kill()
    with pytest.warns(jp.JaxpanelWarning, match="unfinished"):
        jp.load_study(tmp_path)
    assert_same(run(2000, out=tmp_path), run(2000))
