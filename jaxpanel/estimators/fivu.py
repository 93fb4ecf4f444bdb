"""The unrestricted factor IV estimator: Robertson and Sarafidis (2015), section 3."""

from dataclasses import dataclass

from jax import Array

from jaxpanel.data.equations import Equations
from jaxpanel.data.panel import Panel
from jaxpanel.estimators.factor_gmm import FactorGMM
from jaxpanel.estimators.formula import structure_of
from jaxpanel.objectives.factors import LevelModel
from jaxpanel.objectives.instrumented import Products
from jaxpanel.objectives.models import Params, Shapes


@dataclass(frozen=True)
class FIVUModel(LevelModel):
    """Eq. 3.1: ``E[z_is (y_it - x_it'b)] - g_s'f_t = 0``, where ``g_s = E[z_is l_i]``. Nothing is normalised."""

    @property
    def shapes(self) -> Shapes:
        return {
            "beta": (self.structure.n_slopes,),
            "f": (self.structure.n_equations, self.n_factors),
            "g": (self.structure.n_sources, self.n_effects),
        }

    @property
    def linear(self) -> tuple[str, ...]:
        return ("beta", "g")

    def moments(self, params: Params, products: Products) -> Array:
        return products.errors(params["beta"]) - products.share * products.pair(
            params["g"], self.all_factors(params["f"])
        )


@dataclass(frozen=True, kw_only=True)
class FIVU(FactorGMM):
    """The unrestricted factor IV estimator of Robertson and Sarafidis (2015).

    For ``y_it = x_it'b + l_i'f_t + e_it``, it treats the covariances between the instruments and the loadings
    as parameters. The regressors may be strictly exogenous, predetermined or endogenous, and the panel may be
    unbalanced. See docs/estimators/fivu.md.

    Example:
        >>> import jaxpanel as jp
        >>> model = jp.FIVU("lwage ~ L(lwage) + union", factors=1, predetermined=["union"])
        >>> model.fit(jp.datasets.wages()).params.round(3).to_dict()
        {'L1.lwage': -0.014, 'union': 0.035}
    """

    def _equations(self, panel: Panel) -> Equations:
        levels = self._level_equations(panel)
        return levels.instrumented(self._blocks(levels), self.max_lags).without_hidden_collinearity()

    def _model(self, levels: Equations, equations: Equations, n_factors: int) -> FIVUModel:
        return FIVUModel(structure_of(equations), n_factors, self._has_unit_effects)
