"""factors="auto" and weighting="auto". Most panels have the wage panel's shape, so that they share its programs."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import jaxpanel as jp
from tests.published import load

FORMULA = "lwage ~ L(lwage) + union"
FIVU = jp.FIVU(FORMULA, predetermined=["union"])


def simulated(effect, loading, seed=0, n_units=545):
    """Both slopes are 0.5. The arguments are the spreads of the unit effects and of the loadings on one factor."""
    rng = np.random.default_rng(seed)
    effect, loading = rng.normal(size=(2, n_units)) * [[effect], [loading]]
    y, x, rows = np.zeros(n_units), np.zeros(n_units), []
    for year, f in enumerate(np.tile([1.5, -0.5, 0.2, 1.0, -1.4, 0.6, -0.9, 0.3], 3)):
        x = 0.5 * (x + effect + loading * f) + rng.normal(size=n_units)
        y = 0.5 * (y + x) + effect + loading * f + rng.normal(size=n_units)
        rows.append(pd.DataFrame({"nr": np.arange(n_units), "year": year, "lwage": y, "union": x}))
    return jp.Panel(pd.concat(rows[-8:]), unit="nr", time="year")


@pytest.mark.parametrize(
    ("effect", "loading", "rung", "words"),
    [
        (0, 0, (0, True), "unit effects and period effects"),
        (1, 0, (0, True), "unit effects and period effects"),
        (0, 1, (1, False), "period effects and 1 factor"),
        (1, 1, (1, True), "unit effects, period effects and 1 factor"),
    ],
)
def test_the_ladder_finds_the_effects_and_is_never_pooled(effect, loading, rung, words):
    result = FIVU.fit(simulated(effect, loading))
    assert (result.n_factors, result.unit_effects) == rung
    assert (abs(result.params - 0.5) < 3 * result.std_errors).all()
    assert f"Model: {words}" in result.summary()


def test_the_selection_shows_each_rung_as_it_would_be_fitted_alone(wages):
    result = FIVU.fit(wages)
    table = result.selection
    assert list(zip(table.index, table["unit_effects"], strict=True)) == [(0, True), (1, False), (1, True), (2, False)]
    assert table["chosen"].tolist() == [False, True, False, False]
    np.testing.assert_allclose(table["criterion"], table["j"] - 0.75 * np.log(545) / 8**0.3 * table["df"])
    np.testing.assert_allclose(table["pval"], stats.chi2.sf(table["j"], table["df"]))
    alone = dataclasses.replace(FIVU, factors=0, unit_effects=True).fit(wages)
    np.testing.assert_allclose(table[["L1.lwage", "union"]].iloc[:2], [alone.params, result.params], atol=1e-6)


@pytest.mark.slow
def test_a_clear_choice_with_few_moments_is_the_old_default(wages):
    new = FIVU.fit(wages)
    old = dataclasses.replace(FIVU, factors="bic", weighting="two-step", n_starts=5).fit(wages)
    pd.testing.assert_frame_equal(new.tidy(), old.tidy(), rtol=1e-5)
    assert (new.n_factors, new.cov_type, new.j_stat.df) == (old.n_factors, old.cov_type, old.j_stat.df)
    assert "The weighting was chosen: two steps" in new.summary()


@pytest.mark.parametrize("cluster_size", [1, 2])
def test_the_scaled_j_against_numpy_with_more_moments_than_units(cluster_size):
    n = 50
    frame = simulated(1, 0, n_units=n).to_frame().reset_index()
    frame["group"] = frame["nr"] // cluster_size
    model = dataclasses.replace(FIVU, factors=0, unit_effects=True, cluster="group")
    result = model.fit(frame, unit="nr", time="year")
    assert result.n_moments == 63
    assert "The weighting was chosen: one step" in result.summary()

    y, x = (frame.pivot(index="nr", columns="year", values=name).to_numpy() for name in ("lwage", "union"))
    y, x = y - y.mean(axis=0), x - x.mean(axis=0)
    v, z = np.stack([y[:, 1:], y[:, :-1], x[:, 1:]], axis=-1), np.hstack([y[:, :-1], x])
    s, t = np.array([(s, t) for t in range(7) for s in [*range(t + 1), *range(7, 9 + t)]]).T
    products = np.einsum("im,imk->mk", z[:, s], v[:, t]) / n
    jacobian = np.hstack([products[:, 1:], np.equal.outer(s, range(15))])

    def fitted(variances):
        root = np.linalg.inv(np.linalg.cholesky(z[:, s].T @ z[:, s] * np.diag(variances)[np.ix_(t, t)] / n))
        return np.linalg.lstsq(root @ jacobian, root @ products[:, 0])[0], root

    beta = fitted(np.ones(7))[0][:2]
    np.testing.assert_allclose(result.params, beta, rtol=1e-8)
    errors = v[..., 0] - v[..., 1:] @ beta
    root = fitted((errors**2).mean(axis=0))[1]
    rows = (z[:, s] * errors[:, t]) @ root.T @ linalg.null_space((root @ jacobian).T)
    totals = (rows - rows.mean(axis=0)).reshape(n // cluster_size, cluster_size, -1).sum(axis=1)
    pairs, df = totals @ totals.T / n * len(totals) / (len(totals) - 1), rows.shape[1]
    excess = n * (rows.mean(axis=0) ** 2).sum() - np.trace(pairs)
    expected = df + excess * np.sqrt(df / ((pairs**2).sum() - (np.diag(pairs) ** 2).sum()))
    assert (result.j_stat.stat, result.j_stat.df) == (pytest.approx(expected, rel=1e-8), df)


@pytest.mark.slow
def test_the_scaled_j_has_size_and_power_with_more_moments_than_units():
    model = dataclasses.replace(FIVU, factors=0, unit_effects=True)
    true, false = (
        np.array([model.fit(simulated(1, loading, seed, 50)).j_stat.pval for seed in range(draws)])
        for loading, draws in ((0, 100), (1, 20))
    )
    assert (true < 0.01).mean() <= 0.05  # With so few units it rejects about twice as often as it should.
    assert 0.25 < np.median(true) < 0.75
    assert (false < 0.05).all()


@pytest.mark.slow
def test_the_firms_get_a_default_fit_though_their_last_year_has_few():
    result = jp.FIVU("n ~ L(n) + w + k", predetermined=["w"]).fit(load("abdata.csv"), unit="id", time="year")
    assert result.converged
    assert result.n_units == 140
    assert result.n_factors + result.unit_effects > 0
    assert result.selection["j"].notna().all()
    assert "one step, as an efficient weight would be unreliable" in " ".join(result.notes)


@pytest.mark.parametrize("unit_effects", [True, False])
def test_a_given_unit_effects_holds_on_every_rung(unit_effects, wages):
    table = dataclasses.replace(FIVU, unit_effects=unit_effects).fit(wages).selection
    assert (table["unit_effects"] == unit_effects).all()
    assert table.index[0] == (0 if unit_effects else 1)


def test_the_ladder_cannot_be_cut_down_to_a_pooled_model():
    with pytest.raises(jp.OptionError, match="set factors=0"):
        jp.FIVU(FORMULA, max_factors=0, unit_effects=False)


def test_a_panel_too_short_for_a_factor_gets_unit_effects_and_a_warning(wage_frame):
    panel = jp.Panel(wage_frame.query("year < 1983"), unit="nr", time="year")
    with pytest.warns(jp.JaxpanelWarning, match="too few to identify a factor"):
        result = jp.FIVU("lwage ~ L(lwage)").fit(panel)
    first, second, third = (panel["lwage"] - panel["lwage"].mean(axis=0)).T
    assert result.params["L1.lwage"] == pytest.approx(first @ (third - second) / (first @ (second - first)))


def test_a_static_likelihood_without_factors_is_the_within_estimator(wages):
    result, within = jp.TransformedML("lwage ~ union", factors=0), jp.Within("lwage ~ union", time_effects=True)
    np.testing.assert_allclose(result.fit(wages).params, within.fit(wages).params, rtol=1e-6)


def test_a_spare_factor_that_wins_by_chance_does_not_overturn_the_slopes():
    """In this draw two factors have the least criterion, at a lag coefficient of 0.01. The truth is 0.5."""
    panel = jp.designs.RobertsonSarafidis(rho=0.95, snr=9, factor_share=0.75).sample(0, 75)
    result = jp.FIVU("y ~ L(y) + x", predetermined=["x"], max_factors=2).fit(panel)
    least = result.selection.iloc[result.selection["criterion"].argmin()]
    assert (least.name, least["L1.y"] < 0.1) == (2, True)
    assert (result.n_factors, result.params["L1.y"]) == (1, pytest.approx(0.5, abs=0.1))
    assert "2 factors" in " ".join(result.concerns)
