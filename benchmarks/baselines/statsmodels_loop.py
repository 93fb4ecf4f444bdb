"""Two-step GMM for an exponential mean with an endogenous regressor, by statsmodels and its default optimiser."""

import numpy as np
from statsmodels.sandbox.regression.gmm import GMM

from baselines.draws import STARTS


class Exponential(GMM):
    def momcond(self, params):
        return self.instrument * (self.endog * np.exp(-self.exog @ params) - 1)[:, None]


def exponential_gmm(y, x, w, z1, z2):
    y, x, w, z1, z2 = (column.ravel() for column in (y, x, w, z1, z2))
    one = np.ones(len(y))
    model = Exponential(y, np.column_stack([one, x, w]), np.column_stack([one, w, z1, z2, z1 * z2]))
    identity, quiet = np.eye(5), {"disp": 0}
    firsts = [model.fitgmm(np.array(start), weights=identity, optim_args=dict(quiet)) for start in STARTS]
    best = min(firsts, key=lambda params: model.gmmobjective(params, identity))
    options = {"wargs": {"centered": False}, "has_optimal_weights": False, "optim_args": quiet}
    result = model.fit(best, maxiter=2, inv_weights=identity, **options)
    return result.params, result.bse
