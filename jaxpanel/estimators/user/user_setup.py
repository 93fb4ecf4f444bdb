"""What the estimators of a user's own function share: their options, and the steps of their set-up."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxpanel import _options
from jaxpanel._arrays import ByUnit
from jaxpanel._options import checked
from jaxpanel._runtime import run
from jaxpanel.data.dropped import Dropped
from jaxpanel.data.facts import facts_of
from jaxpanel.data.panel import Panel, empty_units, is_weighted, locate, unit_weights
from jaxpanel.engine.estimate import Estimate, Inputs, Status
from jaxpanel.engine.objective import Objective
from jaxpanel.engine.padding import padded, unpadded
from jaxpanel.engine.probes import Probe, generic_point, probe
from jaxpanel.engine.sample import Surveyed
from jaxpanel.errors import DataError, FunctionError, IdentificationError, OptionError, listing, warn
from jaxpanel.estimators.estimator import Estimator, Traits, has_unrestricted_weight
from jaxpanel.estimators.user import declarations, own_starts, soundness
from jaxpanel.estimators.user.own_starts import OwnStarts
from jaxpanel.estimators.user.parameters import Parameters, by_name, frozen_limits
from jaxpanel.estimators.user.user_function import (
    FOR_RANDOMNESS,
    ColumnRecipe,
    Masking,
    Survey,
    Unit,
    UserFunction,
    trace_function,
)
from jaxpanel.programs.program import Program
from jaxpanel.programs.solving import estimate_once
from jaxpanel.selection.caveats import Concern
from jaxpanel.selection.own_rivals import RivalExaminer
from jaxpanel.selection.setup import Candidate, Details, Setup
from jaxpanel.solvers import rank
from jaxpanel.solvers.damped import Newton
from jaxpanel.solvers.multistart import Solver
from jaxpanel.tracing.degree import degrees
from jaxpanel.tracing.derivatives import may_mislead
from jaxpanel.tracing.guards import check_function


@dataclass(frozen=True, kw_only=True)
class UserEstimator(Estimator):
    """The options of an estimator that is built on a user's function.

    Args:
        start: The parameters' starting values, by name. A value may be a number, an array, or a dict of further
            parameters. A list of such dicts gives several starts, and the best result is kept. Or give a function
            ``start(columns)`` in ``jax.numpy`` that returns either, so that each draw of a study has its own.
            ``columns["x"]`` holds ``unit["x"]`` for all the units, with a row for each. A unit that is left out
            has a copy of another's.
        linear: The names of parameters in which the moments or residuals are jointly linear, or the log-likelihood
            quadratic. They are solved for exactly at each step, so their starts do not matter.
        nuisance: The names of parameters that are estimated but not reported, such as factors. They need not be
            identified or normalised, and two minima that differ only in them are one.
        fixed: Values at which to hold some parameters, such as ``{"a": 4.0}`` or ``{"b[0]": 1.0}``. The function gets
            them with the others, but they are not estimated, and are not among the result's ``params``.
        bounds: A (lower, upper) pair for some parameters, with None for no bound, such as ``{"sd": (0, None)}``.
        missing: What to do if a unit has missing values: raise an ``"error"``, ``"drop"`` it, or ``"mask"`` them.
            Masked values hold zeros, and ``unit.observed("x")`` marks the others.
        hac_lags: For one time series with a row for each date, in order: how many lags of serial correlation to allow
            for, with the weights of Newey and West (1987).
    """

    start: Mapping[str, Any] | Sequence[Mapping[str, Any]] | Callable[[Any], Any]
    bounds: Mapping[str, Any] | None = None
    missing: Masking = "error"
    fixed: Mapping[str, Any] | None = None
    hac_lags: int | None = checked(None, _options.count, 0)
    linear: Sequence[str] = checked((), _options.names)
    nuisance: Sequence[str] = checked((), _options.names)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.start):
            vars(self).update(start=Parameters.of(self).frozen_start)
        vars(self).update(zip(("bounds", "fixed"), frozen_limits(self.bounds, self.fixed), strict=True))
        if self.bounds is not None and not isinstance(self.solver, Newton | None):
            raise OptionError("bounds work only with the default solver. Leave solver out, or use jp.Newton().")
        if self.hac_lags is not None:
            for option, is_set in {
                "cluster": self.cluster is not None,
                'cov="bootstrap"': self.cov == "bootstrap",
                'cov="classical"': self.cov == "classical" and not has_unrestricted_weight(self),
            }.items():
                if is_set:
                    raise OptionError(f"{option} would ignore the serial correlation of hac_lags. Leave one out.")

    def _traits(self) -> Traits:
        return Traits(hac_lags=self.hac_lags)


def solver_of(options: UserEstimator) -> Solver:
    """Return the solver. A user's start may lie at the far end of a long valley, so the default has many steps.

    Nuisance parameters may drift for ever, so with those it has only as many as a built-in factor model.
    """
    return options.solver or (Newton() if options.nuisance else Newton(max_steps=2000))


@dataclass(frozen=True, eq=False)
class BoundFunction:
    """A user's function, traced and checked against a panel."""

    options: UserEstimator
    noun: str
    """Messages call the function by this noun."""
    function: UserFunction
    parameters: Parameters
    panel: Panel
    shape: tuple[int, ...]
    """The function returns an array of this shape."""
    recipe: ColumnRecipe
    data: ByUnit
    used: np.ndarray
    nobs: int
    is_rough: bool
    """Whether the function compares, rounds or loops on its parameters, so that its derivatives need checking."""
    is_quadratic: bool
    """Whether the function is a polynomial of the second degree in the data."""
    survey: Survey
    search: OwnStarts | None
    moments: Mapping[str, bool] = field(default_factory=dict)
    """This says by name whether each moment is kept, since the redundant ones are dropped."""
    further_start: np.ndarray | None = None

    def probes(self, objective: Objective, centre: np.ndarray | None = None) -> list[Probe]:
        """Evaluate the function at a point, by default the first start, and at generic points near it."""
        point = self.parameters.starts[0] if centre is None else centre
        first = probe(objective, self.data, point)
        step, (lower, upper) = 0.3 * np.fmin(first.reach, np.maximum(np.abs(point), 1.0)), self.parameters.limits
        points = [point + step * generic_point(len(point), seed) for seed in range(3)]
        points = [np.clip(near, (lower + point) / 2, (upper + point) / 2) for near in points]
        probes = [first, *(probe(objective, self.data, near) for near in points)]
        probes = [p for p in probes if np.isfinite(p.covariance).all() and np.isfinite(p.jacobian).all()]
        if not probes and centre is None:
            raise FunctionError(f"The {self.noun} or its derivatives overflow near the start. Choose another start.")
        return probes

    def probes_elsewhere(self, objective: Objective, estimate: Estimate) -> list[list[Probe]]:
        """Probe near an estimate, and near smaller starts, in case the start lowered a rank."""
        start, (lower, upper) = self.parameters.starts[0], self.parameters.limits
        smaller = [np.clip(share * start, (lower + start) / 2, (upper + start) / 2) for share in (0.1, 1e-3, 1e-9)]
        centres = [np.asarray(estimate.optimum.theta), *smaller]
        return list(filter(None, (self.probes(objective, centre) for centre in centres)))

    def inputs(self, whitener: np.ndarray | None) -> Inputs:
        parameters = self.parameters
        starts = parameters.starts if self.further_start is None else np.vstack([self.further_start, parameters.starts])
        return Inputs(starts, whitener, None if parameters.frozen_bounds is None else parameters.limits)

    def solve(self, program: Program, whitener: np.ndarray | None = None) -> Estimate:
        """Estimate, in order to judge the function where it matters and not only at the start."""
        data = Surveyed(self.data, sampling=unit_weights(self.panel)) if is_weighted(self.panel) else self.data
        arrays, weights = padded(program, data)
        return unpadded(run(estimate_once, program, arrays, self.inputs(whitener), weights), weights)

    def require_identified(self, program: Program) -> int:
        """Refuse a parameter of a likelihood or a sum of squares that has no effect of its own, wherever it starts.

        Return the number of identified parameters, nuisance included.
        """
        k, size = len(self.parameters.names), self.parameters.size
        order = np.roll(np.arange(size), -k)  # A coefficient must have an effect beyond the nuisance parameters'.

        def marks(found: Probe) -> np.ndarray:
            return np.roll(rank.independent(found.covariance[np.ix_(order, order)]), k)

        found = list(map(marks, self.probes(program.objective)))
        if not any(own[:k].all() for own in found):
            elsewhere = self.probes_elsewhere(program.objective, self.solve(program))
            found += [marks(p) for group in elsewhere for p in group]
        if not (best := max(found, key=np.sum))[:k].all():
            raise IdentificationError(
                f"The {self.noun} does not identify {listing(list(np.array(self.parameters.names)[~best[:k]]))}: it "
                f"has no effect that the parameters before it could not have. {self.advised('Remove it')}, hold it "
                "with fixed=, or list it in nuisance=. If it enters through a step, which has no gradient, smooth that "
                "with jax.nn.sigmoid. A start that is far too large can also hide an effect."
            )
        return int(best.sum())

    def advised(self, remedy: str) -> str:
        """Put the advice to centre a column before a remedy for parameters that seem unidentified, if it applies."""
        centring = declarations.centring_advice(self.panel, self.survey.columns)
        return f"{centring} If that fails, {remedy[0].lower()}{remedy[1:]}" if centring else remedy

    @property
    def is_persistent(self) -> bool:
        """Whether a solve that is not smooth is tried in other ways. With nuisance parameters, few are smooth."""
        return not self.parameters.nuisance

    def set_up(self, program: Program, n_identified: int, whitener: np.ndarray | None = None) -> Setup:
        """Return the one candidate."""
        parameters, options, n_moments = self.parameters, self.options, sum(self.moments.values())
        some = declarations.some_units(self.data, self.used)
        unread = declarations.unread_periods(self.function, parameters.starts[0], some)
        gaps = declarations.on_unasked_gaps(self.panel, self.survey.columns, self.survey.asked, self.used)
        notes = [gaps] if gaps and options.missing == "mask" else []
        # A function that asks about some gaps may well mean zeros in the others, as for an instrument.
        doubts = [Concern(notes[0], "missing values were taken for zeros")] if notes and not self.survey.asked else []
        rivals = RivalExaminer(n_moments - max(n_identified - len(parameters.names), 0))
        program = dataclasses.replace(program, examiner=rivals if len(parameters.starts) > 1 else None)
        if self.is_rough:
            program, estimate = self._settled(program, whitener)
            notes += self._check_smoothness(program.objective, estimate)
        candidate = Candidate(
            recipe=self.recipe,
            data=self.data,
            program=dataclasses.replace(program, search=self.search),
            inputs=self.inputs(whitener),
            names=self.parameters.names,
            used=self.used,
            n_identified=n_identified,
            n_moments=n_moments or None,
            description=self,
            refuses_gaps=self.function.missing == "error",
            remedy="Some moment does not hold. Check each instrument, and the form of the model.",
            notes=(
                *notes[len(doubts) :],
                *[f"The {self.noun} makes no use of the last {unread} period(s)."] * bool(unread),
            ),
            warnings=tuple(notes),
            doubts=tuple(doubts),
            unread_periods=unread,
        )
        return Setup((candidate,))

    def _settled(self, program: Program, whitener: np.ndarray | None) -> tuple[Program, Estimate]:
        """Solve. An unused branch of ``where`` may turn NaN only on the way, so after a failure try forward mode."""
        estimate = self.solve(program, whitener)
        if estimate.status != Status.CONVERGED and self.function.differentiation == "any":
            objective: Any = program.objective
            function = dataclasses.replace(self.function, differentiation="forward")
            forward = dataclasses.replace(program, objective=dataclasses.replace(objective, function=function))
            if (again := self.solve(forward, whitener)).status == Status.CONVERGED:
                return forward, again
        return program, estimate

    def _check_smoothness(self, objective: Any, estimate: Estimate) -> list[str]:
        """Refuse a function whose derivative misses its changes. Return a warning where that may do no harm."""
        theta = np.asarray(estimate.optimum.theta)
        reach, (lower, upper) = probe(objective, self.data, theta).reach, self.parameters.limits
        reach = np.where(np.isfinite(reach), reach, np.maximum(np.abs(theta), 1.0))
        steps = [np.clip(side * 0.3 * reach, (lower - theta) / 2, (upper - theta) / 2) for side in (-1, 1)]
        found = soundness.jump(objective.function, self.data, theta, np.array(steps), per_moment=bool(self.moments))
        if found is None:
            return []
        subject = list(self.moments)[found.output] if len(self.moments) > 1 else f"the {self.noun}"
        facts = (
            f"As {self.parameters.all_names[found.parameter]} moves, {subject} changes in a way that its derivative "
            "misses. A step such as y < m does that, and so does an inner loop that only compares, as bisection does."
        )
        remedy = (
            "Smooth a step, as in jax.nn.sigmoid((m - y) / h) with a small bandwidth h, or put an inner solver in "
            "jax.lax.custom_root."
        )
        if estimate.status != Status.CONVERGED and not found.is_step:
            return []  # Where a solve has run off, a smooth function can be too steep to follow.
        if self.moments and not found.is_systematic:
            return [f"{facts} The standard errors hold only if those changes average zero over the units. {remedy}"]
        if self.moments and self.options.cov == "bootstrap":
            return [f"{facts} The solver may stop short of the minimum. {remedy}"]
        raise FunctionError(f"{facts} The estimate and its standard errors would be wrong. {remedy}")

    def details(self, estimate: Estimate) -> Details:
        (lower, upper), beta, notes = self.parameters.limits, estimate.optimum.theta, []
        if held := list(itertools.compress(self.parameters.all_names, ~((lower < beta) & (beta < upper)))):
            notes = [
                f"The estimate of {listing(held)} is on its bound, where the usual standard errors and tests fail."
            ]
            warn(notes[0])
        if fixed := by_name(self.parameters.frozen_fixed or {}):
            values = [f"{name} = {np.asarray(value).tolist()}" for name, value in fixed.items()]
            notes.append(f"Held fixed: {listing(values, 10)}.")
        if lags := self.function.hac_lags:
            notes.append(f"Serial correlation is allowed for up to lag {lags}, with Newey-West weights.")
        units = dict.fromkeys(self.panel.units[~self.used], "missing values")
        units |= dict.fromkeys(empty_units(self.panel), "no data")
        removed = {
            name: "moment is zero or collinear with earlier ones" for name, kept in self.moments.items() if not kept
        }
        kept = [name for name in self.moments if name not in removed]
        present = np.any([~np.isnan(self.panel[name]) for name in self.survey.columns], axis=0) & self.used[:, None]
        sample = facts_of(self.panel, present, tuple(range(self.panel.n_periods)))
        labels = [name for name, shape in (self.survey.groups or {}).items() for _ in np.ndindex(shape)]
        groups = np.array(list(itertools.compress(labels, self.moments.values())))
        subsets = {name: groups == name for name in dict.fromkeys(groups.tolist())}
        return Details(
            sample=sample,
            nobs=self.nobs,
            dropped=Dropped(units, removed),
            instruments=kept,
            instrument_groups={name: int(marks.sum()) for name, marks in subsets.items()},
            subsets=subsets,
            notes=tuple(notes),
        )


