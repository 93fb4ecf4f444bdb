"""GMM estimation from end to end: starts, weighting steps, covariance and J."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel.engine.evidence import judge, of_moments
from jaxpanel.engine.program import Estimate, Inputs, Optimum, Program, Solved
from jaxpanel.engine.starts import WideSearch, given_start
from jaxpanel.inference import gmm as inference
from jaxpanel.objectives.conditions import Conditions
from jaxpanel.objectives.gmm import Moments
from jaxpanel.objectives.models import MomentModel, unflatten
from jaxpanel.objectives.sample import Sample
from jaxpanel.objectives.weighting import Steps, minimise_in_steps
from jaxpanel.solvers import linalg
from jaxpanel.solvers.base import Solver
from jaxpanel.solvers.implicit import find_gauge

_Linearise: TypeAlias = Callable[[Array, Array], inference.Linearised]


@dataclass(frozen=True)
class GMMProgram(Program):
    """Estimates a moment model."""

    model: MomentModel
    weighting: str
    centered: bool
    cov: str
    solver: Solver
    n_starts: int
    unidentified: tuple[int, ...] = ()
    refresh_weight: bool = False
    """Whether the classical covariance takes its weight at the final estimate, not from the last step."""
    pilot: Program | None = None
    small_sample: bool = False
    search: WideSearch | None = None
    examined: bool = False
    scaled_j: bool = False
    """Whether the misfit is the scaled J, and not that of an efficient weight."""

    def __call__(self, raw: Sample, inputs: Inputs) -> Estimate:
        return self.solve(raw, inputs).finish()

    def solve(self, raw: Sample, inputs: Inputs) -> Solved:
        model = self.model
        moments = Moments.of(model, raw, self.centered, inputs.offset)
        sample = moments.sample
        initial = self.first_root(moments, inputs)
        starts, schedule = self._starts(sample, moments.statistics, inputs, model.searched)
        given = None
        if self.examined and inputs.starts is not None and inputs.resume is None and starts.size:
            given = given_start(moments, inputs.starts[0], starts[0], self.minimiser(inputs))
        steps = minimise_in_steps(
            moments, self.weighting, initial, starts, self.minimiser(inputs), inputs.anchor is not None, schedule, given
        )
        finish = functools.partial(self._infer, raw, moments, steps, initial, inputs)
        if self.weighting == "one-step":  # Its J comes from the inference.
            return Solved.of(finish())
        return Solved(sample.size * steps.best.value, sample.size * steps.best.value, finish)

    def first_root(self, moments: Moments, inputs: Inputs) -> Array:
        """Return the root of the first step's weight."""
        if inputs.whitener is not None:
            return inputs.whitener
        # Where units are that few, a draw of a study can lose an instrument that the first draw had.
        root = linalg.generalised_root if self.scaled_j else self.model.structured_root
        return root(self.model.instrument_moments(moments.sample))

    def differentiable(self, raw: Sample, inputs: Inputs, optimum: Optimum) -> Array:
        moments, fixed = (Moments.of(self.model, sample, self.centered) for sample in (raw, lax.stop_gradient(raw)))
        conditions = Conditions(moments, fixed, self.loose, lambda theta: self.interior(theta, inputs))
        if self.weighting == "one-step":
            return conditions.first_step(optimum.theta, inputs.whitener)
        if self.weighting == "two-step":
            return conditions.later_step(optimum.theta, conditions.first_step(optimum.weighted_at, inputs.whitener))
        return conditions.later_step(optimum.theta, None, updated=self.weighting == "cue")

    def _infer(self, raw: Sample, moments: Moments, steps: Steps, initial: Array, inputs: Inputs) -> Estimate:
        model, k, sample = self.model, self.model.n_reported, moments.sample
        best = steps.best
        interior = self.interior(best.params, inputs)
        linearise = functools.partial(inference.linearise, moments.mean, loose=self.loose, interior=interior)
        fit = linearise(best.params, steps.whitener)
        optimum = Optimum(best.params, best.params if self.weighting == "one-step" else steps.previous)
        covariance: Callable[[Array], Array]
        if self.cov == "doubly-corrected":
            covariance = functools.partial(self.doubly_corrected, raw, inputs, optimum, sample)
        elif self.cov == "newey-windmeijer":
            gauge = find_gauge(fit.jacobian.T @ fit.jacobian, self.loose, interior)
            covariance = functools.partial(inference.newey_windmeijer, moments, fit, gauge)
        else:
            covariance = self._covariance(moments, linearise, fit, steps.previous, initial)
        factor = (
            model.small_sample_factor(sample) * sample.n_clusters / (sample.n_clusters - 1)
            if self.small_sample
            else 1.0
        )
        cov = factor * covariance(jnp.eye(k, len(best.params))) / sample.size
        cov, status = self._checked(cov, fit.regular, interior, steps.status)

        minima, evidence = self._minima(steps.solutions, steps.kept, sample.size), None
        if self.examined and inputs.resume is None:
            by_instruments = self.weighting == "one-step" and inputs.whitener is None
            evidence = of_moments(moments, self.loose, fit, cov, minima, inputs.is_thorough, by_instruments)
        misfit, at_estimate, efficient_root = best.value, best.value, steps.whitener
        if self.scaled_j:
            misfit = (evidence or judge(moments, self.loose)(best.params, interior)).misfit / sample.size
        elif self.weighting == "one-step" and len(initial) > k:
            reweighted = _reweighted(moments, linearise, best.params)
            misfit, at_estimate = inference.overidentification(reweighted), reweighted.residual @ reweighted.residual
            efficient_root = reweighted.whitener
        sensitivity = fit.sensitivity[:k]
        extras = {
            "weighted_at": optimum.weighted_at,
            "mean_moments": moments.mean(best.params),
            "sensitivity": -sensitivity,
            "information": fit.jacobian.T @ fit.jacobian,
            "shared": sample.shared,
            "small_sample_factor": factor,
            "j_at_estimate": sample.size * at_estimate,
            "scores": sample.map(lambda unit: -sensitivity @ moments.of_unit(best.params, unit)) / sample.size,
        }
        if not model.searched:  # Then the host can refit any subset of the moments.
            extras["efficient_root"] = efficient_root
        slopes, values = jax.jacfwd(lambda t: (model.restrictions(unflatten(t, model.shapes)),) * 2, has_aux=True)(
            best.params
        )
        if values is not None:
            extras |= {"restrictions": values, "restrictions_cov": covariance(slopes) / sample.size}
        return Estimate(
            beta=best.params[:k],
            cov=cov,
            status=status,
            criterion=sample.size * best.value,
            misfit=sample.size * misfit,
            theta=best.params,
            minima=minima,
            extras=extras,
            evidence=evidence,
        )

    def _covariance(
        self, moments: Moments, linearise: _Linearise, fit: inference.Linearised, previous: Array, initial: Array
    ) -> Callable[[Array], Array]:
        """Return the function from combinations of the parameters to N times their covariance."""
        if self.cov == "windmeijer":
            return functools.partial(inference.windmeijer, moments, linearise(previous, initial), fit)
        if self.cov == "robust":
            return functools.partial(inference.sandwich, moments, fit)
        if self.weighting == "one-step":
            variance = self.model.error_variance(unflatten(fit.theta, self.model.shapes), moments.sample)
            return lambda target: variance * inference.efficient(fit, target)
        return functools.partial(
            inference.efficient, _reweighted(moments, linearise, fit.theta) if self.refresh_weight else fit
        )


def _reweighted(moments: Moments, linearise: _Linearise, theta: Array) -> inference.Linearised:
    """Linearise with the efficient weight at the estimate itself."""
    return linearise(theta, moments.efficient_root(theta))
