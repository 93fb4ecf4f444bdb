"""A small made-up panel of firms, for tests that need one shape of data."""

import numpy as np
import pandas as pd

KEYS = {"unit": "firm", "time": "year"}
N, T = 80, 6


def firms(gaps=False):
    """``x`` is endogenous, with the instruments ``z`` and ``q``. ``d`` follows its own lag."""
    rng = np.random.default_rng(3)
    effect, shock, z, q, w, noise = np.repeat(rng.normal(size=N), T), *rng.normal(size=(5, N * T))
    frame = pd.DataFrame({"firm": np.repeat(np.arange(N), T), "year": np.tile(np.arange(2010, 2010 + T), N)})
    frame = frame.assign(z=z, q=q, w=w + effect / 2, x=z + q / 2 + shock / 2 + noise + effect / 2)
    frame["y"] = frame.x - frame.w + effect + shock * (1 + np.abs(z) / 2) + frame.year % 3
    path = (effect + w + rng.normal(size=N * T)).reshape(N, T)
    for t in range(1, T):
        path[:, t] += path[:, t - 1] / 2
    frame = frame.assign(d=path.ravel(), size=1 + frame.firm % 3, sector=frame.firm % 4, town=frame.firm // 4)
    return frame[rng.random(N * T) > 0.08].reset_index(drop=True) if gaps else frame


def lag(frame, column, periods=1):
    """Look a column up by the calendar."""
    values = frame.set_index(["firm", "year"])[column]
    return values.reindex(pd.MultiIndex.from_arrays([frame.firm, frame.year - periods])).to_numpy()
