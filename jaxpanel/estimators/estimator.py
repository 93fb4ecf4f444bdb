"""What every estimator offers, and the steps of its set-up that do not depend on the model."""

import abc
import contextlib
import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxpanel import _options
from jaxpanel._options import checked
from jaxpanel._runtime import one_blas_thread
from jaxpanel.data.clusters import cluster_codes
from jaxpanel.data.panel import Panel, as_panel
from jaxpanel.errors import EstimationError, OptionError, warn
from jaxpanel.estimators.advice import FEWER_MOMENTS, Refusal, first_remedy, without_weight
from jaxpanel.estimators.traceable import Traceable
from jaxpanel.inference.covariances import Covariance
from jaxpanel.programs.plan import run_plan
from jaxpanel.programs.recipes import FailingOnGaps
from jaxpanel.programs.resampling import Resampling
from jaxpanel.programs.setup import Candidate, Setup
from jaxpanel.results.refitting import solved_problem
from jaxpanel.results.report import SingularWeight, report
from jaxpanel.results.result import Result
from jaxpanel.solvers.multistart import Solver

AnyCovariance: TypeAlias = Literal["auto", "classical", "robust", "doubly-corrected", "bootstrap"]
GMMCovariance: TypeAlias = Literal[AnyCovariance, "windmeijer", "newey-windmeijer"]
Missing: TypeAlias = Literal["error", "drop"]


@dataclass(frozen=True, kw_only=True)
class Estimator(abc.ABC):
    """A model and its options: an immutable, hashable value that holds no data."""

    cov: Literal["auto", "bootstrap", Covariance] = "auto"
    cluster: str | None = None
    solver: Solver | None = None
    bootstrap_draws: int = checked(999, _options.count, 19)
    bootstrap_seed: int = checked(0, _options.seed)

    def __new__(cls, *_: Any, **options: Any) -> Self:
        _options.refuse_unknown(cls, options)
        return object.__new__(cls)

    def __post_init__(self) -> None:
        _options.check_fields(self)
        if self.cov != "bootstrap" and (self.bootstrap_draws, self.bootstrap_seed) != (999, 0):
            raise OptionError('bootstrap_draws and bootstrap_seed need cov="bootstrap".')
        if self.cluster is not None and not isinstance(self.cluster, str):
            raise OptionError(f"cluster must be the name of one column, not {self.cluster!r}.")
        if self.cluster is not None and self.cov == "classical" and not has_unrestricted_weight(self):
            raise OptionError('cov="classical" would ignore the clusters here. Leave one of cov and cluster out.')
        if self.solver is not None and not isinstance(self.solver, Solver):
            raise OptionError(f"solver must be jp.Newton(), jp.GaussNewton() or jp.LBFGS(), not {self.solver!r}.")
        if getattr(self, "small_sample", False) and self.cov in ("classical", "bootstrap"):
            raise OptionError(f'small_sample scales the robust covariance. Leave it out with cov="{self.cov}".')

    def fit(self, data: Panel | pd.DataFrame, *, unit: Hashable = None, time: Hashable = None) -> Result:
        """Estimate the model.

        Args:
            data: A Panel, or a data frame in long form.
            unit: The frame's unit column, unless it has a (unit, time) MultiIndex.
            time: The frame's time column, likewise.
        """
        with one_blas_thread:
            panel = panel_for(self, data, unit, time)
            setup = prepare(self, panel)
            outcome = run_plan(setup.plan, setup.inputs, [candidate.data for candidate in setup.candidates])
            with _advised(self, panel):
                return report(type(self).__name__, panel, setup, outcome)

    def traceable(self, data: Panel | pd.DataFrame, *, unit: Hashable = None, time: Hashable = None) -> Traceable:
        """Fit the model, and return its objective and its estimate as pure JAX functions of data of this shape.

        The fit fixes the instruments and the number of factors. See docs/low-level.md.
        """
        panel = panel_for(self, data, unit, time)
        return Traceable(solved_problem(self.fit(panel)), panel)

    @abc.abstractmethod
    def _set_up(self, panel: Panel) -> Setup:
        """Check the model against a panel, and return what the engine should run. This may raise a ``Refusal``."""


