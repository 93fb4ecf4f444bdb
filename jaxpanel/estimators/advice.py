"""Refusals whose advice is tried on the user's data before it is given."""

import dataclasses
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, cast

import numpy as np

from jaxpanel.data.panel import Panel, has_row
from jaxpanel.errors import DataError, JaxpanelError, listing
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.expressions import Column, columns_of
from jaxpanel.formulas.grids import grid_of
from jaxpanel.programs.gmm_program import GMMProgram
from jaxpanel.results.report import SingularWeight
from jaxpanel.selection.setup import Setup

NEED_EFFICIENCY = ("windmeijer", "classical", "newey-windmeijer")
"""The covariances that presume an efficient weight."""
FEWER_MOMENTS = (
    'Set weighting="one-step", or use fewer moments (by max_lags or collapse, if the estimator has them), or drop '
    "periods that few units have."
)


@dataclasses.dataclass
class Refusal(Exception):
    """An error in the making. ``prepare`` catches it, and adds the first remedy that works."""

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
        except (JaxpanelError, Refusal, SingularWeight):
            continue
        changed = {name: value for name, value in options.items() if getattr(estimator, name) != value}
        return ", ".join(f"{name}={_typed(value)}" for name, value in changed.items())
    return None


def without_weight(estimator: Any, set_up: Callable[[Any], Setup]) -> str | None:
    """Say how to do without an efficient weight, and how few lags would give one, if ``weighting="auto"`` can."""

    def takes_two_steps(changed: Any) -> bool:
        return all(cast(GMMProgram, each.program).weighting == "two-step" for each in set_up(changed).candidates)

    automatic = {"weighting": "auto", "cov": "auto" if estimator.cov in NEED_EFFICIENCY else estimator.cov}
    if not (remedy := first_remedy(estimator, [automatic], lambda _: True)):
        return None
    lags = [{"max_lags": 3}, {"max_lags": 2}]
    fewer = first_remedy(dataclasses.replace(estimator, **automatic), lags, takes_two_steps)
    return f"Set {remedy}, which then takes one step." + f" Or set {fewer}, which leaves few enough moments." * bool(
        fewer
    )


def _typed(value: object) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)


def as_term(name: str, panel: Panel) -> str:
    """Return a variable's name as a formula must spell it."""
    return f"`{name}`" if name in panel.columns and not name.isidentifier() else name


def require_complete(
    equations: Equations, estimator: str, missing: Literal["error", "drop"], alternative: str = "FIVU"
) -> Equations:
    """Keep only the units that have every cell. Unless ``missing`` is "drop", any other unit is an error."""
    equations, panel = equations.replace(complete_units=True), equations.panel
    short = list(panel.units[~equations.used])
    if short and (missing == "error" or not equations.used.any()):
        remedy = _complete_units_advice(equations)
        raise DataError(
            f"{estimator} needs complete units, but {len(short):,} of {panel.n_units:,} have gaps or missing values: "
            f"{panel.unit} {listing(short)}. {f'{remedy}. Or use' if remedy else 'Use'} {alternative}, which takes "
            "unbalanced panels."
        )
    return equations


def _complete_units_advice(equations: Equations) -> str | None:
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
    if n_units == has_row(panel)[:, first:stop].any(axis=1).sum():
        return f"{advice} ({n_units:,} units, all complete)"
    return f'{advice} ({n_units:,} complete units), and set missing="drop" to leave out the others'


def when_too_few_units(equations: Equations) -> str:
    """Advise an estimator that needs more complete units than it has."""
    window = _complete_units_advice(equations) if not equations.used.all() else None
    return (
        f"{window}. Or use FIVU."
        if window and window.startswith("Keep")
        else "Use FIVU, or fewer regressors or periods."
    )
