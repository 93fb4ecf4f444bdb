"""The hand-written derivatives of a fast form equal those that JAX finds from the model's plain moments."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.engine.criteria import Moments
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import size_of, unflatten
from jaxpanel.engine.sample import sample_of
from jaxpanel.estimators.estimator import panel_for, prepare
from jaxpanel.programs.complete import presuming_complete
from jaxpanel.programs.idle import idling, usually
from jaxpanel.solvers.bilinear import Bilinear
from jaxpanel.solvers.multistart import Held
from jaxpanel.solvers.roots import dense
from jaxpanel.tracing.evaluation import evaluate
from tests.firms import KEYS, firms

HELD = Held(np.array([True, False]), np.array([0.3, 9.0]))


def both_expansions(static, data, in_use, held):
    program, weight = static
    program = presuming_complete(program) if weight == "shared" else program
    program = program if in_use is None else idling(usually(program, 1), in_use)
    objective, random = program.objective, np.random.default_rng(0)
    size, x = objective.structure.cells.n_moments, random.normal(size=size_of(objective.searched))
    moments = Moments.of(objective, sample_of(data), False, 0.01 * random.normal(size=size))
    theta = random.normal(size=size_of(objective.shapes))
    root = jnp.asarray(random.normal(size=(size, size)))
    if weight != "dense":
        root = objective.judging_root(moments.sample)(unflatten(theta, objective.shapes))
        assert root.is_shared == (weight == "shared")
    fast = moments.forms(root)(held)
    assert isinstance(fast, Bilinear)
    params = unflatten(jnp.asarray(theta), objective.shapes)
    plain = InstrumentedMoments(objective.model)
    rest = [
        [
            own.jacobian(params, moments.statistics),
            own.moment_columns(params, moments.sample.units, jnp.sqrt(moments.sample.weights)),
            moments.sample.map(lambda unit, own=own: own.combined(params, unit, dense(root)[:3])),
        ]
        for own in (objective, plain)
    ]
    return fast.expand(x), moments.plain_form(dense(root), held).expand(x), *rest


@pytest.mark.parametrize(
    ("kind", "options", "gaps", "weight", "in_use", "held"),
    [
        (jp.FIVU, {}, True, "dense", None, None),
        (jp.FIVU, {}, False, "dense", (1, 0.0), HELD),
        (jp.FIVU, {}, True, "blocks", (1, 1.0), None),
        (jp.FIVU, {"max_lags": 3, "factors": 1}, False, "blocks", None, HELD),
        (jp.FIVU, {"predetermined": ["w"], "factors": 1, "unit_effects": False}, False, "shared", None, None),
        (jp.FIVU, {}, False, "shared", (1, 0.0), HELD),
        (jp.ProjectionGMM, {}, False, "dense", None, HELD),
        (jp.ProjectionGMM, {}, False, "shared", None, None),
    ],
)
def test_free_loadings(kind, options, gaps, weight, in_use, held):
    usual = {"factors": 2, "unit_effects": True, "weighting": "one-step", "attrition": "random"}
    model = kind("d ~ L(d) + w", **usual | options)
    (candidate,) = prepare(model, panel_for(model, firms(gaps), **KEYS)).candidates
    fast, plain, *written = evaluate(both_expansions, (candidate.program, weight), candidate.data, in_use, held)
    for ours, theirs in zip(*written, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11 * np.abs(theirs).max())
    # Loadings that the moments leave free are set by rounding, and they touch the scale.
    np.testing.assert_allclose(fast.scale, plain.scale, rtol=1e-4)
    np.testing.assert_allclose(fast.params[:2], plain.params[:2], rtol=1e-8)
    for ours, theirs in zip(fast[:4], plain[:4], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7 * np.abs(theirs).max())


def criterion_at_its_parameters(program, data):
    moments = Moments.of(program.objective, sample_of(data), False)
    root = moments.efficient_root(np.random.default_rng(0).normal(size=size_of(program.objective.shapes)))
    here = moments.forms(root)(None).expand(np.array([0.3, -0.2]))
    return here.value, jnp.sum((root @ moments.mean(here.params)) ** 2)


def test_the_eigenvalues_sum_to_the_criterion_of_the_parameters_that_come_with_them():
    model, frame = jp.EigenGMM("y ~ x + w", factors=2, unit_effects=True), firms().assign(y=lambda rows: 10 * rows.y)
    (candidate,) = prepare(model, panel_for(model, frame, **KEYS)).candidates
    fast, plain = evaluate(criterion_at_its_parameters, candidate.program, candidate.data)
    assert fast == pytest.approx(plain, rel=1e-9)


@pytest.mark.slow
def test_counts_that_share_a_program_give_the_estimates_of_their_own():
    design, options = jp.designs.AhnLeeSchmidt(), {"formula": "y ~ x1 + x2", "time_effects": False, "n_starts": 5}
    rules = {rule: jp.EigenGMM(**options, factors=rule, max_factors=3) for rule in ("bic1", "j2")}
    found = jp.monte_carlo(design, rules, replications=6, progress=False).estimates.query("n_factors == 2")
    assert set(found["estimator"]) == set(rules)
    for replication, rows in found.groupby("replication"):
        alone = jp.EigenGMM(**options, factors=2).fit(design.sample(0, replication))
        np.testing.assert_allclose(rows["estimate"], alone.params[rows["parameter"]], rtol=1e-6)
        np.testing.assert_allclose(rows["std_error"], alone.std_errors[rows["parameter"]], rtol=1e-6)
        assert set(rows["flagged"]) == {bool(alone.concerns)}
    chosen = rules["bic1"].fit(design.sample(0, replication))
    own = jp.EigenGMM(**options, factors=chosen.n_factors).fit(design.sample(0, replication))
    pd.testing.assert_frame_equal(chosen.factors, own.factors, rtol=1e-5)
    assert chosen.tests["constant_effect"].stat == pytest.approx(own.tests["constant_effect"].stat, rel=1e-5)
    assert chosen.tests["constant_effect"].df == len(chosen.factors) - chosen.n_factors
