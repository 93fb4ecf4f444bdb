"""The unrestricted factor IV estimator: Robertson and Sarafidis (2015), section 3.

For ``y_it = x_it'b + l_i'f_t + e_it``, and each instrument ``z_is`` that is uncorrelated with ``e_it``, eq. 3.1 is

    E[z_is (y_it - x_it'b)] - g_s'f_t = 0,    where g_s = E[z_is l_i].

The engine minimises their quadratic form, eq. 3.14.
"""

import functools
from dataclasses import dataclass
from typing import cast

from jax import Array

from jaxpanel._arrays import AnyArray, Nested
from jaxpanel._options import checked
from jaxpanel.data.panel import Panel
from jaxpanel.engine.free_loadings import FreeLoadings
from jaxpanel.engine.gap_patterns import room_for
from jaxpanel.engine.model import Effects, MomentModel, Params, Shapes, error_moments
from jaxpanel.engine.own_loadings import OwnLoadings
from jaxpanel.estimators.extra_moments import ExtraMoments, named_functions, with_extra_moments
from jaxpanel.estimators.factor.attrition import standardised_patterns, with_period_moments
from jaxpanel.estimators.factor.factor_setup import FactorGMM, all_candidates, factor_candidate, level_equations_of
from jaxpanel.estimators.option_texts import documented
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.products import CrossProducts, Products
from jaxpanel.selection.setup import Candidate, Setup


@dataclass(frozen=True)
class FIVUModel(MomentModel):
    """The moments of eq. 3.1. The factors are not normalised, which affects neither b nor its covariance (Theorem
    3)."""

    @property
    def shapes(self) -> Shapes:
        return {
            "beta": (self.structure.n_slopes,),
            "f": (self.structure.n_equations, self.effects.n_factors),
            "g": (self.structure.n_sources, self.effects.count),
        }

    linear = ("beta", "g")

    def moments(self, params: Params, products: Products) -> AnyArray:
        f = self.effects.with_constant(params["f"])  # The share is one unless some units lack period s or t.
        return products.errors(params["beta"]) - products.share * products.pair(params["g"], f)

    def start(self, beta: Array, products: CrossProducts) -> Params:
        return {"beta": beta, "f": self.effects.principal_components(error_moments(products, beta))[1]}

    def normalisation(self, params: Params) -> list[Params]:
        return [{"f": direction} for direction in self.effects.mixings(params["f"])]


@dataclass(frozen=True)
class AttritionModel(FIVUModel):
    """FIVU's parameters and the period effects, for the moments of ``OwnLoadings``."""

    @property
    def shapes(self) -> Shapes:
        return {**super().shapes, "delta": (self.structure.n_equations * self.structure.demean,)}

    linear = ("beta", "g", "delta")  # type: ignore[assignment]


@dataclass(frozen=True, eq=False)
class FIVUForms:
    """FIVU's moments on some equations, in the form that their gaps call for. Other estimators borrow them."""

    options: FactorGMM
    given: Equations

    @property
    def is_selective(self) -> bool:
        return self.options.attrition == "selective" and self.given.has_gaps

    @functools.cached_property
    def equations(self) -> Equations:
        return with_period_moments(self.given) if self.is_selective else self.given

    def objective(self, effects: Effects) -> FreeLoadings | OwnLoadings:
        equations = self.equations
        if not self.is_selective or not effects.count:
            return FreeLoadings(FIVUModel(self.given.structure, effects))
        model, has_constant = AttritionModel(equations.structure, effects), equations is not self.given
        return OwnLoadings(model, n_patterns=self._n_patterns, has_constant=has_constant)

    @functools.cached_property
    def products(self) -> Nested:
        """The statistics at which to judge identification. The effects change only a part that adds to no rank."""
        if not self.is_selective:
            return self.given.standardised_products
        return standardised_patterns(self.equations, cast(OwnLoadings, self.objective(Effects(0, True))))

    def candidate(self, effects: Effects) -> Candidate | None:
        objective = self.objective(effects)
        if isinstance(objective, FreeLoadings):
            return factor_candidate(self.options, self.given, objective, can_idle=True, needs_random_gaps=True)
        return factor_candidate(self.options, self.equations, objective, products=self.products, can_idle=True)

    @functools.cached_property
    def _n_patterns(self) -> int:
        return min(room_for(self.given.present, self.given.panel.n_units), 2 ** len(self.given.dates))


@documented()
@dataclass(frozen=True, kw_only=True)
class FIVU(FactorGMM):
    r"""The unrestricted factor IV estimator of Robertson and Sarafidis (2015).

    The model has unit-specific loadings on unobserved common factors:

    .. math:: y_{it} = x_{it}'\beta + \lambda_i' f_t + \varepsilon_{it}

    For each instrument :math:`z_{is}` that is uncorrelated with :math:`\varepsilon_{it}`, GMM fits the moment below.
    The factors, and the instrument's covariance :math:`g_s` with the loadings, are estimated too.

    .. math:: E[z_{is} (y_{it} - x_{it}'\beta)] = g_s' f_t

    It assumes many units, and that you give each regressor its right role: strictly exogenous, predetermined or
    endogenous. If lags of the outcome are instruments, the errors must be serially uncorrelated. The panel may be
    unbalanced, with entry and exit that depend on the effects.
    Read the result's ``concerns`` before you report its intervals.

    Example:
        >>> import jaxpanel as jp
        >>> model = jp.FIVU("lwage ~ L(lwage) + union", factors=1, predetermined=["union"])
        >>> model.fit(jp.datasets.wages()).params.round(3).to_dict()
        {'L1.lwage': -0.014, 'union': 0.035}
    """

    extra_moments: ExtraMoments = checked(None, named_functions)

    def _set_up(self, panel: Panel) -> Setup:
        equations = level_equations_of(self, panel)
        setup = all_candidates(self, equations, FIVUForms(self, equations).candidate)
        return with_extra_moments(self.extra_moments, equations, setup)
