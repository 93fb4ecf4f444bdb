"""The unrestricted factor IV estimator: Robertson and Sarafidis (2015), section 3.

For ``y_it = x_it'b + l_i'f_t + e_it``, and each instrument ``z_is`` that is uncorrelated with ``e_it``, eq. 3.1 is

    E[z_is (y_it - x_it'b)] - g_s'f_t = 0,    where g_s = E[z_is l_i].

The engine minimises their quadratic form, eq. 3.14.
"""

from dataclasses import dataclass

from jax import Array

from jaxpanel._arrays import AnyArray
from jaxpanel.data.panel import Panel
from jaxpanel.engine.free_loadings import FreeLoadings
from jaxpanel.engine.model import Effects, MomentModel, Params, Shapes, error_moments
from jaxpanel.estimators.factor.factor_setup import FactorGMM, all_candidates, factor_candidate, level_equations_of
from jaxpanel.estimators.option_texts import documented
from jaxpanel.formulas.products import CrossProducts, Products
from jaxpanel.selection.setup import Candidate, Setup


@dataclass(frozen=True)
class FIVUModel(MomentModel):
    """Eq. 3.1. The factors are left unnormalised, which does not affect b or its covariance (Theorem 3)."""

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
    unbalanced. Read the result's ``concerns`` before you report its intervals.

    Example:
        >>> import jaxpanel as jp
        >>> model = jp.FIVU("lwage ~ L(lwage) + union", factors=1, predetermined=["union"])
        >>> model.fit(jp.datasets.wages()).params.round(3).to_dict()
        {'L1.lwage': -0.014, 'union': 0.035}
    """

    def _set_up(self, panel: Panel) -> Setup:
        equations = level_equations_of(self, panel)

        def candidate(effects: Effects) -> Candidate | None:
            model = FIVUModel(equations.structure, effects)
            return factor_candidate(self, equations, FreeLoadings(model), can_idle=True)

        return all_candidates(self, equations, candidate)
