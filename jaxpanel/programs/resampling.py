"""The recentred bootstrap of Hall and Horowitz (1996), as a map over the units' weights."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel._arrays import AnyArray, ByUnit
from jaxpanel.engine.estimate import Estimate, Inputs, Status
from jaxpanel.engine.mapping import run_each
from jaxpanel.engine.sample import Sample, sample_of
from jaxpanel.inference import percentiles
from jaxpanel.inference.percentiles import MOST_FAILED, Draws
from jaxpanel.programs.complete import quickest
from jaxpanel.programs.normal_program import NormalProgram
from jaxpanel.programs.program import Program
from jaxpanel.solvers import linalg

LEVELS = (0.1, 0.05, 0.01)
"""The levels of the tests whose critical values a study keeps."""


class Resampling(NamedTuple):
    """The bootstrap's options."""

    draws: int
    seed: int


def run_bootstrap(program: Program, arrays: ByUnit, inputs: Inputs, estimate: Estimate, options: Resampling) -> Draws:
    """Estimate on every resample, from arrays on the host."""
    arguments = (arrays, _resumed(inputs, estimate), np.int64(options.seed))
    return Draws(*run_each(_refitter, quickest(program, arrays), arguments, np.arange(options.draws), mode="study"))


def trace_bootstrap(
    program: Program, arrays: ByUnit, inputs: Inputs, estimate: Estimate, options: Resampling
) -> Estimate:
    """Within a study, replace an estimate's covariance, and record its intervals and the p-value of J."""
    refit = _refitter(program, arrays, _resumed(inputs, estimate), np.int64(options.seed))
    draws = lax.map(refit, jnp.arange(options.draws))
    good, std_error = percentiles.usable(draws), jnp.sqrt(linalg.diagonal(estimate.cov))
    ratios = percentiles.t_ratios(draws, estimate)
    j_pval = percentiles.p_values(jnp.where(good, draws.misfit, jnp.nan), estimate.misfit)
    failed = (jnp.mean(~good) > MOST_FAILED) & (estimate.status == jnp.int32(Status.CONVERGED))
    return estimate._replace(
        cov=percentiles.bootstrap_covariance(draws, estimate.cov),
        status=jnp.where(failed, jnp.int32(Status.BOOTSTRAP_FAILED), estimate.status),
        margins=jnp.stack([percentiles.critical_values(ratios, level) * std_error for level in LEVELS]),
        j_pval=None if isinstance(program, NormalProgram) else j_pval,  # Only moments are recentred.
    )


def _resumed(inputs: Inputs, estimate: Estimate) -> Inputs:
    return inputs._replace(resume=estimate.optimum.theta, offset=estimate.mean_moments)


def _refitter(program: Program, arrays: ByUnit, inputs: Inputs, seed: AnyArray | np.int64) -> Callable[[Array], Draws]:
    raw = sample_of(arrays, inputs.sigma)
    resample = _resampler(program.objective.prepare(raw))

    def refit(draw: Array) -> Draws:
        weights = resample(jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), draw))
        found = program.reported(program.solve(raw.with_copies(weights), inputs))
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