def bind(
    options: UserEstimator, noun: str, function: Callable[[Any, Unit], Any], panel: Panel, degree: int = 1
) -> BoundFunction:
    """Trace the function to learn which columns it reads, and check those and the function itself.

    ``degree`` is the one that it must have in the ``linear`` parameters.
    """
    start = options.start if callable(options.start) else None
    form, also = (None, []) if start is None else own_starts.layout_of(start, panel)
    parameters = Parameters.of(options, form)
    _check_series(options.hac_lags, panel)
    call, recipe, survey = trace_function(noun, function, parameters, panel, also)
    used, nobs = _usable_units(options.missing, recipe.columns if options.missing == "error" else survey.columns, panel)
    data = recipe.arrays({name: panel[name] for name in recipe.columns})
    plain = UserFunction(call, options.missing, options.hac_lags or 0, n_columns=len(survey.columns))
    search = None if start is None else own_starts.own_starts(start, recipe.columns, parameters, panel)
    parameters = parameters if search is None else own_starts.computed(parameters, search, plain, data)
    fill, _ = padded(call, tuple((np.nan_to_num(column[used]), ~np.isnan(column[used])) for column in data))
    traced = check_function(noun, call, FOR_RANDOMNESS, (parameters.starts[0], fill), (None, 0))
    declarations.require_linear(noun, plain, parameters, declarations.some_units(data, used), degree)
    in_data = [0.0, *[1.0, np.inf if options.missing == "mask" else 0.0] * len(data)]
    labels = panel.units.rename(panel.unit or "row")
    return BoundFunction(
        options=options,
        noun=noun,
        function=soundness.differentiable(noun, plain, data, parameters.starts[0], labels, used),
        parameters=parameters,
        panel=panel,
        shape=traced.out_avals[0].shape,
        recipe=recipe,
        data=data,
        used=used,
        nobs=nobs,
        is_rough=may_mislead(traced, [True, *[False] * (len(traced.in_avals) - 1)]),
        is_quadratic=degrees(traced, in_data)[0] <= 2,
        survey=survey,
        search=search,
    )


