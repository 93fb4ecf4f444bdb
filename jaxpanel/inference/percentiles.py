"""The bootstrap's covariance, critical values and p-values, under NumPy and JAX alike."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpanel._arrays import AnyArray, namespace
from jaxpanel.engine.estimate import Estimate, Status
from jaxpanel.inference.hypothesis import HypothesisTest, unavailable_test

MOST_FAILED = 0.1
"""The share of failed draws beyond which the others are too select to use."""


class Draws(NamedTuple):
    """The estimates on each resample."""

    beta: Float[AnyArray, "draws slopes"]
    std_error: Float[AnyArray, "draws slopes"]
    misfit: Float[AnyArray, " draws"]
    status: Int[AnyArray, " draws"]


def usable(draws: Draws) -> AnyArray:
    """Mark the draws that converged."""
    return draws.status == np.int32(Status.CONVERGED)


def bootstrap_covariance(draws: Draws, analytic: AnyArray) -> AnyArray:
    """Return the covariance of the usable draws, blank wherever the analytic one is."""
    xp, good = namespace(draws.beta), usable(draws)[:, None]
    centred = xp.where(good, draws.beta - xp.where(good, draws.beta, 0.0).sum(axis=0)[None, :] / good.sum(), 0.0)
    return xp.where(xp.isnan(analytic), np.nan, centred.T @ centred / (good.sum() - 1))


def t_ratios(draws: Draws, estimate: Estimate) -> AnyArray:
    """Return each draw's t statistics for the estimate, which is the truth of the resamples. NaN if it failed.

    A draw on a bound has no standard error, yet it belongs to the tail, so it takes the estimate's.
    """
    xp = namespace(draws.beta)
    std_error = xp.where(xp.isnan(draws.std_error), xp.sqrt(xp.diag(estimate.cov))[None, :], draws.std_error)
    return xp.where(usable(draws)[:, None], (draws.beta - estimate.beta[None, :]) / std_error, np.nan)


def critical_values(ratios: AnyArray, level: float) -> AnyArray:
    """Return the size beyond which a t statistic has a p-value of ``level`` or less; infinite with too few draws."""
    xp = namespace(ratios)
    count = (~xp.isnan(ratios)).sum(axis=0)
    place = count - xp.floor(level * (count + 1) + 1e-9).astype(int)
    ordered = xp.sort(xp.abs(ratios), axis=0)
    found = xp.take_along_axis(ordered, xp.minimum(place, len(ratios) - 1)[None, :], axis=0)[0]
    return xp.where(count == 0, np.nan, xp.where(place < count, found, np.inf))


def p_values(statistics: AnyArray, observed: AnyArray) -> AnyArray:
    """Return the share of the draws, with the sample itself, whose statistic is at least the observed one."""
    xp = namespace(statistics)
    count, beyond = (~xp.isnan(statistics)).sum(axis=0), (statistics >= observed[None]).sum(axis=0)
    return xp.where(
        xp.isnan(observed) | (count < (1 - MOST_FAILED) * len(statistics)), np.nan, (1 + beyond) / (1 + count)
    )


def bootstrap_j_test(test: HypothesisTest, statistics: np.ndarray) -> HypothesisTest:
    """Give J the p-value of its draws."""
    name, pval = f"{test.name} (bootstrap p)", float(p_values(statistics, np.asarray(test.stat)))
    if np.isnan(pval):
        return unavailable_test(name, test.null, "the resamples hold too few units for the moments", test.df)
    return dataclasses.replace(test, name=name, pval=pval)
