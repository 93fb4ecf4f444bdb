"""What the estimators that take a formula share: checks of their options, and an account of their equations."""

import collections
import dataclasses

import numpy as np
import pandas as pd

from jaxpanel import _options
from jaxpanel.data.dropped import Dropped
from jaxpanel.data.facts import facts_of
from jaxpanel.data.panel import empty_units, has_row, selected_cells
from jaxpanel.errors import OptionError
from jaxpanel.estimators.effects import InLevels, OfErrors
from jaxpanel.estimators.estimator import Estimator, traits_of
from jaxpanel.formulas.binding import Variable, bind_formula, column_names
from jaxpanel.formulas.copies import copy_of, lagged_twins
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.expressions import Column, Deviation, columns_of
from jaxpanel.formulas.instruments import parse_instruments
from jaxpanel.formulas.precision import to_given
from jaxpanel.formulas.prediction import formula_facts
from jaxpanel.formulas.syntax import parse_formula
from jaxpanel.programs.program import Program
from jaxpanel.selection.setup import Candidate, Description, Details


def check_formula(_: str, formula: object) -> str:
    """Check the one option that may be given by position."""
    if not isinstance(formula, str):
        raise OptionError(f'The formula must be text, such as "y ~ L(y) + x", not {formula!r}.')
    parse_formula(formula)
    return formula


def instrument_list(name: str, value: object) -> str:
    """Check the option ``instruments``, and return it as one text."""
    parse_instruments(text := " + ".join(_options.names(name, value)))
    return text


def candidate_for(
    options: Estimator, equations: Equations, program: Program, description: Description, n_identified: int
) -> Candidate:
    """Return the candidate that runs a program on these equations."""
    if any(shift.name in equations.names and shift.other.name in equations.names for shift in equations.shifts):
        matrix = to_given(equations.names, equations.shifts)
        program = dataclasses.replace(program, to_given=tuple(map(tuple, matrix.tolist())))
    return Candidate(
        recipe=equations.recipe,
        data=equations.host.data,
        program=program,
        names=equations.names,
        used=equations.used,
        description=description,
        refuses_gaps=equations.complete_units and traits_of(options).refuses_gaps,
        n_identified=n_identified,
    )


def details_of(
    options: Estimator,
    equations: Equations,
    counted: Equations,
    parts: InLevels,
    effects: OfErrors | None,
    resids: pd.Series,
) -> Details:
    """Return the details that follow from the equations, with the counts of ``counted``."""
    panel, formula = equations.panel, traits_of(options).formula
    assert formula is not None
    outcome, regressors = bind_formula(formula, panel)
    regressors = [x for x in regressors if x.name in counted.names]
    columns = [Variable(name, Column(name)) for name in column_names(x.expression for x in regressors)]
    made = dict.fromkeys([*(x for x in regressors if "[" not in x.name), *columns])
    copies = {x.name: copy.words for x in made if (copy := copy_of(x, outcome, panel))}
    groups = collections.Counter(
        m.group + " in levels" * m.name.endswith("(level)") * m.group.startswith("gmm") for m in equations.moments
    )
    return Details(
        formula=formula,
        outcome=counted.outcome.name,
        time_effects=traits_of(options).time_effects,
        time_dummies=tuple(x for x in counted.names if x.startswith(f"{panel.time}_") and x not in panel.columns),
        nobs=int(counted.present.sum()),
        dropped=_dropped(counted, equations.removed),
        fitted_values=parts.fitted(),
        terms=formula_facts(formula, panel, counted.names, lagged_twins(regressors, panel) | copies, parts.cells),
        sample=facts_of(panel, counted.present, counted.dates),
        instruments=[moment.name for moment in equations.moments],
        instrument_groups=dict(groups),
        notes=tuple(_on_copy(options, name, words) for name, words in copies.items()),
        effects=None if effects is None else parts.series(effects(parts.errors), "effects"),
        resids=resids,
    )


def _on_copy(options: Estimator, name: str, words: str) -> str:
    """Say what was done with a regressor that was made by hand from the outcome."""
    fact = f"{name} holds {words}, so it is not strictly exogenous"
    by_roles = traits_of(options).instruments_by_role
    return f"{fact}, and is instrumented accordingly." if by_roles else f"{fact}."


def _dropped(equations: Equations, removed: tuple[tuple[str, str], ...]) -> Dropped:
    panel, used = equations.panel, equations.used
    reason = "gaps or missing values" if equations.complete_units else "no equation has all its terms"
    units = dict.fromkeys(panel.units[~used], reason) | dict.fromkeys(empty_units(panel), "no data")
    forward = isinstance(equations.outcome.expression, Deviation)
    depth = forward + max((column.lag for term in equations.recipe.terms for column in columns_of(term)), default=0)
    unused = has_row(panel) & (np.arange(panel.n_periods) >= has_row(panel).argmax(axis=1)[:, None] + depth)
    unused = unused if (wanted := selected_cells(panel)) is None else unused & wanted
    unused[:, list(equations.dates)] &= ~equations.present
    rows, periods = np.nonzero(unused & used[:, None])
    index = pd.MultiIndex.from_arrays([panel.units[rows], panel.periods[periods]])
    lost = pd.Series("a value is missing, or a lag falls in a gap", index=index, dtype=object, name="reason")
    return Dropped(units, dict(removed), lost)
