"""Recognise a treatment that switches on and stays on. An effect that changes with exposure looks like a factor."""

import dataclasses
import json

import numpy as np

from jaxpanel.formulas.binding import Variable
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.expressions import Column, evaluate
from jaxpanel.formulas.grids import grid_of, is_common, of_some_units
from jaxpanel.formulas.instruments import reads
from jaxpanel.selection.caveats import Concern
from jaxpanel.selection.setup import Candidate

_CAVEAT = "a treatment effect that changes with exposure cannot be told from a factor"
TWO_GROUPS = (
    "The regressors only tell two groups of units apart, as when all the treated adopt at one date, and a factor can "
    "mimic any gap between two groups. So a factor needs a regressor that varies within the groups."
)


def has_two_groups(equations: Equations) -> bool:
    """Whether each unit's regressors follow one of two paths, over enough periods for a factor."""
    values = np.hstack([grid_of(x.expression, equations.panel) for x in equations.regressors])
    high, low = (values == each.reduce(values, axis=0) for each in (np.fmax, np.fmin))
    if len(equations.dates) < 3 or not (high | low | np.isnan(values)).all():
        return False
    sides = 1.0 * high - low
    return bool(sides.any() and (np.abs(sides.T @ sides) == np.abs(sides).T @ np.abs(sides)).all())


def with_treatment_advice(candidate: Candidate, advice: str | None, has_factors: bool) -> Candidate:
    """Make the advice a concern where there are factors. Without them, the test of the model shows such an effect."""
    if advice is None:
        return candidate
    if not has_factors:
        return candidate.noting(advice)
    text = f"A factor can absorb a treatment effect that grows or fades, and leave a wrong estimate. {advice}"
    return dataclasses.replace(candidate, doubts=(*candidate.doubts, Concern(text, _CAVEAT)))


def treatment_advice(equations: Equations) -> str | None:
    """If a regressor is such a treatment, and the formula gives it one effect at all exposures, say what to fit."""
    others = [x for x in equations.regressors if not reads(x.expression, equations.outcome.expression)]
    for x in others:
        if (exposure := _exposure(x, equations)) is None:
            continue
        if not any(_follows(grid_of(w.expression, equations.panel), exposure) for w in others if w != x):
            return _event_study(x, equations, exposure)
    return None


def _exposure(x: Variable, equations: Equations) -> np.ndarray | None:
    """Return the periods since each unit switched, if that is all the regressor does. It is NaN for the other units."""
    panel = equations.panel
    if not (grids := of_some_units([x.expression], panel)) or not _steps_once(
        np.asarray(evaluate(x.expression, grids))
    ):
        return None
    if not _steps_once(grid := grid_of(x.expression, panel)) or is_common(x.expression, panel):
        return None
    is_on, dates = np.abs(grid) > 0, np.arange(panel.n_periods)
    switches = (grid == 0).any(axis=1) & is_on.any(axis=1)
    if not (is_on[switches].sum(axis=1) > 1).any():
        return None
    return np.where(switches[:, None] & ~np.isnan(grid), dates[None, :] - is_on.argmax(axis=1)[:, None], np.nan)


def _steps_once(grid: np.ndarray) -> bool:
    """Whether each unit is zero until it takes one other value for good, if it ever does."""
    size = np.abs(grid)
    return not (
        (size < np.fmax.accumulate(size, axis=1)) | ((size > 0) & (size < np.fmax.reduce(size, axis=1)[:, None]))
    ).any()


def _follows(grid: np.ndarray, exposure: np.ndarray) -> bool:
    """Whether a regressor is a function of the exposure that tells some treated periods from the rest."""
    known = ~np.isnan(exposure) & ~np.isnan(grid)
    values, times = grid[known], exposure[known]
    by_time = [values[times == time] for time in np.unique(times[times >= -1])]
    return all(np.ptp(own) == 0 for own in by_time) and len({own[0] for own in by_time}) > 1


def _event_study(x: Variable, equations: Equations, exposure: np.ndarray) -> str:
    panel, name = equations.panel, "exposure"
    while name in panel.columns:
        name += "_"
    how = f"Count each unit's periods since it switched in a column {name}, which is zero before."
    if isinstance(x.expression, Column) and not x.expression.lag:
        unit, time, own = (
            f"frame[{json.dumps(str(key), ensure_ascii=False)}]" for key in (panel.unit, panel.time, x.expression.name)
        )
        first = f'period.where({own}.abs() > 0).groupby({unit}).transform("min")'
        how = f'Set period = {time}.rank(method="dense"); frame["{name}"] = (period + 1 - {first}).clip(0).fillna(0).'
    hidden = int(((exposure[:, 1:] == 0) & np.isnan(exposure[:, :-1])).sum())
    undated = f" {hidden:,} unit(s) switch just after a missing period: supply their dates, or leave them out."
    return (
        f"{x.name} switches on and stays on, and the model gives it one effect however long it has been on. Fit an "
        f"event study in its place. {how} Then write C({name}) for {x.name} in the formula, and {name} in any list of "
        f"roles.{undated * bool(hidden)}"
    )
