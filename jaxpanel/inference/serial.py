"""The serial correlation statistics of Arellano and Bond (1991), eqs. 8 and 9, under NumPy and JAX alike."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxpanel._arrays import AnyArray, namespace
from jaxpanel.data.clusters import cluster_sums
from jaxpanel.engine.estimate import Estimate
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.rows import Rows, residuals
from jaxpanel.inference.hypothesis import HypothesisTest, normal_test, unavailable_test


def lag_products(
    differences: Rows, dates: Sequence[int], orders: Sequence[int], beta: AnyArray, weights: AnyArray | None
) -> tuple[AnyArray, AnyArray]:
    """For a slice of units' differenced equations, multiply the errors of each order earlier by their successors.

    Return each unit's sum of the products with the errors, and the slice's sum of those with the regressors.
    """
    xp, errors = namespace(beta), residuals(differences.v, beta)
    pairs = [np.subtract.outer(dates, dates) == order for order in orders]  # (later, earlier)
    weighted = errors if weights is None else weights[:, None] * errors
    products = [xp.einsum("nt,nt->n", errors @ (1.0 * pair.T), weighted) for pair in pairs]
    with_regressors = (weighted.T @ differences.v.reshape(len(errors), -1)).reshape(len(dates), len(dates), -1)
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


def homoskedastic_statistics(
    differences: Rows,
    dates: Sequence[int],
    own: Rows,
    own_dates: Sequence[int],
    objective: Any,
    orders: Sequence[int],
    estimate: Estimate,
) -> AnyArray:
    """Return the statistics for white-noise errors, as xtabond2 does after one step without ``robust``.

    ``own`` holds the rows that were estimated, and ``objective`` is their ``InstrumentedMoments``.
    """
    xp, stacking, cells, n = namespace(estimate.beta), objective.stacking, objective.structure.cells, own.has_v.sum()
    variance = (residuals(own.v, estimate.beta) ** 2).sum() / n / stacking.variance_ratio
    cov, response = (
        estimate.cov * (n - len(estimate.beta)) / n,
        estimate.byproducts.sensitivity / own.has_v.any(axis=1).sum(),
    )
    calendar = np.arange(min(*dates, *own_dates) - 1, max(*dates, *own_dates) + 1)
    changes = 1.0 * np.equal.outer(dates, calendar) - np.equal.outer(dates, calendar + 1)
    errors, statistics = residuals(differences.v, estimate.beta), []
    for order in orders:
        earlier = errors @ (1.0 * (np.subtract.outer(dates, dates) == order).T) * differences.has_v
        slopes, on_shocks = xp.einsum("nt,ntk->k", earlier, differences.v[:, :, 1:]), earlier @ changes
        table = own.z.T @ (on_shocks @ stacking.operator(own_dates, calendar).T * own.has_v)
        moments = table[np.array(cells.source), np.array(cells.equation)]
        moments = moments if cells.pooling is None else moments @ cells.pooling
        total = variance * (on_shocks**2).sum() + slopes @ (cov @ slopes - 2 * variance * response @ moments)
        statistics.append((earlier * errors).sum() / xp.sqrt(xp.where(total > 0, total, np.nan)))
    return xp.stack(statistics)


def serial_tests(
    differences: Equations,
    estimate: Estimate,
    one_step: bool,
    clusters: np.ndarray | None,
    homoskedastic: tuple[Equations, Any] | None = None,
) -> dict[str, HypothesisTest]:
    """Return the tests of Arellano and Bond (1991) for every order.

    For their ``homoskedastic`` form, give the equations that were estimated and their objective.
    """
    dates, apart, tests = differences.dates, np.subtract.outer(differences.dates, differences.dates), {}
    orders = range(1, max(apart.max(), 2) + 1)
    parts = differences.host.map_weighted(
        lambda rows, weights: (*lag_products(rows, dates, orders, estimate.beta, weights), rows.has_v.T @ rows.has_v)
    )
    products, slopes, pairs = zip(*parts, strict=True)
    if homoskedastic is None:
        sums = functools.partial(cluster_sums, clusters=clusters)
        found = serial_statistics(np.concatenate(products), np.sum(slopes, axis=0), estimate, one_step, sums)
    else:
        own, objective = homoskedastic
        found = homoskedastic_statistics(differences.rows, dates, own.rows, own.dates, objective, orders, estimate)
    for order, stat in enumerate(found, 1):
        reason = "its estimated variance is not positive" if np.isnan(stat) else None
        tests[f"ar{order}"] = serial_test(
            order, float(stat), reason if np.sum(pairs, axis=0)[apart == order].any() else too_short(order)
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
