"""The design of Hayakawa, Pesaran and Smith (2014), section 4."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel import _options
from jaxpanel._arrays import Nested
from jaxpanel._options import checked
from jaxpanel.designs.burn_in import BURN_IN, covariance_root, impulse_responses
from jaxpanel.designs.noise import normal
from jaxpanel.errors import OptionError
from jaxpanel.montecarlo.design import BuiltInDesign

_RHO_X, _RHO_F = 0.8, 0.9


@dataclass(frozen=True, kw_only=True)
class HayakawaPesaranSmith(BuiltInDesign):
    r"""The design of Hayakawa, Pesaran and Smith (2014). It has the columns ``y`` and ``x``, for periods 0 to T.

    .. math::

        y_{it} &= \alpha_i + \gamma y_{i,t-1} + \beta x_{it} + \lambda_i' f_t + u_{it} \\
        x_{it} &= m_i + h_i' f_t + w_{it}

    Here w is an AR(1) with coefficient 0.8 and variance one. The unit effect is the unit's mean of
    :math:`x + \lambda' f + u`, plus standard normal noise. The loadings have mean 0.5. The slides omit the variances of
    :math:`\lambda`, h and u. All are :math:`(0.8 - \gamma^2) / 0.3` with one factor and :math:`(0.7 - \gamma^2) / 0.5`
    with two, which meets the slides' condition on R-squared.

    Args:
        n_units: The number of units, N.
        n_periods: T, so that the panel has T + 1 periods.
        gamma: The coefficient ``L1.y``.
        beta: The coefficient ``x``.
        n_factors: 1 or 2.
        factor: ``"ar"`` for an AR(1) with coefficient 0.9, or with one factor ``"trend"``.
        factor_seed: The seed of the one draw of the AR(1) factors, which the slides do not print.

    Example:
        >>> import jaxpanel as jp
        >>> jp.designs.HayakawaPesaranSmith(n_units=500).truth
        {'L1.y': 0.4, 'x': 1.0}
    """

    n_units: int = checked(150, _options.count, 1)
    n_periods: int = checked(6, _options.count, 1)
    gamma: float = checked(0.4, _options.parameter)
    beta: float = checked(1.0, _options.parameter)
    n_factors: int = checked(1, _options.count, 1)
    factor: Literal["ar", "trend"] = "ar"
    factor_seed: int = checked(0, _options.count, 0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n_factors > (2 if self.factor == "ar" else 1):
            raise OptionError('n_factors must be 1, or 2 with factor="ar".')
        limit = np.sqrt(0.8 if self.n_factors == 1 else 0.7)  # beyond it the variances would be negative
        _options.parameter("gamma", self.gamma, above=-limit, below=limit)

    @property
    def truth(self) -> dict[str, float]:
        return {"L1.y": self.gamma, "x": self.beta}

    def _recipe(self) -> tuple[Callable[..., dict[str, Array]], tuple[int, ...], Nested]:
        xp = self._namespace
        gamma, beta = self.gamma, self.beta
        sd = xp.sqrt((0.8 - gamma**2) / 0.3 if self.n_factors == 1 else (0.7 - gamma**2) / 0.5)
        factors = np.maximum(np.arange(1.0 - BURN_IN, self.n_periods + 1), 0)[:, None]
        if self.factor == "ar":
            shocks = np.random.default_rng(self.factor_seed).normal(size=(len(factors), self.n_factors))
            apart = np.subtract.outer(np.arange(len(shocks)), np.arange(len(shocks)))
            factors = np.tril(_RHO_F ** np.abs(apart)) @ shocks
        factors = factors / np.sqrt((factors[BURN_IN:] ** 2).mean(axis=0))
        transition, innovation = xp.array([[gamma, beta * _RHO_X], [0, _RHO_X]]), np.sqrt(1 - _RHO_X**2)  # of (y, w)
        by_u, by_w = (impulse_responses(transition, xp.array(impact)) for impact in ([1.0, 0], [beta, 1.0]))
        numbers = {
            "scalars": xp.array([gamma, beta, sd, by_u[:, 0].sum()]),
            "factors": factors[BURN_IN - 1 :],
            "past": by_u[:, 0] @ factors[:BURN_IN],
            "root": covariance_root(sd * by_u, innovation * by_w),
        }
        return _draw, (self.n_units,), numbers


def _draw(sizes: tuple[int], numbers: Nested, key: Array) -> dict[str, Array]:
    (gamma, beta, sd, accumulated), factors = numbers["scalars"], numbers["factors"]
    length, m = len(factors) - 1, factors.shape[1]
    normals = normal(key, (2 * m + 4 + 2 * length, *sizes))
    in_y, in_x, (level, noise), initial, u, e = jnp.split(normals, np.cumsum([m, m, 2, 2, length]))
    in_y, in_x = 0.5 + sd * in_y, 0.5 + sd * in_x
    y, w = numbers["root"].T @ initial

    def autoregression(coefficient: Array | float, first: Array, shocks: Array) -> Array:
        _, later = lax.scan(lambda last, shock: (coefficient * last + shock,) * 2, first, shocks)
        return jnp.vstack([first, later])

    x = level[None, :] + factors @ in_x + autoregression(_RHO_X, w, np.sqrt(1 - _RHO_X**2) * e)
    errors = factors[1:] @ in_y + sd * u
    effect = (x[1:] + errors).mean(axis=0) + noise
    y += accumulated * (effect + beta * level) + numbers["past"] @ (in_y + beta * in_x)
    return {"y": autoregression(gamma, y, effect[None, :] + beta * x[1:] + errors).T, "x": x.T}
