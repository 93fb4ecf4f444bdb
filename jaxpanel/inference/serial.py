"""The serial correlation test of Arellano and Bond (1991), eqs. 8 and 9."""

import numpy as np

from jaxpanel._arrays import Tensor, namespace
from jaxpanel.data.rows import residuals


def serial_correlation(
    v: Tensor, dates: tuple[int, ...], beta: Tensor, cov: Tensor, scores: Tensor, order: int
) -> Tensor:
    """Return the z statistic, which is NaN if its estimated variance is not positive.

    Args:
        v: The differenced outcome and regressors, (units, equations, 1 + regressors), zero where missing.
        dates: Each equation's position on the calendar.
        beta: The coefficients.
        cov: Their covariance.
        scores: Each unit's contribution to the coefficients' error, (units, regressors).
        order: How many periods apart the errors are.
    """
    xp = namespace(v)
    errors = residuals(v, beta)
    earlier = errors @ (np.subtract.outer(dates, dates) == -order).astype(float)
    products = (earlier * errors).sum(axis=1)
    slope = earlier.reshape(-1) @ v.reshape(-1, v.shape[-1])[:, 1:]
    variance = products @ products - 2 * slope @ (products @ scores) + slope @ cov @ slope
    return products.sum() / xp.sqrt(xp.where(variance > 0, variance, np.nan))
