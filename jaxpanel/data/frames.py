"""Accept a data frame, and check the columns that identify its rows."""

import unicodedata
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxpanel.data.columns import spellings
from jaxpanel.errors import DataError, listing, suggestion, warn

UnitKey: TypeAlias = Hashable | list[Hashable]
"""The column that names the unit, or several that do so together."""


def as_frame(frame: Any) -> pd.DataFrame:
    """Return a pandas frame, from one of pandas, Polars or Arrow."""
    if not isinstance(frame, pd.DataFrame):
        import narwhals

        wrapped = narwhals.from_native(frame, pass_through=True)
        if not isinstance(wrapped, narwhals.DataFrame | narwhals.LazyFrame):
            raise DataError(
                f"Expected a pandas DataFrame, a Polars one or an Arrow table, not {type(frame).__name__}. To read a "
                "file, use jp.read_panel."
            )
        frame = (wrapped.collect() if isinstance(wrapped, narwhals.LazyFrame) else wrapped).to_pandas()
    if frame.empty:
        raise DataError("The data frame is empty.")
    return frame


def with_key_columns(frame: pd.DataFrame, unit: UnitKey, time: Hashable) -> tuple[pd.DataFrame, Hashable, Hashable]:
    """Return the frame with the unit and the period as columns, and their names."""
    if unit is None and time is None and frame.index.nlevels == 2:
        unit, time = (
            default if name is None else name for name, default in zip(frame.index.names, ("unit", "time"), strict=True)
        )
        frame = frame.rename_axis([unit, time])
        frame = frame.drop(columns=[unit, time], errors="ignore")
    if unit is None or time is None:
        raise DataError(
            'Name the unit and time columns, as in unit="firm", time="year", or give the frame a '
            "(unit, time) MultiIndex."
        )
    if isinstance(time, list):
        raise DataError(f"time must name one column. Combine {listing(time)} into labels such as 2001Q1 first.")
    frame, unit = with_one_unit_column(frame, unit)
    if unit == time:
        raise DataError(f"unit and time are both {unit!r}. They must be different columns.")
    return key_as_column(key_as_column(frame, unit, "unit"), time, "time"), unit, time


def unit_name(unit: UnitKey) -> Hashable:
    """Return the name that a panel gives its unit."""
    return unit if not isinstance(unit, list) else unit[0] if len(unit) == 1 else " / ".join(map(str, unit))


def with_one_unit_column(frame: pd.DataFrame, unit: UnitKey) -> tuple[pd.DataFrame, Hashable]:
    """If several columns name the unit together, add one with labels such as ``Ohio / Adams``."""
    if isinstance(unit, tuple) and unit not in frame.columns:
        unit = list(unit)
    if not isinstance(unit, list) or len(unit) == 1:
        return frame, unit_name(unit)
    if not unit:
        raise DataError("unit must name at least one column.")
    for key in unit:
        frame = key_as_column(frame, key, "unit")
        require_labels(frame[key], frame.notna().to_numpy().any(axis=1))
    codes = frame.groupby([frame[key] for key in unit], sort=False, observed=True, dropna=False).ngroup().to_numpy()
    firsts = frame[unit].iloc[np.unique(codes, return_index=True)[1]]
    labels = pd.Series([" / ".join(map(str, row)) for row in firsts.itertuples(index=False)])
    if labels.duplicated().any():
        raise DataError(f"Two units would both be called {labels[labels.duplicated()].iloc[0]!r}. Give each a code.")
    frame = frame.copy(deep=False)
    frame[unit_name(unit)] = labels.mask(firsts.isna().any(axis=1).to_numpy()).to_numpy()[codes]
    return frame, unit_name(unit)


def merged_spellings(codes: np.ndarray, units: pd.Index, periods: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    """Join the units whose labels differ only in case, spacing or Unicode form, under the commonest spelling.

    If any two such units share a period, the labels are codes in which case matters, and all stay apart.
    """
    if not (groups := spellings(units)):
        return codes, units
    counts, target = np.bincount(codes), np.arange(len(units))
    for group in groups:
        target[group] = group[counts[group].argmax()]
    if pd.MultiIndex.from_arrays([target[codes], periods]).has_duplicates:
        return codes, units
    # Spellings that look the same are shown by their code points.
    looks = [[unicodedata.normalize("NFC", str(unit)) for unit in units[group]] for group in groups[:3]]
    shown = "; ".join(
        " and ".join(map(repr, own))
        if len(set(own)) == len(own)
        else f"{own[0]}, as {' and '.join(map(ascii, units[group]))}"
        for group, own in zip(groups, looks, strict=False)
    )
    warn(
        f"Column {units.name!r} spells {len(groups):,} unit(s) in more than one way: {shown}. Each was taken as one "
        "unit. If they are different units, rename one."
    )
    kept, target = np.unique(target, return_inverse=True)
    return target[codes], units[kept]


def key_as_column(frame: pd.DataFrame, key: Hashable, role: str) -> pd.DataFrame:
    """Copy a key from the index to a column, unless it is one."""
    if list(frame.columns).count(key) > 1:
        raise DataError(f"The data have several columns called {key!r}. Rename or drop all but one.")
    if key in frame.columns:
        return frame
    if key not in frame.index.names:
        raise DataError(f"{role}={key!r} is not a column. {suggestion(key, frame.columns, 'columns')}")
    frame = frame.copy(deep=False)
    frame[key] = frame.index.get_level_values(key)
    return frame


def require_labels(labels: pd.Series, has_values: np.ndarray) -> None:
    """Require a label in each row that has values. Blank text is none."""
    missing = labels.isna().to_numpy()
    if not pd.api.types.is_numeric_dtype(labels.dtype):
        missing = missing | labels.isin([x for x in labels.unique() if isinstance(x, str) and not x.strip()]).to_numpy()
    missing = missing & has_values
    if missing.any():
        raise DataError(
            f"Column {labels.name!r} has no label in row {listing(list(labels.index[missing]))}. "
            "Fill in the label, or remove the row."
        )


def require_unique_keys(keys: pd.DataFrame) -> None:
    """Require one row for each unit and period."""
    repeated = keys.duplicated(keep=False).to_numpy()
    if repeated.any():
        twins = keys[repeated]
        first = next(twins.itertuples(index=False))
        rows = twins.index[(twins.iloc[:, 0] == first[0]) & (twins.iloc[:, 1] == first[1])]
        raise DataError(
            f"Duplicate (unit, time) keys: {keys.columns[0]} {first[0]}, {keys.columns[1]} {first[1]} is in "
            f"rows {listing(list(rows))}; {len(twins):,} rows share a key in all. Keep one row for each unit "
            "and period."
        )
