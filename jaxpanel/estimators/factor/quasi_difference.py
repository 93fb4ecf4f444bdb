"""Quasi-difference GMM: Ahn, Lee and Schmidt (2006), eqs. 5-6 and 14-18; Hayakawa (2012), section 3.1.

With ``u_it = y_it - x_it'b`` and m factors, the errors of the last m periods stand in for the loadings (eq. 2). For
each earlier period, and each instrument of its level equation, eq. 14 is

    E[z_is (u_it - psi_t' u_i,last)] = 0.

Under strict exogeneity that is eq. 5, and the engine minimises eq. 6. ``psi`` is as in Hayakawa's eqs. 3.3 and 3.4, and
is minus the theta of eq. 2. With ``homoskedastic=True``, ``InstrumentedMoments.assumed_covariance`` gives the weight of
eqs. 15 to 18. ``period_specific`` adds the coefficients of eq. 20.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxpanel import _options
from jaxpanel._arrays import AnyArray
from jaxpanel._options import checked
from jaxpanel.data.panel import Panel
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import Effects, MomentModel, Params, Shapes
from jaxpanel.estimators.estimator import Traits
from jaxpanel.estimators.factor.counts import factor_levels
from jaxpanel.estimators.factor.factor_setup import FactorGMM, factor_candidate, level_instruments, with_period_specific
from jaxpanel.estimators.factor.windows import (
    Window,
    anchored,
    implied_factors,
    weights,
    window_setup,
    windowed,
    windows_of,
)
from jaxpanel.estimators.option_texts import documented
from jaxpanel.formulas.products import Products
from jaxpanel.selection.setup import Candidate, Setup


@dataclass(frozen=True)
class QuasiDifferenceModel(MomentModel):
    """The moments of eq. 14. The search runs over the slopes."""

    @property
    def shapes(self) -> Shapes:
        return {"beta": (self.structure.n_slopes,), "psi": (self.structure.n_equations, self.effects.n_factors)}

    @property
    def linear(self) -> tuple[str, ...]:
        return ("psi",) if self.effects.n_factors else ("beta", "psi")

    def moments(self, params: Params, products: Products) -> AnyArray:
        h = weights(self.effects, params["psi"])  # A row is (1, -psi_t), differenced if there are unit effects.
        return (products.errors(params["beta"]) * products.by_equation(h)).sum(axis=-1)


def _constant_gaps(model: QuasiDifferenceModel, params: Params) -> Array:
    """Return H'e of section 3.3, which is zero if some combination of the factors is constant in time."""
    return jnp.sum(weights(model.effects, params["psi"]), axis=1)


@documented()
@dataclass(frozen=True, kw_only=True)
class QuasiDifference(FactorGMM):
    r"""The quasi-difference GMM estimator of Ahn, Lee and Schmidt (2006).

    The model has unit-specific loadings on unobserved common factors:

    .. math:: y_{it} = x_{it}'\beta + \lambda_i' f_t + \varepsilon_{it}

    From each error :math:`u_{it} = y_{it} - x_{it}'\beta` it subtracts the combination of the last periods' errors that
    has the same factor component:

    .. math:: E[z_{is} (u_{it} - \psi_t' u_{i,\mathrm{last}})] = 0

    The regressors may be strictly exogenous, predetermined or endogenous. It assumes that the factors of those last
    periods are far from zero, and far from collinear.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.QuasiDifference("lwage ~ L(lwage) + union", factors=1).fit(jp.datasets.wages())
        >>> result.params.round(3).to_dict()
        {'L1.lwage': 0.027, 'union': 0.031}
    """

    collapse: bool = False
    homoskedastic: bool = False
    window: Window | None = None
    period_specific: Sequence[str] = checked((), _options.names)

    def _traits(self) -> Traits:
        return super()._traits()._replace(homoskedastic=self.homoskedastic)

    def _set_up(self, panel: Panel) -> Setup:
        levels = factor_levels(self, panel)

        def candidate(window: Window, effects: Effects) -> Candidate | None:
            extended, instruments = with_period_specific(self.period_specific, levels, effects)
            instruments += level_instruments(self, levels, pooled=True)
            windows = windows_of(levels.dates, effects, window)
            if (equations := windowed(self, extended, windows, instruments, self.collapse, effects)) is None:
                return None
            objective = InstrumentedMoments(QuasiDifferenceModel(equations.structure, effects), self.homoskedastic)
            tested = _constant_gaps if effects.n_factors and not effects.unit_effects else None
            found = factor_candidate(self, equations, objective, extended, implied_factors, tested=tested)
            # Under strict exogeneity, keep the minimum that is reached from the projection estimate.
            is_strict = not (self.predetermined or self.endogenous)
            return anchored(self, found, extended, instruments, shared=True) if is_strict else found

        return window_setup(self, self.window, levels, candidate)
