"""Any objective under linear restrictions on its coefficients."""

import dataclasses
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxpanel._arrays import AnyArray, ByUnit, Nested
from jaxpanel.engine.criteria import Likelihood, Moments
from jaxpanel.engine.model import Model, Params, Shapes
from jaxpanel.engine.objective import LikelihoodObjective, MomentObjective, ResidualObjective
from jaxpanel.engine.sample import Sample
from jaxpanel.formulas.products import CrossProducts
from jaxpanel.solvers.multistart import Pose
from jaxpanel.solvers.roots import Root

Weight: TypeAlias = Literal["own", "efficient", "robust", "scaled"]
"""What a restricted solve minimises under: the fit's last weight; an efficient one; a continuously updated one that
assumes nothing of the errors; or the scaled J's weight, with that statistic reported in place of the criterion."""


class Restriction(NamedTuple):
    """``beta = origin + basis @ beta[free]``."""

    origin: Float[AnyArray, "*points slopes"]
    basis: Float[AnyArray, "*points slopes free"]
    free: Int[AnyArray, " free"]


class RestrictedMinimum(NamedTuple):
    """The minimum under each restriction."""

    criterion: Float[AnyArray, "*points"]
    k_stat: Float[AnyArray, "*points"]
    beta: Float[AnyArray, "*points slopes"]
    status: Int[AnyArray, "*points"]
    theta: Float[AnyArray, "*points parameters"]


@dataclass(frozen=True, eq=False)
class RestrictedModel(Model):
    """A model whose ``beta`` holds the free coefficients alone. It holds arrays, so it lives within a trace."""

    base: Model
    restriction: Restriction

    @property
    def shapes(self) -> Shapes:
        return {**self.base.shapes, "beta": (len(self.restriction.free),)}

    @property
    def linear(self) -> tuple[str, ...]:
        return self.base.linear

    @property
    def exact(self) -> tuple[int, ...]:
        (k,), free = self.base.shapes["beta"], len(self.restriction.free)
        return tuple(at - k + free for at in self.base.exact if at >= k)

    @property
    def is_unnormalised(self) -> bool:
        return self.base.is_unnormalised

    def lift(self, params: Params) -> Params:
        """Return the unrestricted model's parameters."""
        origin, basis, _ = self.restriction
        return params | {"beta": jnp.add(origin, basis @ params["beta"])} if "beta" in params else params

    def lift_vector(self, theta: Array) -> Array:
        """Return the unrestricted model's parameters as one vector."""
        beta, rest = jnp.split(theta, [len(self.restriction.free)])
        return jnp.concatenate([self.lift({"beta": beta})["beta"], rest])

    def start(self, beta: Array, products: CrossProducts) -> Params:
        return self.base.start(self.lift({"beta": beta})["beta"], products) | {"beta": beta}

    def normalisation(self, params: Params) -> list[Params]:
        return [
            {name: step @ self.restriction.basis if name == "beta" else step for name, step in direction.items()}
            for direction in self.base.normalisation(self.lift(params))
        ]


@dataclass(frozen=True, eq=False)
class _RestrictedMoments(MomentObjective):
    model: RestrictedModel
    base: MomentObjective

    def summarise(self, sample: Sample) -> Nested:
        return self.base.summarise(sample)

    def for_solver(self, statistics: Nested) -> Nested:
        return self.base.for_solver(statistics)

    def unit_moments(self, params: Params, unit: Nested) -> Array:
        return self.base.unit_moments(self.model.lift(params), unit)

    def moment_columns(self, params: Params, units: ByUnit, scales: Array) -> Array:
        return self.base.moment_columns(self.model.lift(params), units, scales)

    def combined(self, params: Params, unit: Nested, left: Array) -> Array:
        return self.base.combined(self.model.lift(params), unit, left)

    def fast_form(self, whitener: Root, statistics: Nested, offset: AnyArray | None) -> Pose | None:
        changed = self.base.under_restriction(statistics, *self.model.restriction[:2])
        return None if changed is None else self.base.fast_form(whitener, changed, offset)

    def mean_moments(self, params: Params, statistics: Nested) -> Array:
        return self.base.mean_moments(self.model.lift(params), statistics)

    def squared_terms(self, params: Params, statistics: Nested) -> Array | None:
        return self.base.squared_terms(self.model.lift(params), statistics)


@dataclass(frozen=True, eq=False)
class _RestrictedLikelihood(LikelihoodObjective):
    model: RestrictedModel
    base: LikelihoodObjective

    @property
    def magnitude(self) -> float | None:
        return self.base.magnitude

    def unit_loglik(self, params: Params, unit: Nested) -> Array:
        return self.base.unit_loglik(self.model.lift(params), unit)

    def mean_loglik(self, params: Params, statistics: Nested) -> Array:
        return self.base.mean_loglik(self.model.lift(params), statistics)


@dataclass(frozen=True, eq=False)
class _RestrictedResiduals(ResidualObjective):
    model: RestrictedModel
    base: ResidualObjective

    def unit_residuals(self, params: Params, unit: Nested) -> Array:
        return self.base.unit_residuals(self.model.lift(params), unit)


def restrict_moments(moments: Moments, model: RestrictedModel) -> Moments:
    """Return the moments as functions of the free parameters."""
    assumed = moments.assumed
    lifted = None if assumed is None else lambda params: assumed(model.lift(params))
    return dataclasses.replace(moments, objective=_RestrictedMoments(model, moments.objective), assumed=lifted)


def restrict_likelihood(likelihood: Likelihood, model: RestrictedModel) -> Likelihood:
    """Return the likelihood as a function of the free parameters."""
    base = likelihood.objective
    held = (
        _RestrictedResiduals(model, base) if isinstance(base, ResidualObjective) else _RestrictedLikelihood(model, base)
    )
    return dataclasses.replace(likelihood, objective=held)
