"""The options that every factor estimator has, and the range of factor counts that it tries."""

import abc
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxpanel import _options
from jaxpanel.data.equations import Equations, is_common, is_time_invariant
from jaxpanel.data.expressions import columns_of
from jaxpanel.data.formula import CONSTANT, bind_formula
from jaxpanel.data.panel import Panel
from jaxpanel.engine.setup import Candidate, Setup
from jaxpanel.errors import IdentificationError, OptionError, listing, suggestion
from jaxpanel.estimators.formula import FormulaEstimator
from jaxpanel.inference.selection import RULES, InformationCriterion, Rule, SequentialTest


@dataclass(frozen=True, kw_only=True)
class FactorEstimator(FormulaEstimator):
    """An estimator of ``y_it = x_it'b + l_i'f_t + e_it``."""

    factors: int | str | Rule = "bic"
    max_factors: int | None = None
    time_effects: bool = True
    unit_effects: bool = False
    start: Any = None
    n_starts: int | None = None

    _default_starts: ClassVar[int] = 5
    _default_max_factors: ClassVar[int] = 3
    _rules: ClassVar[Mapping[str, Rule]] = RULES | {"bic": RULES["bic-rs"], "sequential": RULES["j2"]}

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("unit_effects", _options.flag("unit_effects", self.unit_effects))
        if isinstance(self.factors, str):
            _options.one_of("factors", self.factors, sorted(self._rules))
        elif not isinstance(self.factors, InformationCriterion | SequentialTest):
            self._set("factors", _options.count("factors", self.factors, 0))
        if self.max_factors is not None:
            self._set("max_factors", _options.count("max_factors", self.max_factors, 0))
            if isinstance(self.factors, int):
                raise OptionError(
                    'max_factors limits a rule such as factors="bic". Leave it out when factors is a number.'
                )
        if self.n_starts is not None:
            self._set("n_starts", _options.count("n_starts", self.n_starts, 1))
        if self.start is not None:
            self._set("start", _frozen_start(self.start))
            if self.n_starts not in (None, 1):
                raise OptionError("start is used alone, so n_starts cannot be honoured. Give one or the other.")

    @abc.abstractmethod
    def _equations(self, panel: Panel) -> Equations:
        """Return the equations that every number of factors shares."""

    @abc.abstractmethod
    def _candidate(self, equations: Equations, n_factors: int) -> Candidate | None:
        """Return the model with this many factors, or None if its coefficients are not identified."""

    def _set_up(self, panel: Panel) -> Setup:
        equations = self._equations(panel)
        if isinstance(self.factors, int):
            candidate = self._feasible(equations, self.factors)
            if candidate is None:
                raise IdentificationError(self._too_many(equations, self.factors))
            return Setup((candidate,))
        most = self._default_max_factors if self.max_factors is None else self.max_factors
        candidates = self._identified_range(equations, most)
        if len(candidates) <= min(most, 1):
            raise IdentificationError(self._too_many(equations, len(candidates)))
        rule = self._rules[self.factors] if isinstance(self.factors, str) else self.factors
        capped = self.max_factors is None and len(candidates) > most
        return Setup(tuple(candidates), rule, _periods_spanned(equations), capped)

    def _feasible(self, equations: Equations, n_factors: int) -> Candidate | None:
        fits = n_factors + self.unit_effects < len(equations.dates)
        return self._candidate(equations, n_factors) if fits else None

    def _identified_range(self, equations: Equations, most: int) -> list[Candidate]:
        candidates: list[Candidate] = []
        while len(candidates) <= most and (candidate := self._feasible(equations, len(candidates))):
            candidates.append(candidate)
        return candidates

    def _too_many(self, equations: Equations, n_factors: int) -> str:
        most = len(self._identified_range(equations, n_factors - 1)) - 1
        facts = (
            f"{type(self).__name__} is not identified with {n_factors} factor(s)"
            f"{' and unit effects' if self.unit_effects else ''}: there are too few periods or instruments. "
            f"The panel's {equations.panel.n_periods} periods give {len(equations.dates)} equation(s)"
        )
        common = [x.name for x in equations.regressors if is_common(x.expression, equations.panel)]
        if common and len(common) + n_factors + self.unit_effects > len(equations.dates):
            return (
                f"{facts}, too few for the factors beside the {len(common)} regressors that vary only over time: "
                f"{listing(common)}. Remove those, and set time_effects=True."
            )
        if most < 0:
            return f"{facts}, too few even with no factor. Add periods or instruments, or remove regressors."
        return f"{facts}, which identify at most {most} factor(s). Set factors={most}, or add periods or instruments."

    def _level_equations(self, panel: Panel) -> Equations:
        """Bind the formula, and refuse the regressors that the period intercepts or unit effects absorb."""
        outcome, regressors = bind_formula(self.formula, panel)
        removed: tuple[tuple[str, str], ...] = ()
        if CONSTANT in regressors and (self.time_effects or self.unit_effects):
            regressors.remove(CONSTANT)
            removed = (
                (
                    CONSTANT.name,
                    f"absorbed by the {'period intercepts' if self.time_effects else 'unit effects'}",
                ),
            )
        equations = Equations.of(panel, outcome, regressors, demean=self.time_effects).replace(removed=removed)
        for index, vanishes in equations.redundant_regressors().items():
            name = equations.names[index]
            if vanishes and self.time_effects:
                raise IdentificationError(
                    f"The period intercepts absorb {name}, which is the same for every unit. Remove it, or set "
                    "time_effects=False."
                )
            cause = "is zero throughout" if vanishes else "is collinear with the regressors before it"
            raise IdentificationError(
                f"{name} {cause}{' and the period intercepts' if self.time_effects else ''}. Remove it."
            )
        if self.unit_effects and len(equations.dates) > 1:
            _require_time_variation(equations)
        return equations

    def _given_starts(self, names: tuple[str, ...]) -> np.ndarray | None:
        if self.start is None:
            return None
        values = dict(self.start)
        for name in values:
            if name not in names:
                raise OptionError(
                    f"start names {name!r}, which is no coefficient. {suggestion(name, names, 'coefficients')}"
                )
        if missing := [name for name in names if name not in values]:
            raise OptionError(f"start needs a value for every coefficient; it lacks {listing(missing)}.")
        return np.array([[values[name] for name in names]])

    @property
    def _n_starts(self) -> int:
        return 1 if self.start is not None else self.n_starts or self._default_starts


def _require_time_variation(equations: Equations) -> None:
    for name, expression in equations.regressors:
        if is_time_invariant(expression, equations.panel):
            raise IdentificationError(
                f"{name} is time-invariant, so the unit effects (a constant factor) absorb it. Remove it."
            )
    for index in equations.differenced().redundant_regressors():
        raise IdentificationError(
            f"The unit effects (a constant factor){' and the period intercepts' if equations.demean else ''} "
            f"absorb {equations.names[index]}, alone or with the regressors before it. Remove it."
        )


def _periods_spanned(equations: Equations) -> int:
    """Count the periods that the equations read, initial lags included: the T of the selection rules."""
    lags = {column.lag for term in equations.recipe.terms for column in columns_of(term)}
    return len({date - lag for date in equations.dates for lag in lags})


def _frozen_start(start: object) -> tuple[tuple[str, float], ...]:
    if isinstance(start, tuple) and all(isinstance(item, tuple) and len(item) == 2 for item in start):
        start = dict(start)
    if not isinstance(start, Mapping):
        raise OptionError(f'start must be a dict of starting values, such as {{"x": 0.5}}, not {start!r}.')
    return tuple(sorted((str(name), _options.number(f"start[{name!r}]", value)) for name, value in start.items()))
