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


def series_as_columns(frame: pd.DataFrame, unit: Hashable, series: Hashable, time: Hashable) -> pd.DataFrame:
    """Turn a table with a row for each unit and variable, and a column for each period, into the long form."""
    periods = {name: found[1] for name in frame.columns if (found := _split(str(name).strip(), ("",)))}
    if not periods:
        raise DataError("No column of the table is a period, such as 2001 or 2001 [YR2001].")
    frame = frame.dropna(subset=[unit, series], how="any" if frame[series].isna().any() else "all")
    if (twice := frame.duplicated([unit, series])).any():
        first = frame[twice].iloc[0]
        raise DataError(
            f"{unit} {first[unit]} has more than one row of {first[series]!r}, as in row {first.name}. Keep one."
        )
    others = [name for name in frame.columns if name not in (*periods, unit, series)]
    fixed = [name for name in others if frame.groupby(unit)[name].nunique().max() == 1 < frame[name].nunique()]
    labels = [int(period) if period.isdecimal() else period for period in periods.values()]
    cells = frame.set_index([unit, series])[list(periods)].set_axis(pd.Index(labels, name=time), axis=1)
    long = (
        cells.mask(cells.isin(["..", "", ".", ":", "na"]))
        .stack(future_stack=True)
        .unstack(series)
        .rename_axis(columns=None)
    )
    table = long.infer_objects().reset_index().join(frame.groupby(unit)[fixed].first(), on=unit)
    return table.set_axis(long.index.set_names([None, None]))  # A message must not give these rows the file's numbers.


def _split(name: str, stubs: tuple[str, ...]) -> tuple[str, str] | None:
    name = re.sub(r" \[YR\d{4}\]$", "", name, flags=re.IGNORECASE)  # as the World Bank writes years
    for case, stub in itertools.product((re.NOFLAG, re.IGNORECASE), sorted(stubs, key=len, reverse=True)):
        prefix = rf"(?:{re.escape(stub)}[-_. ]?){'?' * (len(stubs) == 1)}"
        if match := re.fullmatch(rf"{prefix}((?i:{_PERIOD}))|{re.escape(stub)}[-_. ]([^\W\d_]+\d+)", name, case):
            return stub, match[1] or match[2]
    return None
