"""Small panels with gaps, drawn in NumPy."""

import numpy as np
import pandas as pd

T = 6
PATH = np.array([1.2, -0.6, 0.9, 1.8, -1.1, 0.4])


def frame_of(**columns):
    n_units, n_periods = next(iter(columns.values())).shape
    index = pd.MultiIndex.from_product([range(n_units), range(n_periods)], names=["unit", "time"])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def drawn(n_units=400, gaps="exit", lag=0.0, effect=1.0, factor=0.0, serial=0.0, period_effects=1.0, seed=0):
    """Return a frame whose slope is 0.5. Units ``"exit"`` or ``"enter"`` by their effects, or lack rows at random."""
    random, dates = np.random.default_rng(seed), np.arange(T)
    level, loading, luck = random.normal(size=(3, n_units, 1)) * np.array([effect, factor, 0.5])[:, None, None]
    x, errors = random.normal(size=(2, n_units, T))
    errors[:, 1:] += serial * errors[:, :-1]
    x += 0.5 * level + (0.6 * loading + 0.3 * factor) * PATH
    y = 0.5 * x + level + loading * PATH + errors + period_effects * np.sin(dates)
    for date in dates[1:]:
        y[:, date] += lag * y[:, date - 1]
    lost = np.clip(np.ceil(1.5 * (level + loading + luck)), 0, T - 3)
    missing = {
        "exit": dates >= T - lost,
        "enter": dates < lost,
        "random": random.random((n_units, T)) < 0.15,
        "none": np.zeros((n_units, T), dtype=bool),
    }[gaps]
    return frame_of(y=y, x=x)[~missing.ravel()]
