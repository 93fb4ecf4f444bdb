"""System GMM: Arellano and Bover (1995), and Blundell and Bond (1998)."""

from dataclasses import dataclass

from jaxpanel._arrays import AnyArray
from jaxpanel.data.panel import Panel
from jaxpanel.engine.model import MomentModel, Params, Shapes
from jaxpanel.errors import OptionError
from jaxpanel.estimators.dynamic import dynamic_setup
from jaxpanel.estimators.dynamic.dynamic_setup import DynamicGMM
from jaxpanel.estimators.gmm_options import check_gmm, check_roles
from jaxpanel.estimators.option_texts import documented
from jaxpanel.formulas.expressions import date_of
from jaxpanel.formulas.instruments import Instrument, Placing
from jaxpanel.formulas.layout import Moment
from jaxpanel.formulas.products import Products
from jaxpanel.formulas.regressors import full_rank, is_dummy, level_equations
from jaxpanel.selection.setup import Setup


@dataclass(frozen=True)
class SystemModel(MomentModel):
    """The moments of ``DifferenceGMM``, and below them ``E[Dz_is (y_it - x_it'b)] = 0`` for the level equations."""

    @property
    def shapes(self) -> Shapes:
        return {"beta": (self.structure.n_slopes,)}

    linear = ("beta",)

    def moments(self, params: Params, products: Products) -> AnyArray:
        return products.errors(params["beta"])


@documented()
@dataclass(frozen=True, kw_only=True)
class SystemGMM(DynamicGMM):
    r"""System GMM for a dynamic model with fixed effects (Arellano and Bover 1995; Blundell and Bond 1998).

    .. math:: y_{it} = x_{it}'\beta + \alpha_i + \varepsilon_{it}

    To the moments of ``DifferenceGMM`` it adds the level equations, with lagged differences as their instruments:

    .. math:: E[\Delta z_{is} (y_{it} - x_{it}'\beta)] = 0

    It assumes all that ``DifferenceGMM`` does, and also that the variables' changes are uncorrelated with the unit
    effects. As in xtabond2, a strictly exogenous regressor instruments the levels too, so it must itself be
    uncorrelated with them.

    Args:
        time_instruments: The equations in which the period dummies are instruments: ``"both"``, ``"level"`` or
            ``"diff"``.

    Example:
        >>> import jaxpanel as jp
        >>> list(jp.SystemGMM("lwage ~ L(lwage) + union").fit(jp.datasets.wages()).params.index)
        ['const', 'L1.lwage', 'union']
    """

    time_instruments: Placing = "both"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_roles(self.predetermined, self.endogenous)
        check_gmm(self)
        if self.time_instruments != "both" and not self.time_effects:
            raise OptionError("time_instruments applies to the period dummies. Set time_effects=True.")

    def _set_up(self, panel: Panel) -> Setup:
        levels = level_equations(self.formula, panel, intercept=True, dummies=self.time_effects)
        stack = dynamic_setup.transformed(self, levels).replace(
            below=dynamic_setup.with_needed_instruments(self, levels)
        )
        levels = full_rank(levels, stack.gram, "does not vary over time")
        below = dynamic_setup.with_needed_instruments(self, levels)
        top, instruments, moments = (
            dynamic_setup.transformed(self, levels),
            dynamic_setup.instruments_of(self, levels),
            [],
        )
        for each in instruments:
            each = each._replace(equation=self.time_instruments) if is_dummy(each.variable) else each
            upper = top.lay_out(
                dynamic_setup.transformed_instruments(self, levels, [each]), self.max_lags, self.collapse
            )
            lower = [
                Moment(f"{name} (level)", tuple((source, len(top.periods) + row) for source, row in cells), group)
                for name, cells, group in below.lay_out(_for_levels(each), self.max_lags, self.collapse)
            ]
            if each.kind == "iv" and upper and lower:  # One column then serves both kinds of equation.
                upper, lower = [Moment(each.variable.name, upper[0].cells + lower[0].cells, each.group)], []
            moments += upper + lower
        return dynamic_setup.one_candidate(
            self, levels, top.replace(below=below).with_moments(moments), instruments, SystemModel
        )


def _for_levels(instrument: Instrument) -> list[Instrument]:
    """Return what an instrument gives the level equations."""
    if instrument.equation == "diff" or (instrument.equation == "both" and instrument.kind not in ("iv", "gmm")):
        return []
    if instrument.kind != "gmm":
        return [instrument]
    changes = instrument._replace(variable=instrument.variable.difference())
    if instrument.equation == "level":
        return [changes]
    # Given the transformed equations' moments, only the nearest valid difference adds anything.
    nearest, farthest = instrument.nearest, instrument.farthest
    if farthest is not None and farthest <= 0:  # Where every lag is a lead, xtabond2 takes the nearest of those.
        lag = farthest - 1
    else:
        lag = -date_of(instrument.variable.expression) if nearest is None else max(nearest - 1, 0)
    return [changes._replace(nearest=lag, farthest=lag)]
