"""What the moment models with factors share, and where their searches start."""

import abc
import math
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.data.rows import CrossProducts
from jaxpanel.objectives.instrumented import InstrumentedModel
from jaxpanel.objectives.models import Params
from jaxpanel.objectives.sample import Sample
from jaxpanel.solvers import linalg


@dataclass(frozen=True)
class FactorModel(InstrumentedModel):
    """Instrumented equations whose errors hold ``l_i'f_t``."""

    n_factors: int
    unit_effects: bool

    @property
    def n_effects(self) -> int:
        """The number of factors, with the known constant one."""
        return self.n_factors + self.unit_effects

    @property
    @abc.abstractmethod
    def by_equation(self) -> str:
        """The block that describes the factors, with a row for each equation."""

    @abc.abstractmethod
    def factor_path(self, params: Params, identified: np.ndarray, statistics: CrossProducts) -> np.ndarray:
        """On the host, return a basis of the factors with a row for each level equation, NaN where unknown.

        ``identified`` marks the rows of the block ``by_equation`` that the moments pin down.
        """

    def starts(self, sample: Sample, statistics: CrossProducts, count: int) -> Array:
        return trial_slopes(statistics, count)

    def special_starts(self, statistics: CrossProducts, lag: int | None) -> Array:
        return special_slopes(statistics, lag)


@dataclass(frozen=True)
class LevelModel(FactorModel):
    """A factor model of the level equations, with the factors as the block ``f``."""

    in_use: Array | None = field(default=None, kw_only=True)
    """Within a trace, how many of the factors count, if not all."""
    constant_in_use: Array | float = field(default=1.0, kw_only=True)
    """Within a trace, zero if the unit effects do not count."""

    @property
    def can_idle_factors(self) -> bool:
        return True

    @property
    def by_equation(self) -> str:
        return "f"

    def factor_path(self, params: Params, identified: np.ndarray, statistics: CrossProducts) -> np.ndarray:
        return np.where(identified[:, None], params["f"], np.nan)

    def all_factors(self, f: Array) -> Array:
        """Put the known constant factor, if there is one, before the estimated ones."""
        f = leading_columns(f, self.in_use)
        return jnp.hstack([jnp.full((len(f), 1), self.constant_in_use, dtype=float), f]) if self.unit_effects else f

    def complete(self, beta: Array, statistics: CrossProducts) -> Params:
        return {"beta": beta, "f": self.principal_components(error_moments(statistics, beta))[1]}

    def with_factors(self, params: Params, factors: Array) -> Params:
        f = params["f"]
        # Each factor keeps its size, which matters to FIVR.
        return params | {"f": jnp.where(jnp.isnan(factors), f, factors * jnp.sqrt((f**2).mean(axis=0))[None, :])}

    def normalisation(self, params: Params) -> list[Params]:
        # Adding one factor to another changes nothing that the loadings cannot undo.
        columns = jnp.eye(self.n_factors)
        return [{"f": jnp.outer(factor, column)} for factor in self.all_factors(params["f"]).T for column in columns]

    def principal_components(self, second_moments: Array) -> tuple[Array, Array]:
        """Return the leading eigenvalues and vectors of a (periods, periods) matrix, apart from the constant factor."""
        size = len(second_moments)
        if self.unit_effects:
            within = jnp.eye(size) - self.constant_in_use / size
            second_moments = within @ second_moments @ within
        values, vectors = jnp.linalg.eigh(second_moments)
        return values[::-1][: self.n_factors], leading_columns(vectors[:, ::-1][:, : self.n_factors], self.in_use)


def leading_columns(matrix: Array, count: Array | None) -> Array:
    """Set to zero all but the first ``count`` columns. None keeps them all."""
    return matrix if count is None else jnp.where(jnp.arange(matrix.shape[1])[None, :] < count, matrix, 0.0)


def rotations(f: Array) -> list[Array]:
    """Return the directions in which an orthogonal rotation of its columns moves ``f``."""
    columns = jnp.eye(f.shape[1])
    pairs = zip(*np.triu_indices(f.shape[1], 1), strict=True)
    return [jnp.outer(f[:, i], columns[j]) - jnp.outer(f[:, j], columns[i]) for i, j in pairs]


def error_moments(statistics: CrossProducts, beta: Array) -> Array:
    """Return the (periods, periods) second moments of the errors ``y - x'beta``."""
    phi = jnp.concatenate([jnp.ones(1), -beta])
    return jnp.einsum("sat,a->st", statistics.vv @ phi, phi)


def trial_slopes(statistics: CrossProducts, count: int) -> Array:
    """Return least squares, the best regressor alone, zero, and then a fixed scatter of slopes.

    All follow the units of the data.
    """
    second_moments = jnp.einsum("tatb->ab", _by_period(statistics))
    squares = linalg.diagonal(second_moments)
    least_squares = linalg.solve(linalg.cholesky(second_moments[1:, 1:]), second_moments[1:, 0])
    unit = jnp.sqrt(squares[0] / squares[1:]) * jnp.where(least_squares < 0, -1.0, 1.0)
    alone = second_moments[1:, 0] / squares[1:]
    best = jnp.where(jnp.arange(len(unit)) == jnp.argmax(alone**2 * squares[1:]), alone, 0.0)
    scatter = np.random.default_rng(0).uniform(-0.5, 1.5, (count, len(unit))) * unit[None, :]
    return jnp.vstack([least_squares, best, jnp.zeros_like(unit), scatter])[:count]


def special_slopes(statistics: CrossProducts, lag: int | None, differenced: bool = False) -> Array:
    """Return the within estimate, and least squares with the coefficient ``lag`` held at one (NaN if there is none)."""
    products = _by_period(statistics)
    pooled = jnp.einsum("tatb->ab", products)
    within = pooled if differenced else pooled - products.sum(axis=(0, 2)) / len(products)
    ridged = linalg.add_diagonal(within, 1e-8 * linalg.diagonal(pooled))  # A regressor may be constant in time.
    unit_effects = linalg.solve(linalg.cholesky(ridged[1:, 1:]), within[1:, 0])
    if lag is None:
        return jnp.stack([unit_effects, jnp.full_like(unit_effects, jnp.nan)])
    factor, is_lag = linalg.cholesky(pooled[1:, 1:]), jnp.eye(len(unit_effects))[lag]
    free, shift = linalg.solve(factor, pooled[1:, 0]), linalg.solve(factor, is_lag)
    return jnp.stack([unit_effects, free + shift * (1 - free[lag]) / shift[lag]])


def _by_period(statistics: CrossProducts) -> Array:
    """Return the variables' cross-products with the axes (period, variable, period, variable)."""
    width = statistics.vv.shape[-1]
    length = math.isqrt(statistics.vv.size) // width
    return jnp.reshape(statistics.vv, (length, width, length, width))
