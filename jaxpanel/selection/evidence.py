"""Gather what a factor model's concerns are judged by. ``selection.concerns`` judges it."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel._tuning import TUNED
from jaxpanel.engine.criteria import Likelihood, Moments
from jaxpanel.engine.estimate import Inputs, Minima
from jaxpanel.engine.filled_gaps import FilledGaps
from jaxpanel.engine.mapping import map_where
from jaxpanel.engine.model import Shapes, flatten, size_of, unflatten
from jaxpanel.engine.objective import Objective
from jaxpanel.inference.covariances import GMMFit
from jaxpanel.inference.gap_test import gap_statistic
from jaxpanel.inference.linearised import Linearised, least_criterion
from jaxpanel.inference.scaled_j import Judged, judge
from jaxpanel.inference.scaled_ratio import inflation
from jaxpanel.selection.bias import own_unit_bias
from jaxpanel.selection.concerns import Evidence, is_biased, is_evident, is_flat, is_outside
from jaxpanel.selection.starts import given_start
from jaxpanel.solvers import linalg
from jaxpanel.solvers.damped import descend
from jaxpanel.solvers.multistart import Held, Pose
from jaxpanel.solvers.problems import Towards


@dataclass(frozen=True)
class FactorExaminer:
    """What a factor model's program does beyond solving."""

    exhaustive: bool = True
    """A study records only whether there is a concern, so its examination of an estimate ends at the first."""

    tests_gaps: bool = False
    """Whether the moments need the gaps to be unrelated to the effects, and there are gaps."""

    beside = staticmethod(given_start)

    def of_moments(self, fit: GMMFit, cov: Array, minima: Minima, inputs: Inputs, needs_misfit: bool) -> Evidence:
        by_instruments = fit.one_step and inputs.whitener is None
        evidence = _of_moments(
            fit.moments, fit.loose, fit.last, cov, minima, inputs, by_instruments, needs_misfit, self.exhaustive
        )
        if not self.tests_gaps:
            return evidence
        is_filled = isinstance(fit.moments.objective, FilledGaps)
        return evidence._replace(gaps=gap_statistic(fit.moments.sample, fit.last.theta[: len(cov)], is_filled))

    def of_likelihood(
        self,
        likelihood: Likelihood,
        theta: Array,
        response: Array,
        cov: Array,
        minima: Minima,
        ratio: Array,
        inputs: Inputs,
    ) -> Evidence:
        return _of_likelihood(likelihood, theta, response, cov, minima, ratio, inputs.is_thorough)


def _of_moments(
    moments: Moments,
    loose: np.ndarray,
    fit: Linearised,
    cov: Array,
    minima: Minima,
    inputs: Inputs,
    by_instruments: bool,
    needs_misfit: bool,
    exhaustive: bool,
) -> Evidence:
    """Examine a GMM estimate, by the cheapest means first. What is not examined raises no concern.

    ``by_instruments`` says that the weight is the inverse of the instruments' second moments.
    """
    objective, k, std_error = moments.objective, len(cov), jnp.sqrt(linalg.diagonal(cov))
    goes_on, blank = inputs.is_thorough, jnp.full((k, len(fit.theta)), jnp.nan)
    directions = fit.paths(k) if inputs.thorough is None else lax.cond(goes_on, lambda: fit.paths(k), lambda: blank)
    bias_if = functools.partial(own_unit_bias, moments, fit, directions, by_instruments)
    # Bias is the likeliest concern under the first weight, which is taken where moments are many.
    bias = bias_if(goes_on) if by_instruments else jnp.zeros(k)
    goes_on &= exhaustive | ~is_biased(bias, std_error).any()

    shifts, wanted = _shifts(std_error, goes_on)
    # CUE does not minimise the criterion under its last weight, so the quadratic's minimum may lie beside the estimate.
    quadratic = (shifts + (fit.of_slopes(k) @ fit.residual)[None, :]) ** 2 / linalg.diagonal(directions[:, :k])[None, :]
    least, pose = least_criterion(fit), moments.forms(fit.whitener)
    targets = least + TUNED.least_rise * quadratic
    probes, values = _probe(
        objective, objective.searched, pose, fit.theta, directions, shifts, wanted, targets, exhaustive
    )
    rise = jnp.fmin(*((values - least) / quadratic))
    goes_on &= exhaustive | ~is_flat(rise).any()
    bias = bias if by_instruments else bias_if(goes_on)

    rivals, is_rival, criteria = _rivals(minima, fit.theta[:k], std_error)
    ratios = jnp.where(is_rival & goes_on, criteria / (moments.sample.size * fit.residual @ fit.residual), jnp.nan)
    points, first_probe = jnp.vstack([fit.theta, rivals, probes]), 1 + len(rivals)
    free = np.vstack(
        [np.ones((first_probe, len(fit.theta)), dtype=bool), *[~np.eye(k, len(fit.theta), dtype=bool)] * 2]
    )

    def summary(judged: Judged) -> Evidence:
        misfit = judged.misfit[0]
        scaled_rise = jnp.fmin(
            *(judged.misfit[first_probe:].reshape(2, k) - misfit) / _scaled_quadratic(judged, shifts)
        )
        rival_misfits, strength = judged.misfit[1:first_probe], moments.sample.first_stage.strength
        facts = misfit, rivals, rival_misfits, bias, rise, scaled_rise, jnp.ones(()), std_error
        return Evidence(*facts, strength, ratios)

    def due(judged: Judged) -> Array:
        """Skip a probe whose scaled J would say nothing, and unless ``exhaustive`` whatever follows a concern."""
        marks = jnp.append(jnp.ones(first_probe, dtype=bool), _scaled_quadratic(judged, shifts) > 0)
        return marks if exhaustive else marks & ~is_evident(summary(judged)) | (np.arange(len(marks)) == 0)

    judges_itself = goes_on | needs_misfit | (inputs.thorough is not None)  # A ladder climbs by the misfit.
    wanted = jnp.hstack([judges_itself, is_rival & goes_on, wanted & goes_on])
    return summary(map_where(judge(moments, loose), (points, free), lambda judged: wanted & due(judged)))


