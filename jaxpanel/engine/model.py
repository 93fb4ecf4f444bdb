"""What an estimator states: its parameters, its objective, where to start, and how the factors are normalised.

A model is a frozen dataclass that holds shapes and never data, so it is the static part of a compiled program.
"""

import abc
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpanel._arrays import Alike, AnyArray
from jaxpanel.formulas.layout import Structure
from jaxpanel.formulas.products import CrossProducts, Products

Params: TypeAlias = dict[str, Array]
"""The blocks of parameters, by their symbols in the paper."""
Shapes: TypeAlias = Mapping[str, tuple[int, ...]]


class Model(abc.ABC):
    """The parameters of an objective."""

    @property
    @abc.abstractmethod
    def shapes(self) -> Shapes:
        """The shape of each block. The first, ``beta``, holds the reported coefficients; the rest are nuisance."""

    @property
    def linear(self) -> tuple[str, ...]:
        """Blocks in which the moments are jointly affine. They are solved exactly, not searched for."""
        return ()

    @property
    def exact(self) -> tuple[int, ...]:
        """The places, in the vector of all the parameters, of single entries that a user declares linear."""
        return ()

    @property
    def is_unnormalised(self) -> bool:
        """Whether the nuisance parameters may have directions that change nothing, beyond its ``normalisation``."""
        return False

    def start(self, beta: Float[Array, " slopes"], products: CrossProducts) -> Params:
        """Return a starting value for every block that is searched for, given one for the slopes."""
        return {"beta": beta}

    def normalisation(self, params: Params) -> list[Params]:
        """Return directions in which the solver need not step, since they only rotate or rescale the factors."""
        return []


@dataclass(frozen=True)
class Effects:
    """The factors in a model's errors. A model with more can stand for one with fewer, by leaving some idle."""

    n_factors: int
    unit_effects: bool
    """Whether there is also a known factor, constant over time."""
    in_use: Int[AnyArray, ""] | None = None
    """Within a trace, how many of the factors count, if not all."""
    constant_in_use: Float[AnyArray, ""] | float = 1.0
    """Within a trace, zero if the unit effects do not count."""
    usual: int | None = None
    """How many factors are most often in use, without unit effects. A fast form may have a branch for that case."""

    @property
    def count(self) -> int:
        """The number of factors, with the constant one."""
        return self.n_factors + self.unit_effects

    @property
    def n_in_use(self) -> AnyArray | int:
        return self.n_factors if self.in_use is None else self.in_use

    def counted(self, f: Float[Array, "periods factors"]) -> Float[Array, "periods factors"]:
        """Set the idle factors to zero."""
        return f if self.in_use is None else jnp.where(jnp.arange(f.shape[1])[None, :] < self.in_use, f, 0.0)

    def with_constant(self, f: Float[Array, "periods factors"]) -> Float[Array, "periods effects"]:
        """Put the constant factor, if there is one, before the estimated ones."""
        f = self.counted(f)
        return jnp.hstack([jnp.full((len(f), 1), self.constant_in_use, dtype=float), f]) if self.unit_effects else f

    def principal_components(self, second_moments: Float[Array, "periods periods"]) -> tuple[Array, Array]:
        """Return the leading eigenvalue and eigenvector for each factor, apart from the constant one."""
        if self.unit_effects:
            within = jnp.eye(len(second_moments)) - self.constant_in_use / len(second_moments)
            second_moments = within @ second_moments @ within
        values, vectors = jnp.linalg.eigh(second_moments)
        return values[::-1][: self.n_factors], self.counted(vectors[:, ::-1][:, : self.n_factors])

    def mixings(self, f: Float[Array, "periods factors"]) -> list[Array]:
        """Return the directions that add one factor to another, which free loadings can undo."""
        columns = jnp.eye(self.n_factors)
        return [jnp.outer(factor, column) for factor in self.with_constant(f).T for column in columns]


@dataclass(frozen=True)
class MomentModel(Model):
    """Moment conditions that multiply an instrument ``z_is`` by the error of the equation for period t."""

    structure: Structure
    effects: Effects

    @abc.abstractmethod
    def moments(self, params: Params, products: Products) -> Float[AnyArray, "sources equations"]:
        """Return the moment of each instrument and equation. The engine keeps those that the roles allow.

        ``products.errors(beta)`` is ``z_is (y_it - x_it'beta)``, and ``products.pair(g, f)`` is ``g_s'f_t``. In an
        unbalanced panel, ``products.share`` counts such a term only for the units that have both s and t.
        """


@dataclass(frozen=True)
class Slopes(Model):
    """Coefficients and nothing else: the parameters of a static estimator, or of a user's function."""

    size: int
    is_linear: bool = False
    spare: tuple[int, ...] = ()
    """The coefficients that are not identified beside the earlier ones, and so stay at their starts."""

    @property
    def shapes(self) -> Shapes:
        return {"beta": (self.size,)}

    @property
    def linear(self) -> tuple[str, ...]:
        return ("beta",) * self.is_linear

    def normalisation(self, params: Params) -> list[Params]:
        return [{"beta": jnp.asarray(np.eye(self.size)[index])} for index in self.spare]


@dataclass(frozen=True)
class Declared(Slopes):
    """The parameters of a user's function, of which some are nuisance or linear."""

    n_nuisance: int = 0
    exact: tuple[int, ...] = ()

    @property
    def shapes(self) -> Shapes:
        return {"beta": (self.size,)} | ({"nuisance": (self.n_nuisance,)} if self.n_nuisance else {})

    @property
    def is_unnormalised(self) -> bool:
        return self.n_nuisance > 0

    def start(self, beta: Array, products: CrossProducts) -> Params:
        """A user's start holds the nuisance parameters too."""
        return unflatten(beta, self.shapes) if len(beta) > self.size else {"beta": beta}


def rotations(f: Array) -> list[Array]:
    """Return the directions in which an orthogonal rotation of its columns moves ``f``."""
    columns = jnp.eye(f.shape[1])
    pairs = zip(*np.triu_indices(f.shape[1], 1), strict=True)
    return [jnp.outer(f[:, i], columns[j]) - jnp.outer(f[:, j], columns[i]) for i, j in pairs]


def error_moments(products: CrossProducts, beta: Array) -> Array:
    """Return the (periods, periods) second moments of the errors ``y - x'beta``."""
    phi = jnp.concatenate([jnp.ones(1), -beta])
    return jnp.einsum("sat,a->st", products.vv @ phi, phi)


def unflatten(vector: Alike, shapes: Shapes) -> dict[str, Alike]:
    """Cut a vector into named arrays."""
    params, start = dict[str, Any](), 0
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