def _check_series(hac_lags: int | None, panel: Panel) -> None:
    if hac_lags is not None and panel.n_periods > 1:
        raise OptionError(
            "hac_lags is for one time series: pass a frame with a row for each date, in order, and leave out unit= "
            "and time=. In a panel, the standard errors allow for any serial correlation within a unit already."
        )
    if (hac_lags or 0) >= panel.n_units:
        raise OptionError(f"hac_lags={hac_lags} is too many for {panel.n_units} rows. A few percent of them is usual.")


def _usable_units(missing: Masking, columns: Sequence[str], panel: Panel) -> tuple[np.ndarray, int]:
    absent = np.stack([np.isnan(panel[name]) for name in columns])
    if missing == "error" and absent.any():
        first = int(absent.any(axis=(1, 2)).argmax())
        raise DataError(
            f'Column {columns[first]!r} is missing at {locate(panel, absent[first])}. Set missing="drop" to '
            f'leave those units out, or missing="mask" to get zeros, with unit.observed({columns[first]!r}).'
        )
    used = ~np.asarray(absent.all(axis=(0, 2)) if missing == "mask" else absent.any(axis=(0, 2)))
    if not used.any():
        raise DataError(f'No unit has every value of {listing(columns)}. Keep fewer periods, or use missing="mask".')
    return used, int((~absent[:, used].all(axis=0)).sum())
