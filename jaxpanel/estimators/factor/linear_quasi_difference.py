"""The linear quasi-difference estimator: Hayakawa (2012), eq. 3.8.

    E[z_is (y_it - x_it'b - pi_t'(y, x)_i,last)] = 0.

These are the moments of ``QuasiDifference``, without the restriction that ``pi_t`` is ``psi_t`` times ``(1, -b)``. The
engine's first step on them is two-stage least squares, which is eq. 3.8.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxpanel._arrays import AnyArray
from jaxpanel.data.panel import Panel
from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import Effects, MomentModel, Params, Shapes
from jaxpanel.estimators.estimator import Traits
from jaxpanel.estimators.factor.counts import Counting, factor_levels
from jaxpanel.estimators.factor.factor_setup import FactorDescription, FactorGMM, factor_candidate, level_instruments
from jaxpanel.estimators.factor.windows import Window, contrasts, implied_factors, window_setup, windowed, windows_of
from jaxpanel.estimators.gmm_options import check_closed_form
from jaxpanel.estimators.option_texts import documented
from jaxpanel.formulas.products import Products
from jaxpanel.selection.rules import Ladder
from jaxpanel.selection.setup import Candidate, Setup

# A linear model cannot search for the factor that best fits the noise, so a spare one lowers its J less.
_COUNTING = Counting(ladder=Ladder(share=2 / 3))


@dataclass(frozen=True)
class LinearQuasiDifferenceModel(MomentModel):
    """The moments before eq. 3.8.

    With several factors, a lagged outcome of one last period is the outcome of another. Such repeats leave some
    of ``pi`` unidentified, which the rank counts and the generalised inverse allow for.
    """

    @property
    def shapes(self) -> Shapes:
        k = self.structure.n_slopes
        return {"beta": (k,), "pi": (self.structure.n_equations, self.effects.n_factors, 1 + k)}

    linear = ("beta", "pi")

    def moments(self, params: Params, products: Products) -> AnyArray:
        own, last = np.split(contrasts(self.effects), [1])
        error = jnp.outer(own, jnp.concatenate([jnp.ones(1), -params["beta"]]))
        # These multiply y and x in each of the window's periods.
        coefficients = error[None] - jnp.einsum("tfk,fw->twk", params["pi"], last)
        return (products.zv * products.by_equation(coefficients)).sum(axis=(-2, -1))


@documented("start", "n_starts")
@dataclass(frozen=True, kw_only=True)
class LinearQuasiDifference(FactorGMM):
    r"""The linear quasi-difference estimator of Hayakawa (2012).

    The model has unit-specific loadings on unobserved common factors:

    .. math:: y_{it} = x_{it}'\beta + \lambda_i' f_t + \varepsilon_{it}

    It has the moments and the assumptions of ``QuasiDifference``, but gives the last periods' outcomes and regressors
    coefficients of their own:

    .. math:: E[z_{is} (y_{it} - x_{it}'\beta - \pi_t' (y, x)_{i,\mathrm{last}})] = 0

    That costs precision and needs more instruments, but gives a closed form with no rival minima. The paper's estimator
    is ``weighting="one-step"``.

    Example:
        >>> import jaxpanel as jp
        >>> jp.LinearQuasiDifference("lwage ~ L(lwage) + union", factors=1).fit(jp.datasets.wages()).n_moments
        69
    """

    collapse: bool = False
    homoskedastic: bool = False
    window: Window | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_closed_form(self, self.start, self.n_starts)

    def _traits(self) -> Traits:
        return super()._traits()._replace(homoskedastic=self.homoskedastic)

    def _set_up(self, panel: Panel) -> Setup:
        levels = factor_levels(self, panel)
        instruments = level_instruments(self, levels, pooled=True)

        def candidate(window: Window, effects: Effects) -> Candidate | None:
            windows = windows_of(levels.dates, effects, window)
            if (equations := windowed(self, levels, windows, instruments, self.collapse, effects)) is None:
                return None
            model = LinearQuasiDifferenceModel(equations.structure, effects)
            return factor_candidate(self, equations, InstrumentedMoments(model, self.homoskedastic), levels, _factors)

        return window_setup(self, self.window, levels, candidate, _COUNTING)


def _factors(fit: FactorDescription, estimate: Estimate) -> np.ndarray:
    """Given the slopes, psi is the two-stage least-squares regression of each error on the last ones."""
    products, cells, effects = fit.equations.products, fit.equations.cells, fit.model.effects
    errors = products.errors(estimate.beta) @ contrasts(effects).T
    psi = np.zeros((len(fit.identified), effects.n_factors))
    for row in np.flatnonzero(fit.identified):
        sources = np.unique(np.array(cells.source)[np.array(cells.equation) == row])
        size = np.sqrt(np.diag(products.zz)[sources])
        size = np.where(size > 0, size, 1.0)
        weight = np.linalg.pinv(products.zz[np.ix_(sources, sources)] / np.outer(size, size), hermitian=True)
        scaled = errors[sources, row] / size[:, None]
        gram = scaled.T @ weight @ scaled
        psi[row] = np.linalg.lstsq(gram[1:, 1:], gram[1:, 0])[0]
    return implied_factors(fit, estimate, psi)
