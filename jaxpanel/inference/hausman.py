"""Hausman's tests: of any two estimates, and of random effects against fixed effects."""

import numpy as np

from jaxpanel._arrays import AnyArray
from jaxpanel.data.clusters import cluster_sums
from jaxpanel.data.panel import is_weighted, unit_weights
from jaxpanel.engine.estimate import Estimate
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.rows import gram, residuals
from jaxpanel.formulas.unit_means import deviations
from jaxpanel.inference.hypothesis import HypothesisTest, chi_squared_test, unavailable_test
from jaxpanel.solvers import rank

_NULL = "the unit effects are uncorrelated with the regressors"
_SAME = 1e-6


def hausman_tests(
    equations: Equations, estimate: Estimate, varying: tuple[int, ...], clusters: np.ndarray | None
) -> dict[str, HypothesisTest]:
    """Return Hausman's (1978) contrast, and its robust form as a regression.

    Args:
        equations: The level equations.
        estimate: The random-effects estimate.
        varying: The regressors that the within estimator can estimate.
        clusters: Each unit's cluster, if the units are not the clusters.
    """
    rows, k = equations.rows, len(equations.names)
    sigma2_e, sigma2_u, _ = np.asarray(estimate.byproducts.first_stage.components)
    theta = 1 - np.sqrt(sigma2_e / (sigma2_e + rows.has_v.sum(axis=1) * sigma2_u))
    scaled = rows.v * np.sqrt(unit_weights(equations.panel))[:, None, None]
    random = deviations(scaled, rows.has_v, theta[:, None, None])
    fixed = deviations(scaled, rows.has_v)[:, :, [0, *(1 + index for index in varying)]]
    both = np.concatenate([random, fixed[:, :, 1:]], axis=2)
    # A regressor that is the same for every unit adds nothing to the contrast.
    tested = np.flatnonzero(rank.independent(gram(both)[1:, 1:])[k:])
    names = {"hausman": "Hausman", "hausman_robust": "Robust Hausman"}
    if not len(tested):
        reason = "no regressor varies both over time and between units"
        return {key: unavailable_test(name, _NULL, reason) for key, name in names.items()}

    within, bread = _least_squares(fixed)
    variance = (residuals(random, estimate.beta) ** 2).sum() / (rows.has_v.sum() - k)
    common = np.array(varying)[tested]
    contrast = sigma2_e * bread[np.ix_(tested, tested)] - variance * _least_squares(random)[1][np.ix_(common, common)]
    classical = _quadratic_form(within[tested] - estimate.beta[common], contrast)

    both = both[:, :, [*range(1 + k), *(1 + k + tested)]]
    coefficients, bread = _least_squares(both)
    scores = (
        cluster_sums(np.einsum("ntk,nt->nk", both[:, :, 1:], residuals(both, coefficients)), clusters) @ bread[:, k:]
    )
    regular = rank.independent(scores.T @ scores).all()
    robust = _quadratic_form(coefficients[k:], scores.T @ scores) if regular else np.nan
    reasons = {
        "hausman": "the difference of the two covariances is not positive definite; use the robust test",
        "hausman_robust": "there are too few clusters",
    }
    if is_weighted(equations.panel):
        classical, reasons["hausman"] = np.nan, "it does not allow for sampling weights; use the robust test"
    return {
        key: chi_squared_test(names[key], _NULL, stat, len(tested))
        if stat >= 0
        else unavailable_test(names[key], _NULL, reasons[key], len(tested))
        for key, stat in zip(names, (classical, robust), strict=True)
    }


def contrast_test(gaps: np.ndarray, cov: np.ndarray) -> HypothesisTest:
    """Return Hausman's test, from the difference of two estimates and that of their covariances."""
    name, null = "Hausman", "both estimators are consistent"
    if not np.isfinite(cov).all() or not np.diag(cov).all():
        return unavailable_test(name, null, "the difference of the two covariances is zero or unknown")
    if (stat := _quadratic_form(gaps, cov)) < 0:
        return unavailable_test(name, null, "the difference of the two covariances is not positive definite")
    return chi_squared_test(name, null, stat, rank.rank(cov))


def influence_contrast(gaps: np.ndarray, own: np.ndarray, other: np.ndarray) -> HypothesisTest:
    """Return Hausman's test, from each cluster's influence on the two estimates."""
    name, null = "Hausman", "both estimators are consistent"
    if not np.isfinite(own).all() or not np.isfinite(other).all():
        return unavailable_test(name, null, "a coefficient in it has no standard error")
    # A direction in which the two estimators are the same has nothing to test.
    size = np.sqrt((own**2 + other**2).sum(axis=0))
    _, spreads, directions = np.linalg.svd((own - other) / np.where(size > 0, size, 1.0), full_matrices=False)
    if not (differs := spreads > _SAME).any():
        return unavailable_test(name, null, "the two estimators are the same on these data")
    if len(own) <= differs.sum():
        return unavailable_test(name, null, "there are too few clusters")
    return chi_squared_test(name, null, np.sum((directions @ (gaps / size) / spreads)[differs] ** 2), differs.sum())


def _least_squares(v: AnyArray) -> tuple[np.ndarray, np.ndarray]:
    products = gram(v)
    size = np.sqrt(np.outer(np.diag(products)[1:], np.diag(products)[1:]))
    inverse = np.linalg.inv(products[1:, 1:] / size) / size
    return inverse @ products[1:, 0], inverse


def _quadratic_form(vector: np.ndarray, matrix: np.ndarray) -> float:
    size = np.sqrt(np.abs(np.diag(matrix)))
    return float(vector / size @ np.linalg.lstsq(matrix / np.outer(size, size), vector / size)[0])
