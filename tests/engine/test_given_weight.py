"""A first weight that the user gives keeps its blocks, and gives the estimate of the whole matrix."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import jaxpanel as jp
from jaxpanel.estimators.estimator import panel_for, prepare
from tests.firms import KEYS, firms


def test_a_users_moments_under_scattered_blocks():
    random = np.random.default_rng(0)
    z = random.normal(size=(400, 132))
    x = z.sum(axis=1) / 8 + random.normal(size=400)
    y = 0.5 * x + random.normal(size=400)
    keys = {"unit": np.repeat(np.arange(400), 132), "time": np.tile(np.arange(132), 400)}
    frame = pd.DataFrame(keys | {"z": z.ravel(), "x": np.repeat(x, 132), "y": np.repeat(y, 132)})
    roots, order = [random.normal(size=(width, 9)) for width in (2, 4) * 22], random.permutation(132)
    weight = block_diag(*(root @ root.T for root in roots))[np.ix_(order, order)]

    def moments(params, unit):
        return unit["z"] * (unit["y"] - jnp.exp(params["b"]) * unit["x"])

    model = jp.GMM(moments, start={"b": 0.0}, weighting="one-step", first_step=weight, cov="robust")
    program = prepare(model, panel_for(model, frame, unit="unit", time="time")).suited().candidates[0].program
    assert program.first_pattern.shape == (44, 4)
    result, instrument = model.fit(frame, unit="unit", time="time"), z @ weight @ z.T @ x
    slope = instrument @ y / (instrument @ x)
    error = np.linalg.norm(instrument * (y - slope * x)) / (instrument @ x)
    np.testing.assert_allclose([result.params["b"], result.std_errors["b"]], [np.log(slope), error / slope], rtol=1e-7)


def test_the_identity_has_a_block_for_each_equation():
    model = jp.FIVU("y ~ x", factors=1, first_step="identity")
    program = prepare(model, panel_for(model, firms(), **KEYS)).suited().candidates[0].program
    assert program.first_pattern.shape == (
        program.objective.structure.n_equations,
        program.objective.structure.n_sources,
    )
