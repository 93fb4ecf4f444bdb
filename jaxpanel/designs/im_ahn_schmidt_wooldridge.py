"""The design of Im, Ahn, Schmidt and Wooldridge (1999), section 5."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel import _options
from jaxpanel._arrays import Nested
from jaxpanel._options import checked
from jaxpanel.designs.noise import normal, uniform
from jaxpanel.montecarlo.design import BuiltInDesign

_PERSISTENCE = 0.7


@dataclass(frozen=True, kw_only=True)
class ImAhnSchmidtWooldridge(BuiltInDesign):
    r"""The design of Im, Ahn, Schmidt and Wooldridge (1999). Its columns are ``y``, ``x1``, ``x2`` and ``z2``.

    .. math::

        y_{it} &= 1 + x_{1it} + x_{2it} + z_{2i} + p_i + e_{it}, \qquad z_{2i} = f_i + p_i + w_i \\
        x_{1it} &= 0.7 x_{1i,t-1} + f_i + n_{1it}, \qquad x_{2it} = 0.7 x_{2i,t-1} + p_i + n_{2it} \\
        e_{it} &= \rho e_{i,t-1} + v_{it} (1 - b + b x_{1it} / \mathrm{sd}(x_1))

    So ``x2`` and ``z2`` are correlated with the unit effect p, which is standard normal. The shock v is normal with
    variance 2, the other shocks are uniform on (-2, 2), and the regressors start in their steady state.

    Args:
        n_units: The number of units, N.
        n_periods: The number of periods, T.
        rho: The errors' serial correlation; the paper has 0 and 0.5.
        b: Their conditional heteroskedasticity; the paper has 0 and 1.

    Example:
        >>> import jaxpanel as jp
        >>> jp.designs.ImAhnSchmidtWooldridge(n_units=500).truth
        {'const': 1.0, 'x1': 1.0, 'x2': 1.0, 'z2': 1.0}
    """

    n_units: int = checked(200, _options.count, 2)
    n_periods: int = checked(5, _options.count, 2)
    rho: float = checked(0.0, _options.parameter, -1, 1)
    b: float = checked(0.0, _options.parameter)

    @property
    def truth(self) -> dict[str, float]:
        return {"const": 1.0, "x1": 1.0, "x2": 1.0, "z2": 1.0}

    def _recipe(self) -> tuple[Callable[..., dict[str, Array]], tuple[int, ...], Nested]:
        xp = self._namespace
        responses = tuple(_stationary(xp, coefficient, self.n_periods) for coefficient in (_PERSISTENCE, self.rho))
        return _draw, (self.n_units, self.n_periods), (*responses, xp.float64(self.b))


def _stationary(xp: Any, coefficient: float, length: int) -> Any:
    """Return the matrix that turns a row of shocks into an AR(1) with its stationary variance from the start."""
    responses = xp.triu(coefficient ** np.abs(np.subtract.outer(np.arange(length), np.arange(length))))
    return responses / xp.where(np.arange(length) == 0, xp.sqrt(1 - coefficient**2), 1.0)[:, None]


def _draw(sizes: tuple[int, int], numbers: Nested, key: Array) -> dict[str, Array]:
    in_x, in_error, b = numbers
    keys = jax.random.split(key, 4)
    effect = normal(keys[0], (sizes[0], 1))
    shared, own = uniform(keys[1], (2, sizes[0], 1), -2, 2)
    first, second = uniform(keys[2], (2, *sizes), -2, 2)
    x1, x2 = shared / (1 - _PERSISTENCE) + first @ in_x, effect / (1 - _PERSISTENCE) + second @ in_x
    spread = (1 - b + b * x1 / jnp.std(x1, ddof=1)).at[:, 0].set(1.0)
    errors = (np.sqrt(2) * spread * normal(keys[3], sizes)) @ in_error
    z2 = shared + effect + own
    return {"y": 1 + x1 + x2 + z2 + effect + errors, "x1": x1, "x2": x2, "z2": z2[:, 0]}
