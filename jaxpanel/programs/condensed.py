"""A few artificial units that stand in for a whole sample, when the moments are linear in the coefficients.

A unit's moments are then ``A_i (1, -b)``. Their mean and covariance at every b, and so the continuously updated
criterion and Kleibergen's K, depend on the sample only through the mean and the covariance of the entries of ``A_i``.
It takes one unit more than there are entries to match both, with any clusters and sampling weights.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.linalg import helmert

from jaxpanel._arrays import AnyArray, ByUnit, Nested
from jaxpanel.engine.criteria import Moments
from jaxpanel.engine.estimate import Inputs
from jaxpanel.engine.model import Params, Slopes
from jaxpanel.engine.objective import MomentObjective
from jaxpanel.engine.sample import Sample, sample_of
from jaxpanel.formulas.rows import residuals
from jaxpanel.programs.gmm_program import GMMProgram
from jaxpanel.programs.program import Program
from jaxpanel.solvers import linalg
from jaxpanel.tracing.evaluation import evaluate

_MOST_ENTRIES = 1024
"""The artificial units hold the square of this many numbers."""


@dataclass(frozen=True)
class AffineMoments(MomentObjective):
    """Each unit is its matrix ``A_i``."""

    def summarise(self, sample: Sample) -> Array:
        return jnp.asarray(sample.mean(lambda unit: unit))

    def unit_moments(self, params: Params, unit: Array) -> Array:
        return jnp.asarray(residuals(unit, params["beta"]))

    def mean_moments(self, params: Params, statistics: Array) -> Array:
        return self.unit_moments(params, statistics)


class Condensed(NamedTuple):
    """A program and its units, whose criterion under the moments' own covariance is that of the sample."""

    program: GMMProgram
    units: Float[np.ndarray, "units moments variables"]
    scale: float
    """How many of the sample's units each stands for. A statistic is that many times theirs."""


def condense(program: Program, arrays: ByUnit, inputs: Inputs, beta: AnyArray, n_moments: int) -> Condensed | None:
    """Return the stand-in for a fit's sample, if its moments are linear and that has far fewer units."""
    n_entries, n_units = n_moments * (1 + len(beta)), len(jax.tree.leaves(arrays)[0])
    is_linear = isinstance(program, GMMProgram) and not program.objective.searched and not program.loose.any()
    if not is_linear or n_entries > min(n_units / 2, _MOST_ENTRIES):
        return None
    assert isinstance(program, GMMProgram)
    size, steps, mean, spread = evaluate(_summaries, (program.objective, program.centered), arrays, inputs.sigma, beta)
    if not np.isfinite(spread).all():
        return None
    length = np.sqrt(np.maximum(np.diag(spread), np.finfo(float).eps))
    values, vectors = np.linalg.eigh(spread / np.outer(length, length))
    root = np.sqrt((n_entries + 1) * np.maximum(values, 0))[:, None] * vectors.T * length
    units = mean + (helmert(n_entries + 1).T @ root).reshape(-1, *mean.shape)
    slopes = units[..., 1:] @ np.linalg.inv(steps)
    return Condensed(
        dataclasses.replace(program, objective=AffineMoments(Slopes(len(beta), is_linear=True)), pilot=None),
        np.concatenate([(units[..., 0] - slopes @ beta)[..., None], -slopes], axis=-1),
        float(size) / len(units),
    )


def _summaries(static: tuple[MomentObjective, bool], arrays: ByUnit, sigma: Array | None, beta: Array) -> Nested:
    """Return N, some steps in the coefficients, and the mean and spread of the moments and of their changes in those.

    The moments are taken at the estimate and whitened, and the steps are orthonormal, so that a covariance keeps its
    digits however collinear the instruments and the regressors are.
    """
    objective, centered = static
    moments = Moments.of(objective, sample_of(arrays, sigma), centered)
    whitener = linalg.inverse_root(moments.covariance(beta))
    jacobian = whitener @ jax.jacfwd(moments.mean)(beta)
    steps = linalg.inverse_root(jacobian.T @ jacobian).T
    mean = jnp.column_stack([whitener @ moments.mean(beta), jacobian @ steps])

    def entries(unit: Nested) -> Array:
        changes = jax.jacfwd(moments.of_unit)(beta, unit) @ steps
        own = whitener @ jnp.column_stack([moments.of_unit(beta, unit), changes])
        return jnp.ravel(own - mean if centered else own)

    covariance = moments.sample.covariance(entries)
    return moments.sample.size, steps, mean, covariance if centered else covariance - jnp.outer(mean, mean)
