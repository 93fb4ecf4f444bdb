"""The papers' designs in NumPy, with their burn-in, and a large panel for single fits."""

import numpy as np

STARTS = [(0.0, 0.0, 0.0), (0.5, 0.0, 0.0), (0.0, 0.5, 0.5), (-0.5, 0.5, -0.5), (0.5, -0.5, 0.5)]
"""Those of the exponential model."""


def robertson_sarafidis(random, n=150, periods=10, alpha=0.5, rho=0.5, snr=3.0, share=0.25, phi=0.5):
    beta, damping = 1 - alpha, (1 - alpha**2) * (1 - rho**2)
    feedback = beta**2 * phi**2 + (1 - alpha * rho) * (1 - rho**2) + 2 * beta * alpha * phi * (1 - rho**2)
    noise = np.sqrt((snr + 1 - feedback / damping / (1 - alpha * rho)) * damping / beta**2)
    error_sd, loading_sd = np.sqrt(random.uniform(0, 2, (2, n)))
    in_y, other = np.sqrt(share / (1 - share)) * loading_sd * random.normal(size=(2, n))
    in_x, y, x, error, rows = 0.5 * in_y + np.sqrt(0.75) * other, 0, 0, 0, []
    for f in random.normal(size=50 + periods):
        x = rho * x + in_x * f + noise * random.normal(size=n) + phi * error
        error = error_sd * random.normal(size=n)
        y = alpha * y + beta * x + in_y * f + error
        rows.append((y, x))
    return _columns(rows[-periods:])


def hayakawa(random, n=250, periods=5, alpha=0.4, rho=0.5):
    t, loading, y, w, rows = np.arange(periods + 1), random.normal(size=n), 0, 0, []
    for f in [*np.ones(50), *(1 - 0.6 * t + 0.1 * t**2)]:
        w = rho * w + random.normal(size=n)
        x = loading * f + loading + f + w
        y = alpha * y + x + loading * f + random.normal(size=n)
        rows.append((y, x))
    return _columns(rows[50:])


def hayakawa_pesaran_smith(random, n=150, periods=6, gamma=0.4):
    sd, f = np.sqrt((0.8 - gamma**2) / 0.3), np.random.default_rng(0).normal(size=50 + periods)
    w = 0.6 * random.normal(size=(50 + periods, n))
    for t in range(1, len(f)):
        f[t] += 0.9 * f[t - 1]
        w[t] += 0.8 * w[t - 1]
    f /= np.sqrt((f[50:] ** 2).mean())
    in_y, in_x = 0.5 + sd * random.normal(size=(2, n))
    x, errors = random.normal(size=n) + np.outer(f, in_x) + w, np.outer(f, in_y) + sd * random.normal(size=w.shape)
    y = (x + errors)[50:].mean(axis=0) + random.normal(size=n) + x + errors
    for t in range(1, len(f)):
        y[t] += gamma * y[t - 1]
    return {"y": y[49:].T, "x": x[49:].T}


def ahn_lee_schmidt(random, n=300, periods=7):
    effects, shared, own = random.normal(size=(3, 2, n, 1))
    common = effects * np.random.default_rng(0).uniform(0, 2, (periods, 2)).T[:, None, :]
    x, f = common + shared + random.normal(size=common.shape), effects + shared + own
    y = (x + 2 * common).sum(axis=0) + random.normal(size=(n, periods))
    return {"y": y, "x1": x[0], "x2": x[1], "f1": f[0], "f2": f[1]}


def exponential(random, n=500):
    return exponential_columns(np, random.normal(size=(5, n)))


def exponential_columns(xp, normals):
    """Return ``y = exp(0.2 + 0.5 x - 0.3 w)`` times an error that is correlated with x, and two instruments."""
    z1, z2, w, shared, own = normals
    x = (z1 + z2 + shared) / 2
    return {"y": xp.exp(0.2 + 0.5 * x - 0.3 * w + 0.3 * (shared + own) - 0.09), "x": x, "w": w, "z1": z1, "z2": z2}


def large_frame(n, periods=10):
    """Return a long frame of ``y = 0.5 L(y) + x + 0.3 w + unit effect + factor + noise``, sorted by unit and period."""
    import pandas as pd

    random, columns = np.random.default_rng(0), np.empty((3, n, periods))
    effect, loading, y, x = random.normal(size=(4, n))
    for t, f in enumerate(random.normal(size=periods)):
        x, w = 0.5 * x + 0.3 * effect + random.normal(size=n), random.normal(size=n)
        y = 0.5 * y + x + 0.3 * w + effect + 0.3 * loading * f + random.normal(size=n)
        columns[:, :, t] = y, x, w
    keys = {"unit": np.repeat(np.arange(n), periods), "time": np.tile(np.arange(periods), n)}
    return pd.DataFrame(keys | dict(zip("yxw", columns.reshape(3, -1), strict=True)), copy=False)


def _columns(rows):
    return dict(zip("yx", np.array(rows).transpose(1, 2, 0), strict=True))
