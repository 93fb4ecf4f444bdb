"""Accept a data frame, and check the columns that identify its rows."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.errors import DataError, listing, suggestion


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


def with_key_columns(frame: pd.DataFrame, unit: Hashable, time: Hashable) -> tuple[pd.DataFrame, Hashable, Hashable]:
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
    if unit == time:
        raise DataError(f"unit and time are both {unit!r}. They must be different columns.")
    return key_as_column(key_as_column(frame, unit, "unit"), time, "time"), unit, time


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
