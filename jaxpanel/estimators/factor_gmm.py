"""What the GMM estimators of factor models share: level instruments, and identification by rank."""

import abc
import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np

from jaxpanel import _options
from jaxpanel.data import rank
from jaxpanel.data.equations import Equations, is_time_invariant
from jaxpanel.data.expressions import Call, PeriodDummy
from jaxpanel.data.formula import Variable, bind_terms
from jaxpanel.data.instruments import Block, bind_instruments
from jaxpanel.data.panel import Panel
from jaxpanel.data.syntax import parse_terms
from jaxpanel.engine.gmm import GMMProgram
from jaxpanel.engine.identification import generic_jacobian, identifies_slopes
from jaxpanel.engine.program import Estimate, Inputs
from jaxpanel.engine.setup import Candidate, Setup
from jaxpanel.errors import EstimationError, OptionError
from jaxpanel.estimators.advice import first_remedy
from jaxpanel.estimators.auto_weighting import in_one_step, shortage, with_one_weighting, with_warnings
from jaxpanel.estimators.factor_options import FactorEstimator
from jaxpanel.estimators.formula import InstrumentedEstimator
from jaxpanel.inference.selection import Ladder
from jaxpanel.objectives.factors import FactorModel
from jaxpanel.objectives.models import unflatten
from jaxpanel.objectives.weighting import WEIGHTINGS
from jaxpanel.results.factors import constant_effect_test, describe_factors
from jaxpanel.results.report import singular_weight
from jaxpanel.results.selection import undecidable

_NEED_EFFICIENCY = ("windmeijer", "classical", "newey-windmeijer")


@dataclass(frozen=True, kw_only=True)
class FactorGMM(FactorEstimator, InstrumentedEstimator):
    """A GMM estimator of a factor model."""

    time_effects: bool = True
    weighting: str = "auto"

    _weightings: ClassVar[tuple[str, ...]] = ("auto", *WEIGHTINGS)
    _pools_moments: ClassVar[bool] = False
    """Whether a moment that sums over periods can identify anything."""

    @abc.abstractmethod
    def _model(self, levels: Equations, equations: Equations, n_factors: int) -> FactorModel:
        """Return the moment conditions."""

    def _equations_for(self, levels: Equations, n_factors: int) -> tuple[Equations, Equations] | None:
        """Return the level equations and the instrumented ones for this many factors, if the panel has any."""
        return levels, levels

    def _candidates(self, panel: Panel) -> Setup:
        setup = super()._candidates(panel)
        if self._chooses_weighting:
            return setup if isinstance(setup.rule, Ladder) else with_one_weighting(setup)
        if self._homoskedastic:
            return setup
        remedy = functools.partial(self._if_singular, panel)
        first, by_hansen_j = setup.candidates[0], setup.rule is not None and not isinstance(setup.rule, Ladder)
        if (n_moments := first.n_moments or 0) > (n_units := first.n_units) - self.centered:
            if self.weighting != "one-step":
                source = f"{n_units:,} units"
                raise EstimationError(singular_weight(n_units - self.centered, n_moments, source, remedy(), bound=True))
            if by_hansen_j and len(setup.candidates) > 1 and all(c.n_moments == n_moments for c in setup.candidates):
                raise EstimationError(undecidable(by_scaled_j=False))
        candidates = tuple(with_warnings(candidate, by_hansen_j) for candidate in setup.candidates)
        return dataclasses.replace(setup, candidates=candidates, remedy=remedy)

    def _if_singular(self, panel: Panel) -> str:
        """Say how to do without an efficient weight, and how few lags would give one."""

        def is_supported(changed: FactorGMM) -> bool:
            programs = [candidate.program for candidate in changed._candidates(panel).candidates]
            return all(cast(GMMProgram, program).weighting == "two-step" for program in programs)

        automatic: dict[str, Any] = {"weighting": "auto", "cov": "auto" if self.cov in _NEED_EFFICIENCY else self.cov}
        advice = f"Set {first_remedy(self, [automatic], lambda _: True)}, which then takes one step."
        fewer = first_remedy(dataclasses.replace(self, **automatic), [{"max_lags": 3}, {"max_lags": 2}], is_supported)
        return f"{advice} Or set {fewer}, which leaves few enough moments." if fewer else advice

    def _blocks(self, levels: Equations, delay: int = 0) -> list[Block]:
        """Return the instruments of an equation whose earliest error lies ``delay`` periods before its date."""
        panel = levels.panel
        roles = self._roles(levels.outcome, list(levels.regressors), panel)
        if self.instruments is None:
            return [
                Block("invariant", x)
                if lag is None and is_time_invariant(x.expression, panel)
                else Block("gmm", x, None if lag is None else lag + delay)
                for x, lag in roles
            ]
        blocks = bind_instruments(self.instruments, panel)
        if any(block.equation != "both" for block in blocks):
            raise OptionError(f"equation= places an instrument in system GMM. {type(self).__name__} has no use for it.")
        for kind, variable, *_ in blocks:
            if kind == "iv" and not self._pools_moments:
                raise OptionError(
                    f"iv({variable.name}) sums a moment over periods, which identifies nothing once each period has "
                    f"its own factor. Use every({variable.name}) or gmm({variable.name}, 0:)."
                )
        return blocks

    def _candidate(self, equations: Equations, n_factors: int) -> Candidate | None:
        found = self._equations_for(equations, n_factors)
        if found is None:
            return None
        levels, equations = found
        model = self._model(levels, equations, n_factors)
        jacobian = generic_jacobian(model, equations.standardised_products)
        if not identifies_slopes(jacobian, model):
            return None

        def describe(estimate: Estimate) -> dict[str, Any]:
            identified, used = _identified_rows(model, jacobian), levels.levels_of(equations)
            path = model.factor_path(unflatten(estimate.theta, model.shapes), identified, equations.products)
            details = self._describe(equations, estimate.beta, used)
            details |= describe_factors(used, used.errors(estimate.beta), path, self._has_unit_effects)
            if "restrictions" in estimate.extras:
                details["tests"] = {"constant_effect": constant_effect_test(estimate, identified)}
            return details

        candidate = Candidate(
            recipe=equations.recipe,
            data=equations.blocks.data,
            program=dataclasses.replace(
                self._program(model, self._n_starts), search=self._search(levels), examined=True
            ),
            inputs=Inputs(self._given_starts(equations.names), self._first_whitener(len(jacobian))),
            names=equations.names,
            used=equations.used,
            n_identified=rank.rank(jacobian),
            n_moments=len(jacobian),
            n_factors=n_factors,
            unit_effects=self._has_unit_effects,
            describe=describe,
        )
        if not self._chooses_weighting:
            return candidate
        if reason := shortage(equations, self._clusters(equations.panel)):
            return in_one_step(candidate, reason)
        note = "The weighting was chosen: two steps, since the data can support an efficient weight."
        return dataclasses.replace(candidate, notes=(note,))

    @property
    def _chooses_weighting(self) -> bool:
        """A homoskedastic weight needs few units, and two of the covariances are those of two steps."""
        return self.weighting == "auto" and not self._homoskedastic and self.cov not in _NEED_EFFICIENCY


