"""What every estimator offers, and the steps of its set-up that do not depend on the model."""

import abc
import contextlib
import dataclasses
import functools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Int
from numpy.typing import ArrayLike

from jaxpanel import _options
from jaxpanel._devices import on_device
from jaxpanel._memory import explaining_exhaustion, require_room
from jaxpanel._options import checked
from jaxpanel._runtime import LESS_OF_A_FIT, one_blas_thread
from jaxpanel.data.clusters import cluster_codes, cluster_grid, sampling_weights
from jaxpanel.data.frames import UnitKey
from jaxpanel.data.panel import Panel, as_panel, has_row, is_weighted, narrowed, selected_cells, unit_weights
from jaxpanel.engine.sample import Surveyed
from jaxpanel.engine.weighting import Weighting
from jaxpanel.errors import EstimationError, OptionError, holding_warnings, warn
from jaxpanel.estimators.advice import FEWER_MOMENTS, Refusal, first_remedy, without_weight
from jaxpanel.estimators.traceable import Traceable
from jaxpanel.estimators.variants import Variants, narrowing, with_narrowing
from jaxpanel.formulas.binding import Variable, bind_formula
from jaxpanel.formulas.row_filter import selected
from jaxpanel.inference.covariances import Covariance
from jaxpanel.programs.gmm_program import GMMProgram
from jaxpanel.programs.recipes import FailingOnGaps, WithSurvey
from jaxpanel.programs.resampling import Resampling
from jaxpanel.results.refitting import solved_problem
from jaxpanel.results.report import SingularWeight, report
from jaxpanel.results.result import Result
from jaxpanel.selection.choosing import fit_and_choose
from jaxpanel.selection.setup import Candidate, Setup
from jaxpanel.solvers.multistart import Solver

AnyCovariance: TypeAlias = Literal["auto", "classical", "robust", "doubly-corrected", "bootstrap"]
GMMCovariance: TypeAlias = Literal[AnyCovariance, "windmeijer", "newey-windmeijer"]
Missing: TypeAlias = Literal["error", "drop"]
SmallSample: TypeAlias = bool | Literal["stata"]
Where: TypeAlias = "str | pd.Series | None"
_NUMBERS_IN_DRAW = 16
"""The bootstrap holds at least so many numbers for each draw, counting its copies."""


def _cluster_columns(name: str, value: object) -> str | tuple[str, ...]:
    is_list = isinstance(value, list | tuple) and len(set(map(str, value))) == len(value) in (1, 2)
    if not isinstance(value, str) and not is_list:
        raise OptionError(f"cluster must be the name of one column, or a list of two; not {value!r}.")
    columns = _options.names(name, value)
    return columns if len(columns) > 1 else columns[0]


class Traits(NamedTuple):
    """The options that shared code reads but only some estimators have. The defaults stand for those that lack them."""

    formula: str | None = None
    time_effects: bool = False
    weighting: Literal["auto", Weighting] | None = None
    first_step: str | ArrayLike = "instruments"
    centered: bool = False
    homoskedastic: bool = False
    """Whether the efficient weight has few enough parameters to need neither many units nor a correction."""
    small_sample: SmallSample = False
    n_starts: int | None = None
    hac_lags: int | None = None
    refuses_gaps: bool = False
    instruments_by_role: bool = False
    """Whether the instruments follow from which regressors are predetermined or endogenous."""


