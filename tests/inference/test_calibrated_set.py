"""The calibrated set of ``FactorML``, and the concerns that call for it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import jaxpanel as jp
from jaxpanel.cli.main import main
from jaxpanel.results.calibration import _whitened_roots, calibration_of
from jaxpanel.results.refitting import solved_problem
from jaxpanel.results.targets import Target

pytestmark = pytest.mark.usefixtures("optimised_studies")
MODEL = jp.FactorML("y ~ L(y) + x")
HARD = jp.designs.Hayakawa(n_units=100, case=3)


def panel(lag=0.5, skewed=False, seed=0, n=2000, serial=0.0):
    """Return unit effects and no factor, in the shape of ``HARD``."""
    random = np.random.default_rng(seed)
    effect, x = random.normal(size=(n, 1)), random.normal(size=(n, 6))
    errors = random.normal(size=(n, 6)) * (np.sqrt(random.exponential(size=(n, 1))) if skewed else 1)
    errors[:, 1:] += serial * errors[:, :-1]
    y = (x := x + effect) + effect + errors
    for t in range(1, 6):
        y[:, t] += lag * y[:, t - 1]
    return pd.DataFrame(
        {"y": y.ravel(), "x": x.ravel()}, pd.MultiIndex.from_product([range(n), range(6)], names=["unit", "time"])
    )


@pytest.fixture(scope="module")
def easy():
    return MODEL.fit(panel())


def test_the_draws_are_those_of_a_wishart():
    varies = np.array([False, True, True, False, True])
    roots = np.concatenate([_whitened_roots(np.random.default_rng(seed), 12, varies) for seed in range(40)])
    moments = 12 * (roots @ roots.transpose(0, 2, 1))[:, varies][:, :, varies]
    law = stats.wishart(11, np.eye(3))
    assert moments.mean(axis=0) == pytest.approx(law.mean(), abs=0.25)
    assert moments.var(axis=0) == pytest.approx(law.var(), rel=0.1)


def test_where_the_model_is_well_identified_the_draws_are_chi_squared(easy):
    test = calibration_of(solved_problem(easy), Target("L1.y"))
    minima = [held.theta[0] for held in test.statistics(easy.params.to_numpy()[:1])[1]]
    draws = np.concatenate([test.batch(minima, 0, seed) for seed in range(3)])
    assert stats.kstest(draws, stats.chi2(1).cdf).pvalue > 0.05


def test_and_the_set_is_about_the_usual_interval(easy):
    assert (easy.n_factors, easy.unit_effects, easy.concerns) == (0, True, ())
    found = easy.confidence_set("L1.y")
    ((lower, upper),) = found.intervals
    assert found.test == "calibrated"
    for reach in (easy.params["L1.y"] - lower, upper - easy.params["L1.y"]):
        assert 1.85 < reach / easy.std_errors["L1.y"] < 2.6


def test_it_is_repeatable_and_the_same_on_any_grid(easy):
    curve = easy.confidence_set("x", "calibrated").curve.iloc[[22, 27]]
    again = pickle.loads(pickle.dumps(easy)).confidence_set("x", "calibrated", grid=curve.index).curve
    assert again.loc[curve.index, "pval"].to_numpy() == pytest.approx(curve["pval"])


def test_the_ratio_test_is_walds_in_a_large_normal_sample(easy):
    for null in ("L1.y = 0.52", "L1.y = 0.52, x = 1.02", "L1.y + x = 1.54"):
        assert easy.lr_test(null).stat == pytest.approx(easy.wald_test(null).stat, rel=0.15)


def test_heavy_tails_do_not_reject_the_model_but_serial_correlation_does():
    ratios = [MODEL.fit(panel(skewed=True, seed=seed)).j_stat for seed in range(12)]
    assert np.mean([test.stat / test.df for test in ratios]) == pytest.approx(1, abs=0.2)  # Unscaled, it is two.
    assert "rejects the model" in MODEL.fit(panel(serial=0.5)).concerns[0]


def test_a_unit_root_is_no_precise_estimate():
    (concern, *_) = MODEL.fit(panel(lag=1.0)).concerns
    assert "a unit root is not ruled out" in concern


@pytest.mark.slow
def test_on_a_hard_design_what_is_reported_covers_where_the_interval_does_not():
    missed, still_missed, truth = 0, 0, HARD.truth["L1.y"]
    for replication in range(20):
        result = MODEL.fit(HARD.sample(0, replication))
        lower, upper = result.conf_int().loc["L1.y"]
        if not lower <= truth <= upper:
            is_named = 'confidence_set("L1.y", test="calibrated")' in " ".join(result.concerns)
            missed += 1
            still_missed += not is_named or result.confidence_set("L1.y", grid=[truth]).empty
    assert still_missed <= stats.binom(20, 0.1).ppf(0.95) < missed


def test_each_kind_of_fit_names_its_own_sets(easy, wages):
    with pytest.raises(jp.OptionError, match='test="calibrated"'):
        easy.confidence_set("x", "scaled")
    with pytest.raises(jp.OptionError, match="needs FactorML"):
        jp.Within("lwage ~ union").fit(wages).confidence_set("union", "calibrated")


def test_the_command_names_the_flag_and_prints_the_set(tmp_path):
    HARD.sample(0, 0).to_frame().to_csv(path := tmp_path / "panel.csv")
    command = ["fit", str(path), MODEL.formula, "--unit", "unit", "--time", "time", "--estimator", "factor-ml"]
    assert "add --calibrated-set" in CliRunner().invoke(main, command).output
    assert "95% calibrated set for x: [" in CliRunner().invoke(main, [*command, "--calibrated-set", "x"]).output


@pytest.mark.slow
def test_a_study_chooses_and_flags_as_the_fits_do():
    study = jp.monte_carlo(HARD, MODEL, replications=12, seed=0, progress=False)
    fits = [MODEL.fit(HARD.sample(0, replication)) for replication in range(12)]
    assert study.diagnostics["n_factors"].tolist() == [fit.n_factors for fit in fits]
    assert study.diagnostics["flagged"].tolist() == [bool(fit.concerns) for fit in fits]
    assert study.diagnostics["j_pval"].to_numpy() == pytest.approx([fit.j_stat.pval for fit in fits], abs=1e-4)
