"""Moments of quasi-differenced errors: each equation takes a combination of other periods' errors from its own.

An equation reads a window of periods, its own first. With unit effects, every error in the window is first
differenced from a neighbour in it, which removes the constant factor.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import null_space

from jaxpanel._arrays import Tensor
from jaxpanel.data.rows import CrossProducts, Rows, residuals
from jaxpanel.objectives.factors import FactorModel
from jaxpanel.objectives.instrumented import Products
from jaxpanel.objectives.models import Params, Shapes


@dataclass(frozen=True)
class QuasiDifferenceModel(FactorModel):
    """``E[z_is (u_it - psi_t' u_i,others)] = 0``, where ``u = y - x'b``."""

    windows: tuple[tuple[int, ...], ...]
    """For each equation, the level equations that it combines."""

    @property
    def shapes(self) -> Shapes:
        return {"beta": (self.structure.n_slopes,), "psi": (self.structure.n_equations, self.n_factors)}

    @property
    def linear(self) -> tuple[str, ...]:
        return ("psi",) if self.n_factors else ("beta", "psi")

    @property
    def by_equation(self) -> str:
        return "psi"

    @property
    def contrasts(self) -> np.ndarray:
        """The (1 + factors, window) matrix that removes the unit effects from a window."""
        identity = np.eye(1 + self.n_effects)
        return identity[:-1] - identity[1:] if self.unit_effects else identity

    def weights(self, psi: Tensor) -> Tensor:
        """Return each equation's weights on its window: the nonzero entries of a column of H."""
        return self.contrasts[:1] - psi @ self.contrasts[1:]

    def moments(self, params: Params, products: Products) -> Array:
        return (products.errors(params["beta"]) * products.by_equation(self.weights(params["psi"]))).sum(axis=-1)

    def equation_errors(self, params: Params, unit: Rows) -> Array:
        return (residuals(unit.v, params["beta"]) * self.weights(params["psi"])).sum(axis=-1)

    def restrictions(self, params: Params) -> Array | None:
        # H'e, which is zero if some combination of the factors is constant in time.
        return jnp.sum(self.weights(params["psi"]), axis=1) if self.n_factors and not self.unit_effects else None

    def factor_path(self, params: Params, identified: np.ndarray, statistics: CrossProducts) -> np.ndarray:
        windows = np.array(self.windows)[identified]
        annihilator = np.zeros((len(windows), np.max(self.windows) + 1))
        np.put_along_axis(annihilator, windows, self.weights(params["psi"])[identified], axis=1)
        periods, path = np.unique(windows), np.full((annihilator.shape[1], self.n_factors), np.nan)
        constant = np.ones((int(self.unit_effects), len(periods)))
        basis = null_space(np.vstack([annihilator[:, periods], constant])) if len(periods) else path[:0]
        if basis.shape[1] == self.n_factors:
            path[periods] = basis
        return path
