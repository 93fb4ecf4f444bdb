"""The options that every factor estimator has, and the range of factor counts that it tries."""

import abc
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxpanel import _options
from jaxpanel.data.equations import Equations, is_common, is_time_invariant
from jaxpanel.data.expressions import columns_of, lagged
from jaxpanel.data.formula import CONSTANT, bind_formula
from jaxpanel.data.panel import Panel
from jaxpanel.engine.setup import Candidate, Setup
from jaxpanel.engine.starts import PLAIN_STARTS, WideSearch
from jaxpanel.errors import IdentificationError, OptionError, listing, suggestion
from jaxpanel.estimators.advice import Refusal, first_remedy
from jaxpanel.estimators.formula import FormulaEstimator
from jaxpanel.inference.selection import RULES, InformationCriterion, Ladder, Rule, SequentialTest

_OPTIONS = """Args:
        factors: The number of factors, or a rule that chooses it. ``"auto"`` also chooses whether to add unit
            effects, and never returns a model with neither. The papers' rules are ``"bic"``, ``"aic"`` and
            ``"sequential"``.
        max_factors: The most factors that a rule tries.
        unit_effects: Whether to add a factor that is constant over time. If left out, ``factors="auto"`` decides.
        weighting: For the GMM estimators. ``"auto"`` takes two steps if the units are enough to estimate the efficient
            weight, and otherwise one. The others are ``"two-step"``, ``"one-step"``, ``"iterated"`` and ``"cue"``.
        n_starts: Try this many plain starting values, in place of the default search for rival minima.
        start: A dict with a value for every coefficient. The fit returns the minimum beside it.

    """


