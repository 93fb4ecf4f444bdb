"""What the estimators that take a formula share: checks of their options, and an account of their equations."""

from typing import Any

import numpy as np
import pandas as pd

from jaxpanel import _options
from jaxpanel._arrays import AnyArray
from jaxpanel.data.dropped import Dropped
from jaxpanel.data.panel import empty_units, has_row
from jaxpanel.errors import OptionError
from jaxpanel.estimators.estimator import Estimator
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.expressions import Deviation, columns_of
from jaxpanel.formulas.instruments import parse_instruments
from jaxpanel.formulas.syntax import parse_formula
from jaxpanel.programs.program import Program
from jaxpanel.programs.setup import Candidate, Description, Details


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
    options: Estimator, equations: Equations, program: Program, description: Description, **fields: Any
) -> Candidate:
    """Return the candidate that runs a program on these equations."""
    return Candidate(
        recipe=equations.recipe,
        data=equations.host.data if "data" not in fields else fields.pop("data"),
        program=program,
        names=equations.names,
        used=equations.used,
        description=description,
        refuses_gaps=equations.complete_units and getattr(options, "missing", None) == "error",
        **fields,
    )


def details_of(options: Any, equations: Equations, levels: Equations, beta: AnyArray | None, **fields: Any) -> Details:
    """Return the details that follow from the equations, with the counts and residuals of ``levels``."""
    panel = equations.panel
    return Details(
        formula=options.formula,
        outcome=levels.outcome.name,
        time_effects=options.time_effects,
        time_dummies=tuple(x for x in levels.names if x.startswith(f"{panel.time}_") and x not in panel.columns),
        nobs=int(levels.present.sum()),
        instruments=[moment.name for moment in equations.moments],
        dropped=_dropped(levels, equations.removed),
        resids=None if beta is None else levels.by_observation(levels.errors(np.asarray(beta)), "residual"),
        **fields,
    )


def _dropped(equations: Equations, removed: tuple[tuple[str, str], ...]) -> Dropped:
    panel, used = equations.panel, equations.used
    reason = "gaps or missing values" if equations.complete_units else "no equation has all its terms"
    units = dict.fromkeys(panel.units[~used], reason) | dict.fromkeys(empty_units(panel), "no data")
    forward = isinstance(equations.outcome.expression, Deviation)
    depth = forward + max((column.lag for term in equations.recipe.terms for column in columns_of(term)), default=0)
    unused = has_row(panel) & (np.arange(panel.n_periods) >= has_row(panel).argmax(axis=1)[:, None] + depth)
    unused[:, list(equations.dates)] &= ~equations.present
    rows, periods = np.nonzero(unused & used[:, None])
    index = pd.MultiIndex.from_arrays([panel.units[rows], panel.periods[periods]])
    lost = pd.Series("a value is missing, or a lag falls in a gap", index=index, dtype=object, name="reason")
    return Dropped(units, dict(removed), lost)
