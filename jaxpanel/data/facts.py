"""An account of the sample that a fit used."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from jaxpanel.data.panel import Panel, has_row, is_cross_section
from jaxpanel.errors import listing


@dataclass(frozen=True, kw_only=True)
class SampleFacts:
    """What a summary says of the sample.

    Attributes:
        unit: The name of the unit column.
        time: That of the time column.
        periods: The label of each period that has an equation, as text.
        step: How far one lag goes back, in words.
        gaps: The periods within the calendar that no unit has.
        per_unit: The least, the mean and the most observations of a unit.
        where: The condition that picked the equations.
        weights: The column of sampling weights.
        clusters: The columns by which the standard errors are clustered.
    """

    unit: Hashable = None
    time: Hashable = None
    periods: tuple[str, ...] = ()
    step: str | None = None
    gaps: tuple[str, ...] = ()
    per_unit: tuple[float, ...] = ()
    where: str | None = None
    weights: str | None = None
    clusters: tuple[str, ...] = ()


def facts_of(panel: Panel, present: np.ndarray, dates: tuple[int, ...]) -> SampleFacts:
    """Describe the marked cells of a table that has a row for each unit, and a column for each of these dates."""
    if is_cross_section(panel):
        return SampleFacts(unit=panel.unit)
    counts, labels = present.sum(axis=1)[present.any(axis=1)], [label_of(period) for period in panel.periods]
    return SampleFacts(
        unit=panel.unit,
        time=panel.time,
        periods=tuple(labels[date] for date, has in zip(dates, present.T, strict=True) if has.any()),
        step=step_of(panel),
        gaps=tuple(label for label, has in zip(labels, has_row(panel).T, strict=True) if not has.any()),
        per_unit=(int(counts.min()), float(counts.mean()), int(counts.max())),
    )


def label_of(period: object) -> str:
    return str(period).removesuffix(" 00:00:00").removesuffix(".0")


def step_of(panel: Panel) -> str | None:
    """Return the calendar's step as a number if the periods are evenly spaced numbers, or else by an example."""
    periods = panel.periods
    if len(periods) < 2:
        return None
    if periods.dtype.kind in "iuf" and len(set(steps := np.diff(periods.to_numpy(dtype=float)))) == 1:
        return f"{steps[0]:g}"
    return f"{label_of(periods[0])} to {label_of(periods[1])}"


def sample_lines(facts: SampleFacts) -> list[str]:
    """Return the lines of a summary."""
    lines = []
    if facts.periods:
        calendar = f"Periods: {facts.time} {facts.periods[0]} to {facts.periods[-1]} ({len(facts.periods)})"
        calendar += f"   Step: {facts.step}" if facts.step else ""
        lines.append(f"{calendar}   Gaps: {listing(facts.gaps) or 'none'}")
        least, mean, most = facts.per_unit
        lines.append(f"Observations per unit: {least}" + f" to {most}, mean {mean:.1f}" * (least < most))
    return lines + [
        f"{label}: {value}" for label, value in (("Where", facts.where), ("Sampling weights", facts.weights)) if value
    ]
