"""Apply estimated coefficients to other data. Variables are matched to them by name."""

import fnmatch
import itertools
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxpanel.data.columns import folded
from jaxpanel.data.facts import SampleFacts, label_of, step_of
from jaxpanel.data.frames import UnitKey, as_frame
from jaxpanel.data.panel import Panel, as_panel, has_row
from jaxpanel.errors import DataError, OptionError, listing, suggestion, warn
from jaxpanel.formulas.binding import CONSTANT, Variable, by_term, formula_terms
from jaxpanel.formulas.brackets import split
from jaxpanel.formulas.expressions import columns_of
from jaxpanel.formulas.grids import cell_index, grid_of

_ROW = "(row)"


@dataclass(frozen=True, kw_only=True)
class FormulaFacts:
    """How a formula expanded on the data of a fit.

    Attributes:
        coefficients: The coefficients of each term, by the term.
        omitted: The variables that the sample has, but with no coefficient: base levels, and those that were dropped.
        hand_made: The columns that were built from the outcome or from another regressor, and what each equals.
    """

    coefficients: dict[str, tuple[str, ...]]
    omitted: tuple[str, ...]
    hand_made: dict[str, str]


def _plain(name: str) -> str:
    return name.replace("[T.", "[")


def _variables(formula: str, panel: Panel) -> dict[str, list[Variable]]:
    terms = by_term(formula_terms(formula, panel)[1], panel, every_level=True)
    return {":".join(factors): variables for factors, variables in terms.items() if factors}


def formula_facts(
    formula: str, panel: Panel, names: Sequence[str], hand_made: dict[str, str], cells: np.ndarray
) -> FormulaFacts:
    """Sort a fit's coefficients by term. ``cells`` marks its sample."""
    known, terms = {_plain(name): name for name in names}, _variables(formula, panel)
    return FormulaFacts(
        coefficients={
            term: tuple(known[_plain(x.name)] for x in own if _plain(x.name) in known) for term, own in terms.items()
        },
        omitted=tuple(
            x.name
            for x in itertools.chain(*terms.values())
            if _plain(x.name) not in known and grid_of(x.expression, panel)[cells].any()
        ),
        hand_made=hand_made,
    )


def linear_prediction(
    formula: str, panel: Panel, params: pd.Series, facts: FormulaFacts, sample: SampleFacts, dummies: Sequence[str]
) -> np.ndarray:
    """Return ``x'b`` on the grid. It is NaN where a regressor is missing, or has a level that the fit did not see."""
    slopes = {_plain(name): value for name, value in params.items() if name not in dummies}
    total = np.full((panel.n_units, panel.n_periods), slopes.pop(CONSTANT.name, 0.0))
    variables = {_plain(x.name): x for x in itertools.chain(*_variables(formula, panel).values())}
    steps = (sample.step or "", step_of(panel) or "")
    has_lags = any(column.lag for x in variables.values() for column in columns_of(x.expression))
    if has_lags and steps[0] != steps[1] and all(step.isdecimal() for step in steps):
        raise DataError(
            f"A lag goes back {steps[1]} in these data, but {steps[0]} in those of the fit. Give predict the periods "
            "between as well."
        )
    if absent := [name for name in slopes if name not in variables and "[" not in name]:
        raise DataError(f"The formula does not give {listing(absent)} on these data, so there is no prediction.")
    unseen = []
    for name, (_, expression) in variables.items():
        if name in slopes:
            total += slopes[name] * np.where(np.isinf(grid := grid_of(expression, panel)), np.nan, grid)
        elif name not in facts.omitted and "[" in name:
            total[grid_of(expression, panel) != 0] = np.nan
            unseen.append(name)
    if dummies:
        by_name = {label_of(name.rstrip("_")): params[name] for name in dummies}
        effects = [
            by_name.get(f"{sample.time}_{label_of(period)}", 0.0 if label_of(period) in sample.periods else np.nan)
            for period in panel.periods
        ]
        total += np.array(effects)[None, :]
    if unseen:
        warn(f"The fit has no coefficient for {listing(unseen)}, so those rows have no prediction.")
    return total


def panel_like(data: object, unit: UnitKey, time: Hashable, sample: SampleFacts) -> Panel:
    """Return other data as a panel, with the fit's keys unless they have their own."""
    if isinstance(data, Panel):
        return as_panel(data, unit, time, allow_cross_section=False)
    frame = as_frame(data)
    if sample.time in frame.columns or frame.index.nlevels != 2:
        own = sample.unit if sample.unit in frame.columns else list[Hashable](str(sample.unit).split(" / "))
        unit, time = unit or own, time or sample.time
    # A row without any other value must not be skipped.
    return Panel(frame.assign(**{_ROW: np.arange(len(frame))}).pipe(_with_keys_present, unit, time), unit, time)


def _with_keys_present(frame: pd.DataFrame, unit: UnitKey, time: Hashable) -> pd.DataFrame:
    keys = [key for key in (*(unit if isinstance(unit, list) else [unit]), time) if key in frame.columns]
    return frame.dropna(subset=keys)


def by_row(panel: Panel, grid: np.ndarray, data: object) -> pd.Series:
    """Return a grid's values for the rows of the data that ``panel_like`` was given."""
    if isinstance(data, Panel):
        return pd.Series(grid[has_row(panel)], cell_index(panel, has_row(panel), range(panel.n_periods)))
    values, index = np.full(len(as_frame(data)), np.nan), as_frame(data).index
    values[panel[_ROW][has_row(panel)].astype(int)] = grid[has_row(panel)]
    return pd.Series(values, index)


def coefficients_of(text: str, terms: Mapping[str, Sequence[str]], names: Sequence[str]) -> Sequence[str]:
    """Return the coefficients that a term, a name, a wildcard, a range or a list of these stands for."""

    def bare(term: str) -> frozenset[str]:
        factors = re.split(r"[:#]", re.sub(r"C\(([^(),]+)[^()]*\)|(?<![\w.])(?:c|i|i?b\w+)\.", r"\1", term))
        return frozenset(folded(factor).strip("`") for factor in factors)

    found = (
        [text] if text in names else [name for term, own in terms.items() if bare(term) == bare(text) for name in own]
    )
    found = found or [name for name in names if fnmatch.fnmatchcase(name, text.replace("[", "[[]"))]
    if not found and (ends := re.fullmatch(r"(\w+)-(\w+)", text)) and set(ends.groups()) <= set(names):
        first, last = sorted(map(names.index, ends.groups()))
        found = list(names[first : last + 1])
    if not found and len(parts := [part for part in split(text, "+ ") if part]) > 1:
        found = [name for part in parts for name in coefficients_of(part, terms, names)]
    if not found:
        known = [term for term, own in terms.items() if own]
        raise OptionError(f"The fit has no coefficients of {text!r}. {suggestion(text, known, 'terms')}")
    return found
