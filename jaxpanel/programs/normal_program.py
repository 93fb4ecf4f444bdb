"""Maximum likelihood of a covariance model from end to end: the search, the gaps, the errors and the evidence."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel._tuning import TUNED
from jaxpanel.engine.criteria import Likelihood
from jaxpanel.engine.estimate import Byproducts, Estimate, Inputs, Minima, Optimum, Status
from jaxpanel.engine.mapping import map_where
from jaxpanel.engine.model import unflatten
from jaxpanel.engine.normal import Discrepancy, NormalObjective, Peak, Unrestricted
from jaxpanel.engine.sample import Sample, prepared
from jaxpanel.inference.gap_test import gap_statistic
from jaxpanel.inference.normal_errors import NormalFit, Response
from jaxpanel.inference.ratio_evidence import RatioEvidence, look_far
from jaxpanel.programs.likelihood_program import LikelihoodProgram
from jaxpanel.solvers import linalg
from jaxpanel.solvers.bfgs import BFGS
from jaxpanel.solvers.multistart import Solver, lowest, minimiser_of, representatives, take
from jaxpanel.solvers.problems import Solution, Stop

_UNFINISHED = 1e-7
"""An estimate is no maximum if a Newton step would still lower its ratio by this much for each unit."""


@dataclass(frozen=True)
class NormalProgram(LikelihoodProgram):
    """Estimates a covariance model. With gaps, the search runs on the unrestricted moments, and EM finishes it."""

    objective: NormalObjective
    solver: Solver = field(default_factory=BFGS)
    searches: bool = True
    """Whether the program has the default search, and not only ``n_starts`` plain starts."""

    def solve(self, raw: Sample, inputs: Inputs) -> Estimate:
        likelihood, k = Likelihood.of(self.objective, raw), self.objective.n_reported
        sample, data, size = likelihood.sample, likelihood.statistics, likelihood.sample.size
        starts, active = self.starts(Discrepancy.of(self.objective.model, data.root), inputs)
        solutions, roots = self.peaks(data, starts, active, inputs.is_thorough)
        best = take(solutions, kept := lowest(solutions))
        fit = NormalFit.of(self.objective, best.params, data.root if roots is None else roots[kept], data.patterns)

        response = fit.response()
        classical = response.theta[:, :k]
        influence = fit.influence(response, sample)
        robust = influence.covariance(lambda row: row)
        cov = (classical if self.cov == "classical" else robust) / size
        is_short = (best.status == jnp.int32(Stop.CONVERGED)) & (
            fit.gradient @ fit.inverse @ fit.gradient > _UNFINISHED
        )
        status = jnp.where(is_short, jnp.int32(Status.STALLED), best.status)
        regular = (linalg.diagonal(classical) > 0).all()
        cov, status = self._checked(cov, regular, jnp.ones(len(best.params), dtype=bool), status)

        logliks = solutions._replace(value=(solutions.value + data.deviance + data.constant) / 2)
        minima = self._minima(solutions, kept, size)._replace(criterion=size * logliks.value)
        ratio, misfit, evidence = size * best.value, jnp.full((), jnp.nan), None
        if inputs.resume is None:
            is_first = inputs.neighbours is None or jnp.isnan(inputs.neighbours).all()
            scale = lax.cond(inputs.is_thorough | is_first, lambda: fit.scale(sample), lambda: misfit)
            misfit = ratio if self.cov == "classical" else ratio / scale
            evidence = self._evidence(fit, response, (cov, robust), size, minima, ratio, scale, data, inputs)
            if data.patterns is not None:
                evidence = evidence._replace(gaps=gap_statistic(prepared(raw, True, False), best.params[:k]))
        scores = sample.weights[:, None] * influence.units / size
        optimum, byproducts = (
            Optimum(best.params, best.params),
            Byproducts(response.theta, fit.information, scores=scores),
        )
        return Estimate(
            best.params[:k], cov, status, minima.criterion[kept], misfit, optimum, minima, byproducts, evidence
        )

    def covariance(self, raw: Sample, inputs: Inputs, optimum: Optimum) -> Array:
        likelihood, theta = Likelihood.of(self.objective, raw), self.differentiable(raw, inputs, optimum)
        sample, data = likelihood.sample, likelihood.statistics
        fit = NormalFit.of(self.objective, theta, self.objective.expected_root(theta, data), data.patterns)
        response = fit.response(is_direct=True)
        if self.cov == "classical":
            return response.theta[:, : self.objective.n_reported] / sample.size
        return fit.influence(response, sample).covariance(lambda row: row) / sample.size

    def starts(self, problem: Discrepancy, inputs: Inputs) -> tuple[Array, Array]:
        """Return a row for each start, and mark those that run. A brief search has only the first kind of factors."""
        if inputs.resume is not None:
            return jnp.asarray(inputs.resume)[None, :], jnp.ones(1, dtype=bool)
        model = problem.model
        slopes = model.slopes(problem.terms, self.n_starts) if inputs.starts is None else jnp.asarray(inputs.starts)
        if not self.searches:
            return jax.vmap(problem.start, (0, None))(slopes, jnp.bool_(False)), jnp.ones(len(slopes), dtype=bool)
        slopes = slopes if inputs.neighbours is None else jnp.vstack([slopes, inputs.neighbours])
        slopes, is_second = jnp.tile(slopes, (2, 1)), np.repeat([False, True], len(slopes))
        active = jnp.isfinite(slopes).all(axis=1) & (~is_second | (inputs.is_thorough & (model.effects.n_in_use > 0)))
        return map_where(problem.start, (slopes, is_second), active), active

    def peaks(self, data: Unrestricted, starts: Array, active: Array, thorough: Array) -> tuple[Solution, Array | None]:
        """Return where the starts lead and, if there are gaps, the roots of the expected moments there.

        EM then runs from the lowest minimum alone, or if the search is ``thorough`` from the lowest few.
        """
        problem = Discrepancy.of(self.objective.model, data.root)
        found = _marked(map_where(lambda start: self.minimum(problem, start), (starts,), active), active)
        if data.patterns is None:
            return found, None
        is_distinct = representatives(found, problem.watched, lowest(found)) == jnp.arange(len(starts))
        order = jnp.argsort(jnp.where(is_distinct, found.value, jnp.inf))[: TUNED.rivals]
        wanted = (is_distinct[order] & thorough) | (np.arange(len(order)) == 0)
        peaks: Peak = map_where(
            lambda start: self.objective.climb(data, self.minimum, start), (found.x[order],), wanted
        )
        return _marked(peaks.solution, wanted), peaks.root

    def minimum(self, problem: Discrepancy, start: Array) -> Solution:
        """Minimise a discrepancy from one start."""
        is_guided = isinstance(self.solver, BFGS)
        posed = problem if is_guided else self.objective.normalised(problem, self.objective.shapes)
        return minimiser_of(self.solver)(posed, start, jnp.bool_(True), None)

    def _evidence(
        self,
        fit: NormalFit,
        response: Response,
        covariances: tuple[Array, Array],
        size: Array,
        minima: Minima,
        ratio: Array,
        scale: Array,
        data: Unrestricted,
        inputs: Inputs,
    ) -> RatioEvidence:
        cov, robust = covariances
        model, k, std_error = self.objective.model, len(cov), jnp.sqrt(linalg.diagonal(cov))
        variances, is_lag = linalg.diagonal(response.theta[:, :k]), 1.0 * np.isin(np.arange(k), model.lags)
        rise_scale = jnp.fmax(linalg.diagonal(robust) / variances, scale)
        far = look_far(fit, variances, std_error, size, minima, rise_scale, inputs.is_thorough)
        is_distinct = minima.representative == jnp.arange(len(minima.theta))
        order = jnp.argsort(jnp.where(is_distinct, minima.criterion, jnp.inf))[: TUNED.rivals]
        return RatioEvidence(
            *(ratio, scale, jnp.where(is_distinct[order, None], minima.theta[order], jnp.nan), std_error, rise_scale),
            *far,
            *model.at_bound(unflatten(fit.theta, model.shapes), fit.problem.terms),
            jnp.stack([model.persistence(fit.theta), jnp.sqrt(is_lag @ cov @ is_lag)]),
            data.root,
            jnp.stack([size, size * (data.deviance + data.constant) / 2]),
        )

    def influence(self, raw: Sample, inputs: Inputs, optimum: Optimum, target: Array) -> Array:
        """Return the influence on the coefficients, which are all that ``target`` may pick."""
        likelihood = Likelihood.of(self.objective, raw)
        sample, data = likelihood.sample, likelihood.statistics
        solution, root = self.objective.climb(data, self.minimum, jnp.asarray(optimum.theta))
        fit = NormalFit.of(self.objective, solution.params, root, data.patterns)
        rows = fit.influence(fit.response(), sample).units @ target[:, : self.objective.n_reported].T
        return (sample.weights / linalg.positive(sample.copies) / sample.size)[:, None] * rows


def _marked(solutions: Solution, ran: Array) -> Solution:
    return solutions._replace(status=jnp.where(ran, solutions.status, jnp.int32(Stop.SKIPPED)))
