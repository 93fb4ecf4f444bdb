"""Nonlinear least squares from end to end. It is solved as a likelihood is, and has its own covariances."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel._arrays import Nested
from jaxpanel.engine.criteria import Likelihood
from jaxpanel.engine.estimate import Estimate, Inputs
from jaxpanel.engine.objective import ResidualObjective
from jaxpanel.engine.sample import Sample
from jaxpanel.programs.likelihood_program import LikelihoodProgram
from jaxpanel.solvers.problems import Expansion


@dataclass(frozen=True)
class LeastSquaresProgram(LikelihoodProgram):
    """Estimates a model that is given by its residuals."""

    objective: ResidualObjective

    def _curvature(self, here: Expansion) -> Expansion:
        # The usual covariances take J'J for the Hessian, as is right if the residuals have mean zero given the data.
        return here if self.cov == "doubly-corrected" else here._replace(hessian=here.outer)

    def solve(self, raw: Sample, inputs: Inputs) -> Estimate:
        estimate = super().solve(raw, inputs)
        likelihood, theta = Likelihood.of(self.objective, raw), jnp.asarray(estimate.optimum.theta)

        def present(unit: Nested) -> Array:
            """Return NaN for a residual that is zero whatever the parameters are, as a masked one is."""
            values, slopes = likelihood.residuals(theta, unit), jax.jacfwd(likelihood.residuals)(theta, unit)
            return jnp.where((values != 0) | slopes.any(axis=1), values, jnp.nan)

        weights = likelihood.sample.weights
        residuals = jnp.where(weights[:, None] > 0, likelihood.sample.map(present), jnp.nan)
        if self.cov == "classical":  # So far it is the inverse of 2 J'J.
            df = weights @ jnp.isfinite(residuals).sum(axis=1) - self.interior(theta, inputs).sum()
            estimate = estimate._replace(cov=estimate.cov * jnp.where(df > 0, 2 * estimate.criterion / df, jnp.nan))
        return estimate._replace(byproducts=estimate.byproducts._replace(residuals=residuals))
