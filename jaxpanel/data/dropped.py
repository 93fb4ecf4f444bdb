"""An account of what a fit left out."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import pandas as pd

from jaxpanel.errors import listing


@dataclass(frozen=True, eq=False, repr=False)
class Dropped:
    """What a fit left out, and why. It is false if nothing was.

    Attributes:
        units: The reason for each unit that does not contribute, by its label.
        columns: The reason for each regressor, instrument or moment that was dropped, by its name.
        rows: The reason for each row, by unit and period, that gave no equation because of a gap or a missing
            value. Rows that only supply initial lags are not listed.
    """

    units: dict[Hashable, str] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)
    rows: pd.Series = field(default_factory=lambda: pd.Series(dtype=object, name="reason"))

    def __bool__(self) -> bool:
        return bool(self.units or self.columns or len(self.rows))

    def __contains__(self, item: Hashable) -> bool:
        return item in self.units or item in self.columns

    def __repr__(self) -> str:
        return "\n".join(dropped_lines(self, most=100)) or "Nothing was dropped"


def dropped_lines(dropped: Dropped, most: int) -> list[str]:
    """Return a line for each reason, which names at most so many items."""
    lines = []
    for noun, reasons in (("unit", dropped.units), ("column", dropped.columns), ("row", dropped.rows)):
        groups: dict[str, list[Hashable]] = {}
        for label, reason in reasons.items():
            groups.setdefault(reason, []).append(label)
        for reason, labels in groups.items():
            count = f"{len(labels):,} {noun}{'s' if len(labels) > 1 else ''}"
            lines.append(f"Dropped {count} ({reason}): {listing(labels, most)}")
    return lines
