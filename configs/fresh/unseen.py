"""A design on which no constant was set, so that its error rates are out of sample."""

import jax
import jax.numpy as jnp

import jaxpanel as jp

BEFORE = 4
"""The process has run for so few periods that it is not stationary."""
CLUSTER_SIZE = 5


def panel(n_units: int, n_periods: int, kind: str, serial: float = 0.0) -> jp.Design:
    """Return a dynamic model with unit effects, a persistent factor, a predetermined regressor and rising variances.

    ``kind`` is ``"normal"``, or one departure from that:

    - ``"skewed"``: the errors and the loadings are exponential.
    - ``"variances"``: the errors' variance is lognormal across units, and related to the unit effects.
    - ``"clusters"``: units in one cluster, which the column ``cluster`` numbers, share half of every variance.
    - ``"weak"``: the factor is a quarter of the usual size.
    - ``"exit"``: a unit whose outcome is low is likely to leave for good. About a quarter do.

    ``serial`` is the errors' autocorrelation, which no estimator here allows for.
    """

    def draw(key: jax.Array) -> dict[str, jax.Array]:
        keys, length, cluster = jax.random.split(key, 8), BEFORE + n_periods, jnp.arange(n_units) // CLUSTER_SIZE

        def shocks(key: jax.Array, count: int) -> jax.Array:
            if kind == "skewed":
                return jax.random.exponential(key, (count, n_units)) - 1
            own, shared = jax.random.normal(key, (2, count, n_units))
            return (own + shared[:, cluster]) / jnp.sqrt(2) if kind == "clusters" else own

        effect, loading, spare = shocks(keys[0], 3)
        errors = shocks(keys[1], length) * jnp.linspace(0.7, 1.2, length)[:, None]
        if kind == "variances":
            errors *= jnp.exp(0.3 * effect + 0.3 * jax.random.normal(keys[2], (n_units,)) - 0.18)[None, :]
        news = jax.random.normal(keys[3], (length + 1,))
        path = (0.25 if kind == "weak" else 1.0) * (0.9 * news[1:] + 0.45 * news[:-1])

        def period(state: tuple, now: tuple) -> tuple:
            (y, x, error), (f, innovation, noise) = state, now
            x = 0.4 * x + 0.15 * y + 0.3 * effect + (0.6 * loading + 0.5 * spare) * f + noise
            error = serial * error + innovation
            y = 0.4 * y + 0.8 * x + 0.8 * effect + loading * f + error
            return (y, x, error), (y, x)

        _, (y, x) = jax.lax.scan(period, (effect, spare, 0 * spare), (path, errors, shocks(keys[4], length)))
        y, x, seen = y[BEFORE:].T, x[BEFORE:].T, 1.0
        if kind == "exit":
            leaves = jax.random.uniform(keys[5], y.shape) < 0.25 * jax.nn.sigmoid(-2 - y / 2)
            seen = jnp.where(jnp.cumsum(leaves, axis=1) - leaves > 0, jnp.nan, 1.0)
        return {"y": y * seen, "x": x * seen, "cluster": cluster}

    return jp.Design(draw, truth={"L1.y": 0.4, "x": 0.8})
