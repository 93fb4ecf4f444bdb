"""Random effects: Swamy and Arora's variance components, in the form of Baltagi and Chang for unbalanced panels."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.data import rank
from jaxpanel.data.equations import Equations
from jaxpanel.data.within import deviations, unit_means
from jaxpanel.engine.program import Estimate
from jaxpanel.errors import IdentificationError
from jaxpanel.estimators.regressors import snapped
from jaxpanel.estimators.static import StaticEstimator
from jaxpanel.objectives.linear import LinearModel, n_observations, pick, products, regress, sum_of_squares
from jaxpanel.objectives.sample import Sample
from jaxpanel.results.hausman import hausman_tests
from jaxpanel.solvers import linalg


@dataclass(frozen=True)
class RandomEffectsModel(LinearModel):
    """Least squares on ``v_it - theta_i mean(v_i)``, where ``theta_i = 1 - sqrt(s2e / (s2e + T_i s2u))``."""

    within: tuple[int, ...]
    """The regressors of the within regression."""
    between: tuple[int, ...]
    """The regressors of the between regression."""

    def transform(self, sample: Sample) -> Sample:
        rows, weights, n = sample.units, sample.weights, n_observations(sample)
        v = pick(deviations(rows.v, rows.has_v), self.within)
        sigma2_e = sum_of_squares(v, regress(v, weights), weights) / (n - sample.size - len(self.within))

        means, lengths = pick(unit_means(rows.v, rows.has_v), self.between), rows.has_v.sum(axis=1)
        squares = sum_of_squares(means, regress(means, weights * lengths), weights * lengths)
        once, twice = (products(means, means, weights * lengths**power)[1:, 1:] for power in (1, 2))
        trace = jnp.trace(linalg.solve(linalg.cholesky(once), twice))
        sigma2_u = jnp.maximum((squares - (sample.size - len(self.between)) * sigma2_e) / (n - trace), 0.0)
        return quasi_demeaned(sample, sigma2_e, sigma2_u)


def quasi_demeaned(sample: Sample, sigma2_e: Array, sigma2_u: Array) -> Sample:
    """Apply the random-effects transformation, and record the variance components."""
    rows = sample.units
    theta = 1 - jnp.sqrt(sigma2_e / (sigma2_e + rows.has_v.sum(axis=1) * sigma2_u))
    shared = {"sigma2_e": sigma2_e, "sigma2_u": sigma2_u, "theta": sample.weights @ theta / sample.size}
    return sample._replace(units=rows._replace(v=deviations(rows.v, rows.has_v, theta[:, None, None])), shared=shared)


def independent_regressors(transformed: np.ndarray, equations: Equations) -> tuple[int, ...]:
    """Return the regressors that a transformation leaves independent."""
    x = snapped(transformed, equations.rows.v).reshape(-1, transformed.shape[-1])[:, 1:]
    return tuple(np.flatnonzero(rank.independent(x.T @ x)).tolist())


@dataclass(frozen=True, kw_only=True)
class RandomEffects(StaticEstimator):
    """Feasible GLS for a unit effect that is uncorrelated with the regressors. See docs/estimators/static.md.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.RandomEffects("lwage ~ union + married").fit(jp.datasets.wages())
        >>> result.tests["hausman_robust"].df
        2
    """

    _method: ClassVar[str] = "Swamy-Arora"

    def _model(self, equations: Equations) -> RandomEffectsModel:
        v, present = equations.rows.v, equations.rows.has_v
        within, between = (independent_regressors(f(v, present), equations) for f in (deviations, unit_means))
        n_units = equations.used.sum()
        if present.sum() <= n_units + len(within) or n_units <= len(between):
            raise IdentificationError(
                "There are too few units, or too few with several periods, to estimate the variance components. "
                "Use PooledOLS or Within."
            )
        return RandomEffectsModel(len(equations.names), within, between)

    def _details(self, equations: Equations, estimate: Estimate) -> dict[str, Any]:
        clusters = self._clusters(equations.panel)
        tests = hausman_tests(equations, estimate, self._model(equations).within, clusters)
        return super()._details(equations, estimate) | {"tests": tests}
