"""Refuse a factor fit that would not finish in minutes, before any of it is done."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxpanel.engine.free_loadings import FreeLoadings
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import size_of
from jaxpanel.errors import OptionError
from jaxpanel.estimators.advice import Refusal, as_term
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.instruments import Instrument, assign_roles
from jaxpanel.formulas.layout import TooManyMoments

MOST_OPERATIONS = 5e12
"""One number of factors may cost no more, since this much takes a core several minutes."""


def operations(objective: InstrumentedMoments, n_units: int, is_nested: bool) -> float:
    """Count, roughly, the multiplications of a fit's search and of the scaled Js that examine it.

    ``is_nested`` says that the panel is balanced and the lags unlimited, so that a step of a fast form costs little.
    """
    structure, n_effects = objective.structure, objective.model.effects.count
    n_moments, n_loadings = structure.cells.n_moments, structure.n_sources * n_effects
    step = jacobian = n_moments * size_of(objective.shapes) ** 2.0
    if isinstance(objective, FreeLoadings):
        step = 0 if is_nested else n_loadings**2 * (n_loadings / 3 + structure.n_equations * n_effects)
    step += 10 * n_effects * objective.step_size
    n_steps = 2000 if size_of(objective.searched) else 0
    scaled_j = n_units * n_moments * min(n_units, n_moments) + jacobian
    return n_steps * step + (2 * structure.n_slopes + 10) * scaled_j


def instrumented(
    equations: Equations, instruments: Sequence[Instrument], max_lags: int | None, collapse: bool = False
) -> Equations:
    """Add the moments that the instruments give, without the redundant ones."""
    try:
        equations = equations.with_moments(equations.lay_out(instruments, max_lags, collapse))
    except TooManyMoments as error:
        raise _too_large(error.facts, equations, max_lags) from None
    return equations.without_hidden_collinearity()


def require_feasible(equations: Equations, objective: InstrumentedMoments, max_lags: int | None) -> None:
    """Raise a ``Refusal`` if one candidate is too much work."""
    n_units, n_moments = int(equations.used.sum()), equations.cells.n_moments
    if operations(objective, n_units, max_lags is None and equations.host.is_balanced) > MOST_OPERATIONS:
        facts = f"With {n_moments:,} moments and {n_units:,} units, this fit would not finish in minutes."
        raise _too_large(facts, equations, max_lags)


def _too_large(facts: str, equations: Equations, max_lags: int | None) -> Refusal:
    """Return the refusal whose remedies are ever fewer instruments, each alone and then with one factor."""
    fewer: list[Mapping[str, Any]] = [{"max_lags": n} for n in (4, 3, 2) if n < (max_lags or 5)]
    if equations.complete_units:  # Every equation has the same instruments.
        fewer = [*fewer_instruments(equations)]
    remedies = [
        {**each, **factors} for each in fewer or [{}] for factors in ({}, {"max_factors": 1}) if each or factors
    ]
    return Refusal(OptionError, facts, remedies, "Keep fewer periods, regressors, factors or units.")


def fewer_instruments(levels: Equations) -> list[dict[str, str]]:
    """Return ever shorter lists of instruments, which keep a few summaries of each regressor."""
    roles = assign_roles(levels.outcome, levels.regressors, (), (), levels.panel)
    lists = []
    for summaries in (("mean", "first", "last"), ("mean", "last"), ("mean",)):
        terms = [
            f"{summary}({as_term(variable.name, levels.panel)})"
            for variable, lag in roles
            for summary in (summaries if lag is None else ("first",))
        ]
        lists.append({"instruments": " + ".join(dict.fromkeys(terms))})
    return lists
