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
from jaxpanel.solvers.implicit import as_root, find_gauge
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

        # A parameter on its bound is held there: it gets no error, and the others' errors take it as known.
        free = self.interior(best.params, inputs)
        both = free[:, None] & free[None, :]
        here = self._curvature(problem.problem.expand(best.params))
        hessian = jnp.where(both, problem.stiffened(here, best.params).hessian, jnp.eye(len(free)))
        response = jnp.where(free[:k, None], inverse_hessian(hessian, self.loose)[:k], 0.0)
        cov = likelihood_covariance(self.cov, likelihood, best.params, response)
        cov, status = self._checked(cov / sample.size, jnp.bool_(True), free, best.status)
        minima = self._minima(solutions, lowest(solutions), sample.size)
        misfit = sample.size * objective.discrepancy(unflatten(best.params, objective.shapes), likelihood.statistics)
        evidence = scores = None
        if self.examiner and inputs.resume is None:
            evidence = self.examiner.of_likelihood(likelihood, best.params, response, cov, minima, misfit, inputs)
            scores = sample.map(lambda unit: response @ jax.grad(likelihood.of_unit)(best.params, unit))
            scores *= sample.weights[:, None] / sample.size
        optimum, byproducts = Optimum(best.params, best.params), Byproducts(response, here.hessian, scores=scores)
        return Estimate(
            best.params[:k], cov, status, sample.size * best.value, misfit, optimum, minima, byproducts, evidence
        )

    def _curvature(self, here: Expansion) -> Expansion:
        """Return the expansion whose Hessian the covariance inverts."""
        return here

    def differentiable(self, raw: Sample, inputs: Inputs, optimum: Optimum) -> Array:
        theta = jnp.asarray(optimum.theta)
        outer = Likelihood.of(self.objective, lax.stop_gradient(raw)).score_products(theta)
        gauge = find_gauge(outer, self.loose, self.interior(theta, inputs))
        likelihood = Likelihood.of(self.objective, raw)
        return as_root(jax.grad(lambda theta: -likelihood.mean(theta)), theta, gauge)
