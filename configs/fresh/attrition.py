"""Designs in which a unit's entry or exit depends on its effects."""

import jax
import jax.numpy as jnp

import jaxpanel as jp

BURN_IN = 30
PATH = (1.2, -0.6, 0.9, 1.8, -1.1, 0.4, 1.5, -0.8)


def selected(n_units: int, lag: float, effects: str, gaps: str, n_periods: int = 7) -> jp.Design:
    """Return a model whose regressor loads on its effects: ``"unit"``, ``"factor"`` or ``"both"``.

    With ``gaps="exit"`` or ``"entry"``, about half the units leave early or come late, and more so the higher their
    effects. With ``"random"``, each row is missing with a chance of 15%. With ``"none"``, the panel is balanced.
    """
    has_unit, has_factor = effects != "factor", effects != "unit"

    def draw(key: jax.Array) -> dict[str, jax.Array]:
        keys, length = jax.random.split(key, 4), BURN_IN + n_periods
        effect, loading, other, luck = jax.random.normal(keys[0], (4, n_units))
        effect, loading = has_unit * effect, has_factor * loading

        def period(state: tuple, shocks: tuple) -> tuple:
            (y, x), (f, error, noise) = state, shocks
            x = 0.4 * x + 0.5 * effect + (0.6 * loading + 0.4 * other) * f + noise
            y = lag * y + 0.5 * x + effect + loading * f + error
            return (y, x), (y, x)

        shocks = jnp.resize(jnp.array(PATH), length), *jax.random.normal(keys[1], (2, length, n_units))
        _, (y, x) = jax.lax.scan(period, (jnp.zeros(n_units),) * 2, shocks)
        dates = jnp.arange(n_periods)[None, :]
        lost = jnp.clip(jnp.ceil(1.5 * (effect + loading + 0.5 * luck)), 0, n_periods - 3)[:, None]
        missing = {
            "exit": dates >= n_periods - lost,
            "entry": dates < lost,
            "random": jax.random.uniform(keys[2], (n_units, n_periods)) < 0.15,
            "none": jnp.zeros((n_units, n_periods), dtype=bool),
        }[gaps]
        return {"y": jnp.where(missing, jnp.nan, y[BURN_IN:].T), "x": jnp.where(missing, jnp.nan, x[BURN_IN:].T)}

    return jp.Design(draw, truth={"x": 0.5} | ({"L1.y": lag} if lag else {}))
