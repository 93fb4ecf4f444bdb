"""The design of Robertson and Sarafidis (2015), section 5."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel import _options
from jaxpanel._arrays import Nested
from jaxpanel._options import checked
from jaxpanel.designs.burn_in import BURN_IN, covariance_root, impulse_responses
from jaxpanel.designs.noise import normal, uniform
from jaxpanel.errors import OptionError
from jaxpanel.montecarlo.design import BuiltInDesign


@dataclass(frozen=True, kw_only=True)
class RobertsonSarafidis(BuiltInDesign):
    r"""The design of Robertson and Sarafidis (2015). It has the columns ``y`` and ``x``, for T periods.

    .. math::

        y_{it} &= \alpha y_{i,t-1} + \beta x_{it} + \lambda_i' f_t + e_{it} \\
        x_{it} &= \rho x_{i,t-1} + g_i' f_t + n_{it} + \phi e_{i,t-1}

    So ``x`` is predetermined. The variances of the errors and of the loadings differ between units, and each
    replication draws new standard normal factors. The process starts from zero, 50 periods before the panel.

    Args:
        n_units: The number of units, N.
        n_periods: T, the number of periods in the panel.
        alpha: The coefficient ``L1.y``.
        beta: The coefficient ``x``; ``1 - alpha`` unless given.
        rho: The persistence of the regressor.
        snr: The signal-to-noise ratio, which sets the variance of the regressor's noise through eq. 5.8.
        factor_share: The factors' share of the variance of the error.
        n_factors: The number of factors.
        phi: The feedback from the last error to the regressor.
        loading_correlation: The correlation between the loadings of the outcome and of the regressor.

    Example:
        >>> import jaxpanel as jp
        >>> jp.designs.RobertsonSarafidis(n_units=500).truth
        {'L1.y': 0.5, 'x': 0.5}
    """

    n_units: int = checked(150, _options.count, 1)
    n_periods: int = checked(10, _options.count, 1)
    alpha: float = checked(0.5, _options.parameter, -1, 1)
    beta: float | None = None
    rho: float = checked(0.5, _options.parameter, -1, 1)
    snr: float = checked(3.0, _options.parameter, 0)
    factor_share: float = checked(0.25, _options.parameter, 0, 1)
    n_factors: int = checked(1, _options.count, 1)
    phi: float = checked(0.5, _options.parameter)
    loading_correlation: float = checked(0.5, _options.parameter, -1, 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        beta = None if self.beta is None else _options.parameter("beta", self.beta)
        if self._namespace is not np:
            return
        if beta == 0:
            raise OptionError(
                "beta must not be zero, or the regressor's variance could not set the signal-to-noise ratio."
            )
        if self._noise_variance <= 0:
            raise OptionError(
                f"snr={self.snr:g} is out of reach with alpha={self.alpha:g} and rho={self.rho:g}: eq. 5.8 "
                "gives the regressor's noise a negative variance. Raise snr, or lower alpha or rho."
            )

    @property
    def truth(self) -> dict[str, float]:
        return {"L1.y": self.alpha, "x": 1 - self.alpha if self.beta is None else _options.parameter("beta", self.beta)}

    @property
    def _noise_variance(self) -> float:
        """The variance of the regressor's own noise that gives the signal-to-noise ratio, by eq. 5.8."""
        alpha, beta, rho, phi = self.alpha, self.truth["x"], self.rho, self.phi
        damping = (1 - alpha**2) * (1 - rho**2)
        feedback = beta**2 * phi**2 + (1 - alpha * rho) * (1 - rho**2) + 2 * beta * alpha * phi * (1 - rho**2)
        return (self.snr + 1 - feedback / (damping * (1 - alpha * rho))) * damping / beta**2

    def _recipe(self) -> tuple[Callable[..., dict[str, Array]], tuple[int, ...], Nested]:
        xp = self._namespace
        alpha, beta, rho, phi = self.alpha, self.truth["x"], self.rho, self.phi
        transition = xp.array([[alpha, beta * rho, beta * phi], [0, rho, phi], [0, 0, 0]])  # of (y, x, e)
        by_y, by_x, by_e = (
            impulse_responses(transition, xp.array(i)) for i in ([1.0, 0, 0], [beta, 1, 0], [1.0, 0, 1])
        )
        # The factors' share is n c2 / (n c2 + 1); the paper misprints it.
        c2 = self.factor_share / (1 - self.factor_share) / self.n_factors
        numbers = {
            "scalars": xp.array([alpha, beta, rho, phi, xp.sqrt(self._noise_variance), c2, self.loading_correlation]),
            "responses": (by_y, by_x),
            "roots": (covariance_root(by_x)[:2], covariance_root(by_e)),
        }
        return _draw, (self.n_units, self.n_periods, self.n_factors), numbers


def _draw(sizes: tuple[int, int, int], numbers: Nested, key: Array) -> dict[str, Array]:
    n_units, length, n_factors = sizes
    alpha, beta, rho, phi, noise_sd, c2, correlation = numbers["scalars"]
    keys = jax.random.split(key, 3)
    error_sd, loading_sd = jnp.sqrt(uniform(keys[0], (2, 1, n_units), 0, 2))
    past, factors = jnp.split(normal(keys[1], (BURN_IN + length, n_factors)), [BURN_IN])
    normals = normal(keys[2], (2 * n_factors + 5 + 2 * length, n_units))
    own, other, by_noise, by_error, noise, errors = jnp.split(normals, np.cumsum([n_factors, n_factors, 2, 3, length]))
    in_y = jnp.sqrt(c2) * loading_sd * own
    in_x = correlation * in_y + jnp.sqrt((1 - correlation**2) * c2) * loading_sd * other
    (through_y, through_x), (noise_root, error_root) = numbers["responses"], numbers["roots"]
    initial = (
        through_y.T @ past @ in_y
        + through_x.T @ past @ in_x
        + noise_sd * (noise_root.T @ by_noise)
        + error_sd * (error_root.T @ by_error)
    )

    def period(state: tuple[Array, ...], shocks: tuple[Array, ...]) -> tuple[Nested, Nested]:
        (y, x, last_error), (f, noise, error) = state, shocks
        x = rho * x + f @ in_x + noise + phi * last_error
        y = alpha * y + beta * x + f @ in_y + error
        return (y, x, error), (y, x)

    _, (ys, xs) = lax.scan(period, tuple(initial), (factors, noise_sd * noise, error_sd * errors))
    return {"y": ys.T, "x": xs.T}
