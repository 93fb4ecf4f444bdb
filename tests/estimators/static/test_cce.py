import re

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import jaxpanel as jp
from tests.published import load

FORMULA = "lwage ~ union + hours"


def test_the_pooled_case_of_plm():
    """plm 2.6-2: pcce(lgsp ~ lpcap + lpc + lemp + unemp, model = "p"). The panel is ill-conditioned."""
    model = jp.CCE("log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp")
    result = model.fit(load("Produc.csv"), unit="state", time="year")
    np.testing.assert_allclose(result.params, [0.0432374948, 0.0363921949, 0.8209631227, -0.00209254374], rtol=1e-5)
    np.testing.assert_allclose(result.std_errors, [0.1041125375, 0.0368431903, 0.1390202098, 0.00149729004], rtol=1e-5)
    assert (result.cov_type, result.nobs) == ("nonparametric", 816)


@pytest.mark.filterwarnings("ignore:The period means move")
def test_an_unbalanced_panel_against_a_regression_with_every_loading(wage_frame):
    frame = wage_frame.query("nr < 2000").sample(frac=0.75, random_state=0).sort_values(["nr", "year"])
    v = frame[["lwage", "union", "hours"]]
    means = v.groupby(frame["year"]).transform("mean").assign(const=1.0) / [1, 1, 1000, 1]
    loadings = linalg.block_diag(*(linalg.orth(own.to_numpy()) for _, own in means.groupby(frame["nr"])))
    net = v.to_numpy() - loadings @ (loadings.T @ v.to_numpy())
    beta, bread = np.linalg.lstsq(net[:, 1:], net[:, 0])[0], np.linalg.inv(net[:, 1:].T @ net[:, 1:])
    errors = net[:, 0] - net[:, 1:] @ beta
    scores = np.array([net[own, 1:].T @ errors[own] for own in (frame["nr"] == nr for nr in frame["nr"].unique())])
    classical = errors @ errors / (len(net) - loadings.shape[1] - 2) * bread

    for cov, expected in (("auto", bread @ scores.T @ scores @ bread), ("classical", classical)):
        result = jp.CCE(FORMULA, cov=cov).fit(frame, unit="nr", time="year")
        np.testing.assert_allclose(result.params, beta, rtol=1e-7)
        np.testing.assert_allclose(result.cov, expected, rtol=1e-6)
    assert "add nothing" in " ".join(result.notes)


def test_a_study_agrees_with_a_fit_and_removes_the_bias_of_within():
    def draw(key):
        shocks, f = jax.random.normal(key, (2, 200, 11)), np.sin(np.arange(10.0))
        common = (1 + shocks[0, :, :1]) * f[None, :]
        return {"x": (x := common + shocks[0, :, 1:]), "y": x + common + shocks[1, :, 1:]}

    design = jp.Design(draw, truth={"x": 1.0})
    models = {"cce": jp.CCE("y ~ x"), "within": jp.Within("y ~ x")}
    study = jp.monte_carlo(design, models, replications=50, progress=False)
    recorded = study.estimates.query("estimator == 'cce' and replication == 7")[["estimate", "std_error"]]
    np.testing.assert_allclose(recorded, models["cce"].fit(design.sample(0, 7)).tidy().iloc[:, :2], rtol=1e-8)
    bias = study.summary()["bias"].abs()
    assert bias["cce"].max() < bias["within"].min() / 20


@pytest.mark.parametrize(
    ("model", "last_year", "message"),
    [(jp.CCE(FORMULA), 1983, "fit all of its 4 periods"), (jp.CCE(FORMULA, cov="nonparametric"), 1987, 'cov="robust"')],
)
def test_too_few_periods_are_explained(model, last_year, message, wage_frame):
    with pytest.raises(jp.IdentificationError, match=message):
        model.fit(wage_frame[wage_frame["year"] <= last_year], unit="nr", time="year")


def simulated(unit_effects=0.0, on_trend=0.0):
    """The slope is 1. The units with the highest effects leave after five periods."""
    rng, t = np.random.default_rng(0), np.arange(7)
    (loading, other, effect, slope), noise = rng.normal(size=(4, 1000, 1)), rng.normal(size=(2, 1000, 7))
    f, own = 1.5 * np.sin(2 * t), unit_effects * effect + on_trend * slope * t
    x = (1 + 0.7 * loading + 0.5 * other) * f + own + noise[0]
    y = np.where((unit_effects * effect > 1) & (t > 4), np.nan, x + (1 + loading) * f + own + noise[1])
    index = pd.MultiIndex.from_product([range(1000), t], names=["id", "t"])
    return jp.Panel(pd.DataFrame({"y": y.ravel(), "x": x.ravel()}, index).dropna())


def test_attrition_that_moves_the_means_is_warned_of_and_the_remedy_works():
    panel = simulated(unit_effects=3.0)
    with pytest.warns(jp.JaxpanelWarning, match="Set adjusted_means=True"):
        assert jp.CCE("y ~ x").fit(panel).params["x"] > 1.2
    assert jp.CCE("y ~ x", adjusted_means=True).fit(panel).params["x"] == pytest.approx(1, abs=0.05)


def test_a_common_regressor_gets_a_coefficient_for_each_unit():
    with pytest.warns(jp.JaxpanelWarning, match=r"t \(absorbed"):
        assert jp.CCE("y ~ x + t").fit(simulated(on_trend=1.0)).params["x"] == pytest.approx(1, abs=0.05)


def test_draws_like_the_data_keep_the_factors():
    panel, within = simulated(), jp.Within("y ~ x")
    draw = jp.designs.Fitted(jp.CCE("y ~ x"), panel).sample()
    assert within.fit(draw).params["x"] == pytest.approx(within.fit(panel).params["x"], abs=0.05)


def test_no_unit_has_an_eigendecomposition_of_its_own(wages):
    """A GPU would run them in turn, and hold a workspace for each."""
    pure = jp.CCE("lwage ~ union").traceable(wages)
    with jax.enable_x64(True):
        trace = str(jax.make_jaxpr(lambda columns: pure.estimate(columns).params)(pure.columns))
    outputs = re.findall(r"f64\[([\d,]*)\] = (?:eigh|svd|qr)\b", trace)
    assert outputs
    assert not [shape for shape in outputs if str(wages.n_units) in shape.split(",")]
