"""Projection GMM: Hayakawa (2012), section 3.2."""

from dataclasses import dataclass

import numpy as np
from jax import Array

from jaxpanel import _options
from jaxpanel.data.equations import Equations
from jaxpanel.data.formula import CONSTANT
from jaxpanel.data.instruments import Block
from jaxpanel.data.panel import Panel
from jaxpanel.data.rows import CrossProducts
from jaxpanel.errors import OptionError
from jaxpanel.estimators.factor_gmm import FactorGMM
from jaxpanel.estimators.factor_options import require_complete
from jaxpanel.estimators.formula import structure_of
from jaxpanel.objectives.factors import FactorModel
from jaxpanel.objectives.instrumented import Products
from jaxpanel.objectives.models import Params, Shapes
from jaxpanel.solvers import linalg


@dataclass(frozen=True)
class ProjectionModel(FactorModel):
    """Eqs. 3.9 and 3.10: ``E[z_i (y_it - x_it'b - f_t' Phi z_i)] = 0``, where ``Phi z_i`` projects the loadings."""

    @property
    def shapes(self) -> Shapes:
        return {
            "beta": (self.structure.n_slopes,),
            "f": (self.structure.n_equations, self.n_factors),
            "phi": (self.structure.n_sources, self.n_effects),
        }

    @property
    def linear(self) -> tuple[str, ...]:
        return ("beta", "phi")

    def moments(self, params: Params, products: Products) -> Array:
        return products.errors(params["beta"]) - products.projection(params["phi"]) @ self.all_factors(params["f"]).T

    def complete(self, beta: Array, statistics: CrossProducts) -> Params:
        # Given the slopes, the one-step factors solve the eigenvalue problem of Ahn, Lee and Schmidt (2006), eq. 9.
        explained = linalg.forward(linalg.cholesky(statistics.zz), statistics.errors(beta))
        return {"beta": beta, "f": self.leading_factors(explained.T @ explained)}


@dataclass(frozen=True, kw_only=True)
class ProjectionGMM(FactorGMM):
    """The projection GMM estimator of Hayakawa (2012).

    For ``y_it = x_it'b + l_i'f_t + e_it``, it projects the loadings on a constant, the initial outcome and the
    regressors of every period, and uses the same variables as instruments. Apart from lags of the outcome, the
    regressors must be strictly exogenous, and the units must be complete. docs/reference.md lists the options.

    Example:
        >>> import jaxpanel as jp
        >>> jp.ProjectionGMM("lwage ~ L(lwage) + union", factors=1).fit(jp.datasets.wages()).params.round(3).to_dict()
        {'L1.lwage': -0.087, 'union': 0.038}
    """

    missing: str = "error"

    def __post_init__(self) -> None:
        super().__post_init__()
        _options.one_of("missing", self.missing, ("error", "drop"))
        for option in ("predetermined", "endogenous", "max_lags"):
            if getattr(self, option):
                raise OptionError(
                    f"ProjectionGMM cannot honour {option}: it needs strictly exogenous regressors, and gives every "
                    "equation the same instruments. Use FIVU, or list the instruments with every(), mean() and first()."
                )

    def _equations(self, panel: Panel) -> Equations:
        equations = self._level_equations(panel)
        blocks = self._blocks(equations)
        if self.instruments is not None and any(block.kind == "gmm" for block in blocks):
            raise OptionError(
                "ProjectionGMM gives every equation the same instruments, which gmm() does not. Use every(), "
                "mean(), first(), last() or a time-invariant column."
            )
        # Period intercepts would fit the constant's moments exactly.
        constant = [] if self.time_effects else [Block("invariant", CONSTANT)]
        equations = equations.instrumented(constant + blocks, shared=True)
        equations = require_complete(equations, type(self).__name__, self.missing)
        return equations.without_redundant_moments(np.eye(len(equations.dates)))

    def _model(self, equations: Equations, n_factors: int) -> ProjectionModel:
        return ProjectionModel(structure_of(equations), n_factors, self.unit_effects)
