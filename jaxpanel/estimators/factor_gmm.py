"""What the GMM estimators of factor models share: level instruments, and identification by rank."""

import abc
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpanel.data import rank
from jaxpanel.data.equations import Equations, is_time_invariant
from jaxpanel.data.instruments import Block, bind_instruments
from jaxpanel.data.panel import Panel
from jaxpanel.data.rows import residuals
from jaxpanel.engine.identification import generic_jacobian
from jaxpanel.engine.program import Estimate, Inputs
from jaxpanel.engine.setup import Candidate, Setup
from jaxpanel.errors import OptionError, warn
from jaxpanel.estimators.factor_options import FactorEstimator
from jaxpanel.estimators.formula import InstrumentedEstimator
from jaxpanel.objectives.factors import FactorModel
from jaxpanel.objectives.models import unflatten
from jaxpanel.results.factors import describe_factors


@dataclass(frozen=True, kw_only=True)
class FactorGMM(FactorEstimator, InstrumentedEstimator):
    """A GMM estimator of a factor model."""

    time_effects: bool = True

    @abc.abstractmethod
    def _model(self, equations: Equations, n_factors: int) -> FactorModel:
        """Return the moment conditions."""

    def _set_up(self, panel: Panel) -> Setup:
        setup = super()._set_up(panel)
        n_moments, n_units = max(c.n_moments or 0 for c in setup.candidates), setup.candidates[0].n_units
        self._check_moment_count(n_moments, n_units)
        if setup.rule is not None and 2 * n_moments > n_units:
            warn(
                f"With {n_moments:,} moments for {n_units:,} units, J has little power and the rule tends to choose "
                "too few factors, which biases the coefficients. Compare the fits with more factors, or use fewer "
                "moments."
            )
        return setup

    def _blocks(self, equations: Equations) -> list[Block]:
        """Return the instruments of the level equations."""
        panel = equations.panel
        roles = self._roles(equations.outcome, list(equations.regressors), panel)
        if self.instruments is None:
            return [
                Block("invariant", x)
                if is_time_invariant(x.expression, panel) and lag is None
                else Block("gmm", x, lag)
                for x, lag in roles
            ]
        blocks = bind_instruments(self.instruments, panel)
        for kind, variable, *_ in blocks:
            if kind == "iv":
                raise OptionError(
                    f"iv({variable.name}) sums a moment over periods, which identifies nothing once each period has "
                    f"its own factor. Use every({variable.name}) or gmm({variable.name}, 0:)."
                )
        return blocks

    def _candidate(self, equations: Equations, n_factors: int) -> Candidate | None:
        model, k = self._model(equations, n_factors), len(equations.names)
        jacobian = generic_jacobian(model, equations.standardised_products)
        n_identified = rank.rank(jacobian)
        if n_identified - rank.rank(jacobian[:, k:]) < k:
            return None

        def describe(estimate: Estimate) -> dict[str, Any]:
            f = np.array(unflatten(estimate.theta, model.shapes)["f"])
            f[~_identified_periods(model, jacobian)] = np.nan
            errors = residuals(equations.rows.v, estimate.beta)
            return self._describe(equations, estimate.beta) | describe_factors(equations, errors, f, self.unit_effects)

        return Candidate(
            recipe=equations.recipe,
            data=equations.raw,
            program=self._program(model, self._n_starts),
            inputs=Inputs(self._given_starts(equations.names), self._first_whitener(len(jacobian))),
            names=equations.names,
            n_units=int(equations.used.sum()),
            n_identified=n_identified,
            n_moments=len(jacobian),
            n_factors=n_factors,
            describe=describe,
        )


def _identified_periods(model: FactorModel, jacobian: np.ndarray) -> np.ndarray:
    """Mark the periods whose factors the moments pin down. An early period may have too few instruments."""
    columns = unflatten(np.arange(jacobian.shape[1]), model.shapes)["f"]
    others = np.delete(jacobian, columns.ravel(), axis=1)
    needed = rank.rank(others) + model.n_factors
    return np.array([rank.rank(np.hstack([others, jacobian[:, period]])) == needed for period in columns])
