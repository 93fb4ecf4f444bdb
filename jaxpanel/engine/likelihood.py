"""Maximum likelihood from end to end: starts, solves and covariance."""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxpanel.engine.program import Estimate, Inputs, Program
from jaxpanel.inference.likelihood import covariance
from jaxpanel.objectives.likelihood import Likelihood
from jaxpanel.objectives.models import LikelihoodModel, unflatten
from jaxpanel.objectives.sample import Sample
from jaxpanel.solvers.base import Solver
from jaxpanel.solvers.multistart import lowest, solve_from, take


@dataclass(frozen=True)
class LikelihoodProgram(Program):
    """Estimates a likelihood model."""

    model: LikelihoodModel
    cov: str
    """Either "classical" or "robust"."""
    solver: Solver
    n_starts: int
    unidentified: tuple[int, ...] = ()

    def __call__(self, raw: Sample, inputs: Inputs) -> Estimate:
        model, k = self.model, self.model.n_reported
        sample = model.prepare(raw)
        likelihood = Likelihood(model, sample, model.summarise(sample))
        starts = self._starts(sample, likelihood.statistics, inputs, model.shapes)
        solutions = solve_from(
            self._minimiser(inputs),
            model.normalised(likelihood.problem(), model.shapes),
            starts,
            jnp.ones(len(starts), dtype=bool),
        )
        best = take(solutions, lowest(solutions))

        # A parameter on its bound is held there: it gets no error, and the others' errors take it as known.
        free = self._interior(best.params, inputs)
        both = free[:, None] & free[None, :]
        curvature = model.normalised(likelihood.problem(), model.shapes).expand(best.params).hessian
        hessian = jnp.where(both, curvature, jnp.eye(len(free)))
        cov = covariance(likelihood, best.params, hessian, self.loose, self.cov == "robust")
        cov, status = self._checked(cov[:k, :k] / sample.size, jnp.bool_(True), free, best.status)
        return Estimate(
            beta=best.params[:k],
            cov=cov,
            status=status,
            criterion=sample.size * best.value,
            misfit=sample.size * model.discrepancy(unflatten(best.params, model.shapes), likelihood.statistics),
            theta=best.params,
            minima=self._minima(solutions, lowest(solutions), sample.size),
            extras={},
        )
