"""The serial correlation statistics of Arellano and Bond (1991), eqs. 8 and 9, under NumPy and JAX alike."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxpanel._arrays import Tensor, namespace
from jaxpanel.data.rows import Rows, residuals
from jaxpanel.engine.program import Estimate


def serial_statistics(
    differences: Rows,
    dates: Sequence[int],
    orders: Sequence[int],
    estimate: Estimate,
    one_step: bool,
    cluster_sums: Callable[[Tensor], Tensor],
) -> Tensor:
    """Return a standard normal statistic for each order, or NaN where its estimated variance is not positive.

    Args:
        differences: The equations in first differences, whichever were estimated.
        dates: Their positions on the calendar.
        orders: The orders to test.
        estimate: The estimate.
        one_step: Whether it took one step. The statistic's other terms are robust, so its covariance must then be.
        cluster_sums: Sums the units' rows within each cluster.
    """
    xp, apart = namespace(estimate.beta), np.subtract.outer(dates, dates)
    errors, scores = residuals(differences.v, estimate.beta), cluster_sums(estimate.extras["scores"])
    cov = scores.T @ scores if one_step else estimate.cov / estimate.extras["small_sample_factor"]
    statistics = []
    for order in orders:
        earlier = errors @ (1.0 * (apart == -order))
        products = cluster_sums(xp.einsum("nt,nt->n", earlier, errors))
        slope = xp.tensordot(earlier, differences.v, axes=2)[1:]
        variance = products @ products - 2 * slope @ (products @ scores) + slope @ cov @ slope
        statistics.append(products.sum() / xp.sqrt(xp.where(variance > 0, variance, np.nan)))
    return xp.stack(statistics)