def _of_likelihood(
    likelihood: Likelihood, theta: Array, response: Array, cov: Array, minima: Minima, ratio: Array, thorough: Array
) -> Evidence:
    """Examine a normal likelihood's estimate.

    ``response`` holds the coefficients' rows of the inverse Hessian, and ``ratio`` is the likelihood ratio against an
    unrestricted covariance.
    """
    objective, k, std_error = likelihood.objective, len(cov), jnp.sqrt(linalg.diagonal(cov))
    scale, top = inflation(likelihood, theta), likelihood.mean(theta)
    rivals, is_rival, _ = _rivals(minima, theta[:k], std_error)
    falls = 2 * likelihood.sample.size * (top - jax.vmap(likelihood.mean)(rivals))
    shifts, wanted = _shifts(std_error, thorough)
    quadratic, pose = shifts**2 / linalg.diagonal(response[:, :k])[None, :] / 2, lambda _: likelihood.problem()
    _, values = _probe(
        objective, objective.shapes, pose, theta, response, shifts, wanted, TUNED.least_rise * quadratic - top, True
    )
    rise = (values + top) / quadratic
    rival_misfits = jnp.where(is_rival, (ratio + falls) / scale, jnp.nan)
    no_bias, unscaled = jnp.zeros(k), jnp.full(k, jnp.nan)
    return Evidence(ratio / scale, rivals, rival_misfits, no_bias, jnp.fmin(*rise), unscaled, scale, std_error)


def _rivals(minima: Minima, beta: Array, std_error: Array) -> tuple[Array, Array, Array]:
    """Return the lowest few minima with a slope outside its interval, marks of the rows with one, and the criteria."""
    is_rival = is_outside(minima.theta[:, : len(beta)], beta, std_error)
    is_rival &= minima.representative == jnp.arange(len(is_rival))
    order = jnp.argsort(jnp.where(is_rival, minima.criterion, jnp.inf))[: TUNED.rivals]
    return minima.theta[order], is_rival[order], minima.criterion[order]


def _shifts(std_error: Array, thorough: Array) -> tuple[Array, Array]:
    """Return how far each coefficient is moved down and up, and mark those probes that are to run."""
    return TUNED.probe * jnp.stack([-std_error, std_error]), jnp.tile(thorough & jnp.isfinite(std_error), 2)


def _scaled_quadratic(judged: Judged, shifts: Array) -> Array:
    """Return the rise in the scaled J that each probe is compared with, given the estimate's row of ``judged``.

    After an efficient step the scaled J's quadratic is the wider one. Where it is too wide to test the probe, a
    shortfall says nothing, and the result is NaN.
    """
    quadratic = judged.curvature[:1] * (shifts + judged.above_minimum[:1]) ** 2
    return jnp.where(quadratic > TUNED.probe**2 / 4, jnp.minimum(quadratic, TUNED.probe**2), jnp.nan)


def _probe(
    objective: Objective,
    searched: Shapes,
    pose: Pose,
    theta: Array,
    directions: Array,
    shifts: Array,
    wanted: Array,
    targets: Array,
    exhaustive: bool,
) -> tuple[Array, Array]:
    """Minimise with each coefficient held at each of its shifts. Return a row of parameters for each, and the minima.

    A solve starts where the quadratic has its minimum, which lies along that coefficient's row of ``directions``.
    Unless they are ``exhaustive``, all end once one falls below its target.
    """
    k = objective.n_reported
    paths = directions / linalg.diagonal(directions[:, :k])[:, None]
    starts = theta[None, :] + (shifts[:, :, None] * paths[None]).reshape(2 * k, -1)
    targets = targets.ravel()

    def solve(start: Array, marks: Array, target: Array) -> tuple[Array, Array]:
        problem = objective.normalised(pose(Held(marks, start[:k])), searched)
        x = flatten(unflatten(start, objective.shapes), searched)
        if size_of(searched) == 0:
            here = problem.expand(x)
            return here.params, here.value
        bounds = None
        if "beta" in searched:  # Not every problem can hold a coefficient itself, but equal bounds do.
            fixed = jnp.pad(marks, (0, len(x) - k))
            bounds = jnp.where(fixed, x, -jnp.inf), jnp.where(fixed, x, jnp.inf)
        found = descend(
            Towards(problem, target, not exhaustive),
            x,
            jnp.bool_(True),
            TUNED.probe_steps,
            TUNED.probe_tolerance,
            bounds=bounds,
        )
        return found.params, found.value

    rows = starts, np.tile(np.eye(k, dtype=bool), (2, 1)), targets
    points, values = map_where(solve, rows, lambda found: wanted & (exhaustive | ~(found[1] < targets).any()))
    return points, values.reshape(2, k)
