import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize

import jaxpanel as jp

FORMULA = "lwage ~ L(lwage) + union"
FIVU = jp.FIVU(FORMULA, factors=1, predetermined=["union"])
PROJECTION = jp.ProjectionGMM(FORMULA, factors=1)
BOTH = pytest.mark.parametrize("model", [FIVU, PROJECTION], ids=["FIVU", "ProjectionGMM"])


def fit(model, frame):
    return model.fit(frame, unit="nr", time="year")


@BOTH
def test_row_order_and_units_of_measurement_do_not_matter(model, wage_frame):
    plain = fit(model, wage_frame)
    pd.testing.assert_frame_equal(fit(model, wage_frame.sample(frac=1, random_state=0)).tidy(), plain.tidy())
    for column, change in (("union", [1, 1e-8]), ("lwage", [1, 1e8])):
        scaled = fit(model, wage_frame.assign(**{column: 1e8 * wage_frame[column]}))
        np.testing.assert_allclose(scaled.params, plain.params * change, rtol=1e-6)
        np.testing.assert_allclose(scaled.std_errors, plain.std_errors * change, rtol=1e-6)
        assert (scaled.j_stat.stat, scaled.j_stat.df) == (pytest.approx(plain.j_stat.stat, rel=1e-7), plain.j_stat.df)


@BOTH
def test_period_intercepts_absorb_anything_common_to_all_units(model, wage_frame):
    shifted = wage_frame.assign(lwage=wage_frame["lwage"] + np.sin(wage_frame["year"]))
    pd.testing.assert_frame_equal(fit(model, shifted).tidy(), fit(model, wage_frame).tidy(), rtol=1e-6)


@pytest.mark.slow
def test_an_absent_row_is_a_row_of_nan(wage_frame):
    gone = np.random.default_rng(0).uniform(size=len(wage_frame)) < 0.1
    blanked = wage_frame.copy()
    blanked.loc[gone, ["lwage", "union"]] = np.nan
    absent = fit(FIVU, wage_frame[~gone])
    pd.testing.assert_frame_equal(fit(FIVU, blanked).tidy(), absent.tidy())
    assert absent.nobs < 0.85 * 3815


def test_unbalanced_fivu_against_a_normalised_fit_in_scipy(wage_frame):
    frame = wage_frame[np.random.default_rng(1).uniform(size=len(wage_frame)) > 0.1]
    result = fit(dataclasses.replace(FIVU, weighting="one-step", attrition="random"), frame)

    y, x = (frame.pivot(index="nr", columns="year", values=name).to_numpy() for name in ("lwage", "union"))
    v = np.stack([y[:, 1:], y[:, :-1], x[:, 1:]], axis=-1)
    v[np.isnan(v).any(axis=-1)] = np.nan
    used = ~np.isnan(v).all(axis=(1, 2))
    v, z = (a[used] - np.nanmean(a[used], axis=0) for a in (v, np.hstack([y[:, :-1], x])))
    s, t = np.array([(s, t) for t in range(7) for s in [*range(t + 1), *range(7, 9 + t)]]).T
    present = ~np.isnan(z[:, s] * v[:, t, 0])
    instruments = np.where(present, z[:, s], 0)
    root = np.linalg.inv(np.linalg.cholesky(instruments.T @ instruments * np.equal.outer(t, t) / len(z)))

    def moments(p):
        errors = v[..., 0] - v[..., 1:] @ p[:2]
        return np.where(present, z[:, s] * errors[:, t] - p[8:][s] * np.append(p[2:8], 1)[t], 0)

    start = np.r_[0, 0, np.ones(6), np.full(15, 0.1)]
    best = optimize.least_squares(lambda p: root @ moments(p).mean(axis=0), start, xtol=1e-14, ftol=1e-14, gtol=1e-14)
    scores = moments(best.x) @ root.T @ np.linalg.pinv(best.jac)[:2].T / len(z)
    np.testing.assert_allclose(result.params, best.x[:2], atol=1e-6)
    np.testing.assert_allclose(result.cov, scores.T @ scores, rtol=1e-4)
    assert result.criterion == pytest.approx(len(z) * 2 * best.cost, rel=1e-8)
    assert result.j_stat.df == len(s) - len(start)


def test_one_step_projection_is_the_eigenvalue_problem(wages):
    result = dataclasses.replace(PROJECTION, weighting="one-step").fit(wages)
    y, x = (wages[name] - wages[name].mean(axis=0) for name in ("lwage", "union"))
    errors = y[:, 1:] - result.params["L1.lwage"] * y[:, :-1] - result.params["union"] * x[:, 1:]
    _, values, directions = np.linalg.svd(linalg.orth(np.column_stack([y[:, 0], x])).T @ errors)
    assert result.criterion == pytest.approx((values[1:] ** 2).sum(), rel=1e-9)
    np.testing.assert_allclose(result.factors["f1"], np.sqrt(7) * np.abs(directions[0]), rtol=1e-6)
    np.testing.assert_allclose(result.resids.unstack(), errors, atol=1e-12)
    np.testing.assert_allclose(result.loadings["f1"], errors @ result.factors["f1"] / 7, atol=1e-12)


