"""Refusals whose advice is tried on the user's data before it is given."""

import dataclasses
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxpanel.data.equations import Equations, grid_of
from jaxpanel.data.expressions import Column, columns_of
from jaxpanel.data.panel import Panel
from jaxpanel.errors import JaxpanelError


@dataclasses.dataclass
class Refusal(Exception):
    """An error in the making. The estimator's set-up catches it, and adds the first remedy that works."""

    kind: type[JaxpanelError]
    facts: str
    remedies: Sequence[Mapping[str, Any]]
    """Changes of the options, best first."""
    otherwise: str
    """What to say if none works."""


def first_remedy(estimator: Any, remedies: Sequence[Mapping[str, Any]], works: Callable[[Any], object]) -> str | None:
    """Return the first change of options for which ``works`` neither fails nor gives False, as a user types it."""
    for options in remedies:
        try:
            if works(dataclasses.replace(estimator, **options)) is False:
                continue
        except (JaxpanelError, Refusal):
            continue
        changed = {name: value for name, value in options.items() if getattr(estimator, name) != value}
        return ", ".join(f"{name}={_typed(value)}" for name, value in changed.items())
    return None


def _typed(value: object) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)


def as_term(name: str, panel: Panel) -> str:
    """Return a variable's name as a formula must spell it."""
    return f"`{name}`" if name in panel.columns and not name.isidentifier() else name


def complete_units_advice(equations: Equations) -> str | None:
    """Name the run of periods whose complete units give the most equations; None if no run gives three periods'."""
    panel, terms = equations.panel, equations.recipe.terms
    columns = [column for term in terms for column in columns_of(term)]
    lags = [0, *(column.lag for column in columns)]
    lost = max(lags) - min(lags)
    has_all = np.all([~np.isnan(grid_of(Column(name, 0), panel)) for name in {c.name for c in columns}], axis=0)
    gaps = np.pad(np.cumsum(~has_all, axis=1), ((0, 0), (1, 0)))
    runs = [
        (int((gaps[:, stop] == gaps[:, first]).sum()), first, stop)
        for first in range(panel.n_periods)
        for stop in range(first + lost + min(3, len(equations.dates)), panel.n_periods + 1)
    ]
    n_units, first, stop = max(
        runs, key=lambda run: (run[0] * (run[2] - run[1] - lost), run[2] - run[1]), default=(0,) * 3
    )
    if not n_units:
        return None
    if stop - first == panel.n_periods:
        return 'Set missing="drop" to leave them out'
    advice = f"Keep {panel.time} {panel.periods[first]} to {panel.periods[stop - 1]}, which keeps the most data"
    if n_units == panel._has_row[:, first:stop].any(axis=1).sum():
        return f"{advice} ({n_units:,} units, all complete)"
    return f'{advice} ({n_units:,} complete units), and set missing="drop" to leave out the others'


def when_too_few_units(equations: Equations) -> str:
    """Advise an estimator that needs more complete units than it has."""
    window = complete_units_advice(equations) if not equations.used.all() else None
    return (
        f"{window}. Or use FIVU."
        if window and window.startswith("Keep")
        else "Use FIVU, or fewer regressors or periods."
    )
