"""Tests of the overidentifying restrictions: all of them, or those of a group of instruments."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from scipy.linalg import solve_triangular

from jaxpanel._arrays import AnyArray
from jaxpanel.data.panel import is_weighted, unit_weights
from jaxpanel.engine.estimate import Estimate
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.layout import Stacking
from jaxpanel.formulas.rows import residuals
from jaxpanel.inference.hypothesis import OVERIDENTIFIED, HypothesisTest, chi_squared_test, unavailable_test
from jaxpanel.solvers import rank

DIFFERENCE_IN_HANSEN = "without "
"""Starts the key in ``tests`` of each difference-in-Hansen test."""
_OUTCOME_LAGS = "all the outcome's lags"
VALID_GIVEN_OTHERS = "these instruments are valid, given that the others are"


def j_test(misfit: AnyArray, n_moments: int | None, df: int, is_scaled: bool, source: str) -> HypothesisTest:
    """Wrap Hansen's J or the scaled J. ``source`` counts the units or clusters, in words."""
    name = "Scaled J" if is_scaled else "Hansen J"
    if n_moments is None:
        return unavailable_test(name, OVERIDENTIFIED, "a likelihood has no overidentifying restrictions")
    if df == 0:
        return unavailable_test(name, OVERIDENTIFIED, "the model is exactly identified", df)
    if not np.isfinite(misfit):
        singular = f"the covariance of {n_moments:,} moments from {source} is singular"
        return unavailable_test(name, OVERIDENTIFIED, f"{source} are too few" if is_scaled else singular, df)
    return chi_squared_test(name, OVERIDENTIFIED, misfit, df)


def covariance_test(ratio: AnyArray, df: int, is_scaled: bool) -> HypothesisTest:
    """Wrap a model's likelihood ratio against an unrestricted covariance."""
    name = f"{'Scaled likelihood' if is_scaled else 'Likelihood'} ratio test of the model"
    if df == 0 or not np.isfinite(ratio):
        return unavailable_test(
            name, OVERIDENTIFIED, "its scale is unknown" if df else "the model is exactly identified", df
        )
    return chi_squared_test(name, OVERIDENTIFIED, ratio, df)


def sargan_test(equations: Equations, stacking: Stacking) -> HypothesisTest:
    """Return Sargan's test as xtabond2 does: the one-step criterion over the errors' variance.

    They are the transformed errors, or under ``h=1`` system GMM's level errors.
    """
    name, df = "Sargan (not robust)", len(equations.moments) - len(equations.names)
    if df == 0:
        return unavailable_test(name, OVERIDENTIFIED, "the model is exactly identified", df)
    if is_weighted(equations.panel):
        return unavailable_test(name, OVERIDENTIFIED, "it does not allow for sampling weights", df)
    stat, beta = linear_minimum(
        equations.moment_products, equations.instrument_products(stacking.coupling(equations.dates))
    )
    n = stacking.n_transformed
    own = slice(n, None) if stacking.h == 1 and equations.below else slice(n)
    squares = equations.host.total(lambda rows, _: (residuals(rows.v[:, own], beta) ** 2).sum())
    variance = squares / equations.present[:, own].sum() / stacking.variance_ratio
    return chi_squared_test(name, OVERIDENTIFIED, stat / variance, df)


def instrument_subsets(equations: Equations, outcome_groups: set[str]) -> dict[str, np.ndarray]:
    """Mark the moments of each group of a dynamic model's instruments, and those of all the outcome's lags."""
    groups = np.array([moment.group for moment in equations.moments])
    subsets = {str(group): groups == group for group in dict.fromkeys(groups)}
    n_transformed = len(equations.periods)
    in_levels = np.array([m.group.startswith("gmm") and m.cells[0][1] >= n_transformed for m in equations.moments])
    if in_levels.any():
        subsets["gmm for levels"] = in_levels
    return subsets | {_OUTCOME_LAGS: np.isin(groups, list(outcome_groups))}


def keyed_subset_tests(tests: Mapping[str, HypothesisTest]) -> dict[str, HypothesisTest]:
    """Give the tests of subsets their keys in a result's ``tests``."""
    keyed = {DIFFERENCE_IN_HANSEN + label: test for label, test in tests.items() if label != _OUTCOME_LAGS}
    return keyed | ({"syr": syr_test(tests[_OUTCOME_LAGS])} if _OUTCOME_LAGS in tests else {})


def subset_tests(
    equations: Equations, estimate: Estimate, subsets: Mapping[str, np.ndarray]
) -> dict[str, HypothesisTest]:
    """Return a difference-in-Hansen test for each subset of linear moments.

    As in xtabond2, the smaller model is weighted by its part of the full moment covariance, so no statistic is
    negative.
    """
    products, root = equations.moment_products, np.asarray(estimate.byproducts.efficient_root)
    factor = solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
    covariance = factor @ factor.T * unit_weights(equations.panel)[equations.used].sum() ** 2 / equations.used.sum()

    def test(name: str, left_out: np.ndarray) -> HypothesisTest:
        null, rest, df = VALID_GIVEN_OTHERS, ~left_out, int(left_out.sum())
        if not np.isfinite(estimate.misfit):
            return unavailable_test(name, null, "the moments' covariance is singular", df)
        if not df:
            return unavailable_test(name, null, "no lag of the outcome is an instrument", df)
        if rank.rank(products[rest, 1:]) < len(equations.names):
            return unavailable_test(name, null, "the other instruments do not identify the model", df)
        stat = (
            linear_minimum(products, covariance)[0] - linear_minimum(products[rest], covariance[np.ix_(rest, rest)])[0]
        )
        return chi_squared_test(name, null, stat, df)

    return keyed_subset_tests({name: test(f"Difference-in-Hansen, {name}", marks) for name, marks in subsets.items()})


def syr_test(test: HypothesisTest) -> HypothesisTest:
    """Name a difference-in-Hansen test of the outcome's lags."""
    return dataclasses.replace(
        test, name="Sarafidis-Yamagata-Robertson", null="no factor has loadings that differ between units"
    )


def linear_minimum(products: np.ndarray, covariance: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the least value of a linear GMM criterion, and where it lies."""
    whitened = solve_triangular(np.linalg.cholesky(covariance), products, lower=True)
    size = np.linalg.norm(whitened[:, 1:], axis=0)
    beta = np.linalg.lstsq(whitened[:, 1:] / size, whitened[:, 0])[0] / size
    return float((residuals(whitened, beta) ** 2).sum()), beta
