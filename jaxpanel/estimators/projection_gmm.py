"""Projection GMM: Hayakawa (2012), section 3.2."""

from dataclasses import dataclass

from jax import Array

from jaxpanel import _options
from jaxpanel.data.equations import Equations
from jaxpanel.data.formula import CONSTANT
from jaxpanel.data.instruments import Block
from jaxpanel.data.layout import TooManyMoments
from jaxpanel.data.panel import Panel
from jaxpanel.data.rows import CrossProducts
from jaxpanel.errors import OptionError
from jaxpanel.estimators.advice import Refusal, as_term
from jaxpanel.estimators.factor_gmm import FactorGMM
from jaxpanel.estimators.formula import require_complete, structure_of
from jaxpanel.objectives.factors import LevelModel
from jaxpanel.objectives.instrumented import Products
from jaxpanel.objectives.models import Params, Shapes
from jaxpanel.solvers import linalg


@dataclass(frozen=True)
class ProjectionModel(LevelModel):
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
        loadings = products.projection(params["phi"])
        return products.errors(params["beta"]) - products.pair(loadings, self.all_factors(params["f"]))

    def complete(self, beta: Array, statistics: CrossProducts) -> Params:
        # Given the slopes, the one-step factors solve the eigenvalue problem of Ahn, Lee and Schmidt (2006), eq. 9.
        explained = linalg.forward(linalg.cholesky(statistics.zz), statistics.errors(beta))
        return {"beta": beta, "f": self.principal_components(explained.T @ explained)[1]}


def projection_constant(levels: Equations) -> list[Block]:
    """Return the constant as an instrument, unless period intercepts would fit its moments exactly."""
    return [] if levels.demean else [Block("invariant", CONSTANT)]


@dataclass(frozen=True, kw_only=True)
class SharedInstruments(FactorGMM):
    """An estimator that gives every equation the same instruments, and so needs complete units."""

    missing: str = "error"

    def __post_init__(self) -> None:
        super().__post_init__()
        _options.one_of("missing", self.missing, ("error", "drop"))
        for option in ("predetermined", "endogenous", "max_lags"):
            if getattr(self, option):
                raise OptionError(
                    f"{type(self).__name__} cannot honour {option}: it gives every equation the same strictly "
                    "exogenous instruments. Use FIVU or QuasiDifference, or list the instruments with every(), "
                    "mean(), first() and last()."
                )

    def _shared(self, levels: Equations, blocks: list[Block]) -> Equations:
        if self.instruments is not None and any(block.kind == "gmm" for block in blocks):
            raise OptionError(
                f"{type(self).__name__} gives every equation the same instruments, which gmm() does not. Use "
                "every(), mean(), first(), last() or a time-invariant column."
            )
        try:
            equations = levels.instrumented(blocks, shared=True)
        except TooManyMoments as error:
            raise Refusal(OptionError, error.facts, self._fewer_instruments(levels), "Keep fewer periods.") from None
        return require_complete(equations, type(self).__name__, self.missing).without_redundant_moments()

    def _fewer_instruments(self, levels: Equations) -> list[dict[str, str]]:
        """Return ever shorter lists of instruments, which keep a few summaries of each regressor."""
        roles = self._roles(levels.outcome, list(levels.regressors), levels.panel)
        lists = []
        for summaries in (("mean", "first", "last"), ("mean", "last"), ("mean",)):
            terms = [
                f"{summary}({as_term(variable.name, levels.panel)})"
                for variable, lag in roles
                for summary in (summaries if lag is None else ("first",))
            ]
            lists.append({"instruments": " + ".join(dict.fromkeys(terms))})
        return lists


@dataclass(frozen=True, kw_only=True)
class ProjectionGMM(SharedInstruments):
    """The projection GMM estimator of Hayakawa (2012).

    For ``y_it = x_it'b + l_i'f_t + e_it``, it projects the loadings on a constant, the initial outcome and the
    regressors of every period, and uses the same variables as instruments. Apart from lags of the outcome, the
    regressors must be strictly exogenous, and the units must be complete. See docs/estimators/projection-gmm.md.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.ProjectionGMM("lwage ~ L(lwage) + union", factors=1).fit(jp.datasets.wages())
        >>> result.params.round(3).to_dict()
        {'L1.lwage': -0.087, 'union': 0.038}
    """

    def _equations(self, panel: Panel) -> Equations:
        levels = self._level_equations(panel)
        return self._shared(levels, projection_constant(levels) + self._blocks(levels))

    def _model(self, levels: Equations, equations: Equations, n_factors: int) -> ProjectionModel:
        return ProjectionModel(structure_of(equations), n_factors, self._has_unit_effects)
