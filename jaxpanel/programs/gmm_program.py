"""GMM estimation from end to end: starts, weighting steps, covariance and J."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.engine.conditions import Conditions
from jaxpanel.engine.criteria import Moments
from jaxpanel.engine.estimate import Byproducts, Estimate, Inputs, Optimum
from jaxpanel.engine.given_weight import Pattern, pattern_of
from jaxpanel.engine.model import Params, size_of, unflatten
from jaxpanel.engine.objective import MomentObjective
from jaxpanel.engine.sample import Sample
from jaxpanel.engine.weighting import Steps, Weighting, minimise_in_steps
from jaxpanel.inference.covariances import GMM_COVARIANCES, GMMFit, small_sample_factor
from jaxpanel.inference.linearised import least_criterion, linearise
from jaxpanel.inference.scaled_j import judge
from jaxpanel.programs.program import Program
from jaxpanel.solvers.roots import Root, dense


@dataclass(frozen=True)
class GMMProgram(Program):
    """Estimates a moment model."""

    objective: MomentObjective
    weighting: Weighting = "one-step"
    centered: bool = False
    refresh_weight: bool = False
    """Whether the classical covariance takes its weight at the final estimate, not from the last step."""
    small_sample: bool = False
    also_counted: int = 0
    """How many absorbed coefficients the small-sample factor counts."""
    scaled_j: bool = False
    """Whether the misfit is the scaled J, and not that of an efficient weight."""
    tested: Callable[[Any, Params], Array] | None = None
    """Given the model and its parameters, returns what a Wald test will set to zero."""
    first_pattern: Pattern | None = None
    """The blocks of a first weight that is given."""

    def suited_to(self, inputs: Inputs) -> "GMMProgram":
        pattern = None if inputs.whitener is None else pattern_of(np.asarray(inputs.whitener), self.objective)
        return dataclasses.replace(self, first_pattern=pattern)

    def solve(self, raw: Sample, inputs: Inputs) -> Estimate:
        objective = self.objective
        moments = Moments.of(objective, raw, self.centered, inputs.offset)
        initial = self.first_root(moments, inputs)
        starts, schedule = self._starts(moments.statistics, inputs)
        given = None
        if self.examiner and inputs.starts is not None and inputs.resume is None and starts.size:
            given = self.examiner.beside(moments, inputs.starts[0], starts[0], self.minimiser(inputs))
        minimise, is_anchored = self.minimiser(inputs), inputs.anchor is not None
        runs_often = bool(inputs.runs_often) or inputs.offset is not None
        steps = minimise_in_steps(
            moments, self.weighting, initial, starts, minimise, is_anchored, schedule, given, runs_often=runs_often
        )
        return self._infer(raw, moments, steps, initial, inputs)

    @property
    def is_closed_form(self) -> bool:
        return size_of(self.objective.searched) == 0 and self.weighting in ("one-step", "two-step")

    def first_root(self, moments: Moments, inputs: Inputs) -> Root:
        """Return the root of the first step's weight."""
        if inputs.whitener is not None:
            return (
                jnp.asarray(inputs.whitener) if self.first_pattern is None else self.first_pattern.of(inputs.whitener)
            )
        # The scaled J serves where units are few, and there a study's draw can lose an instrument that the first had.
        return self.objective.instrument_root(moments.sample, generalised=self.scaled_j)

    def differentiable(self, raw: Sample, inputs: Inputs, optimum: Optimum) -> Array:
        return jnp.asarray(self._differentiable(raw, inputs, optimum).theta)

    def _differentiable(self, raw: Sample, inputs: Inputs, optimum: Optimum) -> Optimum:
        theta, weighted_at, whitener = jax.tree.map(jnp.asarray, (*optimum, inputs.whitener))
        moments, fixed = (Moments.of(self.objective, sample, self.centered) for sample in (raw, lax.stop_gradient(raw)))
        conditions = Conditions(moments, fixed, self.loose, lambda theta: self.interior(theta, inputs))
        if self.weighting == "two-step":
            first = conditions.first_step(weighted_at, whitener)
            return Optimum(conditions.later_step(theta, first), first)
        if self.weighting == "one-step":
            return Optimum(*(conditions.first_step(theta, whitener),) * 2)
        return Optimum(*(conditions.later_step(theta, None, updated=self.weighting == "cue"),) * 2)

    def covariance(self, raw: Sample, inputs: Inputs, optimum: Optimum) -> Array:
        moments = Moments.of(self.objective, raw, self.centered)
        theta, weighted_at = map(jnp.asarray, self._differentiable(raw, inputs, optimum))
        initial = self.first_root(moments, inputs)
        whitener = initial if self.weighting == "one-step" else moments.efficient_root(weighted_at)
        fit = self._fit(raw, moments, inputs, optimum, theta, whitener, (weighted_at, initial))
        return self._checked(self._of_slopes(fit)[0], fit.last.regular, fit.interior, jnp.int32(0))[0]

    def _fit(
        self,
        raw: Sample,
        moments: Moments,
        inputs: Inputs,
        optimum: Optimum,
        theta: Array,
        whitener: Root,
        first: tuple[Array, Root],
    ) -> GMMFit:
        interior, influence = self.interior(theta, inputs), functools.partial(self.influence, raw, inputs, optimum)
        last, one_step = linearise(moments, theta, whitener, self.loose, interior), self.weighting == "one-step"
        return GMMFit(moments, last, self.loose, interior, one_step, first, influence, self.refresh_weight)

    def _of_slopes(self, fit: GMMFit) -> tuple[Array, Array | float, Callable[[Array], Array]]:
        """Return the coefficients' covariance, its small-sample factor, and N times that of any combinations."""
        covariance = GMM_COVARIANCES[self.cov](fit)
        factor = small_sample_factor(fit.moments, self.also_counted) if self.small_sample else 1.0
        target = jnp.eye(self.objective.n_reported, len(fit.loose))
        return factor * covariance(target) / fit.moments.sample.size, factor, covariance

    def _infer(self, raw: Sample, moments: Moments, steps: Steps, initial: Root, inputs: Inputs) -> Estimate:
        objective, sample, theta = self.objective, moments.sample, steps.best.params
        k, one_step = objective.n_reported, self.weighting == "one-step"
        optimum = Optimum(theta, theta if one_step else steps.previous)
        fit = self._fit(raw, moments, inputs, optimum, theta, steps.whitener, (steps.previous, initial))
        (cov, factor, covariance), last, interior = self._of_slopes(fit), fit.last, fit.interior
        cov, status = self._checked(cov, last.regular, interior, steps.status)

        minima, evidence = self._minima(steps.solutions, steps.kept, sample.size), None
        is_scaled = self.scaled_j or (moments.is_inefficient and moments.assumed is not None)
        if self.examiner and inputs.resume is None:
            evidence = self.examiner.of_moments(fit, cov, minima, inputs, is_scaled)
        value = misfit = at_estimate = steps.best.value
        efficient_root, tested = steps.whitener, None
        if is_scaled:
            misfit = jnp.asarray((evidence or judge(moments, self.loose)(theta, interior)).misfit / sample.size)
        elif (one_step or moments.is_inefficient) and len(initial) > k:
            reweighted = fit.reweighted(jnp.asarray(optimum.weighted_at))
            misfit, at_estimate = least_criterion(reweighted), reweighted.residual @ reweighted.residual
            efficient_root = reweighted.whitener
        if (function := self.tested) is not None:
            gaps = jax.jacfwd(
                lambda at: (function(objective.model, unflatten(at, objective.shapes)),) * 2, has_aux=True
            )
            slopes, values = gaps(theta)
            tested = values, covariance(slopes) / sample.size
        sensitivity = -last.of_slopes(k) @ last.whitener
        scores = sample.map(lambda unit: sensitivity @ moments.of_unit(theta, unit)) / sample.size
        byproducts = Byproducts(
            sensitivity=sensitivity,
            information=last.jacobian.T @ last.jacobian,
            first_stage=sample.first_stage,
            scores=scores if sample.sampling is None else sample.sampling[:, None] * scores,
            small_sample_factor=factor,
            j_at_estimate=sample.size * at_estimate,
            efficient_root=None if objective.searched else dense(efficient_root),
            tested=tested,
        )
        criterion, misfit = sample.size * value, sample.size * misfit
        return Estimate(
            theta[:k], cov, status, criterion, misfit, optimum, minima, byproducts, evidence, moments.mean(theta)
        )
