"""Two-step FIVU as a researcher would write it from the paper: NumPy draws, and SciPy with numerical derivatives.

Nothing here uses jaxpanel. The starts are the ones that jaxpanel uses.
"""

import numpy as np
from scipy import linalg, optimize


def draw(random, n=150, periods=10, alpha=0.5, rho=0.5, snr=3.0, share=0.25, phi=0.5):
    """Return y and x from the design of Robertson and Sarafidis (2015), with one factor."""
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
    return np.array(rows[-periods:]).transpose(1, 2, 0)


def starting_slopes(v):
    """Least squares, the best regressor alone, zero, and a fixed scatter."""
    gram = np.einsum("nta,ntb->ab", v, v)
    squares, least = np.diag(gram), np.linalg.solve(gram[1:, 1:], gram[1:, 0])
    alone = gram[1:, 0] / squares[1:]
    best = np.where(np.arange(2) == np.argmax(alone**2 * squares[1:]), alone, 0)
    unit = np.sqrt(squares[0] / squares[1:]) * np.sign(least)
    return [least, best, np.zeros(2), *(np.random.default_rng(0).uniform(-0.5, 1.5, (2, 2)) * unit)]


def fivu(y, x):
    """Return the two-step slopes, their Windmeijer standard errors, and J."""
    n, equations = len(y), y.shape[1] - 1
    v, z = np.stack([y[:, 1:], y[:, :-1], x[:, 1:]], axis=-1), np.hstack([y[:, :-1], x])
    s, t = np.array([(s, t) for t in range(equations) for s in [*range(t + 1), *range(equations, equations + t + 2)]]).T
    products = z[:, s, None] * v[:, t]
    means = products.mean(axis=0)

    def moments(p, products):
        return products[..., 0] - products[..., 1:] @ p[:2] - p[2 : 2 + equations][t] * p[2 + equations :][s]

    def solve(root, start):
        return optimize.least_squares(lambda p: root @ moments(p, means), start, method="lm")

    def start_at(slopes):
        errors = v[..., 0] - v[..., 1:] @ slopes
        f = np.linalg.eigh(errors.T @ errors)[1][:, -1]
        return np.concatenate([slopes, f, z.T @ (errors @ f) / n])

    def inverse_root(matrix):
        return linalg.solve_triangular(np.linalg.cholesky(matrix), np.eye(len(matrix)), lower=True)

    first_root = inverse_root(z[:, s].T @ z[:, s] * np.equal.outer(t, t) / n)
    first = min((solve(first_root, start_at(slopes)) for slopes in starting_slopes(v)), key=lambda fit: fit.cost)
    scores = moments(first.x, products)
    second_root = inverse_root(scores.T @ scores / n)
    second = solve(second_root, first.x)

    direct, multiplier = np.linalg.pinv(second.jac, 1e-6)[:2] @ second_root, second.fun @ second_root

    def through_weight(p):
        scores = moments(p, products)
        return direct @ scores.T @ (scores @ multiplier) / n

    response = optimize.approx_fprime(first.x, through_weight) @ np.linalg.pinv(first.jac, 1e-6) @ first_root
    influence = scores @ (direct + response).T / n
    return second.x[:2], np.sqrt((influence**2).sum(axis=0)), 2 * n * second.cost
