"""The serial correlation statistics of Arellano and Bond (1991), eqs. 8 and 9, under NumPy and JAX alike."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxpanel._arrays import Tensor, namespace
from jaxpanel.data.rows import Rows, residuals
from jaxpanel.engine.program import Estimate


def lag_products(differences: Rows, dates: Sequence[int], orders: Sequence[int], beta: Tensor) -> tuple[Tensor, Tensor]:
    """For a block of units' differenced equations, multiply the errors of each order earlier by their successors.

    Return each unit's sum of the products with the errors, and the block's sum of those with the regressors.
    """
    xp, errors = namespace(beta), residuals(differences.v, beta)
    pairs = [np.subtract.outer(dates, dates) == order for order in orders]  # (later, earlier)
    products = [xp.einsum("nt,nt->n", errors @ (1.0 * pair.T), errors) for pair in pairs]
    with_regressors = (errors.T @ differences.v.reshape(len(errors), -1)).reshape(len(dates), len(dates), -1)
    return xp.stack(products, axis=1), xp.stack([with_regressors[np.nonzero(pair.T)].sum(axis=0)[1:] for pair in pairs])


def serial_statistics(
    products: Tensor, slopes: Tensor, estimate: Estimate, one_step: bool, cluster_sums: Callable[[Tensor], Tensor]
) -> Tensor:
    """Return a standard normal statistic for each order, or NaN where its estimated variance is not positive.

    The statistic's other terms are robust, so after ``one_step`` the coefficients' covariance must be too.
    """
    xp, products, scores = namespace(slopes), cluster_sums(products), cluster_sums(estimate.extras["scores"])
    cov = scores.T @ scores if one_step else estimate.cov / estimate.extras["small_sample_factor"]
    variance = (products**2).sum(axis=0) + (slopes * (slopes @ cov - 2 * products.T @ scores)).sum(axis=1)
    return products.sum(axis=0) / xp.sqrt(xp.where(variance > 0, variance, np.nan))
