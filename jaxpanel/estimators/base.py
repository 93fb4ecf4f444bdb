"""What every estimator offers."""

import abc
import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from jaxpanel import _options
from jaxpanel._runtime import one_blas_thread
from jaxpanel.data.clusters import cluster_codes
from jaxpanel.data.panel import Panel, as_panel
from jaxpanel.engine.plan import run_plan
from jaxpanel.engine.recipes import Complete
from jaxpanel.engine.setup import Setup
from jaxpanel.errors import OptionError, warn
from jaxpanel.results.report import report
from jaxpanel.results.result import Result
from jaxpanel.solvers.base import Solver
from jaxpanel.solvers.damped import Newton


@dataclass(frozen=True, kw_only=True)
class Estimator(_options.Options, abc.ABC):
    """A model and its options: an immutable, hashable value that holds no data."""

    cov: str = "auto"
    cluster: str | None = None
    solver: Solver | None = None

    _fits_cross_sections: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.cluster is not None and not isinstance(self.cluster, str):
            raise OptionError(f"cluster must be the name of one column, not {self.cluster!r}.")
        if self.cluster is not None and self.cov == "classical" and not self._weights_by_cluster:
            raise OptionError('cov="classical" would ignore the clusters here. Leave one of cov and cluster out.')
        if self.solver is not None and not isinstance(self.solver, Solver):
            raise OptionError(f"solver must be jp.Newton(), jp.GaussNewton() or jp.LBFGS(), not {self.solver!r}.")

    def fit(self, data: Panel | pd.DataFrame, *, unit: Hashable = None, time: Hashable = None) -> Result:
        """Estimate the model.

        Args:
            data: A Panel, or a data frame in long form.
            unit: The frame's unit column, unless it has a (unit, time) MultiIndex.
            time: The frame's time column, likewise.
        """
        with one_blas_thread:
            setup = self._prepare(as_panel(data, unit, time, self._fits_cross_sections))
            estimates, chosen = run_plan(setup.plan, setup.inputs, [candidate.data for candidate in setup.candidates])
            return report(type(self).__name__, setup, estimates, chosen)

    def _prepare(self, panel: Panel) -> Setup:
        """Set the model up, with its clusters and its treatment of gaps."""
        codes, setup = self._clusters(panel), self._set_up(panel)
        if self._refuses_gaps:
            strict = tuple(dataclasses.replace(c, recipe=Complete(c.recipe)) for c in setup.candidates)
            setup = dataclasses.replace(setup, candidates=strict)
        if self.cluster is None or codes is None:
            return setup
        candidates = tuple(candidate.clustered(self.cluster, codes) for candidate in setup.candidates)
        if (n_clusters := candidates[0].n_clusters or 0) <= len(candidates[0].names):
            warn(f"With {n_clusters} clusters for {len(candidates[0].names)} coefficients, the covariance is singular.")
        return dataclasses.replace(setup, candidates=candidates)

    def _clusters(self, panel: Panel) -> np.ndarray | None:
        return None if self.cluster is None else cluster_codes(panel, self.cluster)

    @property
    def _refuses_gaps(self) -> bool:
        """Whether an incomplete unit is an error."""
        return getattr(self, "missing", None) == "error"

    @property
    def _weights_by_cluster(self) -> bool:
        """Whether the estimate itself, and so its classical covariance, allows for clusters."""
        return False

    @abc.abstractmethod
    def _set_up(self, panel: Panel) -> Setup:
        """Check the model against a panel, and return what the engine should run."""

    @property
    def _solver(self) -> Solver:
        return self.solver or Newton()
