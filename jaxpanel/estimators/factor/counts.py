"""Which effects a factor estimator tries, and from which starts. The likelihoods share this with the GMM ones."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from jaxpanel import _options
from jaxpanel._tuning import TUNED
from jaxpanel.data.panel import Panel
from jaxpanel.engine.model import Effects
from jaxpanel.errors import IdentificationError, OptionError, listing, suggestion
from jaxpanel.estimators.advice import Refusal
from jaxpanel.estimators.treatments import TWO_GROUPS, has_two_groups, treatment_advice, with_treatment_advice
from jaxpanel.formulas.binding import CONSTANT, Variable, base_cells, bind_formula, formula_terms
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.expressions import columns_of, lagged
from jaxpanel.formulas.grids import grid_of, is_common, is_time_invariant
from jaxpanel.formulas.instruments import covered_by
from jaxpanel.formulas.regressors import LEFT_OUT, bases_last, is_left_out
from jaxpanel.selection.rules import RULES, Ladder, Rule
from jaxpanel.selection.setup import Candidate, Setup
from jaxpanel.selection.starts import WideSearch

Builder: TypeAlias = Callable[[Effects], Candidate | None]
"""A function that returns the model with these effects, or None if its coefficients are not identified."""


class FactorOptions(Protocol):
    """The options that ``FactorGMM`` and the likelihoods have in common."""

    @property
    def formula(self) -> str: ...
    @property
    def time_effects(self) -> bool: ...
    @property
    def unit_effects(self) -> bool | None: ...
    @property
    def factors(self) -> int | str | Rule: ...
    @property
    def max_factors(self) -> int | None: ...
    @property
    def start(self) -> Mapping[str, float] | None: ...
    @property
    def n_starts(self) -> int | None: ...


class Counting(NamedTuple):
    """What the words of the option ``factors`` mean for one estimator."""

    rules: Mapping[str, Rule] = RULES | {"bic": RULES["bic-rs"], "sequential": RULES["j2"]}
    ladder: Ladder = Ladder()
    most: int = 3
    """The most factors to try, unless ``max_factors`` is given."""


def count_or_rule(name: str, value: object) -> object:
    """Check the option ``factors``, when it is not a word."""
    return value if isinstance(value, Rule) else _options.count(name, value, 0)


def check_factors(options: FactorOptions) -> None:
    """Refuse the combinations of options that mean nothing."""
    if options.max_factors is not None and isinstance(options.factors, int):
        raise OptionError('max_factors limits a rule such as factors="bic". Leave it out when factors is a number.')
    if options.factors == "auto" and options.max_factors == 0 and options.unit_effects is False:
        raise OptionError("max_factors=0 without unit effects leaves a pooled model. For that, set factors=0.")
    if options.start is not None and options.n_starts not in (None, 1):
        raise OptionError("start replaces the search, so n_starts has no use. Give one or the other.")


def factor_levels(
    options: FactorOptions, panel: Panel, auxiliary: Sequence[Variable] = (), uncorrelated: Sequence[str] | None = None
) -> Equations:
    """Bind the formula, and refuse the regressors that the period intercepts or unit effects absorb.

    ``uncorrelated`` is that option of ``FactorML``, and None for the other estimators.
    """
    outcome, regressors = bind_formula(options.formula, panel)
    removed: tuple[tuple[str, str], ...] = ()
    if CONSTANT in regressors and (options.time_effects or options.unit_effects):
        regressors.remove(CONSTANT)
        removed = (
            (CONSTANT.name, f"absorbed by the {'period intercepts' if options.time_effects else 'unit effects'}"),
        )
    equations = Equations.of(panel, outcome, regressors, options.time_effects, auxiliary).replace(removed=removed)
    equations = _without_bases(options, equations)
    for index, vanishes in equations.redundant_regressors().items():
        name = equations.names[index]
        if not (np.abs(grid_of(equations.regressors[index].expression, panel)) > 0).any():
            raise IdentificationError(f"{name} is zero throughout. Remove it.")
        if vanishes and is_left_out(equations.regressors[index], equations):
            raise IdentificationError(f"{name} is {LEFT_OUT}. Remove it, or pool its category with the next.")
        if vanishes and options.time_effects:
            raise IdentificationError(
                f"The period intercepts absorb {name}, which is the same for every unit. Remove it, or "
                f"{'set' if uncorrelated is None else 'use FIVU with'} time_effects=False."
            )
        others = f"the regressors before it{' and the period intercepts' if options.time_effects else ''}"
        raise IdentificationError(f"{name} is collinear with {others}. Remove it.")
    if options.unit_effects and (absorbed := _absorbed_by_unit_effects(equations, uncorrelated)):
        raise IdentificationError(absorbed)
    return equations


def _without_bases(options: FactorOptions, equations: Equations) -> Equations:
    """Drop those base categories of interactions that the intercepts, or any unit effects, make redundant."""
    panel = equations.panel
    if not (bases := tuple(base_cells(formula_terms(options.formula, panel)[1], panel))):
        return equations
    may_absorb = options.factors == "auto" if options.unit_effects is None else options.unit_effects
    judged = equations.differenced() if may_absorb and len(equations.dates) > 1 else equations
    redundant = judged.redundant_regressors(bases_last(equations.replace(bases=bases)))
    kept = (x for at, x in enumerate(equations.regressors) if at not in redundant or x.name not in bases)
    return equations.replace(regressors=tuple(kept))


def try_effects(
    options: FactorOptions,
    equations: Equations,
    build: Builder,
    counting: Counting,
    max_lags: int | None = None,
    uncorrelated: Sequence[str] | None = None,
) -> Setup:
    """Set up every model that the option ``factors`` may choose."""

    advice = treatment_advice(equations)

    def feasible(n_factors: int, unit_effects: bool = bool(options.unit_effects)) -> Candidate | None:
        found = build(Effects(n_factors, unit_effects)) if n_factors + unit_effects < len(equations.dates) else None
        return found and with_treatment_advice(found, advice, n_factors > 0)

    def up_to(most: int) -> list[Candidate]:
        return list(filter(None, itertools.takewhile(bool, map(feasible, range(most + 1)))))

    def too_many(n_factors: int) -> Refusal:
        return _too_many(options, equations, n_factors, most=len(up_to(n_factors - 1)) - 1, lags=max_lags)

    if isinstance(options.factors, int):
        if (candidate := feasible(options.factors)) is None:
            raise too_many(options.factors)
        return Setup((candidate,))
    most = counting.most if options.max_factors is None else options.max_factors
    rule: Rule | Ladder = counting.ladder
    if options.factors != "auto":
        rule = counting.rules[options.factors] if isinstance(options.factors, str) else options.factors
        if len(candidates := up_to(most)) <= min(most, 1):
            raise too_many(len(candidates))
    elif not (candidates := _rungs(options, equations, feasible, most, uncorrelated)):
        raise too_many(1)
    capped = options.max_factors is None and candidates[-1].n_factors == most
    return Setup(tuple(candidates), rule, _periods_spanned(equations), capped, n_slopes=len(equations.names))


def _rungs(
    options: FactorOptions,
    equations: Equations,
    feasible: Callable[[int, bool], Candidate | None],
    most: int,
    uncorrelated: Sequence[str] | None,
) -> list[Candidate]:
    """Return unit effects, one factor, both, two factors and so on, for as long as the data identify them."""
    absorbed = _absorbed_by_unit_effects(equations, uncorrelated) if options.unit_effects is None else None
    if absorbed and not most:
        raise IdentificationError(absorbed)
    kinds = (False, True) if options.unit_effects is None and absorbed is None else (bool(options.unit_effects),)
    rungs = []
    for count, kind in list(itertools.product(range(most + 1), kinds))[not kinds[0] :]:
        if candidate := feasible(count, kind):
            rungs.append(candidate)
        elif count and kind == kinds[0]:
            break
    if most and rungs and not rungs[-1].n_factors:
        note = "The periods or instruments are too few to identify a factor, so this fit has unit effects alone."
        note = f"{note} {TWO_GROUPS}" if _rests_on_two_groups(options, equations) else note
        return [rungs[0].noting(note).warning(note)]
    return (
        [c.noting(f"No rung has unit effects. {absorbed.removesuffix(' Remove it.')}") for c in rungs]
        if absorbed
        else rungs
    )


def _too_many(options: FactorOptions, equations: Equations, n_factors: int, most: int, lags: int | None) -> Refusal:
    facts = (
        f"{type(options).__name__} is not identified with {n_factors} factor(s)"
        f"{' and unit effects' if options.unit_effects else ''}: there are too few periods or instruments. "
        f"The panel's {equations.panel.n_periods} periods give {len(equations.dates)} equation(s)"
    )
    common = [x.name for x in equations.regressors if is_common(x.expression, equations.panel)]
    if common and len(common) + n_factors + bool(options.unit_effects) > len(equations.dates):
        facts += f", too few for the factors beside the {len(common)} regressors that vary only over time: "
        return Refusal(
            IdentificationError, f"{facts}{listing(common)}.", [], "Remove those, and set time_effects=True."
        )
    facts += ", too few even with no factor." if most < 0 else f", which identify at most {most} factor(s)."
    otherwise = "Add periods or instruments, or remove regressors."
    if most == 0 and _rests_on_two_groups(options, equations):
        facts = f"{type(options).__name__} is not identified with a factor. {TWO_GROUPS}"
        otherwise = "Add one, or use an estimator without factors."
    # With no factor and no unit effects the model is pooled, which is no remedy.
    fewer = {"factors": max(most, 0), "max_factors": None} | ({"unit_effects": True} if most < 1 else {})
    more = [{"max_lags": each} for each in (lags + 1, lags + 2, None)] if lags else []
    return Refusal(IdentificationError, facts, [*more, fewer], otherwise)


def _rests_on_two_groups(options: FactorOptions, equations: Equations) -> bool:
    """Whether the regressors are their own instruments, and only tell two groups apart."""
    return hasattr(options, "instruments") and options.instruments is None and has_two_groups(equations)


def given_starts(options: FactorOptions, names: tuple[str, ...]) -> np.ndarray | None:
    """Return the user's start as a row, if there is one."""
    if options.start is None:
        return None
    values = dict(options.start)
    for name in values:
        if name not in names:
            raise OptionError(
                f"start names {name!r}, which is not a coefficient. {suggestion(name, names, 'coefficients')}"
            )
    if missing := [name for name in names if name not in values]:
        raise OptionError(f"start needs a value for every coefficient; it lacks {listing(missing)}.")
    return np.array([[values[name] for name in names]])


