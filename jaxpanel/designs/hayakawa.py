"""The design of Hayakawa (2012), section 4.1."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel import _options
from jaxpanel._arrays import Nested
from jaxpanel._options import checked
from jaxpanel.designs.burn_in import covariance_root, impulse_responses
from jaxpanel.designs.noise import normal
from jaxpanel.montecarlo.design import BuiltInDesign


@dataclass(frozen=True, kw_only=True)
class Hayakawa(BuiltInDesign):
    r"""The design of Hayakawa (2012). It has the columns ``y`` and ``x``, for periods 0 to T.

    .. math::

        y_{it} &= \alpha y_{i,t-1} + \beta x_{it} + \lambda_i' f_t + v_{it} \\
        x_{it} &= \lambda_i' f_t + \iota'\lambda_i + \iota' f_t + w_{it}, \qquad w_{it} = \rho w_{i,t-1} + e_{it}

    Here :math:`\iota` is a vector of ones. The loadings and both errors are standard normal. The factors equal one in
    the 50 periods before 0.

    Args:
        n_units: The number of units, N.
        n_periods: T, so that the panel has T + 1 periods.
        case: 1 for the factor ``1 - 0.6 t + 0.1 t^2``, 2 for ``1 - sqrt(0.25 t / T)``, and 3 for both.
        alpha: The coefficient ``L1.y``.
        beta: The coefficient ``x``.
        rho: The persistence of the regressor's own part.

    Example:
        >>> import jaxpanel as jp
        >>> jp.designs.Hayakawa(n_units=500).truth
        {'L1.y': 0.4, 'x': 1.0}
    """

    n_units: int = checked(100, _options.count, 1)
    n_periods: int = checked(5, _options.count, 1)
    case: Literal[1, 2, 3] = checked(1, _options.count, 1, 3)
    alpha: float = checked(0.4, _options.parameter, -1, 1)
    beta: float = checked(1.0, _options.parameter)
    rho: float = checked(0.5, _options.parameter, -1, 1)

    @property
    def truth(self) -> dict[str, float]:
        return {"L1.y": self.alpha, "x": self.beta}

    def _recipe(self) -> tuple[Callable[..., dict[str, Array]], tuple[int, ...], Nested]:
        xp = self._namespace
        t = np.arange(self.n_periods + 1)
        both = np.column_stack([1 - 0.6 * t + 0.1 * t**2, 1 - np.sqrt(0.25 * t / self.n_periods)])
        transition = xp.array([[self.alpha, self.beta * self.rho], [0, self.rho]])  # of (y, w)
        by_v, by_e = (impulse_responses(transition, xp.array(impact)) for impact in ([1.0, 0.0], [self.beta, 1.0]))
        numbers = {
            "slopes": xp.array([self.alpha, self.beta, self.rho]),
            "factors": both[:, {1: [0], 2: [1], 3: [0, 1]}[self.case]],
            "root": covariance_root(by_v, by_e),
            "accumulated": by_v[:, 0].sum(),
        }
        return _draw, (self.n_units,), numbers


def _draw(sizes: tuple[int], numbers: Nested, key: Array) -> dict[str, Array]:
    (alpha, beta, rho), factors = numbers["slopes"], numbers["factors"]
    length, n_factors = factors.shape
    normals = normal(key, (n_factors + 2 + 2 * length, *sizes))
    loadings, initial, v, e = jnp.split(normals, np.cumsum([n_factors, 2, length]))
    total = loadings.sum(axis=0)
    y, w = numbers["root"].T @ initial
    y += numbers["accumulated"] * (beta * (2 * total + n_factors) + total)

    def period(state: tuple[Array, Array], shocks: tuple[Array, ...]) -> tuple[Nested, Nested]:
        (y, w), (f, v, e) = state, shocks
        w = rho * w + e
        x = f @ loadings + total + f.sum() + w
        y = alpha * y + beta * x + f @ loadings + v
        return (y, w), (y, x)

    _, (ys, xs) = lax.scan(period, (y, w), (factors, v, e))
    return {"y": ys.T, "x": xs.T}