@pytest.mark.slow
def test_bic_is_the_rule_of_robertson_and_sarafidis(wages):
    result = dataclasses.replace(FIVU, factors="bic", max_factors=2).fit(wages)
    table = result.selection
    assert list(table["df"]) == [61, 40, 23]
    np.testing.assert_allclose(table["criterion"], table["j"] - np.log(545) * 0.75 / 8**0.3 * table["df"])
    assert result.n_factors == table["criterion"].idxmin() == 1
    pd.testing.assert_frame_equal(result.tidy(), FIVU.fit(wages).tidy())
    for rule, count in ((jp.InformationCriterion(0.1), 2), (jp.SequentialTest(1e-12), 0), ("sequential", 1)):
        assert dataclasses.replace(FIVU, factors=rule, max_factors=2).fit(wages).n_factors == count


def test_rival_minima_are_reported_and_a_given_start_is_used_alone(wages):
    best, rival = FIVU.fit(wages).minima.iloc[:2].to_dict("records")
    assert best["criterion"] < rival["criterion"]
    local = dataclasses.replace(FIVU, start={"L1.lwage": rival["L1.lwage"], "union": 0.0}).fit(wages)
    assert len(local.minima) == 1
    assert best["L1.lwage"] < 0 < 0.7 < min(rival["L1.lwage"], local.params["L1.lwage"])


def test_redundant_instruments_are_dropped_and_named(wages):
    listed = "gmm(lwage, 1:) + gmm(union, 0:)"
    once, often = (
        dataclasses.replace(FIVU, instruments=f"{listed} + {extra}(exper)").fit(wages) for extra in ("first", "every")
    )
    pd.testing.assert_frame_equal(often.tidy(), once.tidy(), rtol=1e-6)
    assert often.j_stat.df == once.j_stat.df == 46
    assert "exper[1981] in 1981" in often.dropped.columns


@pytest.mark.parametrize("rows", [[3], [3, 12, 21]])
@pytest.mark.slow
def test_a_few_missing_rows_do_not_revive_collinear_instruments(wage_frame, rows):
    model = jp.FIVU("lwage ~ union + exper + expersq", factors=1, n_starts=5)
    whole, holed = fit(model, wage_frame), fit(model, wage_frame.drop(index=rows))
    assert [name for name in holed.instruments if not name.startswith("const in")] == whole.instruments
    assert ((holed.params - whole.params).abs() < 0.5 * whole.std_errors).all()


def test_a_second_fit_of_the_same_shape_compiles_nothing(wages, compilations):
    FIVU.fit(wages)
    compilations.clear()
    result = jp.FIVU("hours ~ L(hours) + married", factors=1, predetermined="married").fit(wages)
    assert list(result.params.index) == ["L1.hours", "married"]
    assert not compilations


def test_projection_names_incomplete_units_and_drops_them_on_request(wage_frame):
    frame = wage_frame.drop(index=[3, 20])
    with pytest.raises(jp.DataError, match=r"2 of 545 have gaps or missing values: nr 13, 18.*missing=\"drop\""):
        fit(PROJECTION, frame)
    result = fit(dataclasses.replace(PROJECTION, missing="drop"), frame)
    pd.testing.assert_frame_equal(result.tidy(), fit(PROJECTION, frame.query("nr not in (13, 18)")).tidy(), rtol=1e-6)
    assert list(result.dropped.units) == [13, 18]


@pytest.mark.parametrize(
    ("model", "last_year", "message"),
    [
        (dataclasses.replace(FIVU, factors=3), 1983, r"too few periods.*4 periods.*at most 1 factor"),
        (dataclasses.replace(FIVU, factors="bic"), 1981, "too few periods"),
        (dataclasses.replace(PROJECTION, factors=7), 1987, "too few periods"),
        (jp.FIVU(FORMULA + " + year"), 1987, "period intercepts absorb year"),
        (jp.FIVU(FORMULA + " + educ", unit_effects=True), 1987, "educ is time-invariant"),
        (jp.FIVU(FORMULA + " + exper", unit_effects=True), 1987, "absorb exper"),
        (jp.FIVU(FORMULA + " + I(1 - union)"), 1987, r"I\(1 - union\) is collinear"),
    ],
)
def test_an_unidentified_model_is_explained(wage_frame, model, last_year, message):
    with pytest.raises(jp.IdentificationError, match=message):
        fit(model, wage_frame[wage_frame["year"] <= last_year])
