"""Any model under linear restrictions on its coefficients."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpanel._arrays import Tensor, Tree
from jaxpanel.objectives.gmm import Moments
from jaxpanel.objectives.likelihood import Likelihood
from jaxpanel.objectives.models import LikelihoodModel, Model, MomentModel, Params, Shapes
from jaxpanel.objectives.sample import Sample


class Restriction(NamedTuple):
    """``beta = origin + basis @ beta[free]``."""

    origin: Tensor
    basis: Tensor
    free: Tensor


@dataclass(frozen=True, eq=False)
class Restricted(Model):
    """A model whose ``beta`` holds the free coefficients alone. It holds arrays, so it lives within a trace."""

    base: Any
    restriction: Restriction

    @property
    def shapes(self) -> Shapes:
        return {**self.base.shapes, "beta": (len(self.restriction.free),)}

    def lift(self, params: Params) -> Params:
        """Return the unrestricted model's parameters."""
        if "beta" not in params:
            return params
        return params | {"beta": self.restriction.origin + self.restriction.basis @ params["beta"]}

    def lift_vector(self, theta: Array) -> Array:
        """Do the same for the vector of all the parameters."""
        return jnp.concatenate([self.lift({"beta": theta[: self.n_reported]})["beta"], theta[self.n_reported :]])

    def summarise(self, sample: Sample) -> Tree:
        return self.base.summarise(sample)

    def complete(self, beta: Array, statistics: Tree) -> Params:
        return {**self.base.complete(self.lift({"beta": beta})["beta"], statistics), "beta": beta}

    def normalisation(self, params: Params) -> list[Params]:
        return [
            {name: step @ self.restriction.basis if name == "beta" else step for name, step in direction.items()}
            for direction in self.base.normalisation(self.lift(params))
        ]


class _Moments(Restricted, MomentModel):
    @property
    def linear(self) -> tuple[str, ...]:
        return tuple(self.base.linear)

    def unit_moments(self, params: Params, unit: Tree) -> Array:
        return self.base.unit_moments(self.lift(params), unit)

    def mean_moments(self, params: Params, statistics: Tree) -> Array:
        return self.base.mean_moments(self.lift(params), statistics)

    def squared_terms(self, params: Params, statistics: Tree) -> Array | None:
        return self.base.squared_terms(self.lift(params), statistics)


class _Likelihood(Restricted, LikelihoodModel):
    @property
    def magnitude(self) -> float | None:
        return self.base.magnitude

    def unit_loglik(self, params: Params, unit: Tree) -> Array:
        return self.base.unit_loglik(self.lift(params), unit)

    def mean_loglik(self, params: Params, statistics: Tree) -> Array:
        return self.base.mean_loglik(self.lift(params), statistics)


def restrict_moments(moments: Moments, restriction: Restriction) -> tuple[Moments, Restricted]:
    """Return the moments as functions of the free parameters, and their model."""
    model, assumed = _Moments(moments.model, restriction), moments.assumed
    lifted = None if assumed is None else lambda params: assumed(model.lift(params))
    return dataclasses.replace(moments, model=model, assumed=lifted), model


def restrict_likelihood(likelihood: Likelihood, restriction: Restriction) -> tuple[Likelihood, Restricted]:
    """Return the likelihood as a function of the free parameters, and its model."""
    model = _Likelihood(likelihood.model, restriction)
    return dataclasses.replace(likelihood, model=model), model
