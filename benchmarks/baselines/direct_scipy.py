"""Three estimators as a researcher would write them from the papers: SciPy, with numerical derivatives.

Each returns the slopes and their standard errors.
"""

import numpy as np
from scipy import optimize

from baselines.common import fivu_layout, gram_of, inverse_root, starting_slopes, with_lag


def two_step(mean_moments, unit_moments, first_root, starts):
    """GMM with Windmeijer's errors."""

    def solve(root, start):
        return optimize.least_squares(lambda p: root @ mean_moments(p), start, method="lm")

    first = min((solve(first_root, start) for start in starts), key=lambda fit: fit.cost)
    scores = unit_moments(first.x)
    second_root = inverse_root(scores.T @ scores / len(scores))
    second = solve(second_root, first.x)
    direct, multiplier = np.linalg.pinv(second.jac, 1e-6)[:2] @ second_root, second.fun @ second_root

    def through_weight(p):
        scores = unit_moments(p)
        return direct @ scores.T @ (scores @ multiplier) / len(scores)

    response = optimize.approx_fprime(first.x, through_weight) @ np.linalg.pinv(first.jac, 1e-6) @ first_root
    return second.x[:2], np.linalg.norm(scores @ (direct + response).T, axis=0) / len(scores)


def fivu(y, x):
    v, (z, s, t) = with_lag(y, x), fivu_layout(y, x)
    products, count = z[:, s, None] * v[:, t], v.shape[1]
    means = products.mean(axis=0)

    def moments(p, products):
        return products[..., 0] - products[..., 1:] @ p[:2] - p[2 : 2 + count][t] * p[2 + count :][s]

    def start_at(slopes):
        errors = v[..., 0] - v[..., 1:] @ slopes
        f = np.linalg.eigh(errors.T @ errors)[1][:, -1]
        return np.concatenate([slopes, f, z.T @ (errors @ f) / len(z)])

    root = inverse_root(z[:, s].T @ z[:, s] * np.equal.outer(t, t) / len(z))
    starts = map(start_at, starting_slopes(gram_of(v)))
    return two_step(lambda p: moments(p, means), lambda p: moments(p, products), root, starts)


def projection(y, x):
    v, z = with_lag(y, x), np.column_stack([np.ones(len(y)), y[:, 0], x])
    count, zz, zv = v.shape[1], z.T @ z / len(z), np.einsum("ns,ntk->tsk", z, v) / len(z)

    def mean_moments(p):
        return (zv[..., 0] - zv[..., 1:] @ p[:2] - np.outer(p[2 : 2 + count], zz @ p[2 + count :])).ravel()

    def unit_moments(p):
        errors = v[..., 0] - v[..., 1:] @ p[:2] - np.outer(z @ p[2 + count :], p[2 : 2 + count])
        return (errors[:, :, None] * z[:, None, :]).reshape(len(z), -1)

    def start_at(slopes):
        products = zv[..., 0] - zv[..., 1:] @ slopes
        fitted = np.linalg.solve(zz, products.T)
        f = np.linalg.eigh(products @ fitted)[1][:, -1]
        return np.concatenate([slopes, f, fitted @ f])

    root = np.kron(np.eye(count), inverse_root(zz))
    return two_step(mean_moments, unit_moments, root, map(start_at, starting_slopes(gram_of(v))))


def transformed_ml(y, x):
    dy, dx = np.diff(y), np.diff(x)
    (n, length), w, v = dy.shape, np.column_stack([np.ones(len(y)), dx]), with_lag(dy, dx)
    white = 2 * np.eye(length) - np.eye(length, k=1) - np.eye(length, k=-1)
    cuts = np.cumsum([2, length + 1, 1, 1, length])

    def errors_at(slopes, pi):
        return np.column_stack([dy[:, 0] - w @ pi, v[..., 0] - v[..., 1:] @ slopes])

    def omega_at(root):
        omega = white.copy()
        omega[0, 0] = (length - 1) / length + root**2
        return omega

    def losses(p):
        slopes, pi, root, log_sigma, q, rho = np.split(p, cuts)
        errors = errors_at(slopes, pi) / np.exp(log_sigma) - q * rho
        covariance = omega_at(root[0]) + np.outer(q, q)
        squares = ((errors @ np.linalg.inv(covariance)) * errors).sum(axis=1)
        return length * log_sigma + (np.linalg.slogdet(covariance)[1] + squares) / 2

    def start_at(slopes):
        pi, factor = np.linalg.lstsq(w, dy[:, 0])[0], np.linalg.cholesky(omega_at(1.0))
        errors = np.linalg.solve(factor, errors_at(slopes, pi).T)
        values, vectors = np.linalg.eigh(errors @ errors.T / n)
        sigma, strength = np.sqrt(values[:-1].mean()), np.sqrt(values[-1] / values[:-1].mean() - 1)
        rho = vectors[:, -1] @ errors.mean(axis=1) / strength / sigma
        return np.concatenate([slopes, pi, [1.0, np.log(sigma)], factor @ vectors[:, -1] * strength, [rho]])

    starts = map(start_at, starting_slopes(gram_of(inverse_root(white[1:, 1:]) @ v)))
    best = min((optimize.minimize(lambda p: losses(p).mean(), p, method="BFGS") for p in starts), key=lambda r: r.fun).x
    scores = optimize.approx_fprime(best, losses)
    hessian = optimize.approx_fprime(best, lambda p: optimize.approx_fprime(p, lambda p: losses(p).mean(), 1e-5), 1e-5)
    return best[:2], np.linalg.norm(scores @ np.linalg.inv(hessian)[:, :2], axis=0) / n
