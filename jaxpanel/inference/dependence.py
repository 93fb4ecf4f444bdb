"""The CD test of cross-sectional dependence (Pesaran 2004)."""

import numpy as np
import pandas as pd

from jaxpanel.inference.hypothesis import HypothesisTest, normal_test, unavailable_test

_NOISE = 1e-24
"""A residual series is constant when its variance is below this share of the typical square."""


def cd_test(resids: pd.Series | None, estimator: str) -> HypothesisTest:
    """Test residuals that are indexed by unit and period."""
    name, null = "Pesaran CD", "the errors are uncorrelated between units"
    if resids is None or resids.index.nlevels != 2:
        return unavailable_test(name, null, f"{estimator} has no residuals by unit and period")
    stat = _cd_statistic(resids.unstack().to_numpy())
    if np.isnan(stat):
        return unavailable_test(name, null, "no two units share two periods")
    return normal_test(name, null, stat)


def _cd_statistic(errors: np.ndarray) -> float:
    """Return the sum over pairs of units of ``sqrt(T_ij) r_ij``, over the root of the number of pairs.

    ``errors`` is (units, periods), NaN where missing, and ``r_ij`` is the correlation over the ``T_ij`` periods
    that two units share. Units with the same periods are summed first, so the cost is the number of units times
    the number of distinct patterns: linear in N on a balanced panel. The result is NaN if there is no pair.
    """
    patterns, group = np.unique(~np.isnan(errors), axis=0, return_inverse=True)
    members = [np.nan_to_num(errors[group.ravel() == index]) for index in range(len(patterns))]
    floor = _NOISE * np.nanmean(errors**2)
    # sums[a][b] adds up the standardised errors of pattern a's units, over the periods shared with pattern b.
    sums, counts = np.zeros((len(patterns), *patterns.shape)), np.zeros((len(patterns), len(patterns)))
    for a, rows in enumerate(members):
        shared = (patterns & patterns[a]).astype(float)
        for block in np.array_split(rows, max(rows.size * len(patterns) // 2**22, 1)):
            means = block @ shared.T / np.maximum(shared.sum(axis=1), 1)
            centred = (block[:, None, :] - means[:, :, None]) * shared
            squares = (centred**2).sum(axis=2)
            sums[a] += (centred / np.sqrt(np.where(squares > floor, squares, np.inf))[:, :, None]).sum(axis=0)
            counts[a] += (squares > floor).sum(axis=0)
    roots = np.sqrt(patterns.astype(float) @ patterns.T)
    total = (roots * np.einsum("abt,bat->ab", sums, sums)).sum() - np.diag(roots) @ np.diag(counts)
    pairs = (counts * counts.T).sum() - np.trace(counts)
    return float(total / np.sqrt(2 * pairs)) if pairs else np.nan
