"""What the GMM estimators of factor models share: level instruments, and identification by rank."""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxpanel import _options
from jaxpanel.data import rank
from jaxpanel.data.equations import Equations, is_time_invariant
from jaxpanel.data.expressions import Call, PeriodDummy
from jaxpanel.data.formula import Variable, bind_terms
from jaxpanel.data.instruments import Block, bind_instruments
from jaxpanel.data.panel import Panel
from jaxpanel.data.syntax import parse_terms
from jaxpanel.engine.identification import generic_jacobian, identifies_slopes
from jaxpanel.engine.program import Estimate, Inputs
from jaxpanel.engine.setup import Candidate, Setup
from jaxpanel.errors import OptionError, warn
from jaxpanel.estimators.factor_options import FactorEstimator
from jaxpanel.estimators.formula import InstrumentedEstimator
from jaxpanel.objectives.factors import FactorModel
from jaxpanel.objectives.models import unflatten
from jaxpanel.results.factors import constant_effect_test, describe_factors


@dataclass(frozen=True, kw_only=True)
class FactorGMM(FactorEstimator, InstrumentedEstimator):
    """A GMM estimator of a factor model."""

    time_effects: bool = True

    _pools_moments: ClassVar[bool] = False
    """Whether a moment that sums over periods can identify anything."""

    @abc.abstractmethod
    def _model(self, levels: Equations, equations: Equations, n_factors: int) -> FactorModel:
        """Return the moment conditions."""

    def _equations_for(self, levels: Equations, n_factors: int) -> tuple[Equations, Equations] | None:
        """Return the level equations and the instrumented ones for this many factors, if the panel has any."""
        return levels, levels

    def _set_up(self, panel: Panel) -> Setup:
        setup = super()._set_up(panel)
        n_moments, n_units = max(c.n_moments or 0 for c in setup.candidates), setup.candidates[0].n_units
        self._check_moment_count(n_moments, n_units)
        if setup.rule is not None and 2 * n_moments > n_units and not self._homoskedastic:
            warn(
                f"With {n_moments:,} moments for {n_units:,} units, J has little power and the rule tends to choose "
                "too few factors, which biases the coefficients. Compare the fits with more factors, or use fewer "
                "moments."
            )
        return setup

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
            details |= describe_factors(used, used.errors(estimate.beta), path, self.unit_effects)
            if "restrictions" in estimate.extras:
                details["tests"] = {"constant_effect": constant_effect_test(estimate, identified)}
            return details

        return Candidate(
            recipe=equations.recipe,
            data=equations.blocks.data,
            program=self._program(model, self._n_starts),
            inputs=Inputs(self._given_starts(equations.names), self._first_whitener(len(jacobian))),
            names=equations.names,
            used=equations.used,
            n_identified=rank.rank(jacobian),
            n_moments=len(jacobian),
            n_factors=n_factors,
            describe=describe,
        )


@dataclass(frozen=True, kw_only=True)
class PeriodSpecific(FactorGMM):
    """Adds time-invariant regressors with a coefficient for each period: Ahn, Lee and Schmidt (2006), eq. 20."""

    period_specific: Any = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("period_specific", _options.names("period_specific", self.period_specific))

    def _with_period_specific(self, levels: Equations, n_factors: int) -> tuple[Equations, list[Block]]:
        """Add the regressors, and return their instruments. The loadings absorb their last periods' effects."""
        panel, dates = levels.panel, levels.dates[: len(levels.dates) - n_factors - self.unit_effects]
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
