"""Maximum likelihood from end to end: starts, solves and covariance."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel.engine.evidence import of_likelihood
from jaxpanel.engine.program import Estimate, Inputs, Optimum, Program
from jaxpanel.engine.starts import WideSearch
from jaxpanel.inference.likelihood import inverse_hessian, sandwich
from jaxpanel.objectives.likelihood import Likelihood
from jaxpanel.objectives.models import LikelihoodModel, unflatten
from jaxpanel.objectives.sample import Sample
from jaxpanel.solvers.base import Solver
from jaxpanel.solvers.implicit import as_root, find_gauge
from jaxpanel.solvers.multistart import Schedule, lowest, search, take


@dataclass(frozen=True)
class LikelihoodProgram(Program):
    """Estimates a likelihood model."""

    model: LikelihoodModel
    cov: str
    solver: Solver
    n_starts: int
    unidentified: tuple[int, ...] = ()
    search: WideSearch | None = None
    examined: bool = False

    def __call__(self, raw: Sample, inputs: Inputs) -> Estimate:
        model, k = self.model, self.model.n_reported
        likelihood = Likelihood.of(model, raw)
        sample = likelihood.sample
        starts, schedule = self._starts(sample, likelihood.statistics, inputs, model.shapes)
        problem = model.normalised(likelihood.problem(), model.shapes)
        schedule = schedule or Schedule.plain(jnp.ones(len(starts), dtype=bool))
        solutions = search(self.minimiser(inputs), lambda _: problem, starts, schedule)
        best = take(solutions, lowest(solutions))

        # A parameter on its bound is held there: it gets no error, and the others' errors take it as known.
        free = self.interior(best.params, inputs)
        both = free[:, None] & free[None, :]
        here = problem.problem.expand(best.params)
        hessian = jnp.where(both, problem.stiffened(here, best.params).hessian, jnp.eye(len(free)))
        response = jnp.where(free[:k, None], inverse_hessian(hessian, self.loose)[:k], 0.0)
        # With no weighting step, a unit's influence is its score's, so the doubly corrected form is the sandwich.
        cov = response[:, :k] if self.cov == "classical" else sandwich(likelihood, best.params, response)
        cov, status = self._checked(cov / sample.size, jnp.bool_(True), free, best.status)
        minima = self._minima(solutions, lowest(solutions), sample.size)
        misfit = sample.size * model.discrepancy(unflatten(best.params, model.shapes), likelihood.statistics)
        evidence = None
        if self.examined and inputs.resume is None:
            evidence = of_likelihood(likelihood, best.params, response, cov, minima, misfit, inputs.is_thorough)
        return Estimate(
            beta=best.params[:k],
            cov=cov,
            status=status,
            criterion=sample.size * best.value,
            misfit=misfit,
            theta=best.params,
            minima=minima,
            extras={"sensitivity": response, "information": here.hessian},
            evidence=evidence,
        )

    def differentiable(self, raw: Sample, inputs: Inputs, optimum: Optimum) -> Array:
        outer = Likelihood.of(self.model, lax.stop_gradient(raw)).score_products(optimum.theta)
        gauge = find_gauge(outer, self.loose, self.interior(optimum.theta, inputs))
        likelihood = Likelihood.of(self.model, raw)
        return as_root(jax.grad(lambda theta: -likelihood.mean(theta)), optimum.theta, gauge)