@dataclass(frozen=True, kw_only=True)
class Estimator(abc.ABC):
    """A model and its options: an immutable, hashable value that holds no data."""

    _clusters_rows: ClassVar[bool] = False

    cov: Literal["auto", "bootstrap", Covariance] = "auto"
    cluster: str | Sequence[str] | None = checked(None, _cluster_columns)
    solver: Solver | None = None
    bootstrap_draws: int = checked(999, _options.count, 19)
    bootstrap_seed: int = checked(0, _options.seed)
    weights: str | None = None

    def __new__(cls, *_: Any, **options: Any) -> Self:
        _options.refuse_unknown(cls, options)
        return object.__new__(cls)

    def __post_init__(self) -> None:
        _options.check_fields(self)
        if self.cov != "bootstrap" and (self.bootstrap_draws, self.bootstrap_seed) != (999, 0):
            raise OptionError('bootstrap_draws and bootstrap_seed need cov="bootstrap".')
        if isinstance(self.cluster, tuple):
            if not self._clusters_rows or has_unrestricted_weight(self):
                raise OptionError(
                    "Two-way clustering is for the static estimators that take one step. Give cluster one column."
                )
            if self.cov not in ("auto", "robust"):
                raise OptionError(f'Two-way clustering has a covariance of its own. Leave cov="{self.cov}" out.')
        if self.weights is not None and not isinstance(self.weights, str):
            raise OptionError(f"weights must be the name of a column, not a {type(self.weights).__name__}.")
        if self.weights is not None and self.cov in ("classical", "newey-windmeijer"):
            raise OptionError(f'cov="{self.cov}" does not hold under sampling weights. Leave cov out.')
        if self.cluster is not None and self.cov == "classical" and not has_unrestricted_weight(self):
            raise OptionError('cov="classical" would ignore the clusters here. Leave one of cov and cluster out.')
        if self.solver is not None and not isinstance(self.solver, Solver):
            raise OptionError(f"solver must be jp.Newton(), jp.GaussNewton() or jp.LBFGS(), not {self.solver!r}.")
        if self._traits().small_sample and self.cov in ("classical", "bootstrap"):
            raise OptionError(f'small_sample scales the robust covariance. Leave it out with cov="{self.cov}".')

    def fit(
        self,
        data: Panel | pd.DataFrame,
        *,
        unit: UnitKey = None,
        time: Hashable = None,
        where: Where = None,
        device: Any = None,
    ) -> Result:
        """Estimate the model.

        Args:
            data: A ``Panel``, or a data frame with a row for each unit and period.
            unit: The frame's unit column, or a list of them. Leave it out for a ``Panel``, or a frame with a (unit,
                time) MultiIndex.
            time: The frame's time column, likewise.
            where: Picks the equations, as Stata's ``if`` does, after the lags and instruments have been built from all
                the rows. It is a condition such as ``"year >= 1986 & sector != 3"``, or a boolean Series.
            device: ``"cpu"``, ``"gpu"`` or a JAX device, for the search, the bootstrap and the result's later refits.
                The default is JAX's. An estimate with a closed form is computed on the CPU, which is quicker.

        Returns:
            A ``Result``. Print its ``summary()``.

        Example:
            >>> import jaxpanel as jp
            >>> model = jp.Within("lwage ~ union + married")
            >>> model.fit(jp.datasets.wages(), where="year >= 1984").nobs
            2180
        """
        with explaining_exhaustion(LESS_OF_A_FIT):
            panel = panel_for(self, data, unit, time, where)
        return _fit(self, panel, where, device)

    def traceable(
        self, data: Panel | pd.DataFrame, *, unit: UnitKey = None, time: Hashable = None, where: Where = None
    ) -> Traceable:
        """Fit the model, and return it as pure JAX functions for your own ``jit``, ``grad`` and ``vmap``.

        The fit fixes the shape of the data, the instruments and the number of factors.

        Args:
            data: A ``Panel``, or a data frame with a row for each unit and period.
            unit: The frame's unit column, or a list of them. Leave it out for a ``Panel``, or a frame with a (unit,
                time) MultiIndex.
            time: The frame's time column, likewise.
            where: Picks the equations, as in ``fit``. The arrays then leave out the units that have none.

        Returns:
            A ``Traceable``.

        Example:
            >>> import jaxpanel as jp
            >>> pure = jp.Within("lwage ~ union + married").traceable(jp.datasets.wages())
            >>> list(pure.params)
            ['union', 'married']
        """
        panel = panel_for(self, data, unit, time, where)
        return Traceable(solved_problem(_fit(self, panel, where, None)), panel)

    def _traits(self) -> Traits:
        return Traits()

    def _additive(self) -> "Estimator | None":
        """Return difference GMM with the same formula and roles, if this is a factor model."""
        return None

    @abc.abstractmethod
    def _set_up(self, panel: Panel) -> Setup:
        """Check the model against a panel, and return what the engine should run. This may raise a ``Refusal``."""


def _fit(estimator: Estimator, panel: Panel, where: Where, device: Any) -> Result:
    """Fit a panel that ``panel_for`` has narrowed."""
    with one_blas_thread, on_device(device), explaining_exhaustion(LESS_OF_A_FIT):
        setup = prepare(estimator, panel)
        choice = fit_and_choose(setup)
        with _advised(estimator, panel):
            result = report(type(estimator).__name__, panel, setup, choice)
        refit, bare = functools.partial(_fit, where=where, device=device), setup.without_data()
        advise = functools.partial(narrowing, estimator, bare, choice, lambda changed: changed._set_up(panel))
        result = with_narrowing(result, origin := Variants(estimator, panel, refit, estimator._additive, advise))
    return dataclasses.replace(_with_options(result, estimator, where), _origin=origin)


def traits_of(estimator: Estimator) -> Traits:
    """Return the options that only some estimators have."""
    return estimator._traits()


def panel_for(
    estimator: Estimator, data: object, unit: UnitKey = None, time: Hashable = None, where: Where = None
) -> Panel:
    """Return the data as a panel, narrowed to the wanted units. Only a user's function takes a cross-section."""
    has_formula = traits_of(estimator).formula is not None
    panel = as_panel(data, unit, time, allow_cross_section=not has_formula)
    if where is None and estimator.weights is None:
        return panel
    cells = has_row(panel) if where is None else selected(where, panel)
    wanted = np.asarray(cells.any(axis=1))
    weights = None if estimator.weights is None else sampling_weights(panel, estimator.weights, wanted)
    cells = cells if weights is None else cells & (weights > 0)[:, None]
    if traits_of(estimator).hac_lags and np.ptp(kept := np.flatnonzero(cells.any(axis=1))) >= len(kept):
        raise OptionError(
            'With hac_lags, where must keep consecutive dates. To skip some, set them to NaN and use missing="drop".'
        )
    panel = narrowed(panel, cells, weights)
    if not has_formula and selected_cells(panel) is not None:
        raise OptionError(
            f"{type(estimator).__name__} gives your function all of a unit's periods, so where can only pick whole "
            "units. Apply a condition on the periods within the function."
        )
    return panel