def panel_for(estimator: Estimator, data: object, unit: Hashable = None, time: Hashable = None) -> Panel:
    """Return the data as a panel. Only a user's own function can take a cross-section."""
    return as_panel(data, unit, time, allow_cross_section=not hasattr(estimator, "formula"))


def prepare(estimator: Estimator, panel: Panel) -> Setup:
    """Set a model up, with its clusters, its bootstrap and its treatment of gaps."""
    codes = clusters_of(estimator, panel)
    with _advised(estimator, panel):
        setup = estimator._set_up(panel)
    candidates = [
        dataclasses.replace(c, recipe=FailingOnGaps(c.recipe)) if c.refuses_gaps else c for c in setup.candidates
    ]
    if estimator.cluster is not None and codes is not None:
        candidates = [candidate.clustered(estimator.cluster, codes) for candidate in candidates]
        if (n_clusters := candidates[0].n_clusters or 0) <= (n_slopes := len(candidates[0].names)):
            warn(f"With {n_clusters} clusters for {n_slopes} coefficients, the covariance is singular.")
    bootstrap = (
        Resampling(estimator.bootstrap_draws, estimator.bootstrap_seed) if estimator.cov == "bootstrap" else None
    )
    if bootstrap is not None and has_unrestricted_weight(estimator):
        _require_enough_to_resample(candidates)
    return dataclasses.replace(setup, candidates=tuple(candidates), bootstrap=bootstrap)


def clusters_of(estimator: Estimator, panel: Panel) -> Int[np.ndarray, " units"] | None:
    """Number each unit's cluster, if there are clusters."""
    return None if estimator.cluster is None else cluster_codes(panel, estimator.cluster)


def analytic_cov(estimator: Estimator, default: Covariance = "robust") -> Covariance:
    """Return the covariance that the program computes. The bootstrap's t statistics use the default one."""
    return default if estimator.cov in ("auto", "bootstrap") else estimator.cov


def is_homoskedastic(estimator: Estimator) -> bool:
    """Whether its efficient weight has few enough parameters to need neither many units nor a correction."""
    return getattr(estimator, "homoskedastic", False)


def has_unrestricted_weight(estimator: Estimator) -> bool:
    """Whether it may invert the moments' covariance. Its estimate itself then allows for clusters."""
    return getattr(estimator, "weighting", "one-step") != "one-step" and not is_homoskedastic(estimator)


@contextlib.contextmanager
def _advised(estimator: Estimator, panel: Panel) -> Iterator[None]:
    """End a refusal with the first change of options that works on these data."""
    try:
        yield
    except Refusal as refusal:
        remedy = first_remedy(estimator, refusal.remedies, lambda changed: changed._set_up(panel))
        raise refusal.kind(f"{refusal.facts} {f'Set {remedy}.' if remedy else refusal.otherwise}") from None
    except SingularWeight as error:
        advice = has_unrestricted_weight(estimator) and without_weight(
            estimator, lambda changed: changed._set_up(panel)
        )
        raise EstimationError(f"{error} {advice or FEWER_MOMENTS}") from None


def _require_enough_to_resample(candidates: Sequence[Candidate]) -> None:
    """Refuse moments whose efficient weight would be singular in most resamples."""
    for candidate in candidates:
        count, noun = (candidate.n_clusters, "clusters") if candidate.n_clusters else (candidate.n_units, "units")
        distinct = count * (1 - (1 - 1 / count) ** count)
        if (candidate.n_moments or 0) > distinct and getattr(candidate.program, "weighting", None) != "one-step":
            raise EstimationError(
                f"A resample holds about {distinct:,.0f} of the {count:,} {noun}, too few to weight "
                f'{candidate.n_moments:,} moments. Use fewer moments, or cov="doubly-corrected".'
            )
