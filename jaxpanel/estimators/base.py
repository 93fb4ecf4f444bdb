"""What every estimator offers."""

import abc
from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar

import pandas as pd

from jaxpanel import _options
from jaxpanel.data.panel import Panel, as_panel
from jaxpanel.engine.plan import run_plan
from jaxpanel.engine.setup import Setup
from jaxpanel.errors import OptionError
from jaxpanel.results.report import report
from jaxpanel.results.result import Result
from jaxpanel.solvers.base import Solver
from jaxpanel.solvers.damped import Newton


@dataclass(frozen=True, kw_only=True)
class Estimator(_options.Options, abc.ABC):
    """A model and its options: an immutable, hashable value that holds no data."""

    cov: str = "auto"
    solver: Solver | None = None

    _fits_cross_sections: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.solver is not None and not isinstance(self.solver, Solver):
            raise OptionError(f"solver must be jp.Newton(), jp.GaussNewton() or jp.LBFGS(), not {self.solver!r}.")

    def fit(self, data: Panel | pd.DataFrame, *, unit: Hashable = None, time: Hashable = None) -> Result:
        """Estimate the model.

        Args:
            data: A Panel, or a data frame in long form.
            unit: The frame's unit column, unless it has a (unit, time) MultiIndex.
            time: The frame's time column, likewise.
        """
        setup = self._set_up(as_panel(data, unit, time, self._fits_cross_sections))
        estimates, chosen = run_plan(setup.plan, setup.inputs, [candidate.data for candidate in setup.candidates])
        return report(type(self).__name__, setup, estimates, chosen)

    @abc.abstractmethod
    def _set_up(self, panel: Panel) -> Setup:
        """Check the model against a panel, and return what the engine should run."""

    @property
    def _solver(self) -> Solver:
        return self.solver or Newton()
