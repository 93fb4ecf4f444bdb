"""The design of Ahn, Lee and Schmidt (2006), section 4."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel import _options
from jaxpanel._arrays import Nested
from jaxpanel._options import checked
from jaxpanel.designs.noise import normal
from jaxpanel.montecarlo.design import BuiltInDesign


@dataclass(frozen=True, kw_only=True)
class AhnLeeSchmidt(BuiltInDesign):
    r"""The two-factor design of Ahn, Lee and Schmidt (2006), with the columns ``y``, ``x1``, ``x2``, ``f1`` and ``f2``.

    .. math::

        y_{it} &= x_{1it} + x_{2it} + 2 (\xi_{1t} a_{1i} + \xi_{2t} a_{2i}) + e_{it} \\
        x_{jit} &= \rho_x \xi_{jt} a_{ji} + g_{ji} + v_{jit} \\
        f_{ji} &= \rho_f a_{ji} + g_{ji} + w_{ji}

    The factors :math:`\xi` are uniform on (0, 2), and the same in every replication. All else is standard normal.

    Args:
        n_units: The number of units, N.
        n_periods: The number of periods, T.
        rho_x: How strongly the regressors depend on the effects.
        rho_f: How strongly the time-invariant instruments do.
        factor_seed: The seed of the one draw of the factors, which the paper does not print.

    Example:
        >>> import jaxpanel as jp
        >>> jp.designs.AhnLeeSchmidt(n_units=500).truth
        {'x1': 1.0, 'x2': 1.0}
    """

    n_units: int = checked(100, _options.count, 1)
    n_periods: int = checked(5, _options.count, 1)
    rho_x: float = checked(1.0, _options.parameter)
    rho_f: float = checked(1.0, _options.parameter)
    factor_seed: int = checked(0, _options.count, 0)

    @property
    def truth(self) -> dict[str, float]:
        return {"x1": 1.0, "x2": 1.0}

    def _recipe(self) -> tuple[Callable[..., dict[str, Array]], tuple[int, ...], Nested]:
        xp = self._namespace
        factors = np.random.default_rng(self.factor_seed).uniform(0, 2, (self.n_periods, 2)).T
        return _draw, (self.n_units, self.n_periods), (factors, xp.array([self.rho_x, self.rho_f]))


def _draw(sizes: tuple[int, int], numbers: Nested, key: Array) -> dict[str, Array]:
    factors, (rho_x, rho_f) = numbers
    unit_key, period_key = jax.random.split(key)
    effects, shared, own = normal(unit_key, (3, 2, sizes[0]))
    noise, error = jnp.split(normal(period_key, (3, *sizes)), [2])
    common = effects[:, :, None] * factors[:, None, :]
    x, f = rho_x * common + shared[:, :, None] + noise, rho_f * effects + shared + own
    parts = x + 2 * common
    return {"y": parts[0] + parts[1] + error[0], "x1": x[0], "x2": x[1], "f1": f[0], "f2": f[1]}
