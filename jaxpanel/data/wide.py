"""Reshape a table with a column for each variable and period into one with a row for each unit and period."""

import itertools
import re
from collections.abc import Hashable

import pandas as pd

from jaxpanel.errors import DataError, listing

_PERIOD = r"\d+(?:[-_ ]?[hqm]\d\d?)?|\d{4}-\d\d(?:-\d\d)?(?: 00:00:00)?"


def long_form(frame: pd.DataFrame, unit: Hashable, stubs: tuple[str, ...], time: Hashable) -> pd.DataFrame:
    """Stack the columns that are a stub and a period. With one stub, they may be bare periods."""
    if time in frame.columns or set(stubs) & set(frame.columns):
        taken = [name for name in (time, *stubs) if name in frame.columns]
        raise DataError(f"The table already has a column {listing(taken)}. Rename it, or choose another name.")
    cells: dict[str, dict[str, Hashable]] = {}
    for column in frame.columns.drop(unit):
        if found := _split(str(column).strip(), stubs):
            stub, period = found
            if (other := cells.setdefault(period, {}).setdefault(stub, column)) != column or (
                frame.columns == column
            ).sum() > 1:
                raise DataError(f"The columns {other!r} and {column!r} are both {stub} in {period}. Drop one.")
    for stub in stubs:
        if not any(stub in columns for columns in cells.values()):
            raise DataError(f"No column is {stub!r} and then a period, as in {stub}2001 or {stub}_2001Q1.")
    if not cells:
        raise DataError('stubs must name the variables that change over time, as in ["y", "x"].')
    fixed = frame.drop(columns=[column for columns in cells.values() for column in columns.values()])
    numbered = all(period.isdecimal() for period in cells)
    if (
        numbered
        and {len(period) for period in cells} == {2}
        and min(cells) < "30"
        and max(cells) > "80"
        and len(cells) < 50
    ):
        raise DataError(
            f"The periods {min(cells)} to {max(cells)} look like years of two centuries. Write all four digits."
        )
    parts = []
    for period, columns in cells.items():
        parts.append(pd.concat([fixed, frame[list(columns.values())].set_axis(list(columns), axis=1)], axis=1))
        parts[-1][time] = int(period) if numbered else period
    return pd.concat(parts)


def _split(name: str, stubs: tuple[str, ...]) -> tuple[str, str] | None:
    name = re.sub(r" \[YR\d{4}\]$", "", name)  # as the World Bank writes years
    for case, stub in itertools.product((re.NOFLAG, re.IGNORECASE), sorted(stubs, key=len, reverse=True)):
        prefix = rf"(?:{re.escape(stub)}[-_. ]?){'?' * (len(stubs) == 1)}"
        if match := re.fullmatch(rf"{prefix}((?i:{_PERIOD}))|{re.escape(stub)}[-_. ]([^\W\d_]+\d+)", name, case):
            return stub, match[1] or match[2]
    return None
