"""Tests that minimise again under linear restrictions: distance, likelihood ratio, S and K."""

from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

import numpy as np

from jaxpanel import _options
from jaxpanel._arrays import AnyArray
from jaxpanel.engine.estimate import Status
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.restriction import RestrictedMinimum, Restriction, Weight
from jaxpanel.errors import ConvergenceWarning, warn
from jaxpanel.inference.algebra import Algebra
from jaxpanel.inference.hypothesis import HypothesisTest, chi_squared_test, unavailable_test
from jaxpanel.programs.solved import SolvedProblem
from jaxpanel.solvers import rank

Hypothesis: TypeAlias = str | Sequence[str] | Mapping[str, float]
TestName: TypeAlias = Literal["S", "K", "distance", "LR", "scaled", "calibrated"]

NOT_LOWEST = "a restricted fit is better than the estimate, which is not the lowest minimum; see profile()"
TITLES = {"S": "Stock-Wright S", "K": "Kleibergen K", "distance": "Distance test", "LR": "Likelihood ratio"}


def restriction_test(problem: SolvedProblem, kind: TestName, hypothesis: Hypothesis) -> HypothesisTest:
    """Return the test that ``kind`` names."""
    null, matrix, values = _read(problem, hypothesis)
    restriction = _solved_for_free(problem, matrix @ problem.program.basis, values)
    df = degrees_of_freedom(problem, kind, len(problem.names) - len(restriction.free))
    reason = inapplicable(problem, kind, np.any(matrix, axis=0))
    if reason is None:
        held = problem.solve_under(restriction, weight_for(problem, kind))
        stat, (lower, upper) = float(statistics(problem, kind, held)[0]), problem.bounds
        if (status := Status(int(held.status[0]))) >= Status.NOT_FINITE:
            reason = f"the restricted fit failed: {status.message}"
        elif ((held.beta[0] < lower) | (held.beta[0] > upper)).any():
            reason = "the restricted estimate lies outside the bounds"
        elif beats_estimate(problem, np.array(stat)):
            reason = NOT_LOWEST
        else:
            if status != Status.CONVERGED:
                warn(
                    f"The restricted fit did not converge, so the statistic is inexact: {status.message}.",
                    ConvergenceWarning,
                )
            return chi_squared_test(TITLES[kind], null, max(stat, 0.0), df)
    return unavailable_test(TITLES[kind], null, reason, df)


def inapplicable(problem: SolvedProblem, kind: TestName, involved: AnyArray) -> str | None:
    """Say why a test of these coefficients means nothing, if it does."""
    if kind == "calibrated":
        return None if problem.standings else 'it needs FactorML; the other factor models have test="scaled"'
    if problem.standings and kind != "LR":
        return 'it needs moment conditions; FactorML has lr_test, and confidence_set(test="calibrated")'
    if kind == "scaled":
        return None if problem.roots else "it needs a factor model, fitted by this release"
    if problem.weighting is None and kind != "LR":
        return "it needs moment conditions; a likelihood has lr_test"
    if problem.weighting is not None and kind == "LR":
        return "it needs a likelihood; GMM has distance_test"
    if problem.is_clustered_two_ways or (kind == "LR" and problem.is_weighted):
        return f"it does not allow for {'sampling weights' if kind == 'LR' else 'two-way clusters'}; use wald_test"
    if kind == "LR" and problem.is_clustered:
        return "it assumes independent units, and this fit has clusters; use wald_test"
    objective = problem.program.objective
    if kind == "LR" and objective.is_serial:
        return "it assumes independent rows, and this fit has hac_lags; use wald_test"
    if (
        kind == "distance"
        and problem.is_clustered
        and isinstance(objective, InstrumentedMoments)
        and objective.homoskedastic
    ):
        return "the homoskedastic weight ignores this fit's clusters; use wald_test or k_test"
    if (involved & problem.program.loose[: len(involved)]).any():
        return "a coefficient in it is not identified"
    return None


def beats_estimate(problem: SolvedProblem, statistics: np.ndarray) -> bool:
    """Whether a restriction lowered the criterion by more than rounding."""
    return bool((statistics < -1e-6 * max(abs(problem.criterion), 1)).any())


def weight_for(problem: SolvedProblem, kind: TestName) -> Weight:
    """Return the weight under which a test minimises."""
    return "robust" if kind in ("S", "K") else "efficient" if _lacks_efficiency(problem) else "own"


def _lacks_efficiency(problem: SolvedProblem) -> bool:
    return problem.weighting == "one-step" or (problem.weighting is not None and problem.is_weighted)


def degrees_of_freedom(problem: SolvedProblem, kind: TestName, n_restrictions: int) -> int:
    """Count the restrictions, and for S the overidentifying ones too, since it tests those as well."""
    return n_restrictions + (problem.n_moments - problem.n_identified if kind == "S" and problem.n_moments else 0)


def statistics(problem: SolvedProblem, kind: TestName, held: RestrictedMinimum) -> np.ndarray:
    """Return the statistic at each restricted minimum."""
    if kind in ("S", "K"):
        return np.asarray(held.criterion if kind == "S" else held.k_stat)
    least, k = problem.criterion, len(problem.names)
    if problem.n_residuals is not None:  # Each of the two normal likelihoods has its own variance.
        return np.asarray(problem.n_residuals * np.log(held.criterion / least))
    if _lacks_efficiency(problem):  # Both sides of the difference need the same efficient weight.
        free = Restriction(np.zeros((1, k)), np.eye(k), np.arange(k))
        least = float(problem.solve_under(free, "efficient").criterion[0])
    return np.asarray((held.criterion - least) * (2 if kind == "LR" else 1))


def _read(problem: SolvedProblem, hypothesis: Hypothesis) -> tuple[str, np.ndarray, np.ndarray]:
    if isinstance(hypothesis, Mapping) and hypothesis:
        values = np.array([_options.number(f"The value of {name}", value) for name, value in hypothesis.items()])
        matrix = np.eye(len(problem.names))[[problem.position(name) for name in hypothesis]]
        return ", ".join(f"{name} = {value:g}" for name, value in zip(hypothesis, values, strict=True)), matrix, values
    null = hypothesis if isinstance(hypothesis, str) else ", ".join(_options.names("The hypothesis", hypothesis))
    return null, *Algebra(null, problem.names).linear()


def _solved_for_free(problem: SolvedProblem, matrix: np.ndarray, values: np.ndarray) -> Restriction:
    """Solve ``matrix @ beta = values`` for some coefficients, unbounded ones if possible, in terms of the others."""
    order = np.argsort(np.isfinite(problem.bounds).any(axis=0), kind="stable")
    solved = order[rank.independent(matrix[:, order].T @ matrix[:, order])]
    free, inverse = np.setdiff1d(order, solved), np.linalg.pinv(matrix[:, solved])
    origin, basis = np.zeros((1, len(order))), np.eye(len(order))[:, free]
    origin[0, solved], basis[solved] = inverse @ values, -inverse @ matrix[:, free]
    return Restriction(origin, basis, free)
