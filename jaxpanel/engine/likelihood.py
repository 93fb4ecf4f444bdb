"""The criterion of maximum likelihood: the mean negative log-likelihood."""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel._arrays import Nested
from jaxpanel.engine.model import unflatten
from jaxpanel.engine.objective import LikelihoodObjective
from jaxpanel.engine.sample import Sample
from jaxpanel.solvers.problems import Problem, Smooth


@dataclass(frozen=True)
class Likelihood:
    """A model's log-likelihood on one sample, as a function of the vector of all its parameters."""

    objective: LikelihoodObjective
    sample: Sample
    statistics: Nested

    @classmethod
    def of(cls, objective: LikelihoodObjective, raw: Sample) -> Self:
        """Prepare and summarise the data."""
        sample = objective.prepare(raw)
        return cls(objective, sample, objective.summarise(sample))

    def mean(self, theta: Array) -> Array:
        """Return the mean log-likelihood."""
        return self.objective.mean_loglik(unflatten(theta, self.objective.shapes), self.statistics)

    def of_unit(self, theta: Array, unit: Nested) -> Array:
        """Return one unit's log-likelihood."""
        return self.objective.unit_loglik(unflatten(theta, self.objective.shapes), unit)

    def score_products(self, theta: Array) -> Array:
        """Return the mean outer product of the units' scores."""
        return self.sample.second_moments(lambda unit: jax.grad(self.of_unit)(theta, unit))

    def problem(self) -> Problem:
        """Return the criterion to minimise."""
        if (structured := self.objective.fast_form(self.statistics)) is not None:
            return structured
        magnitude = self.objective.magnitude
        if magnitude is not None:
            return Smooth(
                lambda theta: -self.mean(theta),
                self.objective.n_reported,
                size=lambda _: jnp.full((), magnitude, dtype=float),
            )
        return Smooth(
            function=lambda theta: -self.mean(theta),
            watched=self.objective.n_reported,
            outer=self.score_products,
            size=lambda theta: self.sample.mean(lambda unit: jnp.abs(self.of_unit(theta, unit))),
        )