def _with_options(result: Result, estimator: Estimator, where: Where) -> Result:
    """Record the options that bear on the sample."""
    cluster, sample = estimator.cluster, result.sample
    if cluster is None and sample.time is not None and result.cov_type != "classical":
        cluster = str(sample.unit)
    condition = where if isinstance(where, str | None) else "a Series"
    sample = dataclasses.replace(
        sample, where=condition, weights=estimator.weights, clusters=_options.names("cluster", cluster)
    )
    return dataclasses.replace(result, sample=sample)


def prepare(estimator: Estimator, panel: Panel) -> Setup:
    """Set a model up, with its clusters, its bootstrap and its treatment of gaps."""
    # Telling the minima apart compares each start with every other.
    n_starts, draws = traits_of(estimator).n_starts or 1, estimator.bootstrap_draws
    require_room(n_starts**2, f"n_starts={n_starts:,}", "Lower it; a few dozen starts are usually enough.")
    require_room(_NUMBERS_IN_DRAW * draws, f"bootstrap_draws={draws:,}", "Lower it; 999 or 9,999 are usual.")
    codes = clusters_of(estimator, panel)
    with _advised(estimator, panel):
        setup = estimator._set_up(panel)
    candidates = [
        dataclasses.replace(c, recipe=FailingOnGaps(c.recipe)) if c.refuses_gaps else c for c in setup.candidates
    ]
    if estimator.cluster is not None or estimator.weights is not None:
        candidates = [_surveyed(candidate, estimator, panel, codes) for candidate in candidates]
    if codes is not None and (n_clusters := candidates[0].n_clusters or 0) <= (n_slopes := len(candidates[0].names)):
        warn(f"With {n_clusters} clusters for {n_slopes} coefficients, the covariance is singular.")
    bootstrap = (
        Resampling(estimator.bootstrap_draws, estimator.bootstrap_seed) if estimator.cov == "bootstrap" else None
    )
    if bootstrap is not None and has_unrestricted_weight(estimator):
        _require_enough_to_resample(candidates)
    return dataclasses.replace(setup, candidates=tuple(candidates), bootstrap=bootstrap)


def _surveyed(candidate: Candidate, estimator: Estimator, panel: Panel, codes: np.ndarray | None) -> Candidate:
    cluster = estimator.cluster
    survey = WithSurvey(
        candidate.recipe,
        cluster if isinstance(cluster, str) else None,
        estimator.weights,
        cluster if isinstance(cluster, tuple) else (),
    )
    groups = survey.row_groups({name: cluster_grid(panel, name) for name in survey.crossed})
    return candidate.surveyed(survey, Surveyed((), codes, unit_weights(panel) if is_weighted(panel) else None, groups))


def clusters_of(estimator: Estimator, panel: Panel) -> Int[np.ndarray, " units"] | None:
    """Number each unit's cluster, if one column gives the clusters."""
    return cluster_codes(panel, estimator.cluster) if isinstance(estimator.cluster, str) else None


def stata_df(estimator: Estimator, panel: Panel, used: np.ndarray, less: int) -> int | None:
    """Return the degrees of freedom of t under ``small_sample="stata"``: the number of clusters, minus ``less``."""
    if traits_of(estimator).small_sample != "stata":
        return None
    cells = has_row(panel) & used[:, None]
    cells = cells if (wanted := selected_cells(panel)) is None else cells & wanted
    counts = [len(np.unique(cluster_grid(panel, name)[cells])) for name in _options.names("cluster", estimator.cluster)]
    return min(counts, default=int(used.sum())) - less


def analytic_cov(estimator: Estimator, default: Covariance = "robust") -> Covariance:
    """Return the covariance that the program computes. The bootstrap's t statistics use the default one."""
    return default if estimator.cov in ("auto", "bootstrap") else estimator.cov


def has_unrestricted_weight(estimator: Estimator) -> bool:
    """Whether an estimator may invert the moments' covariance, so that clusters change its estimate."""
    traits = traits_of(estimator)
    return traits.weighting not in (None, "one-step") and not traits.homoskedastic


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
        is_one_step = isinstance(candidate.program, GMMProgram) and candidate.program.weighting == "one-step"
        if (candidate.n_moments or 0) > distinct and not is_one_step:
            raise EstimationError(
                f"A resample holds about {distinct:,.0f} of the {count:,} {noun}, too few to weight "
                f'{candidate.n_moments:,} moments. Use fewer moments, or cov="doubly-corrected".'
            )


def formula_variables(estimator: Estimator, panel: Panel) -> list[Variable]:
    """Return the outcome and the regressors of an estimator's formula, if it has one."""
    if (formula := traits_of(estimator).formula) is None:
        return []
    with holding_warnings():  # The set-up has already issued these warnings.
        outcome, regressors = bind_formula(formula, panel)
    return [outcome, *regressors]
