"""The linear quasi-difference estimator: Hayakawa (2012), eq. 3.8."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel._arrays import Tensor
from jaxpanel.data.rows import CrossProducts, Rows
from jaxpanel.errors import OptionError
from jaxpanel.estimators.quasi_difference import QuasiDifferencing
from jaxpanel.inference.selection import Ladder
from jaxpanel.objectives.instrumented import Products
from jaxpanel.objectives.models import Params, Shapes
from jaxpanel.objectives.quasi_difference import QuasiDifferenceModel


@dataclass(frozen=True)
class LinearModel(QuasiDifferenceModel):
    """``E[z_is (y_it - x_it'b - pi_t'(y, x)_i,last)] = 0``, which ignores that ``pi_t`` is ``psi_t`` times ``(1, -b)``.

    With several factors, a lagged outcome of one last period is the outcome of another. Such repeats leave some
    of ``pi`` unidentified, which the rank counts and the generalised inverse allow for.
    """

    @property
    def shapes(self) -> Shapes:
        k = self.structure.n_slopes
        return {"beta": (k,), "pi": (self.structure.n_equations, self.n_factors, 1 + k)}

    @property
    def linear(self) -> tuple[str, ...]:
        return ("beta", "pi")

    @property
    def by_equation(self) -> str:
        return "pi"

    def _coefficients(self, params: Params) -> Array:
        """Return each equation's coefficients on the outcome and regressors of its window."""
        own = jnp.outer(self.contrasts[0], jnp.concatenate([jnp.ones(1), -params["beta"]]))
        return own[None] - jnp.einsum("tfk,fw->twk", params["pi"], self.contrasts[1:])

    def moments(self, params: Params, products: Products) -> Array:
        return (products.zv * products.by_equation(self._coefficients(params))).sum(axis=(-2, -1))

    def equation_errors(self, params: Params, unit: Rows) -> Array:
        return (unit.v * self._coefficients(params)).sum(axis=(-2, -1))

    def restrictions(self, params: Params) -> None:
        return None

    def factor_path(self, params: Params, identified: np.ndarray, statistics: CrossProducts) -> np.ndarray:
        # Given the slopes, psi is the two-stage least-squares regression of each error on the last ones.
        errors, cells = statistics.errors(params["beta"]) @ self.contrasts.T, self.structure.cells
        psi: Tensor = np.zeros((len(identified), self.n_factors))
        for row in np.flatnonzero(identified):
            sources = np.unique(np.array(cells.source)[np.array(cells.equation) == row])
            size = np.sqrt(np.diag(statistics.zz)[sources])
            size = np.where(size > 0, size, 1.0)
            weight = np.linalg.pinv(statistics.zz[np.ix_(sources, sources)] / np.outer(size, size), hermitian=True)
            scaled = errors[sources, row] / size[:, None]
            gram = scaled.T @ weight @ scaled
            psi[row] = np.linalg.lstsq(gram[1:, 1:], gram[1:, 0])[0]
        return super().factor_path({"psi": psi}, identified, statistics)


@dataclass(frozen=True, kw_only=True)
class LinearQuasiDifference(QuasiDifferencing):
    """The linear quasi-difference estimator of Hayakawa (2012).

    It estimates the products of the slopes and the quasi-differencing weights as free parameters. That costs
    efficiency, and needs more instruments, but gives a closed form. The paper's estimator is
    ``weighting="one-step"``. ``window`` is as in ``QuasiDifference``. See docs/estimators/linear-quasi-difference.md.

    Example:
        >>> import jaxpanel as jp
        >>> jp.LinearQuasiDifference("lwage ~ L(lwage) + union", factors=1).fit(jp.datasets.wages()).n_moments
        69
    """

    _model_type: ClassVar[type[QuasiDifferenceModel]] = LinearModel
    # A linear model cannot search for the factor that best fits the noise, so a spare one lowers its J less.
    _ladder: ClassVar[Ladder] = Ladder(share=2 / 3)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._refuse_idle_solver()
        if self.start is not None or self.n_starts is not None:
            raise OptionError("LinearQuasiDifference has a closed form, so it has no use for starts.")
