"""What an estimator must state. Everything else is derived from these few methods.

A model is a frozen dataclass that holds shapes and never data, so it is the static part of a compiled program.
"""

import abc
import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel._arrays import Tensor, Tree
from jaxpanel.objectives.sample import Sample
from jaxpanel.solvers import linalg
from jaxpanel.solvers.problems import Normalised, Problem

Params: TypeAlias = dict[str, Tensor]
Shapes: TypeAlias = Mapping[str, tuple[int, ...]]


def unflatten(vector: Tensor, shapes: Shapes) -> Params:
    """Cut a vector into named arrays."""
    params, start = {}, 0
    for name, shape in shapes.items():
        params[name] = vector[start : start + math.prod(shape)].reshape(shape)
        start += math.prod(shape)
    return params


def flatten(params: Params, shapes: Shapes) -> Array:
    """Join the arrays that ``shapes`` names into one vector."""
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(params[name]) for name in shapes)])


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Name each number of an array: ``a`` for a scalar, and ``b[0]``, ``b[1]`` for a vector."""
    return [f"{name}[{','.join(map(str, index))}]" if index else name for index in np.ndindex(shape)]


def size_of(shapes: Shapes) -> int:
    """Count the numbers in the named arrays."""
    return sum(map(math.prod, shapes.values()))


class Model(abc.ABC):
    """Parameters, data preparation and starting values."""

    @property
    @abc.abstractmethod
    def shapes(self) -> Shapes:
        """The shape of each block of parameters. The first, ``beta``, is reported; the rest are nuisance."""

    @property
    def n_reported(self) -> int:
        """The length of ``beta``."""
        return self.shapes["beta"][0]

    @property
    def can_idle_factors(self) -> bool:
        """Whether it has the fields ``n_factors`` and ``in_use``, and so can stand for the models with fewer factors.

        Every block of parameters must then list what belongs to each factor last, and in order.
        """
        return False

    def require_unchanged(self) -> None:
        """Raise if the model no longer computes what it did when it was fitted."""
        return

    def prepare(self, raw: Sample) -> Sample:
        """Return the arrays that the objective reads, free of NaN. A unit with nothing to give gets no weight."""
        return raw

    def summarise(self, sample: Sample) -> Tree:
        """Return what the criterion needs of the data. Sufficient statistics free the solver from N."""
        return sample

    def starts(self, sample: Sample, statistics: Tree, count: int) -> Array:
        """Return ``count`` rows of values of ``beta`` from which to start."""
        return jnp.zeros((count, self.n_reported))

    def complete(self, beta: Array, statistics: Tree) -> Params:
        """Return starting values for every parameter that is searched for, given those of ``beta``."""
        return {"beta": beta}

    def special_starts(self, statistics: Tree, lag: int | None) -> Array:
        """Return two rows of slopes: those under unit effects, and those with the coefficient ``lag`` at one."""
        raise NotImplementedError

    def with_factors(self, params: Params, factors: Array) -> Params:
        """Return a start with its block ``f`` replaced wherever these are not NaN, if it has that block."""
        return params

    def resumed(self, params: Params) -> Params:
        """Return an estimate as the start for other data."""
        return params

    def normalisation(self, params: Params) -> list[Params]:
        """Return directions in which the solver need not step, since they only rotate or rescale the factors."""
        return []

    def normalised(self, problem: Problem, searched: Shapes) -> Normalised:
        """Apply the normalisation to a problem over the blocks ``searched``."""

        def directions(x: Array) -> Array:
            params = unflatten(x, searched)
            zeros = {name: jnp.zeros(shape) for name, shape in searched.items()}
            rows = [flatten(zeros | direction, searched) for direction in self.normalisation(params)]
            return jnp.stack(rows) if rows else jnp.zeros((0, len(x)))

        return Normalised(problem, directions)


class MomentModel(Model):
    """Moment conditions ``E[unit_moments(params, unit)] = 0``."""

    @property
    def linear(self) -> tuple[str, ...]:
        """Blocks in which the moments are jointly affine. They are solved exactly, not searched for."""
        return ()

    @property
    def searched(self) -> Shapes:
        """The blocks that the solver moves."""
        return {name: shape for name, shape in self.shapes.items() if name not in self.linear}

    @abc.abstractmethod
    def unit_moments(self, params: Params, unit: Tree) -> Array:
        """Return one unit's vector of moments."""

    def mean_moments(self, params: Params, statistics: Tree) -> Array:
        """Return the mean of the moments."""
        return statistics.mean(lambda unit: self.unit_moments(params, unit))

    def squared_terms(self, params: Params, statistics: Tree) -> Array | None:
        """Return the mean square of each moment, if that is cheap. It shows when the criterion is zero."""
        return None

    def assumed_covariance(self, sample: Sample) -> Callable[[Params], Array] | None:
        """Return the moments' covariance under the model's further assumptions, if the weight is to use them."""
        return None

    def structured_root(self, matrix: Array) -> Array:
        """Return a root of the inverse of ``instrument_moments`` or of the assumed covariance."""
        return linalg.inverse_root(matrix)

    def concentrated_form(self, whitener: Array, statistics: Tree, offset: Array | None) -> Problem | None:
        """Return the criterion of the moments less ``offset`` in a cheaper form, if the weight allows one."""
        return None

    def restrictions(self, params: Params) -> Array | None:
        """Return functions of the parameters that a Wald test will set to zero, if the model has such a test."""
        return None

    def error_variance(self, params: Params, sample: Sample) -> Array:
        """Return the multiple of ``instrument_moments`` that is the moments' classical covariance."""
        raise NotImplementedError

    def small_sample_factor(self, sample: Sample) -> Array:
        """Return the degrees-of-freedom correction of a robust covariance, apart from the one for clusters."""
        raise NotImplementedError

    def instrument_moments(self, sample: Sample) -> Array:
        """Return the matrix whose inverse is the weight ``first_step="instruments"``."""
        raise NotImplementedError


class LikelihoodModel(Model):
    """A log-likelihood that is a sum over units."""

    @abc.abstractmethod
    def unit_loglik(self, params: Params, unit: Tree) -> Array:
        """Return one unit's log-likelihood."""

    def mean_loglik(self, params: Params, statistics: Tree) -> Array:
        """Return the mean log-likelihood."""
        return statistics.mean(lambda unit: self.unit_loglik(params, unit))

    def structured_form(self, statistics: Tree) -> Problem | None:
        """Return minus the mean log-likelihood in a form that is cheaper to expand, if the model has one."""
        return None

    @property
    def magnitude(self) -> float | None:
        """The typical size of a unit's log-likelihood, if it is known. Then no solver step reads the units."""
        return None

    def discrepancy(self, params: Params, statistics: Tree) -> Array:
        """Return a likelihood ratio against an unrestricted model, divided by N, if the model has one."""
        return jnp.full((), jnp.nan)
