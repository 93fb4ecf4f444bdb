"""The serial correlation statistics of Arellano and Bond (1991), eqs. 8 and 9, under NumPy and JAX alike."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from jaxpanel._arrays import AnyArray, namespace
from jaxpanel.data.clusters import cluster_sums
from jaxpanel.engine.estimate import Estimate
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.rows import Rows, residuals
from jaxpanel.inference.hypothesis import HypothesisTest, normal_test, unavailable_test


def lag_products(
    differences: Rows, dates: Sequence[int], orders: Sequence[int], beta: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """For a slice of units' differenced equations, multiply the errors of each order earlier by their successors.

    Return each unit's sum of the products with the errors, and the slice's sum of those with the regressors.
    """
    xp, errors = namespace(beta), residuals(differences.v, beta)
    pairs = [np.subtract.outer(dates, dates) == order for order in orders]  # (later, earlier)
    products = [xp.einsum("nt,nt->n", errors @ (1.0 * pair.T), errors) for pair in pairs]
    with_regressors = (errors.T @ differences.v.reshape(len(errors), -1)).reshape(len(dates), len(dates), -1)
    return xp.stack(products, axis=1), xp.stack([with_regressors[np.nonzero(pair.T)].sum(axis=0)[1:] for pair in pairs])


def serial_statistics(
    products: AnyArray,
    slopes: AnyArray,
    estimate: Estimate,
    one_step: bool,
    cluster_sums: Callable[..., AnyArray],
) -> AnyArray:
    """Return a standard normal statistic for each order, or NaN where its estimated variance is not positive.

    The statistic's other terms are robust, so after ``one_step`` the coefficients' covariance must be too.
    """
    xp, products, scores = namespace(slopes), cluster_sums(products), cluster_sums(estimate.byproducts.scores)
    cov = scores.T @ scores if one_step else estimate.cov / estimate.byproducts.small_sample_factor
    variance = (products**2).sum(axis=0) + (slopes * (slopes @ cov - 2 * products.T @ scores)).sum(axis=1)
    return products.sum(axis=0) / xp.sqrt(xp.where(variance > 0, variance, np.nan))


def serial_tests(
    differences: Equations, estimate: Estimate, one_step: bool, clusters: np.ndarray | None
) -> dict[str, HypothesisTest]:
    """Return the tests of Arellano and Bond (1991) for every order."""
    dates, apart, tests = differences.dates, np.subtract.outer(differences.dates, differences.dates), {}
    orders = range(1, max(apart.max(), 2) + 1)
    parts = differences.host.map(
        lambda rows: (*lag_products(rows, dates, orders, estimate.beta), rows.has_v.T @ rows.has_v)
    )
    products, slopes, pairs = zip(*parts, strict=True)
    sums = functools.partial(cluster_sums, clusters=clusters)
    for order, stat in enumerate(
        serial_statistics(np.concatenate(products), np.sum(slopes, axis=0), estimate, one_step, sums), 1
    ):
        reason = "its estimated variance is not positive" if np.isnan(stat) else None
        tests[f"ar{order}"] = serial_test(
            order, stat, reason if np.sum(pairs, axis=0)[apart == order].any() else too_short(order)
        )
    return tests


def too_short(order: int) -> str:
    """Say why a serial correlation test of this order is out of reach."""
    return f"no unit has differenced errors {order} period{'s' if order > 1 else ''} apart; it needs more periods"


def serial_test(order: int, stat: float = np.nan, reason: str | None = None) -> HypothesisTest:
    """Wrap an Arellano-Bond statistic, or the reason why there is none."""
    name, null = (
        f"Arellano-Bond AR({order})",
        f"no serial correlation of order {order} in the differenced errors",
    )
    return unavailable_test(name, null, reason) if reason else normal_test(name, null, stat)
