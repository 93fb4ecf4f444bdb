"""Maximum likelihood from end to end: starts, solves and covariance."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel.engine.criteria import Likelihood
from jaxpanel.engine.estimate import Byproducts, Estimate, Inputs, Optimum
from jaxpanel.engine.model import unflatten
from jaxpanel.engine.objective import LikelihoodObjective
from jaxpanel.engine.sample import Sample
from jaxpanel.inference.covariances import inverse_hessian, likelihood_covariance
from jaxpanel.programs.program import Program
from jaxpanel.solvers import linalg
from jaxpanel.solvers.implicit import Gauge, as_root, find_gauge
from jaxpanel.solvers.multistart import Schedule, lowest, search, take
from jaxpanel.solvers.problems import Expansion


@dataclass(frozen=True)
class LikelihoodProgram(Program):
    """Estimates a likelihood model."""

    objective: LikelihoodObjective

    def solve(self, raw: Sample, inputs: Inputs) -> Estimate:
        objective, k = self.objective, self.objective.n_reported
        likelihood = Likelihood.of(objective, raw)
        sample = likelihood.sample
        starts, schedule = self._starts(likelihood.statistics, inputs)
        problem = objective.normalised(likelihood.problem(), objective.shapes)
        schedule = schedule or Schedule.plain(jnp.ones(len(starts), dtype=bool))
        solutions = search(self.minimiser(inputs), lambda _: problem, starts, schedule)
        best = take(solutions, lowest(solutions))

        cov, response, hessian = self._inferred(likelihood, best.params, free := self.interior(best.params, inputs))
        cov, status = self._checked(cov, jnp.bool_(True), free, best.status)
        minima = self._minima(solutions, lowest(solutions), sample.size)
        misfit = sample.size * objective.discrepancy(unflatten(best.params, objective.shapes), likelihood.statistics)
        evidence = scores = None
        if self.examiner and inputs.resume is None:
            evidence = self.examiner.of_likelihood(likelihood, best.params, response, cov, minima, misfit, inputs)
            scores = sample.map(lambda unit: response @ jax.grad(likelihood.of_unit)(best.params, unit))
            scores *= sample.weights[:, None] / sample.size
        optimum, byproducts = Optimum(best.params, best.params), Byproducts(response, hessian, scores=scores)
        return Estimate(
            best.params[:k], cov, status, sample.size * best.value, misfit, optimum, minima, byproducts, evidence
        )

    def covariance(self, raw: Sample, inputs: Inputs, optimum: Optimum) -> Array:
        free = self.interior(theta := self.differentiable(raw, inputs, optimum), inputs)
        cov = self._inferred(Likelihood.of(self.objective, raw), theta, free)[0]
        return self._checked(cov, jnp.bool_(True), free, jnp.int32(0))[0]

    def _inferred(self, likelihood: Likelihood, theta: Array, free: Array) -> tuple[Array, Array, Array]:
        """Return the coefficients' covariance, their rows of the inverse Hessian, and the Hessian.

        A parameter that is not ``free`` is held on its bound: it gets no error, and the others' take it as known.
        """
        objective, k, problem = self.objective, self.objective.n_reported, likelihood.whole_problem()
        here = self._curvature(problem.expand(theta))
        here = here._replace(scale=lax.stop_gradient(here.scale))
        hessian = objective.normalised(problem, objective.shapes).stiffened(here, theta).hessian
        if objective.model.is_unnormalised:
            gauge = self._gauge(likelihood, theta, free)
            hessian += gauge.flat * jnp.outer(gauge.unit, gauge.unit) * jnp.mean(here.scale / gauge.unit**2)
        hessian = jnp.where(free[:, None] & free[None, :], hessian, jnp.eye(len(free)))
        response = jnp.where(free[:k, None], inverse_hessian(hessian, self.loose)[:k], 0.0)
        cov = likelihood_covariance(self.cov, likelihood, theta, response)
        return cov / likelihood.sample.size, response, here.hessian

    def _curvature(self, here: Expansion) -> Expansion:
        """Return the expansion whose Hessian the covariance inverts."""
        return here

    def differentiable(self, raw: Sample, inputs: Inputs, optimum: Optimum) -> Array:
        theta = jnp.asarray(optimum.theta)
        gauge = self._gauge(Likelihood.of(self.objective, lax.stop_gradient(raw)), theta, self.interior(theta, inputs))
        likelihood = Likelihood.of(self.objective, raw)
        return as_root(jax.grad(lambda theta: -likelihood.mean(theta)), theta, gauge)

    def _gauge(self, likelihood: Likelihood, theta: Array, free: Array) -> Gauge:
        outer = likelihood.score_products(theta)
        if self.objective.model.is_unnormalised:
            # A parameter that belongs to one unit has no score at the estimate either, but it does have curvature.
            hessian = jax.hessian(likelihood.mean)(theta)
            curvature = linalg.positive(jnp.abs(linalg.diagonal(hessian)))
            outer += jnp.mean(linalg.diagonal(outer) / curvature) * (hessian / curvature[None, :]) @ hessian
        return find_gauge(lax.stop_gradient(outer), self.loose, free)