@dataclass(frozen=True, kw_only=True)
class FactorEstimator(FormulaEstimator):
    """An estimator of ``y_it = x_it'b + l_i'f_t + e_it``."""

    factors: int | str | Rule = "auto"
    max_factors: int | None = None
    time_effects: bool = True
    unit_effects: bool | None = None
    start: Any = None
    n_starts: int | None = None

    _default_max_factors: ClassVar[int] = 3
    _rules: ClassVar[Mapping[str, Rule]] = RULES | {"bic": RULES["bic-rs"], "sequential": RULES["j2"]}
    _ladder: ClassVar[Ladder] = Ladder()

    def __init_subclass__(cls) -> None:
        """Explain the shared options in each estimator's own docstring, which is what ``help`` shows."""
        super().__init_subclass__()
        cls.__doc__ = cls.__doc__ and cls.__doc__.replace("Example:", f"{_OPTIONS}Example:", 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.unit_effects is not None:
            self._set("unit_effects", _options.flag("unit_effects", self.unit_effects))
        if isinstance(self.factors, str):
            _options.one_of("factors", self.factors, ["auto", *sorted(self._rules)])
        elif not isinstance(self.factors, InformationCriterion | SequentialTest):
            self._set("factors", _options.count("factors", self.factors, 0))
        if self.max_factors is not None:
            self._set("max_factors", _options.count("max_factors", self.max_factors, 0))
            if isinstance(self.factors, int):
                raise OptionError(
                    'max_factors limits a rule such as factors="bic". Leave it out when factors is a number.'
                )
            if self.factors == "auto" and self.max_factors == 0 and self.unit_effects is False:
                raise OptionError("max_factors=0 without unit effects leaves a pooled model. For that, set factors=0.")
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
        try:
            return self._candidates(panel)
        except Refusal as refusal:
            remedy = first_remedy(self, refusal.remedies, lambda changed: changed._candidates(panel))
            raise refusal.kind(f"{refusal.facts} {f'Set {remedy}.' if remedy else refusal.otherwise}") from None

    def _candidates(self, panel: Panel) -> Setup:
        """Set up every model that may be fitted. This may raise a ``Refusal``."""
        equations = self._equations(panel)
        if self.factors == "auto":
            return self._set_up_ladder(equations)
        if isinstance(self.factors, int):
            candidate = self._feasible(equations, self.factors)
            if candidate is None:
                raise self._too_many(equations, self.factors)
            return Setup((candidate,))
        candidates = self._identified_range(equations, self._most_factors)
        if len(candidates) <= min(self._most_factors, 1):
            raise self._too_many(equations, len(candidates))
        rule = self._rules[self.factors] if isinstance(self.factors, str) else self.factors
        capped = self.max_factors is None and len(candidates) > self._most_factors
        return Setup(tuple(candidates), rule, _periods_spanned(equations), capped)

    def _set_up_ladder(self, equations: Equations) -> Setup:
        """Set up unit effects, one factor, both, two factors and so on, for as long as the data identify them."""
        absorbed = _absorbed_by_unit_effects(equations) if self.unit_effects is None else None
        kinds = (False, True) if self.unit_effects is None and absorbed is None else (self._has_unit_effects,)
        rungs = [(count, kind) for count in range(self._most_factors + 1) for kind in kinds if count or kind]
        candidates = []
        for count, kind in rungs:
            if candidate := dataclasses.replace(self, unit_effects=kind)._feasible(equations, count):
                candidates.append(candidate)
            elif count and kind == kinds[0]:
                break
        if not candidates:
            raise self._too_many(equations, 1) if rungs else IdentificationError(absorbed)
        if self._most_factors and not candidates[-1].n_factors:
            note = "The periods or instruments are too few to identify a factor, so this fit has unit effects alone."
            only = candidates[0]
            candidates = [dataclasses.replace(only, notes=(*only.notes, note), warnings=(*only.warnings, note))]
        if absorbed is not None:
            note = f"No rung has unit effects. {absorbed.removesuffix(' Remove it.')}"
            candidates = [dataclasses.replace(c, notes=(*c.notes, note)) for c in candidates]
        capped = self.max_factors is None and candidates[-1].n_factors == self._most_factors
        n_periods = _periods_spanned(equations)
        return Setup(tuple(candidates), self._ladder, n_periods, capped, n_slopes=len(equations.names))

    @property
    def _most_factors(self) -> int:
        return self._default_max_factors if self.max_factors is None else self.max_factors

    @property
    def _has_unit_effects(self) -> bool:
        return bool(self.unit_effects)

    def _feasible(self, equations: Equations, n_factors: int) -> Candidate | None:
        fits = n_factors + self._has_unit_effects < len(equations.dates)
        return self._candidate(equations, n_factors) if fits else None

    def _identified_range(self, equations: Equations, most: int) -> list[Candidate]:
        candidates: list[Candidate] = []
        while len(candidates) <= most and (candidate := self._feasible(equations, len(candidates))):
            candidates.append(candidate)
        return candidates

    def _too_many(self, equations: Equations, n_factors: int) -> Refusal:
        most = len(self._identified_range(equations, n_factors - 1)) - 1
        facts = (
            f"{type(self).__name__} is not identified with {n_factors} factor(s)"
            f"{' and unit effects' if self.unit_effects else ''}: there are too few periods or instruments. "
            f"The panel's {equations.panel.n_periods} periods give {len(equations.dates)} equation(s)"
        )
        common = [x.name for x in equations.regressors if is_common(x.expression, equations.panel)]
        if common and len(common) + n_factors + self._has_unit_effects > len(equations.dates):
            facts += f", too few for the factors beside the {len(common)} regressors that vary only over time: "
            return Refusal(
                IdentificationError, f"{facts}{listing(common)}.", [], "Remove those, and set time_effects=True."
            )
        facts += ", too few even with no factor." if most < 0 else f", which identify at most {most} factor(s)."
        # With no factor and no unit effects the model is pooled, which is no remedy.
        fewer = {"factors": max(most, 0), "max_factors": None} | ({"unit_effects": True} if most < 1 else {})
        lags = getattr(self, "max_lags", None)
        more = [{"max_lags": each} for each in (lags + 1, lags + 2, None)] if lags else []
        return Refusal(IdentificationError, facts, [*more, fewer], "Add periods or instruments, or remove regressors.")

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
        if self.unit_effects and (absorbed := _absorbed_by_unit_effects(equations)):
            raise IdentificationError(absorbed)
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
        return 1 if self.start is not None else self.n_starts or PLAIN_STARTS

    def _search(self, equations: Equations) -> WideSearch | None:
        """Return the default search, unless the user has chosen the starts."""
        if self.start is not None or self.n_starts is not None:
            return None
        terms, lag = [x.expression for x in equations.regressors], lagged(equations.outcome.expression, 1)
        return WideSearch(terms.index(lag) if lag in terms else None)


def _absorbed_by_unit_effects(equations: Equations) -> str | None:
    """Say which regressor cannot stand beside unit effects, if one cannot."""
    if len(equations.dates) < 2:
        return None
    for name, expression in equations.regressors:
        if is_time_invariant(expression, equations.panel):
            return f"{name} is time-invariant, so the unit effects (a constant factor) absorb it. Remove it."
    if not (equations.present[:, 1:] & equations.present[:, :-1])[:, np.diff(equations.dates) == 1].any():
        return None  # No unit has a first difference to judge by, so the rank of the Jacobian decides.
    for index in equations.differenced().redundant_regressors():
        return (
            f"The unit effects (a constant factor){' and the period intercepts' if equations.demean else ''} "
            f"absorb {equations.names[index]}, alone or with the regressors before it. Remove it."
        )
    return None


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
