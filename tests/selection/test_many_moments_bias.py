"""The estimated bias from many moments, against Newey and Smith's (2004) term B_G in plain NumPy and SciPy."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxpanel as jp
from jaxpanel.estimators.estimator import prepare
from jaxpanel.selection.choosing import fit_and_choose

# The sources are the wage in periods 0 to 6, and then union in periods 0 to 7. Equation t is that of period t + 1.
EQUATION, SOURCE = np.array([(t, s) for t in range(7) for s in (*range(t + 1), *range(7, 9 + t))]).T


class OneFactor:
    """The moments ``z_s (y_t - x_t'b) - g_s f_t`` of the wage panel, net of period means. Theta holds b, f and g."""

    def __init__(self, frame):
        wage, union = (
            frame.pivot(index="nr", columns="year", values=name).to_numpy(float) for name in ("lwage", "union")
        )
        wage, union = wage - wage.mean(axis=0), union - union.mean(axis=0)
        z = np.hstack([wage[:, :7], union])[:, SOURCE]
        self.zy = z * wage[:, EQUATION + 1]
        self.zx = z[:, :, None] * np.stack([wage[:, EQUATION], union[:, EQUATION + 1]], axis=2)
        self.zz = z[:, :, None] * z[:, None, :] * (EQUATION[:, None] == EQUATION)

    def moments(self, theta):
        return self.zy - self.zx @ theta[:2] - theta[2:9][EQUATION] * theta[9:][SOURCE]

    def jacobians(self, theta):
        f, g = theta[2:9][EQUATION, None], theta[9:][SOURCE, None]
        common = np.hstack([g * np.eye(7)[EQUATION], f * np.eye(15)[SOURCE]])
        return -np.concatenate([self.zx, np.broadcast_to(common, (len(self.zx), *common.shape))], axis=2)

    def minimise(self, weight, start):
        root = np.linalg.cholesky(weight).T
        return least_squares(
            lambda theta: root @ self.moments(theta).mean(axis=0),
            start,
            lambda theta: root @ self.jacobians(theta).mean(axis=0),
            ftol=None,
            xtol=1e-13,
            gtol=1e-13,
        ).x

    def bias(self, theta, weight, by_instruments):
        """Return ``-Sigma E[G_i' P g_i] / N``, where ``Sigma = (G'WG)^-`` and ``P = W - W G Sigma G' W``."""
        own, jacobians = self.moments(theta), self.jacobians(theta)
        weighted = weight @ jacobians.mean(axis=0)
        sigma = np.linalg.pinv(jacobians.mean(axis=0).T @ weighted, rcond=1e-11)
        if by_instruments:  # As in two-stage least squares, only the residual of the first stage brings a bias.
            jacobians = jacobians - self.zz @ weighted
        projection = weight - weighted @ sigma @ weighted.T
        return -(sigma @ np.einsum("imp,im->p", jacobians, own @ projection))[:2] / len(own) ** 2


@pytest.mark.parametrize("weighting", ["one-step", "two-step"])
def test_the_bias_of_fivu_is_newey_and_smiths_term(weighting, wages, wage_frame):
    model = jp.FIVU("lwage ~ L(lwage) + union", predetermined=["union"], factors=1, weighting=weighting)
    estimate = fit_and_choose(prepare(model, wages)).estimates[0]

    plain = OneFactor(wage_frame)
    weight = np.linalg.inv(plain.zz.mean(axis=0))
    theta = plain.minimise(weight, np.r_[0.0, 0.0, np.ones(7), np.full(15, 0.1)])
    if weighting == "two-step":
        weight = np.linalg.inv(plain.moments(theta).T @ plain.moments(theta) / 545)
        theta = plain.minimise(weight, theta)

    np.testing.assert_allclose(estimate.beta, theta[:2], rtol=1e-5)
    np.testing.assert_allclose(estimate.evidence.bias, plain.bias(theta, weight, weighting == "one-step"), rtol=1e-4)
