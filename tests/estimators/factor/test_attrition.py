"""Factor models on panels whose gaps depend on the effects."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpanel as jp
from jaxpanel._runtime import float64
from jaxpanel.engine.criteria import Moments
from jaxpanel.engine.model import size_of, unflatten
from jaxpanel.engine.objective import MomentObjective
from jaxpanel.engine.sample import sample_of
from jaxpanel.estimators.estimator import panel_for, prepare
from tests.attrition import T, drawn, frame_of

UNIT_EFFECTS = {"factors": 0, "unit_effects": True}
BOTH = {"factors": 1, "unit_effects": True}
slow = pytest.mark.slow


def shifted(frame, seed, size=5.0):
    units = frame.index.get_level_values("unit")
    return frame.assign(y=frame["y"] + size * np.random.default_rng(seed).normal(size=units.max() + 1)[units])


def is_flagged_for_attrition(fit):
    return any("related to its effects" in concern for concern in fit.concerns)


@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
@pytest.mark.parametrize(
    "model",
    [
        jp.FIVU("y ~ x", **UNIT_EFFECTS),
        pytest.param(jp.FIVU("y ~ x", **BOTH), marks=slow),
        pytest.param(jp.FIVU("y ~ x", time_effects=False, weighting="one-step", **UNIT_EFFECTS), marks=slow),
        pytest.param(jp.FIVR("y ~ x", **BOTH), marks=slow),
        pytest.param(jp.FactorProxyGMM("y ~ x", **BOTH), marks=slow),
        pytest.param(jp.QuasiDifference("y ~ x", window="next", **BOTH), marks=slow),
    ],
    ids=lambda model: f"{type(model).__name__}-{model.factors}-{model.weighting}",
)
@settings(max_examples=4)
@given(seed=st.integers(0, 99), shares=st.lists(st.floats(0.1, 0.3), min_size=T, max_size=T))
def test_a_constant_in_each_units_outcome_changes_no_slope(model, seed, shares):
    frame, random = drawn(gaps="none", factor=1.0), np.random.default_rng(seed)
    frame = frame.mask((random.random((400, T)) < shares).reshape(-1, 1).repeat(2, axis=1))
    first, second = model.fit(frame), model.fit(shifted(frame, seed))
    np.testing.assert_allclose(second.params, first.params, rtol=1e-6)
    np.testing.assert_allclose(second.std_errors, first.std_errors, rtol=1e-5)


def test_one_step_with_unit_effects_is_least_squares_on_each_units_own_deviations():
    frame = drawn()
    y, x = (frame[name].unstack().to_numpy() for name in "yx")
    has = ~np.isnan(y)
    z = np.column_stack([np.nan_to_num(x - np.nanmean(x, axis=0)), np.ones(len(x))])
    within = has[:, :, None] * np.eye(T) - has[:, :, None] * has[:, None, :] / has.sum(axis=1)[:, None, None]
    terms = np.dstack([np.nan_to_num(y), np.nan_to_num(x), np.broadcast_to(np.eye(T), (len(y), T, T))])
    table, rows = np.einsum("ns,ntu,nuk->tsk", z, within, terms), []
    for date in range(T):  # Each source has a free mean, and each period the weight of two-stage least squares.
        own = z[has[:, date]]
        rows.append(np.linalg.solve(np.linalg.cholesky(own.T @ own), np.hstack([table[date], np.eye(T + 1)])))
    rows = np.vstack(rows)
    fit = jp.FIVU("y ~ x", weighting="one-step", **UNIT_EFFECTS).fit(frame)
    assert fit.params["x"] == pytest.approx(np.linalg.lstsq(rows[:, 1:], rows[:, 0], rcond=1e-10)[0][0], rel=1e-7)
    assert fit.j_stat.df == T * (T - 1) - 1
    assert fit.instruments[-1] == "const in 5"


@pytest.mark.parametrize("formula", ["y ~ L(y) + x", pytest.param("y ~ x + w", marks=slow)])
def test_the_written_derivatives_are_the_automatic_ones(formula):
    frame = drawn(200, "random", factor=1.0)
    model, frame = jp.FIVU(formula, factors=2, unit_effects=True), frame.assign(w=frame["x"] ** 2)
    (candidate,) = prepare(model, panel_for(model, frame)).candidates
    objective = candidate.program.objective

    def pairs(data, theta):
        moments = Moments.of(objective, sample_of(data), False)
        root, x = moments.efficient_root(theta), theta[2 : 2 + size_of(objective.searched)]
        fast, plain = moments.forms(root)(None).expand(x), moments.plain_form(root).expand(x)
        automatic = MomentObjective.jacobian(objective, unflatten(theta, objective.shapes), moments.statistics)
        by_unit = moments.sample.mean(lambda unit: moments.of_unit(theta, unit))
        found = [*fast[:4], moments.mean(fast.params), moments.jacobian(theta), moments.mean(theta)]
        return found, [*plain[:4], moments.mean(plain.params), automatic, by_unit]

    with float64():
        both = jax.jit(pairs)(candidate.data, np.random.default_rng(0).normal(size=size_of(objective.shapes)))
    for found, expected in zip(*both, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-8 * np.abs(np.asarray(expected)).max())


@slow
@pytest.mark.parametrize(("gaps", "effect", "factor"), [("exit", 1.0, 0.0), ("enter", 0.0, 1.0), ("exit", 1.0, 1.0)])
def test_the_default_finds_the_true_effects_under_attrition(gaps, effect, factor):
    fit = jp.FIVU("y ~ x").fit(frame := drawn(3000, gaps, effect=effect, factor=factor))
    assert (fit.n_factors, fit.unit_effects) == (factor, effect)
    assert abs(fit.params["x"] - 0.5) < 3 * fit.std_errors["x"]
    # What the effects leave has no period means, although the units change.
    left = (frame["y"] - fit.fitted_values - fit.effects).dropna()
    np.testing.assert_allclose(left.groupby("time").mean(), 0, atol=1e-8)


def test_the_papers_moments_stay_available_and_say_when_they_fail():
    model = jp.FIVU("y ~ x", attrition="random", weighting="one-step", **UNIT_EFFECTS)
    frame = drawn(gaps="random")
    y, x = ((table := frame[name].unstack()).to_numpy() - table.mean().to_numpy() for name in "yx")
    has, z, rows = ~np.isnan(y), np.nan_to_num(x), []
    for date in range(T):
        own = has[:, date]
        products = np.column_stack([z[own].T @ y[own, date], z[own].T @ x[own, date], np.diag(has[own].sum(axis=0))])
        rows.append(np.linalg.solve(np.linalg.cholesky(z[own].T @ z[own]), products))
    rows, fit = np.vstack(rows), model.fit(frame)
    assert fit.params["x"] == pytest.approx(np.linalg.lstsq(rows[:, 1:], rows[:, 0])[0][0], rel=1e-8)
    assert not is_flagged_for_attrition(fit)
    assert is_flagged_for_attrition(model.fit(drawn()))


def test_a_balanced_panel_has_the_same_program_under_both():
    panel, models = jp.Panel(drawn(gaps="none")), [jp.FIVU("y ~ x", attrition=x) for x in ("selective", "random")]
    selective, random = ([c.program for c in prepare(model, panel).candidates] for model in models)
    assert selective == random


def test_a_first_weight_need_not_cover_the_period_effects():
    model = jp.FIVU("y ~ x", first_step=np.eye(T * T), weighting="one-step", **UNIT_EFFECTS)
    identity = jp.FIVU("y ~ x", first_step="identity", weighting="one-step", **UNIT_EFFECTS)
    assert prepare(model, jp.Panel(drawn())).candidates[0].inputs.whitener.tolist() == np.eye(T * T + T).tolist()
    assert prepare(identity, jp.Panel(drawn())).candidates[0].n_moments == T * T + T


@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
@pytest.mark.parametrize(
    "model",
    [
        jp.CCE("y ~ x"),
        pytest.param(jp.FactorML("y ~ x", **BOTH), marks=slow),
        pytest.param(jp.FIVR("y ~ L(y) + x", **BOTH), marks=slow),
        pytest.param(jp.FactorProxyGMM("y ~ x", **BOTH), marks=slow),
    ],
    ids=lambda model: type(model).__name__,
)
def test_an_estimator_that_needs_random_gaps_tests_them(model):
    assert is_flagged_for_attrition(model.fit(drawn(1000, factor=1.0)))
    assert not is_flagged_for_attrition(model.fit(drawn(1000, "random", factor=1.0)))


def staggered():
    random, dates = np.random.default_rng(0), np.arange(T)
    start = random.choice([2, 3, 4, 99], 1000)[:, None]
    post = 1.0 * (dates >= start)
    y = random.normal(size=(1000, 1)) + 0.2 * post * (dates - start + 1) + 0.5 * random.normal(size=(1000, T))
    return frame_of(y=y, post=post, flips=random.integers(2, size=post.shape)).reset_index()


def doubts(model, frame):
    return prepare(model, jp.Panel(frame, "unit", "time")).candidates[-1].doubts


def follow_advice(frame):
    (advice,) = doubts(jp.FIVU("y ~ post", factors=1), frame)
    exec(advice[advice.index("period =") : advice.index(". Then write C(exposure) for post")], {"frame": frame})
    return advice


def test_the_advised_exposure_counts_periods_and_not_rows():
    follow_advice(whole := staggered())
    holed = staggered().sample(frac=0.9, random_state=0)
    holed.loc[holed.index[:300], "post"] = np.nan
    advice, is_dated = follow_advice(holed), whole["unit"][(holed["post"] == 1) & (whole["exposure"] == 1)]
    sure = holed[holed["unit"].isin(is_dated) | ~holed["unit"].isin(whole["unit"][whole["post"] == 1])]
    assert sure["exposure"].equals(whole["exposure"][sure.index])
    assert "switch just after a missing period" in advice


def test_a_staggered_treatment_is_recognised_and_the_advice_runs():
    frame, formula = staggered(), "y ~ C(exposure)"
    assert "missing" not in follow_advice(frame)
    fit = jp.Within(formula, time_effects=True).fit(frame, unit="unit", time="time")
    np.testing.assert_allclose(fit.params, [0.2, 0.4, 0.6, 0.8], atol=0.1)
    frame["long"], frame["new"] = frame["exposure"] > 1, frame["exposure"] == 1
    for sound in (formula, "y ~ flips", "y ~ post + exposure", "y ~ new + long"):
        assert doubts(jp.FIVU(sound, factors=1), frame) == ()
    assert doubts(jp.FIVU("y ~ post", **UNIT_EFFECTS), frame) == ()
    assert doubts(jp.FIVU("y ~ post:flips + post", factors=1), frame.assign(post=3 * frame["post"]))


@pytest.mark.parametrize("share", [1.0, 0.9])
def test_a_treatment_at_one_date_is_told_why_no_factor_is_identified(share):
    frame = staggered().sample(frac=share, random_state=0)
    frame["once"] = (frame["unit"] % 2) * (frame["time"] - 3).clip(0)
    with pytest.raises(jp.IdentificationError, match=r"only tell two groups .* Set factors=0, unit_effects=True"):
        doubts(jp.FIVU("y ~ C(once)", factors=1), frame)
    assert doubts(jp.FIVU("y ~ C(once) + flips", factors=1), frame) == ()
    with pytest.raises(jp.IdentificationError, match="too few periods"):
        doubts(jp.FIVU("y ~ post", factors=9), frame)


@pytest.mark.parametrize(
    ("model", "last"),
    [
        (jp.FIVU("y ~ once", endogenous=["once"], **UNIT_EFFECTS), 4),
        (jp.FIVU("y ~ once", factors=1, instruments="mean(flips)"), 4),
        (jp.FactorML("y ~ once", factors=1, unit_effects=True), 3),
        (jp.FIVU("y ~ once + none", factors=1), 4),
    ],
)
def test_two_groups_are_not_blamed_for_another_fault(model, last):
    frame = staggered().query(f"1 <= time <= {last}")
    once = (frame["unit"] % 2) * (frame["time"] >= 3)
    with pytest.raises(jp.IdentificationError, match=r"too few periods|none is zero throughout"):
        doubts(model, frame.assign(once=once, none=0.0))
