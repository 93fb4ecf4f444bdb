"""The likelihood for regressors of any role: Moral-Benito (2013) and Bai (2013), here with several effects.

With unit effects alone it is the model of Allison, Williams and Moral-Benito (2017). ``factor_ml_model`` has the
objective, and ``factor_ml_variables`` lays a unit's variables out for it.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from jaxpanel import _options
from jaxpanel._options import checked
from jaxpanel._tuning import TUNED
from jaxpanel.data.panel import Panel
from jaxpanel.engine.estimate import Estimate, Inputs
from jaxpanel.engine.model import Effects, size_of, unflatten
from jaxpanel.engine.normal import NormalObjective
from jaxpanel.errors import OptionError
from jaxpanel.estimators.description import candidate_for, check_formula
from jaxpanel.estimators.dynamic.difference_gmm import difference_gmm_like
from jaxpanel.estimators.estimator import AnyCovariance, Estimator, Traits, analytic_cov, clusters_of
from jaxpanel.estimators.factor import counts
from jaxpanel.estimators.factor.counts import Counting
from jaxpanel.estimators.factor.factor_ml_model import FactorMLModel
from jaxpanel.estimators.factor.factor_ml_variables import Support, vector_of
from jaxpanel.estimators.factor.loadings import factor_details
from jaxpanel.estimators.gmm_options import check_roles
from jaxpanel.estimators.option_texts import documented
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.instruments import assign_roles, covered_by
from jaxpanel.programs.normal_program import NormalProgram
from jaxpanel.selection.caveats import FEW_CLUSTERS, Concern
from jaxpanel.selection.rules import LIKELIHOOD_RULES, Ladder, Rule
from jaxpanel.selection.setup import Candidate, Details, Setup
from jaxpanel.solvers.bfgs import BFGS


@documented()
@dataclass(frozen=True, kw_only=True)
class FactorML(Estimator):
    r"""Maximum likelihood with unit effects or common factors, for regressors of any role. Start with this one.

    .. math:: y_{it} = x_{it}'\beta + \delta_t + \lambda_i' f_t + \varepsilon_{it}

    It maximises the normal likelihood of all of a unit's outcomes and regressors (Moral-Benito 2013; Bai 2013). The
    regressors and the first outcomes may be related to the loadings in any way. With unit effects alone, this is the
    model of Stata's xtdpdml.

    It assumes that the errors are serially uncorrelated, and that you give each regressor its right role. The errors
    need not be normal, and their variance may differ between periods and units. Missing values are handled by full
    information, which assumes that whether a value is missing depends only on what is observed. The units must
    outnumber the periods times the variables.

    If the result has a concern, it usually says to report ``result.confidence_set(name, test="calibrated")``.

    Args:
        uncorrelated: Time-invariant regressors that are uncorrelated with the unit effects, the loadings and the
            errors. Only these have a coefficient beside unit effects.
        equal_variances: Whether the errors have one variance in all periods.
        time_effects: Always true: every period has its own intercept.
        cov: The standard errors. ``"auto"`` is ``"robust"``, the sandwich. ``"classical"`` is the inverse of the
            observed information, and leaves the test of the model unscaled. ``"bootstrap"`` resamples the units.
        solver: ``Newton()`` or ``LBFGS()``, in place of the default quasi-Newton steps, which are quicker.

    Example:
        >>> import jaxpanel as jp
        >>> model = jp.FactorML("lwage ~ L(lwage) + union", predetermined=["union"])
        >>> model.fit(jp.datasets.wages()).params.round(3).to_dict()
        {'L1.lwage': 0.166, 'union': 0.07}
    """

    formula: str = field(kw_only=False, metadata={check_formula: ()})
    predetermined: Sequence[str] = checked((), _options.names)
    endogenous: Sequence[str] = checked((), _options.names)
    uncorrelated: Sequence[str] = checked((), _options.names)
    equal_variances: bool = False
    time_effects: bool = True
    unit_effects: bool | None = None
    factors: int | Literal["auto", "aic", "bic", "sequential"] | Rule = checked("auto", counts.count_or_rule)
    max_factors: int | None = checked(None, _options.count, 0)
    start: Mapping[str, float] | None = checked(None, counts.frozen_start)
    n_starts: int | None = checked(None, _options.count, 1)
    cov: AnyCovariance = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_roles(self.predetermined, self.endogenous)
        counts.check_factors(self)
        if not self.time_effects:
            raise OptionError("FactorML always has period intercepts. For a model without them, use FIVU.")

    def _additive(self) -> Estimator:
        return difference_gmm_like(self)

    def _traits(self) -> Traits:
        return Traits(self.formula, self.time_effects, n_starts=self.n_starts)

    def _set_up(self, panel: Panel) -> Setup:
        levels = counts.factor_levels(self, panel, uncorrelated=self.uncorrelated)
        roles = assign_roles(levels.outcome, levels.regressors, self.predetermined, self.endogenous, panel)
        vector = vector_of(levels, roles, covered_by("uncorrelated", self.uncorrelated, levels.regressors, panel))
        pooled = FactorMLModel(
            Effects(0, False), (), vector.lags, vector.carried, vector.places, vector.depths, self.equal_variances
        )
        readers = tuple(map(tuple, vector.reads.tolist())) if vector.equations.auxiliary else None
        support = Support.of(vector, NormalObjective(pooled, readers=readers).observed(vector.equations.host.raw))
        independent = support.independent(NormalObjective(pooled, support.n_patterns, readers))
        doubts, clusters = [], clusters_of(self, panel)
        if support.thinnest < TUNED.units_per_instrument * sum(independent):
            text = f"The units are few, so the interval may be too short: {support.facts}. {support.remedy}"
            doubts.append(Concern(text, "the units are few for the number of variables"))
        if clusters is not None and (count := len(np.unique(clusters[support.used]))) < TUNED.few_clusters:
            text = f"There are only {count} clusters, so the standard errors are noisy and often too small."
            doubts.append(Concern(text, FEW_CLUSTERS))
        searches = self.start is None and self.n_starts is None

        def candidate(effects: Effects) -> Candidate | None:
            model = dataclasses.replace(pooled, effects=effects, independent=independent)
            # A rule tries no rung so rich that the errors' own covariances cannot identify it.
            is_too_rich = model.spare_covariances < 0 and effects.count > 1 and not isinstance(self.factors, int)
            if model.n_restrictions < 0 or is_too_rich:
                return None
            objective = NormalObjective(model, support.n_patterns, readers)
            n_starts = self.n_starts or TUNED.likelihood_starts
            program = NormalProgram(
                objective, analytic_cov(self), self.solver or BFGS(), n_starts, can_idle=True, searches=searches
            )
            description = _LikelihoodDescription(self, levels, support, model)
            n_identified = size_of(model.shapes) - effects.n_factors * effects.count
            return dataclasses.replace(
                candidate_for(self, vector.equations, program, description, n_identified),
                inputs=Inputs(counts.given_starts(self, levels.names)),
                used=support.used,
                share_observed=float(support.has.mean()),
                n_factors=effects.n_factors,
                unit_effects=effects.unit_effects,
                n_restrictions=int(model.n_restrictions),
                noise=tuple(doubts),
            )

        least = float(np.interp(pooled.length, *TUNED.likelihood_penalty))
        counting = Counting(LIKELIHOOD_RULES, Ladder(TUNED.likelihood_share, least))
        return counts.try_effects(self, levels, candidate, counting, uncorrelated=self.uncorrelated)


class _LikelihoodDescription(NamedTuple):
    options: FactorML
    levels: Equations
    support: Support
    model: FactorMLModel

    def path(self, estimate: Estimate) -> np.ndarray:
        return np.asarray(unflatten(estimate.optimum.theta, self.model.shapes)["f"])

    def details(self, estimate: Estimate) -> Details:
        details = factor_details(self.options, self.levels, self.levels, estimate, self.path, self.model.effects)
        if self.support.has.all():
            return details
        # A row without its lag has no residual, but the likelihood uses what it has.
        used, has = set(self.levels.panel.units[self.support.used]), self.support.has
        dropped = dataclasses.replace(
            details.dropped,
            units={unit: why for unit, why in details.dropped.units.items() if unit not in used},
            rows=details.dropped.rows.iloc[:0],
        )
        note = (
            f"{1 - has.mean():.0%} of the values are missing. The likelihood uses all the others, although only "
            "complete equations count as observations. It assumes that whether a value is missing depends only on "
            "what is observed."
        )
        if self.support.vector.equations.auxiliary:
            note += " A value counts as missing unless an equation that where picks reads it."
        return dataclasses.replace(details, dropped=dropped, notes=(*details.notes, note))
