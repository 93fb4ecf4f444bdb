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
    n_flat: int = 0
    """How many directions of the nuisance parameters change nothing, and so use up no degree of freedom."""

    def _curvature(self, here: Expansion) -> Expansion:
        # The usual covariances take J'J for the Hessian, as is right if the residuals have mean zero given the data.
        return here if self.cov == "doubly-corrected" else here._replace(hessian=here.outer)

    def _inferred(self, likelihood: Likelihood, theta: Array, free: Array) -> tuple[Array, Array, Array]:
        cov, *rest = super()._inferred(likelihood, theta, free)
        if self.cov == "classical":  # So far it is the inverse of 2 J'J.
            sample = likelihood.sample
            df = sample.weights @ jnp.isfinite(_residuals(likelihood, theta)).sum(axis=1) - free.sum() + self.n_flat
            cov *= jnp.where(df > 0, -2 * sample.size * likelihood.mean(theta) / df, jnp.nan)
        return cov, rest[0], rest[1]

    def solve(self, raw: Sample, inputs: Inputs) -> Estimate:
        estimate = super().solve(raw, inputs)
        residuals = _residuals(Likelihood.of(self.objective, raw), jnp.asarray(estimate.optimum.theta))
        return estimate._replace(byproducts=estimate.byproducts._replace(residuals=residuals))


def _residuals(likelihood: Likelihood, theta: Array) -> Array:
    """Return each unit's residuals, with NaN for one that is zero whatever the parameters are, as a masked one is."""

    def present(unit: Nested) -> Array:
        values, slopes = likelihood.residuals(theta, unit), jax.jacfwd(likelihood.residuals)(theta, unit)
        return jnp.where((values != 0) | slopes.any(axis=1), values, jnp.nan)

    return jnp.where(likelihood.sample.weights[:, None] > 0, likelihood.sample.map(present), jnp.nan)
