"""The estimator of Nauges and Thomas (2003), as Hayakawa, Pesaran and Smith (2014) state it.

In eq. 15, ``u_it = y_it - x_it'b = a_i + l_i f_t + e_it``. First differences remove ``a_i`` (eq. 17). With
``r_t = Df_t / Df_t-1``, the assumptions of eq. 16 then give

    E[z_is (Du_it - r_t Du_i,t-1)] = 0.
"""

from dataclasses import dataclass

import numpy as np

from jaxpanel._arrays import AnyArray
from jaxpanel.data.panel import Panel
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import Effects, MomentModel, Params, Shapes
from jaxpanel.errors import OptionError
from jaxpanel.estimators.estimator import Traits
from jaxpanel.estimators.factor.counts import factor_levels
from jaxpanel.estimators.factor.factor_setup import FactorGMM, all_candidates, factor_candidate, level_instruments
from jaxpanel.estimators.factor.windows import anchored, contrasts, implied_factors, windowed, with_losses
from jaxpanel.estimators.option_texts import documented
from jaxpanel.formulas.products import Products
from jaxpanel.selection.setup import Candidate, Setup


@dataclass(frozen=True)
class NaugesThomasModel(MomentModel):
    """The moments after eq. 17. With m factors, ``r_t`` has an entry for each of the m differences before t."""

    @property
    def shapes(self) -> Shapes:
        return {"beta": (self.structure.n_slopes,), "r": (self.structure.n_equations, self.effects.n_factors)}

    @property
    def linear(self) -> tuple[str, ...]:
        return ("r",) if self.effects.n_factors else ("beta", "r")

    def moments(self, params: Params, products: Products) -> AnyArray:
        difference, earlier = np.split(contrasts(self.effects), [1])  # Both act on (u_t, u_t-1, ...).
        return (products.errors(params["beta"]) * products.by_equation(difference - params["r"] @ earlier)).sum(axis=-1)


@documented()
@dataclass(frozen=True, kw_only=True)
class NaugesThomas(FactorGMM):
    r"""The GMM estimator of Nauges and Thomas (2003).

    The model has unit effects beside the common factors:

    .. math:: y_{it} = x_{it}'\beta + \alpha_i + \lambda_i' f_t + \varepsilon_{it}

    First differences remove the unit effects, and subtracting the differences just before removes the factors. With one
    factor and :math:`u_{it} = y_{it} - x_{it}'\beta`, the outcome is an instrument up to period t - 3 in

    .. math:: E[z_{is} (\Delta u_{it} - r_t \Delta u_{i,t-1})] = 0

    It assumes that the errors are serially uncorrelated, and that the factors change in every period. The regressors
    may have any role, and the panel may be unbalanced.

    Args:
        unit_effects: Always true: differencing removes the unit effects.

    Example:
        >>> import jaxpanel as jp
        >>> jp.NaugesThomas("lwage ~ L(lwage) + union", factors=1).fit(jp.datasets.wages()).n_moments
        55
    """

    unit_effects: bool = True
    collapse: bool = False
    homoskedastic: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.unit_effects:
            raise OptionError("NaugesThomas always has unit effects. For a model without them, use QuasiDifference.")

    def _traits(self) -> Traits:
        return super()._traits()._replace(homoskedastic=self.homoskedastic)

    def _set_up(self, panel: Panel) -> Setup:
        levels = factor_levels(self, panel)

        def candidate(effects: Effects) -> Candidate | None:
            windows = [tuple(range(date, date - effects.count - 1, -1)) for date in levels.dates]
            windows = [window for window in windows if set(window) <= set(levels.dates)]
            instruments = level_instruments(self, levels, delay=effects.count, pooled=True)
            if (equations := windowed(self, levels, windows, instruments, self.collapse, effects)) is None:
                return None
            objective = InstrumentedMoments(NaugesThomasModel(equations.structure, effects), self.homoskedastic)
            found = factor_candidate(self, equations, objective, levels, implied_factors)
            return anchored(self, found, levels, level_instruments(self, levels, pooled=True), shared=False)

        return with_losses(all_candidates(self, levels, candidate), panel)
