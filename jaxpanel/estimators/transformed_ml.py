"""Transformed maximum likelihood: Hayakawa, Pesaran and Smith (2014)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxpanel import _options
from jaxpanel.data import rank
from jaxpanel.data.equations import Equations, periods_observed
from jaxpanel.data.expressions import date_of, lagged
from jaxpanel.data.formula import CONSTANT
from jaxpanel.data.instruments import assign_roles
from jaxpanel.data.layout import Source
from jaxpanel.data.panel import Panel
from jaxpanel.engine.likelihood import LikelihoodProgram
from jaxpanel.engine.program import Estimate, Inputs
from jaxpanel.engine.setup import Candidate
from jaxpanel.errors import DataError, IdentificationError, OptionError
from jaxpanel.estimators.advice import when_too_few_units
from jaxpanel.estimators.factor_options import FactorEstimator
from jaxpanel.estimators.formula import require_complete
from jaxpanel.inference.selection import RULES, InformationCriterion, Rule
from jaxpanel.objectives.models import size_of, unflatten
from jaxpanel.objectives.transformed import TransformedModel
from jaxpanel.results.factors import describe_factors


@dataclass(frozen=True, kw_only=True)
class TransformedML(FactorEstimator):
    """The transformed maximum likelihood estimator of Hayakawa, Pesaran and Smith (2014).

    For ``y_it = x_it'b + a_i + l_i'f_t + e_it``, it maximises the normal likelihood of the first differences.
    Apart from lags of the outcome the regressors must be strictly exogenous, the loadings independent of them,
    and the errors of one variance. With no factor it is the estimator of Hsiao, Pesaran and Tahmiscioglu (2002).
    See docs/estimators/transformed-ml.md.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.TransformedML("lwage ~ L(lwage) + union + married", factors=1).fit(jp.datasets.wages())
        >>> result.params.round(3).to_dict()
        {'L1.lwage': 0.105, 'union': 0.062, 'married': 0.06}
    """

    unit_effects: bool = True
    missing: str = "error"

    _rules: ClassVar[Mapping[str, Rule]] = {
        "bic": InformationCriterion(lambda n_units, _: math.log(n_units)),
        "aic": RULES["aic"],
        "sequential": RULES["j2"],
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        _options.one_of("missing", self.missing, ("error", "drop"))
        if not self.unit_effects:
            raise OptionError("TransformedML always has unit effects. For a model without them, use FIVU.")

    def _equations(self, panel: Panel) -> Equations:
        return self._level_equations(panel)

    def _candidate(self, equations: Equations, n_factors: int) -> Candidate | None:
        levels = equations
        equations, n_initial = self._differences(levels)
        sizes = (len(levels.names), n_initial, len(equations.dates), len(equations.sources) - n_initial)
        model = TransformedModel(*sizes, n_factors, self.time_effects)
        n_rotations = math.comb(n_factors, 2)
        in_covariance = size_of({name: model.shapes[name] for name in ("root", "log_sigma", "q")}) - n_rotations
        n_restrictions = math.comb(model.length + 1, 2) - in_covariance
        # The lags' coefficients must be identified by the covariance, as they are in a pure autoregression.
        if n_restrictions < n_initial:
            return None
        if len(levels.names) <= n_initial:
            n_restrictions -= len(levels.names)

        def describe(estimate: Estimate) -> dict[str, Any]:
            used = levels.levels_of(equations)
            changes = unflatten(estimate.theta, model.shapes)["q"][n_initial:]
            path = np.vstack([np.zeros((1, n_factors)), changes.cumsum(axis=0)])
            factors = describe_factors(used, used.errors(estimate.beta), path, unit_effects=True)
            return self._describe(equations, estimate.beta, used) | factors

        return Candidate(
            recipe=equations.recipe,
            data=equations.blocks.data,
            program=LikelihoodProgram(
                model, self._analytic_cov(), self._solver, self._n_starts, search=self._search(levels), examined=True
            ),
            inputs=Inputs(self._given_starts(equations.names)),
            names=equations.names,
            used=equations.used,
            n_identified=size_of(model.shapes) - n_rotations,
            n_factors=n_factors,
            unit_effects=True,
            n_restrictions=n_restrictions,
            describe=describe,
        )

    def _differences(self, levels: Equations) -> tuple[Equations, int]:
        """Return the differenced equations with the initial differences and their predictors, and the lag order."""
        panel, outcome = levels.panel, levels.outcome
        if levels.dates[-1] - levels.dates[0] >= len(levels.dates):
            raise DataError(
                "TransformedML needs consecutive periods, but some period has no data. Use FIVU, or fewer periods."
            )
        equations, n_initial = levels.differenced(), 0
        predictors = {} if self.time_effects else {Source(CONSTANT.expression, 0): CONSTANT.name}
        for regressor, role in zip(
            levels.regressors, assign_roles(outcome, levels.regressors, (), (), panel), strict=True
        ):
            lag = date_of(regressor.expression) - date_of(outcome.expression)
            if role.nearest is None:
                change = regressor.lag(-date_of(regressor.expression)).difference()
                periods = periods_observed(change.expression, panel)
                predictors |= {Source(change.expression, p): f"{change.name}[{panel.periods[p]}]" for p in periods}
            elif lag > 0 and regressor.expression == lagged(outcome.expression, lag):
                n_initial = max(n_initial, lag)
            else:
                raise OptionError(
                    f"TransformedML takes the outcome's lags only as they are, not {regressor.name}. Use FIVU."
                )
        if not n_initial:  # A static model has no initial difference to project, and keeps the constant alone.
            predictors = {source: name for source, name in predictors.items() if name == CONSTANT.name}
        first = equations.dates[0]
        initial = [Source(equations.outcome.expression, date) for date in range(first - n_initial, first)]
        equations = require_complete(
            equations.replace(sources=(*initial, *predictors)), type(self).__name__, self.missing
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
            (name, "redundant as a predictor of the initial difference")
            for s, name in predictors.items()
            if s not in kept
        ]
        return equations.replace(sources=(*initial, *kept), removed=(*equations.removed, *removed)), n_initial
