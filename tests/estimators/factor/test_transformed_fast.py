"""The written-out derivatives of ``TransformedML`` equal those that JAX finds from one unit's log-likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpanel as jp
from jaxpanel.engine.criteria import Likelihood
from jaxpanel.engine.model import size_of, unflatten
from jaxpanel.engine.sample import sample_of
from jaxpanel.estimators.estimator import prepare
from jaxpanel.formulas.rows import residuals
from jaxpanel.programs.idle import idling, usually
from jaxpanel.tracing.evaluation import evaluate


def both_expansions(program, data, theta, in_use):
    program = program if in_use is None else idling(usually(program, 1), in_use)
    likelihood, model = Likelihood.of(program.objective, sample_of(data)), program.objective.model

    def plain(theta):
        return -likelihood.sample.mean(lambda unit: likelihood.of_unit(theta, unit))

    def errors(theta, unit):
        params = unflatten(theta, model.shapes)
        initial = unit.z[: model.n_initial] - params["pi"] @ unit.z[model.n_initial :]
        return jnp.concatenate([initial, residuals(unit.v, params["beta"])]) - model.mean(params)

    def precision(theta):
        whitener, _ = model.whitener(unflatten(theta, model.shapes))
        return whitener.T @ whitener

    def in_mean(unit):
        slopes = jax.jacfwd(errors)(theta, unit)
        return slopes.T @ precision(theta) @ slopes

    relative = jnp.einsum("st,tup->sup", jnp.linalg.inv(precision(theta)), jax.jacfwd(precision)(theta))
    fisher = likelihood.sample.mean(in_mean) + jnp.einsum("stp,tsq->pq", relative, relative) / 2
    return likelihood.problem().expand(theta)[:4], (
        plain(theta),
        jax.grad(plain)(theta),
        jax.hessian(plain)(theta),
        fisher,
    )


@pytest.mark.parametrize(
    ("formula", "factors", "time_effects", "in_use"),
    [
        ("y ~ L(y, 1:2) + x", 2, False, None),
        ("y ~ L(y) + x", 2, False, (1, 0.0)),
        ("y ~ L(y)", 2, True, (1, 0.0)),
        ("y ~ L(y) + x", 0, False, None),
        ("y ~ x", 1, False, None),
        ("y ~ x", 0, True, None),
    ],
)
def test_the_value_gradient_hessian_and_information(formula, factors, time_effects, in_use):
    panel = jp.designs.HayakawaPesaranSmith(n_periods=7).sample(0, 0)
    (candidate,) = prepare(jp.TransformedML(formula, factors=factors, time_effects=time_effects), panel).candidates
    theta = np.random.default_rng(0).normal(0.2, 0.5, size_of(candidate.program.objective.shapes))
    for ours, theirs in zip(*evaluate(both_expansions, candidate.program, candidate.data, theta, in_use), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11 * np.abs(theirs).max())
