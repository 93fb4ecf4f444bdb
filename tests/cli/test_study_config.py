import textwrap

import pytest
from click.testing import CliRunner

import jaxpanel as jp
from jaxpanel.cli.config import read_config
from jaxpanel.cli.main import main
from tests import SAMPLES

SAMPLE = (SAMPLES / "config-v1.toml").read_text(encoding="utf-8")
CONFIGS = sorted((SAMPLES.parent.parent / "configs").glob("*.toml"))


def run(folder, text, *options, encoding="utf-8"):
    (folder / "study.toml").write_text(text, encoding=encoding)
    return CliRunner().invoke(main, ["run", str(folder / "study.toml"), "--out", str(folder / "out"), *options])


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_each_paper_has_its_number_of_replications(path):
    printed = {"ahn": 5000, "hayakawa": 1000, "im": 2000, "robertson": 2000}
    assert read_config(path).replications == printed[path.stem.partition("-")[0]]


def test_the_coverage_configs_compare_covariances():
    paths = list((CONFIGS[0].parent / "coverage").glob("*.toml"))
    assert paths
    assert all(len({model.cov for model in read_config(path).estimators.values()}) > 2 for path in paths)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replications = 6", "replicatons = 6", "replicatons: there is no such key. Did you mean 'replications'"),
        ("replications = 6", 'replications = "6"', "replications: input should be a valid integer"),
        ("version = 1", "version = 2", "Upgrade"),
        ("seed = 3", "seed = ", "line 5"),
        ('"ImAhnSchmidtWooldridge"', '"Hayakwa"', "design: name = 'Hayakwa' is unknown. Did you mean 'Hayakawa'"),
        ('"ImAhnSchmidtWooldridge"', '"absent:draw"', "design: cannot import 'absent'"),
        ("n_units = 40", "n_unit = 40", "design: ImAhnSchmidtWooldridge has no option 'n_unit'"),
        ("n_units = 40", "rho = 0.1", "grid: 'rho' is set in more than one"),
        ("[0.0, 0.5]", "[0.0, 5.0]", "rho must"),
        ("[0.0, 0.5]", "[]", "grid['rho'] must be a list"),
        ('name = "Within"', 'cov = "robust"', "estimators.within.name: this key is required"),
        ('"one-step"', '"onestep"', "estimators.difference, naïve: weighting"),
        ("y ~ x1 + x2", "y ~ x1 + x3", "Estimator 'within'"),
    ],
)
def test_a_mistake_is_reported_by_key_before_any_work(tmp_path, old, new, message):
    outcome = run(tmp_path, SAMPLE.replace(old, new))
    assert (outcome.exit_code, (tmp_path / "out").exists()) == (1, False)
    assert message in outcome.output


def test_a_config_names_a_users_design_and_moments(tmp_path):
    (tmp_path / "own_study.py").write_text(
        textwrap.dedent("""
        import jax

        def draw(key, spread):
            return {"y": 1 + spread * jax.random.normal(key, (50,))}

        def moments(params, unit):
            return unit["y"] - params["mean"]
        """)
    )
    config = """
        design = { name = "own_study:draw", spread = 2.0, truth = { mean = 1.0 } }
        estimators.own = { name = "GMM", moments = "own_study:moments", start = { mean = 0.0 }, weighting = "one-step" }
    """
    outcome = run(tmp_path, config.replace("\n", "\r\n"), "--replications", "400", encoding="utf-8-sig")
    assert "400 replications" in outcome.output
    row = jp.load_study(tmp_path / "out").summary().loc["own", "mean"]
    assert row["sd"] == pytest.approx(2 / 50**0.5, abs=3 * row["sd_mcse"])