def search_of(options: FactorOptions, levels: Equations) -> tuple[int, WideSearch | None]:
    """Return the number of plain starts, and the default search unless the user has chosen the starts."""
    if options.start is not None or options.n_starts is not None:
        return options.n_starts or 1, None
    terms, lag = [x.expression for x in levels.regressors], lagged(levels.outcome.expression, 1)
    return TUNED.plain_starts, WideSearch(terms.index(lag) if lag in terms else None)


def _absorbed_by_unit_effects(equations: Equations, uncorrelated: Sequence[str] | None) -> str | None:
    """Say which regressor cannot stand beside unit effects, if one cannot."""
    exempt = covered_by("uncorrelated", uncorrelated or (), equations.regressors, equations.panel)
    if any(exempt):
        equations = equations.replace(
            regressors=tuple(x for x, own in zip(equations.regressors, exempt, strict=True) if not own)
        )
    if len(equations.dates) < 2 or not equations.regressors:
        return None
    for name, expression in equations.regressors:
        if is_time_invariant(expression, equations.panel):
            unless = "" if uncorrelated is None else ", unless it is listed in uncorrelated"
            return f"{name} is time-invariant, so the unit effects (a constant factor) absorb it{unless}. Remove it."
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


def frozen_start(_: str, start: object) -> tuple[tuple[str, float], ...]:
    """Check the option ``start``, and return it in a form that can be hashed."""
    if isinstance(start, tuple) and all(isinstance(item, tuple) and len(item) == 2 for item in start):
        start = dict(start)
    if not isinstance(start, Mapping):
        raise OptionError(f'start must be a dict of starting values, such as {{"x": 0.5}}, not {start!r}.')
    return tuple(sorted((str(name), _options.number(f"start[{name!r}]", value)) for name, value in start.items()))
