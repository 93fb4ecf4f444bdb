"""Difference-in-Hansen tests of any moment model, from its linearisation at the estimate (Newey 1985).

Dropping some moments is the same as giving each a free mean. So the statistic is the squared length of what those means
can fit of the whitened moments, beyond what the parameters can.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel._arrays import ByUnit
from jaxpanel._devices import on_named
from jaxpanel._runtime import one_blas_thread, run
from jaxpanel.engine.criteria import Moments
from jaxpanel.engine.estimate import Optimum
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import unflatten
from jaxpanel.engine.sample import sample_of
from jaxpanel.inference.hypothesis import HypothesisTest, chi_squared_test, unavailable_test
from jaxpanel.inference.overidentification import VALID_GIVEN_OTHERS
from jaxpanel.inference.scaled_j import scaled_j
from jaxpanel.programs.gmm_program import GMMProgram
from jaxpanel.programs.solved import SolvedProblem
from jaxpanel.solvers.roots import Root, dense

_NEGLIGIBLE = 1e-7


def linearised_subset_tests(problem: SolvedProblem, subsets: Mapping[str, np.ndarray]) -> dict[str, HypothesisTest]:
    """Test each subset of the moments. A one-step factor fit gets the scaled J's form of the test."""
    program, arguments, k = problem.program, (problem.arrays, problem.optimum), len(problem.names)
    with one_blas_thread, on_named(problem.device):
        root, jacobian, mean, size = run(_linearised, program, *arguments)

        def test(label: str, left_out: np.ndarray) -> HypothesisTest:
            name = f"Difference-in-Hansen, {label}"
            if not np.isfinite(root).all() or not np.isfinite(jacobian).all():
                return unavailable_test(name, VALID_GIVEN_OTHERS, "the moments' covariance is singular")
            fitted, freed = _basis(jacobian), _basis(root[:, left_out])
            if _beyond(_basis(np.hstack([jacobian[:, k:], freed])), _basis(jacobian[:, :k])).shape[1] < k:
                return unavailable_test(name, VALID_GIVEN_OTHERS, "the other instruments do not identify the model")
            if not (df := (tested := _beyond(fitted, freed)).shape[1]):
                return unavailable_test(name, VALID_GIVEN_OTHERS, "the effects fit these moments exactly")
            stat = size * np.sum((tested.T @ mean) ** 2)
            if _is_scaled(program):
                stat = run(_scaled, program, *arguments, tested @ tested.T @ root, float(df))
            return chi_squared_test(name, VALID_GIVEN_OTHERS, stat, df)

        return {label: test(label, left_out) for label, left_out in subsets.items()}


def _basis(columns: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(columns, axis=0)
    vectors, values, _ = np.linalg.svd(columns / np.where(lengths > 0, lengths, 1.0), full_matrices=False)
    return np.asarray(vectors[:, values > _NEGLIGIBLE])


def _beyond(known: np.ndarray, added: np.ndarray) -> np.ndarray:
    """Given two orthonormal bases, return one for what the second adds to the first."""
    vectors, values, _ = np.linalg.svd(added - known @ (known.T @ added), full_matrices=False)
    return np.asarray(vectors[:, values > _NEGLIGIBLE])


def _is_scaled(program: object) -> bool:
    assert isinstance(program, GMMProgram)
    objective = program.objective
    is_factor_model = isinstance(objective, InstrumentedMoments) and objective.stacking is None
    return (is_factor_model and program.weighting == "one-step") or getattr(objective, "homoskedastic", False)


def _moments(program: GMMProgram, arrays: ByUnit) -> Moments:
    found = Moments.of(program.objective, sample_of(arrays), program.centered)
    return Moments(found.objective, found.sample, found.statistics, found.centered, None, for_tests=True)


def _linearised(program: GMMProgram, arrays: ByUnit, optimum: Optimum) -> tuple[Array, Array, Array, Array]:
    """Return the root of the weight, the whitened Jacobian and moments, and the size of the sample."""
    moments, objective, (theta, weighted_at) = _moments(program, arrays), program.objective, map(jnp.asarray, optimum)
    root: Root
    if _is_scaled(program):
        assert isinstance(objective, InstrumentedMoments)
        root = objective.judging_root(moments.sample)(unflatten(theta, objective.shapes))
    else:
        root = moments.efficient_root(weighted_at)
    return dense(root), root @ moments.jacobian(theta), root @ moments.mean(theta), moments.sample.size


def _scaled(program: GMMProgram, arrays: ByUnit, optimum: Optimum, left: Array, df: Array) -> Array:
    moments = _moments(program, arrays)
    mean = moments.mean(theta := jnp.asarray(optimum.theta))
    return scaled_j(moments.sample, lambda units, by: left @ moments.columns(theta, units, by, mean), left @ mean, df)[
        0
    ]
