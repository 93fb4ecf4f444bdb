"""The moments of difference and system GMM: transformed equations, with any level equations below them."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.data.rows import residuals
from jaxpanel.objectives.instrumented import InstrumentedModel, Products
from jaxpanel.objectives.models import Params, Shapes
from jaxpanel.objectives.sample import Sample


@dataclass(frozen=True)
class Stacking:
    """Which equations are transformed, how, and what the first step assumes about their errors."""

    n_transformed: int
    transformation: str
    h: int
    """As in xtabond2: 1 for the identity, 2 for no covariance between the two kinds of equation, 3 for all."""

    def coupling(self, dates: tuple[int, ...]) -> np.ndarray:
        """Return H: the covariance of the stacked errors if the level errors were white noise, with no unit effect."""
        if self.h == 1:
            return np.eye(len(dates))
        own, levels = np.array(dates[: self.n_transformed])[:, None], np.array(dates[self.n_transformed :])[:, None]
        calendar = np.arange(min(dates) - 1, max(dates) + 1)[None, :]
        operator = 1.0 * (calendar == own) - (calendar == own - 1)
        if self.transformation == "fod":
            later = max(dates) + 1 - own
            operator = np.sqrt(later / (later + 1)) * ((calendar == own - 1) - (calendar >= own) / later)
        operator = np.vstack([operator, calendar == levels])
        is_level = np.arange(len(dates)) >= self.n_transformed
        return operator @ operator.T * (np.equal.outer(is_level, is_level) | (self.h == 3))

    @property
    def variance_ratio(self) -> float:
        """The variance of a transformed error, in units of the matrix that the first step assumes."""
        return 2.0 if self.transformation == "fd" and self.h > 1 else 1.0


@dataclass(frozen=True)
class DynamicModel(InstrumentedModel):
    """``E[z_is (y*_it - x*_it'b)] = 0``, where the star is a difference, a forward deviation or a level."""

    stacking: Stacking
    has_constant: bool

    @property
    def shapes(self) -> Shapes:
        return {"beta": (self.structure.n_slopes,)}

    @property
    def linear(self) -> tuple[str, ...]:
        return ("beta",)

    def moments(self, params: Params, products: Products) -> Array:
        return products.errors(params["beta"])

    def coupling(self) -> np.ndarray:
        return self.stacking.coupling(self.structure.dates)

    def error_variance(self, params: Params, sample: Sample) -> Array:
        n = self.stacking.n_transformed
        squares = sample.size * sample.mean(lambda unit: jnp.sum(residuals(unit.v[:n], params["beta"]) ** 2))
        df = sample.size * sample.mean(lambda unit: unit.has_v[:n].sum()) - self.structure.n_slopes
        return jnp.asarray(squares / df / self.stacking.variance_ratio)

    def small_sample_factor(self, sample: Sample) -> Array:
        # xtabond2 counts the level rows if there are any, and does not count the constant.
        first = self.stacking.n_transformed % self.structure.n_equations
        n = sample.size * sample.mean(lambda unit: unit.has_v[first:].sum())
        return jnp.asarray(n / (n - self.structure.n_slopes + self.has_constant))
