"""Transformed maximum likelihood: Hayakawa, Pesaran and Smith (2014).

First differences remove the unit effects (eq. 4). With p lags of the outcome, a unit's vector of errors stacks p
initial differences, each less its projection on the regressors' differences, and then the differenced equations
(eq. 5). It is normal, with mean ``sigma Q rho`` and covariance ``sigma^2 (Omega + QQ')`` (eq. 7; with several
factors eq. 12, where the mean is concentrated out). Our ``rho`` is the slides' over sigma.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from jaxpanel import _options
from jaxpanel._options import checked
from jaxpanel.data.panel import Panel
from jaxpanel.engine.estimate import Estimate, Inputs
from jaxpanel.engine.model import Effects, size_of, unflatten
from jaxpanel.errors import DataError, IdentificationError, OptionError
from jaxpanel.estimators.advice import require_complete, when_too_few_units
from jaxpanel.estimators.description import candidate_for, check_formula
from jaxpanel.estimators.dynamic.difference_gmm import difference_gmm_like
from jaxpanel.estimators.estimator import AnyCovariance, Estimator, Missing, Traits, analytic_cov
from jaxpanel.estimators.factor import counts
from jaxpanel.estimators.factor.counts import Counting
from jaxpanel.estimators.factor.loadings import factor_details
from jaxpanel.estimators.factor.transformed_fast import TransformedLikelihood
from jaxpanel.estimators.factor.transformed_model import TransformedModel
from jaxpanel.estimators.option_texts import documented
from jaxpanel.formulas.binding import CONSTANT
from jaxpanel.formulas.equations import Equations, both_selected
from jaxpanel.formulas.expressions import date_of, lagged
from jaxpanel.formulas.grids import periods_observed
from jaxpanel.formulas.instruments import assign_roles
from jaxpanel.formulas.layout import Source
from jaxpanel.programs.likelihood_program import LikelihoodProgram
from jaxpanel.selection.evidence import FactorExaminer
from jaxpanel.selection.rules import LIKELIHOOD_RULES, Rule
from jaxpanel.selection.setup import Candidate, Details, Setup
from jaxpanel.solvers import rank
from jaxpanel.solvers.damped import Newton


@documented()
@dataclass(frozen=True, kw_only=True)
class TransformedML(Estimator):
    r"""The transformed maximum likelihood estimator of Hayakawa, Pesaran and Smith (2014).

    The model has unit effects beside the common factors:

    .. math:: y_{it} = x_{it}'\beta + \alpha_i + \lambda_i' f_t + \varepsilon_{it}

    It maximises the normal likelihood of the first differences. Their errors have the covariance
    :math:`\sigma^2 (\Omega + Q Q')`, where :math:`\Omega` is that of differenced white noise and Q holds the factors'
    changes. With no factor it is the estimator of Hsiao, Pesaran and Tahmiscioglu (2002).

    It assumes that the regressors, apart from lags of the outcome, are strictly exogenous and independent of the
    loadings. The errors must be serially uncorrelated with one variance, but need not be normal. Every unit must have
    every period.

    Args:
        unit_effects: Always true: differencing removes the unit effects.
        cov: The standard errors. ``"auto"`` is ``"robust"``, the sandwich. ``"classical"`` is the inverse Hessian, and
            ``"bootstrap"`` resamples the units.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.TransformedML("lwage ~ L(lwage) + union + married", factors=1).fit(jp.datasets.wages())
        >>> result.params.round(3).to_dict()
        {'L1.lwage': 0.105, 'union': 0.062, 'married': 0.06}
    """

    formula: str = field(kw_only=False, metadata={check_formula: ()})
    time_effects: bool = True
    unit_effects: bool = True
    factors: int | Literal["auto", "aic", "bic", "sequential"] | Rule = checked("auto", counts.count_or_rule)
    max_factors: int | None = checked(None, _options.count, 0)
    start: Mapping[str, float] | None = checked(None, counts.frozen_start)
    n_starts: int | None = checked(None, _options.count, 1)
    missing: Missing = "error"
    cov: AnyCovariance = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        counts.check_factors(self)
        if not self.unit_effects:
            raise OptionError("TransformedML always has unit effects. For a model without them, use FIVU.")

    def _additive(self) -> Estimator:
        return difference_gmm_like(self)

    def _traits(self) -> Traits:
        return Traits(self.formula, self.time_effects, n_starts=self.n_starts, refuses_gaps=self.missing == "error")

    def _set_up(self, panel: Panel) -> Setup:
        levels = counts.factor_levels(self, panel)
        differences, (n_starts, search) = (
            functools.cache(lambda: _differences(self, levels)),
            counts.search_of(self, levels),
        )

        def candidate(effects: Effects) -> Candidate | None:
            (equations, n_initial), k = differences(), len(levels.names)
            n_projected, n_rotations = len(equations.sources) - n_initial, math.comb(effects.n_factors, 2)
            model = TransformedModel(k, n_initial, len(equations.dates), n_projected, effects, self.time_effects)
            in_covariance = size_of({name: model.shapes[name] for name in ("root", "log_sigma", "q")}) - n_rotations
            n_restrictions = math.comb(model.length + 1, 2) - in_covariance
            # The lags' coefficients must be identified by the covariance, as they are in a pure autoregression.
            if n_restrictions < n_initial:
                return None
            objective, solver = TransformedLikelihood(model), self.solver or Newton()
            program = LikelihoodProgram(
                objective, analytic_cov(self), solver, n_starts, search=search, examiner=FactorExaminer(), can_idle=True
            )
            description = _TransformedDescription(self, levels, equations, model)
            return dataclasses.replace(
                candidate_for(self, equations, program, description, n_identified=size_of(model.shapes) - n_rotations),
                inputs=Inputs(counts.given_starts(self, equations.names)),
                n_factors=effects.n_factors,
                unit_effects=True,
                n_restrictions=n_restrictions - k * (k <= n_initial),
            )

        return counts.try_effects(self, levels, candidate, Counting(LIKELIHOOD_RULES))


class _TransformedDescription(NamedTuple):
    options: TransformedML
    levels: Equations
    differences: Equations
    model: TransformedModel

    def path(self, estimate: Estimate) -> np.ndarray:
        changes = unflatten(estimate.optimum.theta, self.model.shapes)["q"][self.model.n_initial :]
        return np.vstack([np.zeros((1, self.model.effects.n_factors)), changes.cumsum(axis=0)])

    def details(self, estimate: Estimate) -> Details:
        return factor_details(self.options, self.differences, self.levels, estimate, self.path, self.model.effects)


def _differences(options: TransformedML, levels: Equations) -> tuple[Equations, int]:
    """Return the differenced equations with the initial differences and their predictors, and the lag order."""
    panel, outcome = levels.panel, levels.outcome
    if levels.dates[-1] - levels.dates[0] >= len(levels.dates):
        raise DataError(
            "TransformedML needs consecutive periods, but some period has no data. Use FIVU, or fewer periods."
        )
    equations, n_initial = levels.differenced(both_selected(panel)), 0
    predictors = {} if options.time_effects else {Source(CONSTANT.expression, 0): CONSTANT.name}
    for regressor, role in zip(levels.regressors, assign_roles(outcome, levels.regressors, (), (), panel), strict=True):
        lag = date_of(regressor.expression) - date_of(outcome.expression)
        if role.nearest is None:
            change = regressor.lag(-date_of(regressor.expression)).difference()
            periods = periods_observed(change.expression, panel)
            predictors |= {Source(change.expression, p): f"{change.name}[{panel.periods[p]}]" for p in periods}
        elif lag > 0 and regressor.expression == lagged(outcome.expression, lag):
            n_initial = max(n_initial, lag)
        else:
            raise OptionError(
                f"TransformedML takes the outcome's lags only as they are, such as L({outcome.name}), and not "
                f"{regressor.name}. Write that, or use FIVU."
            )
    if not n_initial:  # A static model has no initial difference to project, and keeps the constant alone.
        predictors = {source: name for source, name in predictors.items() if name == CONSTANT.name}
    first = equations.dates[0]
    initial = [Source(equations.outcome.expression, date) for date in range(first - n_initial, first)]
    equations = require_complete(
        equations.replace(sources=(*initial, *predictors)), type(options).__name__, options.missing
    )
    if len(predictors) + n_initial + len(equations.dates) >= equations.used.sum():
        raise IdentificationError(
            f"{equations.used.sum():,} units are too few to project the initial difference on {len(predictors):,} "
            f"differences of the regressors. {when_too_few_units(equations)}"
        )
    keep = rank.independent(equations.products.zz[n_initial:, n_initial:])
    if keep.all():
        return equations, n_initial
    kept = [source for source, independent in zip(predictors, keep, strict=True) if independent]
    removed = [
        (name, "redundant as a predictor of the initial difference") for s, name in predictors.items() if s not in kept
    ]
    return equations.replace(sources=(*initial, *kept), removed=(*equations.removed, *removed)), n_initial
