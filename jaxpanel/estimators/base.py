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
from jaxpanel.engine.bootstrap import Resampling
from jaxpanel.engine.plan import run_plan
from jaxpanel.engine.recipes import Complete
from jaxpanel.engine.setup import Setup
from jaxpanel.errors import OptionError, warn
from jaxpanel.estimators.traceable import Traceable
from jaxpanel.results.bootstrap import require_enough_to_resample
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
    bootstrap_draws: int = 999
    bootstrap_seed: int = 0

    _fits_cross_sections: ClassVar[bool] = False
    _covariances: ClassVar[tuple[str, ...]] = ("auto", "classical", "robust", "doubly-corrected", "bootstrap")

    def __post_init__(self) -> None:
        _options.one_of("cov", self.cov, self._covariances)
        self._set("bootstrap_draws", _options.count("bootstrap_draws", self.bootstrap_draws, 19))
        self._set("bootstrap_seed", _options.seed("bootstrap_seed", self.bootstrap_seed))
        if self.cov != "bootstrap" and (self.bootstrap_draws, self.bootstrap_seed) != (999, 0):
            raise OptionError('bootstrap_draws and bootstrap_seed need cov="bootstrap".')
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
            panel = as_panel(data, unit, time, self._fits_cross_sections)
            setup = self._prepare(panel)
            outcome = run_plan(setup.plan, setup.inputs, [candidate.data for candidate in setup.candidates])
            return report(type(self).__name__, panel, setup, outcome)

    def traceable(self, data: Panel | pd.DataFrame, *, unit: Hashable = None, time: Hashable = None) -> Traceable:
        """Fit the model, and return its objective and its estimate as pure JAX functions of data of this shape.

        The fit fixes the instruments and the number of factors. See docs/low-level.md.
        """
        panel = as_panel(data, unit, time, self._fits_cross_sections)
        return Traceable(self.fit(panel)._solved, panel)

    def _prepare(self, panel: Panel) -> Setup:
        """Set the model up, with its clusters and its treatment of gaps."""
        codes, setup = self._clusters(panel), self._set_up(panel)
        if self.cov == "bootstrap":
            setup = dataclasses.replace(setup, bootstrap=Resampling(self.bootstrap_draws, self.bootstrap_seed))
        if self._refuses_gaps:
            strict = tuple(dataclasses.replace(c, recipe=Complete(c.recipe)) for c in setup.candidates)
            setup = dataclasses.replace(setup, candidates=strict)
        if self.cluster is not None and codes is not None:
            candidates = tuple(candidate.clustered(self.cluster, codes) for candidate in setup.candidates)
            setup = dataclasses.replace(setup, candidates=candidates)
            if (n_clusters := candidates[0].n_clusters or 0) <= (n_slopes := len(candidates[0].names)):
                warn(f"With {n_clusters} clusters for {n_slopes} coefficients, the covariance is singular.")
        if setup.bootstrap is not None and self._weights_by_cluster:
            require_enough_to_resample(setup.candidates)
        return setup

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

    def _analytic_cov(self, default: str = "robust") -> str:
        """Return the covariance that the program computes. The bootstrap's t statistics use the default one."""
        return default if self.cov in ("auto", "bootstrap") else self.cov

    @property
    def _solver(self) -> Solver:
        return self.solver or Newton()
