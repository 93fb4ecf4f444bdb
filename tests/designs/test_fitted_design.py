import numpy as np
import pytest

import jaxpanel as jp

FIVU = jp.FIVU("y ~ L(y) + x", factors=1)


@pytest.mark.slow
def test_the_fitted_coefficients_are_the_truth_of_the_draws():
    panel = jp.designs.Hayakawa(n_units=250).sample()
    design = jp.designs.Fitted(FIVU, panel, n_units=50_000)
    assert design.truth == pytest.approx(FIVU.fit(panel).params.to_dict())
    result = FIVU.fit(design.sample())
    assert (np.abs(result.params - list(design.truth.values())) < 3 * result.std_errors).all()
    assert result.j_stat.pval > 0.01


def test_a_draw_keeps_each_units_regressors_gaps_and_initial_values(wage_frame):
    frame = wage_frame.assign(wage=np.exp(wage_frame["lwage"]), person=wage_frame["nr"]).sample(
        frac=0.9, random_state=0
    )
    panel = jp.Panel(frame, unit="nr", time="year")
    draw = jp.designs.Fitted(jp.Within("log(wage) ~ L(log(wage)) + union"), panel).sample(seed=1)
    source = panel.units.get_indexer(np.nanmax(draw["person"], axis=1))
    np.testing.assert_array_equal(draw["union"], panel["union"][source])
    np.testing.assert_array_equal(draw["wage"][:, 0], panel["wage"][source, 0])
    np.testing.assert_array_equal(np.isnan(draw["wage"]), np.isnan(panel["wage"][source]))
    assert np.nanstd(np.log(draw["wage"])) == pytest.approx(np.nanstd(np.log(panel["wage"])), rel=0.1)


@pytest.mark.slow
def test_the_errors_keep_their_variance():
    panel = jp.designs.ImAhnSchmidtWooldridge(n_units=2000, n_periods=3).sample()
    model = jp.Within("y ~ x1 + x2", cov="classical", time_effects=True)
    summary = jp.monte_carlo(jp.designs.Fitted(model, panel), model, replications=500, progress=False).summary()
    np.testing.assert_allclose(summary["mean_se"].iloc[:2], model.fit(panel).std_errors[["x1", "x2"]], rtol=0.02)
    assert (summary["bias"].abs() < 3 * summary["bias_mcse"]).iloc[:2].all()


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("D(lwage) ~ union", jp.OptionError, "Compute it as a column"),
        ("lwage ~ union:lwage", jp.OptionError, "needs it first"),
        ("lwage ~ sector", jp.DataError, "Code it as numbers"),
    ],
)
def test_what_cannot_be_simulated(wage_frame, formula, error, message):
    frame = wage_frame.assign(sector=np.where(wage_frame["union"] > 0, "a", "b"))
    with pytest.raises(error, match=message):
        jp.designs.Fitted(jp.Within(formula), frame.set_index(["nr", "year"]))
