"""The specification tests of difference and system GMM."""

import functools

import numpy as np
from scipy.linalg import solve_triangular

from jaxpanel.data import rank
from jaxpanel.data.clusters import cluster_sums
from jaxpanel.data.equations import Equations
from jaxpanel.data.rows import residuals
from jaxpanel.engine.program import Estimate
from jaxpanel.engine.serial import lag_products, serial_statistics
from jaxpanel.objectives.dynamic import Stacking
from jaxpanel.results.hypothesis import OVERIDENTIFIED, HypothesisTest
from jaxpanel.results.result import DIFFERENCE_IN_HANSEN, serial_test, syr_test, too_short


def serial_tests(
    differences: Equations, estimate: Estimate, one_step: bool, clusters: np.ndarray | None
) -> dict[str, HypothesisTest]:
    """Return the tests of Arellano and Bond (1991) for every order."""
    dates, apart, tests = differences.dates, np.subtract.outer(differences.dates, differences.dates), {}
    orders = range(1, max(apart.max(), 2) + 1)
    parts = differences.blocks.map(
        lambda rows: (*lag_products(rows, dates, orders, estimate.beta), rows.has_v.T @ rows.has_v)
    )
    products, slopes, pairs = zip(*parts, strict=True)
    sums = functools.partial(cluster_sums, clusters=clusters)
    for order, stat in enumerate(serial_statistics(np.concatenate(products), sum(slopes), estimate, one_step, sums), 1):
        reason = "its estimated variance is not positive" if np.isnan(stat) else None
        tests[f"ar{order}"] = serial_test(
            order, stat, reason if np.sum(pairs, axis=0)[apart == order].any() else too_short(order)
        )
    return tests


def sargan_test(equations: Equations, stacking: Stacking) -> HypothesisTest:
    """Return Sargan's test as xtabond2 does: the one-step criterion over the transformed errors' variance."""
    name, df = "Sargan (not robust)", len(equations.moments) - len(equations.names)
    if df == 0:
        return HypothesisTest._unavailable(name, OVERIDENTIFIED, "the model is exactly identified", df)
    stat, beta = _minimum(equations.moment_products, equations.instrument_products(stacking.coupling(equations.dates)))
    n = stacking.n_transformed
    squares = equations.blocks.total(lambda rows, _: (residuals(rows.v[:, :n], beta) ** 2).sum())
    variance = squares / equations.present[:, :n].sum() / stacking.variance_ratio
    return HypothesisTest._chi_squared(name, OVERIDENTIFIED, stat / variance, df)


def subset_tests(equations: Equations, estimate: Estimate, outcome_groups: set[str]) -> dict[str, HypothesisTest]:
    """Return a difference-in-Hansen test for each group of instruments, and one for all the outcome's lags.

    As in xtabond2, the smaller model is weighted by its part of the full moment covariance, so no statistic is
    negative.
    """
    products, root = equations.moment_products, estimate.extras["efficient_root"]
    factor = solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
    covariance = factor @ factor.T * equations.used.sum()
    groups = np.array([moment.group for moment in equations.moments])
    subsets = {str(group): groups == group for group in dict.fromkeys(groups)}
    n_transformed = len(equations.periods)
    in_levels = np.array([m.group.startswith("gmm") and m.cells[0][1] >= n_transformed for m in equations.moments])
    if in_levels.any():
        subsets["gmm for levels"] = in_levels

    def test(name: str, left_out: np.ndarray) -> HypothesisTest:
        null, rest, df = "these instruments are valid, given that the others are", ~left_out, int(left_out.sum())
        if not np.isfinite(estimate.misfit):
            return HypothesisTest._unavailable(name, null, "the moments' covariance is singular", df)
        if not df:
            return HypothesisTest._unavailable(name, null, "no lag of the outcome is an instrument", df)
        if rank.rank(products[rest, 1:]) < len(equations.names):
            return HypothesisTest._unavailable(name, null, "the other instruments do not identify the model", df)
        stat = _minimum(products, covariance)[0] - _minimum(products[rest], covariance[np.ix_(rest, rest)])[0]
        return HypothesisTest._chi_squared(name, null, stat, df)

    tests = {
        DIFFERENCE_IN_HANSEN + name: test(f"Difference-in-Hansen, {name}", subset) for name, subset in subsets.items()
    }
    return tests | {"syr": syr_test(test("", np.isin(groups, list(outcome_groups))))}


def _minimum(products: np.ndarray, covariance: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the least value of a linear GMM criterion, and where it lies."""
    whitened = solve_triangular(np.linalg.cholesky(covariance), products, lower=True)
    size = np.linalg.norm(whitened[:, 1:], axis=0)
    beta = np.linalg.lstsq(whitened[:, 1:] / size, whitened[:, 0])[0] / size
    return float((residuals(whitened, beta) ** 2).sum()), beta
