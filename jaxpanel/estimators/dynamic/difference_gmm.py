"""Difference GMM: Arellano and Bond (1991), with the forward deviations of Arellano and Bover (1995)."""

from dataclasses import dataclass
from typing import Any

from jaxpanel._arrays import AnyArray
from jaxpanel.data.panel import Panel
from jaxpanel.engine.model import MomentModel, Params, Shapes
from jaxpanel.errors import OptionError
from jaxpanel.estimators.dynamic import dynamic_setup
from jaxpanel.estimators.dynamic.dynamic_setup import DynamicGMM
from jaxpanel.estimators.gmm_options import check_gmm, check_roles
from jaxpanel.estimators.option_texts import documented
from jaxpanel.formulas.products import Products
from jaxpanel.formulas.regressors import full_rank, level_equations
from jaxpanel.selection.setup import Setup


@dataclass(frozen=True)
class DifferenceModel(MomentModel):
    """``E[z_is (y*_it - x*_it'b)] = 0``, where the star is a first difference or a forward deviation."""

    @property
    def shapes(self) -> Shapes:
        return {"beta": (self.structure.n_slopes,)}

    linear = ("beta",)

    def moments(self, params: Params, products: Products) -> AnyArray:
        return products.errors(params["beta"])


@documented()
@dataclass(frozen=True, kw_only=True)
class DifferenceGMM(DynamicGMM):
    r"""Difference GMM for a dynamic model with fixed effects (Arellano and Bond 1991).

    .. math:: y_{it} = x_{it}'\beta + \alpha_i + \varepsilon_{it}

    First differences remove the unit effects, and earlier levels are the instruments:

    .. math:: E[z_{is} (\Delta y_{it} - \Delta x_{it}'\beta)] = 0

    The instruments follow xtabond2: ``iv(x)`` for a strictly exogenous regressor, ``gmm(x, 1:)`` for a predetermined
    one, and ``gmm(x, 2:)`` for an endogenous one and for the outcome. It assumes that the errors are serially
    uncorrelated, and hold no factor that varies over time. The panel may be unbalanced.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.DifferenceGMM("lwage ~ L(lwage) + union", time_effects=True).fit(jp.datasets.wages())
        >>> result.j_stat.df
        20
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        check_roles(self.predetermined, self.endogenous)
        check_gmm(self, classical_first_step=self.first_step == "instruments" and self.h > 1)

    def _set_up(self, panel: Panel) -> Setup:
        levels = level_equations(self.formula, panel, intercept=False, dummies=self.time_effects)
        levels = full_rank(levels, dynamic_setup.transformed(self, levels).gram, "does not vary over time")
        instruments = dynamic_setup.instruments_of(self, levels)
        if any(instrument.equation == "level" for instrument in instruments):
            raise OptionError("DifferenceGMM has no level equations for equation=level. Use SystemGMM.")
        own = dynamic_setup.transformed_instruments(self, levels, instruments)
        equations = dynamic_setup.transformed(self, levels).instrumented(own, self.max_lags, self.collapse)
        return dynamic_setup.one_candidate(self, levels, equations, instruments, DifferenceModel)


def difference_gmm_like(options: Any) -> DifferenceGMM:
    """Return difference GMM with a factor model's formula, roles, period effects and sample."""
    if getattr(options, "instruments", None) is not None:
        raise OptionError("This fit lists its own instruments, so fit DifferenceGMM with yours and give that fit.")
    shared = ("predetermined", "endogenous", "max_lags", "time_effects", "cluster", "weights")
    return DifferenceGMM(options.formula, **{name: getattr(options, name) for name in shared if hasattr(options, name)})
