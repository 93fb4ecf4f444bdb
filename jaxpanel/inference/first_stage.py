"""How strongly the instruments of two-stage least squares move each endogenous regressor."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc


def first_stage(
    names: Sequence[str],
    endogenous: np.ndarray,
    excluded: np.ndarray,
    exogenous: np.ndarray,
    covariance: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> pd.DataFrame:
    """Return a row for each endogenous regressor. The arrays have a row for each cell, weighted and transformed.

    ``covariance`` takes the instruments and some errors, and returns the covariance of the sum of their products. The
    conditional F (Sanderson and Windmeijer 2016) is for what is left of a regressor given the other endogenous ones.
    """
    basis = np.linalg.qr(exogenous).Q
    x, z = (array - basis @ (basis.T @ array) for array in (endogenous, excluded))
    z = np.linalg.qr(z).Q

    def wald(column: np.ndarray) -> float:
        slopes = z.T @ column
        cov = covariance(z, column - z @ slopes)
        is_regular = np.linalg.eigvalsh(cov)[0] > 1e-12 * np.trace(cov)
        return float(slopes @ np.linalg.solve(cov, slopes)) if is_regular else np.inf if not cov.any() else np.nan

    rows, count = [], z.shape[1]
    for index, column in enumerate(x.T):
        others = np.delete(x, index, axis=1)
        left = column - others @ np.linalg.lstsq(z.T @ others, z.T @ column)[0] if others.size else column
        stat, share = wald(column), np.sum((z.T @ column) ** 2) / (column @ column)
        rows.append((share, stat / count, count, chdtrc(count, stat), wald(left) / (count - others.shape[1])))
    return pd.DataFrame(rows, pd.Index(names), ["partial_rsquared", "f_stat", "df", "pval", "conditional_f"])
