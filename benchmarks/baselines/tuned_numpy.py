"""Two-step FIVU by jaxpanel's own algorithm, with derivatives worked out by hand and direct calls to LAPACK.

That is variable projection, with damped Gauss-Newton steps while the criterion falls fast and Newton steps after.
"""

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dpotrs

from baselines.common import fivu_layout, gram_of, inverse_root, starting_slopes, with_lag


def fivu(y, x):
    v, (z, s, t) = with_lag(y, x), fivu_layout(y, x)
    n, count, sources = len(z), v.shape[1], z.shape[1]
    means = (z.T @ v.reshape(n, -1)).reshape(sources, count, 3)[s, t] / n
    by_source, by_equation, identity = np.eye(sources)[s], np.eye(count)[t], np.eye(count)

    def expand(f, root, whitened):
        linear = np.hstack([whitened[:, 1:], root @ (by_source * f[t, None])])
        factor = dpotrf(linear.T @ linear, lower=1)[0]
        c = dpotrs(factor, whitened[:, 0] @ linear, lower=1)[0]
        residual, jacobian = whitened[:, 0] - linear @ c, root @ (by_equation * c[2:][s, None])
        cross = np.zeros((len(c), count))
        cross[2 + s, t] = -(residual @ root)
        solved = dpotrs(factor, np.hstack([linear.T @ jacobian, cross]), lower=1)[0]
        jacobian -= linear @ solved[:, :count]
        outer, coupling = jacobian.T @ jacobian, cross.T @ (solved[:, :count] + solved[:, count:] / 2)
        outer += 100 * (outer.diagonal() @ f**2) / (f @ f) ** 2 * np.outer(f, f)
        return residual @ residual, residual @ jacobian, outer, outer - coupling - coupling.T, f, c

    def solve(f, root):
        whitened, damping, growth, near = root @ means, 1e-2, 4.0, False
        here = expand(f, root, whitened)
        for _ in range(500):
            value, descent, outer, hessian, f, _ = here
            ridge = damping * (jacobian_scale(outer, f) * identity)
            _, step, failed = dposv((hessian if near else outer) + ridge, descent, lower=1)
            if failed:
                step = dposv(outer + ridge, descent, lower=1)[1]
            if (fall := step @ (descent + ridge @ step)) <= 1e-14 * value:
                break
            there = expand(f + step, root, whitened)
            fell = value - there[0]
            if fell >= 0:
                here, damping, growth = there, damping * min(max(1 - (2 * fell / fall - 1) ** 3, 0.1), 2.0), 4.0
            else:
                damping, growth = damping * growth, 2 * growth
            near = fell <= 0.1 * here[0]
        return here[0], here[4], here[5]

    def jacobian_scale(outer, f):
        """The curvature of each factor, without the stiffness that was added along f."""
        return outer.diagonal() - (f @ outer @ f) / (f @ f) ** 2 * f**2

    def start_at(slopes):
        errors = v[..., 0] - v[..., 1:] @ slopes
        return np.linalg.eigh(errors.T @ errors)[1][:, -1]

    def sensitivity(f, c, root):
        """Hold the largest factor fixed, and return the Jacobian of the rest with its weighted inverse."""
        in_f = np.delete(by_equation * c[2:][s, None], np.abs(f).argmax(), axis=1)
        jacobian = -np.hstack([means[:, 1:], by_source * f[t, None], in_f])
        weighted = root @ jacobian
        return jacobian, dposv(weighted.T @ weighted, weighted.T, lower=1)[1] @ root

    instruments = z[:, s]
    first_root = inverse_root(instruments.T @ instruments * np.equal.outer(t, t) / n)
    _, f1, c1 = min((solve(start_at(b), first_root) for b in starting_slopes(gram_of(v))), key=lambda fit: fit[0])
    scores = instruments * (v[..., 0] - v[..., 1:] @ c1[:2])[:, t] - c1[2:][s] * f1[t]
    root = inverse_root(scores.T @ scores / n)
    _, f2, c2 = solve(f1, root)

    (jacobian, response), direct = sensitivity(f1, c1, first_root), sensitivity(f2, c2, root)[1][:2]
    multiplier = (root @ (means[:, 0] - means[:, 1:] @ c2[:2] - c2[2:][s] * f2[t])) @ root
    tilts, projected = scores @ multiplier, scores @ direct.T
    change = direct @ jacobian * tilts.sum() + np.outer(projected.sum(axis=0), multiplier @ jacobian)
    for k in range(2):
        slopes = -instruments * v[:, t, 1 + k]
        change[:, k] = direct @ (tilts @ slopes) + (slopes @ multiplier) @ projected
    return c2[:2], np.linalg.norm(scores @ (direct + change / n @ response).T, axis=0) / n
