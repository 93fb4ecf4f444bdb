"""Projection GMM: Hayakawa (2012), section 3.2. The engine minimises the criteria of eqs. 3.12 to 3.14."""

from dataclasses import dataclass

from jax import Array

from jaxpanel._arrays import AnyArray
from jaxpanel.data.panel import Panel
from jaxpanel.engine.free_loadings import FreeLoadings
from jaxpanel.engine.model import Effects, MomentModel, Params, Shapes
from jaxpanel.errors import OptionError
from jaxpanel.estimators.advice import Refusal, require_complete
from jaxpanel.estimators.estimator import Missing, Traits
from jaxpanel.estimators.factor.counts import factor_levels
from jaxpanel.estimators.factor.factor_setup import FactorGMM, all_candidates, factor_candidate, level_instruments
from jaxpanel.estimators.factor.workload import fewer_instruments
from jaxpanel.estimators.option_texts import documented
from jaxpanel.formulas.binding import CONSTANT
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.instruments import Instrument
from jaxpanel.formulas.layout import TooManyMoments
from jaxpanel.formulas.products import CrossProducts, Products
from jaxpanel.selection.setup import Candidate, Setup
from jaxpanel.solvers import linalg


@dataclass(frozen=True)
class ProjectionModel(MomentModel):
    """Eqs. 3.9 and 3.10: ``E[z_i (y_it - x_it'b - f_t' Phi z_i)] = 0``, where ``Phi z_i`` projects the loadings."""

    @property
    def shapes(self) -> Shapes:
        return {
            "beta": (self.structure.n_slopes,),
            "f": (self.structure.n_equations, self.effects.n_factors),
            "phi": (self.structure.n_sources, self.effects.count),
        }

    linear = ("beta", "phi")

    def moments(self, params: Params, products: Products) -> AnyArray:
        return products.errors(params["beta"]) - products.projected(
            params["phi"], self.effects.with_constant(params["f"])
        )

    def start(self, beta: Array, products: CrossProducts) -> Params:
        # Given the slopes, the one-step factors solve the eigenvalue problem of Ahn, Lee and Schmidt (2006), eq. 9.
        explained = linalg.forward(linalg.cholesky(products.zz), products.errors(beta))
        return {"beta": beta, "f": self.effects.principal_components(explained.T @ explained)[1]}

    def normalisation(self, params: Params) -> list[Params]:
        return [{"f": direction} for direction in self.effects.mixings(params["f"])]


@documented("predetermined", "endogenous", "max_lags")
@dataclass(frozen=True, kw_only=True)
class ProjectionGMM(FactorGMM):
    r"""The projection GMM estimator of Hayakawa (2012).

    The model has unit-specific loadings on unobserved common factors:

    .. math:: y_{it} = x_{it}'\beta + \lambda_i' f_t + \varepsilon_{it}

    The loadings are projected on :math:`z_i`, which holds a constant, the initial outcome and the regressors of every
    period. The same variables are the instruments:

    .. math:: E[z_i (y_{it} - x_{it}'\beta - f_t' \Phi z_i)] = 0

    It assumes that the regressors, apart from lags of the outcome, are strictly exogenous, and that the errors are
    uncorrelated with the initial outcome. Every unit must have every period.

    Args:
        instruments: The instruments of every equation, in place of the default ones, as in
            ``"every(x) + mean(w) + z"``. ``every``, ``mean``, ``first`` and ``last`` give those periods of a variable,
            and a bare name is a time-invariant one.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.ProjectionGMM("lwage ~ L(lwage) + union", factors=1).fit(jp.datasets.wages())
        >>> result.params.round(3).to_dict()
        {'L1.lwage': -0.087, 'union': 0.038}
    """

    missing: Missing = "error"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_strict_exogeneity(self)

    def _traits(self) -> Traits:
        return super()._traits()._replace(refuses_gaps=self.missing == "error")

    def _set_up(self, panel: Panel) -> Setup:
        levels = factor_levels(self, panel)
        instruments = projection_constant(levels) + level_instruments(self, levels)
        equations = shared_equations(self, self.missing, levels, instruments)

        def candidate(effects: Effects) -> Candidate | None:
            model = ProjectionModel(equations.structure, effects)
            return factor_candidate(self, equations, FreeLoadings(model, is_projected=True), can_idle=True)

        return all_candidates(self, equations, candidate)


def require_strict_exogeneity(options: FactorGMM) -> None:
    """Refuse the options that would give the equations different instruments."""
    given = {"predetermined": options.predetermined, "endogenous": options.endogenous, "max_lags": options.max_lags}
    for option, value in given.items():
        if value:
            raise OptionError(
                f"{type(options).__name__} does not take {option}: it gives every equation the same strictly "
                f"exogenous instruments. Use FIVU or QuasiDifference. Or leave out {option}, and list only strictly "
                'exogenous instruments, as in instruments="every(z) + mean(w)".'
            )


def projection_constant(levels: Equations) -> list[Instrument]:
    """Return the constant as an instrument, unless period intercepts would fit its moments exactly."""
    return [] if levels.demean else [Instrument("invariant", CONSTANT)]


def shared_equations(
    options: FactorGMM, missing: Missing, levels: Equations, instruments: list[Instrument]
) -> Equations:
    """Give every equation the instruments of the first, which needs complete units."""
    if options.instruments is not None and any(instrument.kind == "gmm" for instrument in instruments):
        raise OptionError(
            f"{type(options).__name__} gives every equation the same instruments, which gmm() does not. Use "
            "every(), mean(), first(), last() or a time-invariant column."
        )
    try:
        equations = levels.instrumented(instruments, shared=True)
    except TooManyMoments as error:
        raise Refusal(OptionError, error.facts, fewer_instruments(levels), "Keep fewer periods.") from None
    return require_complete(equations, type(options).__name__, missing).without_redundant_moments()
