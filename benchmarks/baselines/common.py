"""Pieces that several baselines share."""

import numpy as np
from scipy import linalg


def starting_slopes(gram):
    """Least squares, the best regressor alone, zero, and a fixed scatter, from the cross-products of (y, x)."""
    squares, least = np.diag(gram), np.linalg.solve(gram[1:, 1:], gram[1:, 0])
    alone = gram[1:, 0] / squares[1:]
    best = np.where(np.arange(2) == np.argmax(alone**2 * squares[1:]), alone, 0)
    unit = np.sqrt(squares[0] / squares[1:]) * np.sign(least)
    return [least, best, np.zeros(2), *(np.random.default_rng(0).uniform(-0.5, 1.5, (2, 2)) * unit)]


def gram_of(v):
    return v.reshape(-1, 3).T @ v.reshape(-1, 3)


def inverse_root(matrix):
    return linalg.solve_triangular(np.linalg.cholesky(matrix), np.eye(len(matrix)), lower=True, check_finite=False)


def with_lag(y, x):
    """Return (units, equations, 3): the outcome, its lag and the regressor."""
    return np.stack([y[:, 1:], y[:, :-1], x[:, 1:]], axis=-1)


def fivu_layout(y, x):
    """Return the instruments for a predetermined x, and the instrument and the equation of each moment."""
    count = y.shape[1] - 1
    cells = [(s, t) for t in range(count) for s in [*range(t + 1), *range(count, count + t + 2)]]
    return np.hstack([y[:, :-1], x]), *np.array(cells).T