@dataclass(frozen=True, kw_only=True)
class PeriodSpecific(FactorGMM):
    """Adds time-invariant regressors with a coefficient for each period: Ahn, Lee and Schmidt (2006), eq. 20."""

    period_specific: Any = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("period_specific", _options.names("period_specific", self.period_specific))

    def _with_period_specific(self, levels: Equations, n_factors: int) -> tuple[Equations, list[Block]]:
        """Add the regressors, and return their instruments. The loadings absorb their last periods' effects."""
        panel, dates = levels.panel, levels.dates[: len(levels.dates) - n_factors - self._has_unit_effects]
        variables = [
            variable
            for name in self.period_specific
            for variable in bind_terms(
                parse_terms(f"`{name}`" if panel._spelling(name) in panel.columns else name), panel
            )
        ]
        for variable in variables:
            if not is_time_invariant(variable.expression, panel) or variable in levels.regressors:
                raise OptionError(
                    f"period_specific names {variable.name}, which must be time-invariant and not in the formula."
                )
        added = [
            Variable(f"{name}:{panel.time}_{panel.periods[date]}", Call("multiply", (expression, PeriodDummy(date))))
            for name, expression in variables
            for date in dates
        ]
        blocks = [Block("invariant", variable) for variable in variables]
        return levels.replace(regressors=(*levels.regressors, *added)) if added else levels, blocks


def _identified_rows(model: FactorModel, jacobian: np.ndarray) -> np.ndarray:
    """Mark the equations whose factors the moments pin down. An early one may have too few instruments."""
    columns = unflatten(np.arange(jacobian.shape[1]), model.shapes)[model.by_equation]
    others = np.delete(jacobian, columns.ravel(), axis=1)
    known = rank.rank(others)
    return np.array(
        [rank.rank(np.hstack([others, jacobian[:, row.ravel()]])) >= known + model.n_factors for row in columns]
    )
