from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxpanel as jp
from jaxpanel.engine.sample import Sample
from jaxpanel.formulas.rows import SLICE
from jaxpanel.solvers.damped import descend
from jaxpanel.solvers.lbfgs import minimise_within
from jaxpanel.solvers.low_rank import LowRank
from jaxpanel.solvers.multistart import lowest, minimiser_of, representatives, solve_from
from jaxpanel.solvers.problems import Expansion, Smooth, Stop, SumOfSquares

TIMES = np.linspace(0, 4, 30)
DECAY = 2 * np.exp(-0.4 * TIMES) + 3 * np.exp(-2.5 * TIMES) + 0.05 * np.random.default_rng(0).normal(size=30)


@pytest.fixture(autouse=True)
def strict():
    with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"):
        yield


def decay_residual(rates, amounts, data=DECAY):
    return jnp.exp(-jnp.outer(TIMES, rates)) @ amounts - data


def separable(data=DECAY):
    return SumOfSquares(lambda x, c: decay_residual(x, c, data), 2, lambda x, c: jnp.concatenate([x, c]), watched=4)


def joint():
    return SumOfSquares(lambda x, c: decay_residual(x[:2], x[2:]), 0, lambda x, c: x, watched=4)


def solve(solver, problem, start):
    return jax.jit(lambda x: minimiser_of(solver)(problem, x, jnp.bool_(True)))(jnp.array(start))


def by_scipy(data=DECAY):
    def residual(p):
        return np.exp(-np.outer(TIMES, p[:2])) @ p[2:] - data

    return optimize.least_squares(residual, [0.1, 1, 1, 1], xtol=1e-15, ftol=1e-15, gtol=1e-15, jac="3-point")


@pytest.mark.parametrize("solver", [jp.Newton(), jp.GaussNewton(), jp.LBFGS()], ids=lambda s: type(s).__name__)
def test_least_squares_agrees_with_scipy(solver):
    with jax.numpy_dtype_promotion("standard" if isinstance(solver, jp.LBFGS) else "strict"):
        solution = solve(solver, separable(), [0.1, 1.0])
    assert solution.status == Stop.CONVERGED
    np.testing.assert_allclose(solution.params, by_scipy().x, rtol=1e-6)


def test_variable_projection_finds_the_point_that_a_joint_search_finds():
    projected, plain = solve(jp.Newton(), separable(), [0.1, 1.0]), solve(jp.Newton(), joint(), [0.1, 1.0, 1.0, 1.0])
    np.testing.assert_allclose(projected.params, plain.params, rtol=1e-7)


def test_the_projected_derivatives_are_those_of_the_concentrated_criterion():
    def concentrated(rates):
        basis = jnp.exp(-jnp.outer(TIMES, rates))
        return jnp.sum(decay_residual(rates, jnp.linalg.solve(basis.T @ basis, basis.T @ DECAY)) ** 2)

    point = jnp.array([0.2, 1.3])
    here = jax.jit(separable().expand)(point)
    np.testing.assert_allclose(here.gradient, jax.jit(jax.grad(concentrated))(point), rtol=1e-9)
    np.testing.assert_allclose(here.hessian, jax.jit(jax.hessian(concentrated))(point), rtol=1e-8)


@pytest.mark.parametrize("units", [1e-100, 1.0, 1e100])
def test_a_step_uses_the_hessian_if_that_is_definite_and_otherwise_its_stand_in(units):
    outer, slope = np.array([[4.0, 1.0], [1.0, 3.0]]), np.array([1.0, -2.0])
    hessians = np.array([[[2.0, 1.0], [1.0, 5.0]], [[2.0, 4.0], [4.0, 5.0]], [[np.inf, 1.0], [1.0, 5.0]]])

    def one_step(hessian):
        def expand(x):
            value, scale = units * (x @ slope), units * np.diag(outer)
            return Expansion(value, units * slope, units * hessian, units * outer, scale, scale[0], 0 * value, x)

        problem = SimpleNamespace(expand=expand, watched=2, is_sum_of_squares=False)
        return descend(problem, jnp.zeros(2), jnp.bool_(True), 1, 1e-8).x

    expected = [-np.linalg.solve(used + 0.01 * np.diag(np.diag(outer)), slope) for used in (hessians[0], outer, outer)]
    np.testing.assert_allclose(jax.jit(jax.vmap(one_step))(hessians), expected, rtol=1e-13)


