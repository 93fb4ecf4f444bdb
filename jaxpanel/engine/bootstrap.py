"""The recentred bootstrap of Hall and Horowitz (1996), as a map over the units' weights."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel._arrays import Tensor, Tree, namespace
from jaxpanel.engine.mapping import run_each
from jaxpanel.engine.program import Estimate, Inputs, Program
from jaxpanel.objectives.sample import Sample, equally_weighted
from jaxpanel.solvers import linalg
from jaxpanel.solvers.status import Status

LEVELS = (0.1, 0.05, 0.01)
"""The levels of the tests whose critical values a study keeps."""
MOST_FAILED = 0.1
"""The share of failed draws beyond which the others are too select to use."""


class Resampling(NamedTuple):
    """The bootstrap's options."""

    draws: int
    seed: int


class Draws(NamedTuple):
    """The estimates on each resample."""

    beta: Tensor
    std_error: Tensor
    misfit: Tensor
    status: Tensor


def run_bootstrap(program: Program, arrays: Tree, inputs: Inputs, estimate: Estimate, options: Resampling) -> Draws:
    """Estimate on every resample, from arrays on the host."""
    arguments = (arrays, _resumed(inputs, estimate), np.int64(options.seed))
    return Draws(*run_each(_refitter, program, arguments, np.arange(options.draws), mode="study"))


def trace_bootstrap(
    program: Program, arrays: Tree, inputs: Inputs, estimate: Estimate, options: Resampling
) -> Estimate:
    """Within a study, replace an estimate's covariance, and record its intervals and the p-value of J."""
    refit = _refitter(program, arrays, _resumed(inputs, estimate), np.int64(options.seed))
    draws = lax.map(refit, jnp.arange(options.draws))
    good, std_error = usable(draws), jnp.sqrt(linalg.diagonal(estimate.cov))
    ratios = t_ratios(draws, estimate)
    recorded = {
        "margins": jnp.stack([critical_values(ratios, level) * std_error for level in LEVELS]),
        "j_pval": p_values(jnp.where(good, draws.misfit, jnp.nan), estimate.misfit),
    }
    failed = (jnp.mean(~good) > MOST_FAILED) & (estimate.status == jnp.int32(Status.CONVERGED))
    return estimate._replace(
        cov=covariance(draws, estimate.cov),
        status=jnp.where(failed, jnp.int32(Status.BOOTSTRAP_FAILED), estimate.status),
        extras=estimate.extras | {"recorded": estimate.extras.get("recorded", {}) | recorded},
    )


def usable(draws: Draws) -> Tensor:
    """Mark the draws that converged."""
    return draws.status == np.int32(Status.CONVERGED)


def covariance(draws: Draws, analytic: Tensor) -> Tensor:
    """Return the covariance of the usable draws, blank wherever the analytic one is."""
    xp, good = namespace(draws.beta), usable(draws)[:, None]
    centred = xp.where(good, draws.beta - xp.where(good, draws.beta, 0.0).sum(axis=0)[None, :] / good.sum(), 0.0)
    return xp.where(xp.isnan(analytic), np.nan, centred.T @ centred / (good.sum() - 1))


def t_ratios(draws: Draws, estimate: Estimate) -> Tensor:
    """Return each draw's t statistics for the estimate, which is the truth of the resamples. NaN if it failed.

    A draw on a bound has no standard error, yet it belongs to the tail, so it takes the estimate's.
    """
    xp = namespace(draws.beta)
    std_error = xp.where(xp.isnan(draws.std_error), xp.sqrt(xp.diag(estimate.cov))[None, :], draws.std_error)
    return xp.where(usable(draws)[:, None], (draws.beta - estimate.beta[None, :]) / std_error, np.nan)


def critical_values(ratios: Tensor, level: float) -> Tensor:
    """Return the size beyond which a t statistic has a p-value of ``level`` or less; infinite with too few draws."""
    xp = namespace(ratios)
    count = (~xp.isnan(ratios)).sum(axis=0)
    place = count - xp.floor(level * (count + 1) + 1e-9).astype(int)
    ordered = xp.sort(xp.abs(ratios), axis=0)
    found = xp.take_along_axis(ordered, xp.minimum(place, len(ratios) - 1)[None, :], axis=0)[0]
    return xp.where(count == 0, np.nan, xp.where(place < count, found, np.inf))


def p_values(statistics: Tensor, observed: Tensor) -> Tensor:
    """Return the share of the draws, with the sample itself, whose statistic is at least the observed one."""
    xp = namespace(statistics)
    count, beyond = (~xp.isnan(statistics)).sum(axis=0), (statistics >= observed[None]).sum(axis=0)
    return xp.where(
        xp.isnan(observed) | (count < (1 - MOST_FAILED) * len(statistics)), np.nan, (1 + beyond) / (1 + count)
    )


def _resumed(inputs: Inputs, estimate: Estimate) -> Inputs:
    return inputs._replace(resume=estimate.theta, offset=estimate.extras.get("mean_moments"))


def _refitter(program: Program, arrays: Tree, inputs: Inputs, seed: Tensor) -> Callable[[Array], Draws]:
    raw = equally_weighted(arrays, inputs.shared)
    resample = _resampler(program.model.prepare(raw))

    def refit(draw: Array) -> Draws:
        weights = resample(jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), draw))
        found = program(raw._replace(weights=weights), inputs)
        return Draws(found.beta, jnp.sqrt(linalg.diagonal(found.cov)), found.misfit, found.status)

    return refit


def _resampler(sample: Sample) -> Callable[[Array], Array]:
    """Return the function from a key to how often each unit is drawn. Only those that contribute can be."""
    size = len(sample.weights)
    clusters = jnp.arange(size) if sample.clusters is None else jnp.asarray(sample.clusters)
    present = jax.ops.segment_sum(sample.weights, clusters, size) > 0
    count, place = present.sum(), (jnp.cumsum(present) - 1)[clusters]

    def resample(key: Array) -> Array:
        picks = jnp.floor(jax.random.uniform(key, (size,), dtype=float) * count).astype(int)
        return jnp.zeros(size).at[picks].add(jnp.where(jnp.arange(size) < count, 1.0, 0.0))[place]

    return resample