def test_solves_under_vmap_are_independent():
    data = DECAY + 0.05 * np.random.default_rng(1).normal(size=(4, 30))
    data[2, 0] = np.nan
    start = jnp.array([0.1, 1.0])
    solutions = jax.jit(jax.vmap(lambda row: minimiser_of(jp.Newton())(separable(row), start, jnp.bool_(True))))(data)
    assert list(solutions.status) == [Stop.CONVERGED, Stop.CONVERGED, Stop.NOT_FINITE, Stop.CONVERGED]
    for row in (0, 1, 3):
        np.testing.assert_allclose(solutions.params[row], by_scipy(data[row]).x, rtol=1e-6)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.parametrize("units", [1.0, 1e8])
def test_newton_minimises_a_general_function_in_any_units(units):
    solution = solve(jp.Newton(), Smooth(lambda x: rosenbrock(x * jnp.array([units, 1.0])), 2), [-1.2 / units, 1.0])
    assert solution.status == Stop.CONVERGED
    np.testing.assert_allclose(solution.x, [1 / units, 1], rtol=1e-8)


@pytest.mark.parametrize(
    ("function", "solver", "status"),
    [
        (lambda x: jnp.exp(-x[0]), jp.Newton(max_steps=100), Stop.MAX_STEPS),
        (lambda x: 1 + jnp.exp(-x[0]), jp.Newton(max_steps=100), Stop.MAX_STEPS),
        (lambda x: 1 + (x[0] ** 2 - 1) ** 2, jp.Newton(), Stop.SADDLE),
        (lambda x: jnp.log(x[0] - 1), jp.Newton(), Stop.NOT_FINITE),
        (lambda x: jnp.where(x[0] > 0, jnp.nan, 1 + (x[0] - 1) ** 2), jp.Newton(), Stop.STALLED),
    ],
)
def test_each_failure_has_its_status(function, solver, status):
    assert solve(solver, Smooth(function, 1), [0.0]).status == status


@pytest.mark.slow
def test_bounds_agree_with_scipy():
    bounds = (jnp.array([-jnp.inf, 0.1]), jnp.array([0.5, jnp.inf]))
    with jax.numpy_dtype_promotion("standard"):
        solution = jax.jit(lambda x: minimise_within(bounds, jp.Newton(), Smooth(rosenbrock, 2), x, True))(
            jnp.array([-1.2, 1.0])
        )
    expected = optimize.minimize(rosenbrock, [-1.2, 1], bounds=[(None, 0.5), (0.1, None)], tol=1e-14).x
    assert solution.status == Stop.CONVERGED
    np.testing.assert_allclose(solution.x, expected, atol=1e-6)


def test_several_starts_keep_the_lowest_and_tell_the_minima_apart():
    problem = Smooth(lambda x: 1 + (x[0] ** 2 - 1) ** 2 + 0.1 * x[0], 1)
    starts, active = jnp.array([[2.0], [-2.0], [0.7], [-0.9], [-3.0]]), jnp.array([True, True, True, True, False])
    solutions = jax.jit(lambda starts: solve_from(minimiser_of(jp.Newton()), problem, starts, active))(starts)
    assert lowest(solutions) == 1
    assert list(representatives(solutions, 1, 1)) == [0, 1, 0, 1, -1]
    np.testing.assert_allclose(solutions.x[1], np.roots([4, 0, -4, 0.1]).min())


def test_means_in_blocks_count_each_unit_once():
    rows, weights = np.random.default_rng(2).uniform(size=(2, 2 * SLICE + 7, 3))
    weights = weights[:, 0]
    found = jax.jit(lambda sample: sample.second_moments(lambda row: row))(Sample(rows, weights))
    np.testing.assert_allclose(found, (rows.T * weights) @ rows / weights.sum(), rtol=1e-12)


def test_low_rank_derivatives_match_those_of_the_eigenvalues():
    table, x = np.random.default_rng(0).normal(size=(9, 5, 3)), np.array([0.3, -0.7])

    def matrix(x):
        return table[..., 0] - table[..., 1:] @ x

    def criterion(x):
        return jnp.linalg.eigvalsh(matrix(x).T @ matrix(x))[:3].sum()

    with jax.enable_x64(True):
        here = jax.jit(LowRank(jnp.moveaxis(table, 2, 0), 2, lambda x, _: x).expand)(x)
        expected = jax.jit(lambda x: (criterion(x), jax.grad(criterion)(x), jax.hessian(criterion)(x)))(x)
    for ours, theirs in zip(here[:3], expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)
