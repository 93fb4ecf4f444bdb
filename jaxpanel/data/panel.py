"""A table of units observed over periods."""

import functools
from collections.abc import Hashable, Mapping
from typing import Self

import numpy as np
import pandas as pd

from jaxpanel.data.columns import Encoded, encode, sorted_codes
from jaxpanel.data.periods import calendar
from jaxpanel.errors import DataError, listing, suggestion


class Panel:
    """Units observed over periods, from a data frame with a row for each unit and period.

    The rows may come in any order, and an absent row is the same as a row of NaN. The panel keeps its own
    copy of the data.

    Args:
        frame: The data in long form.
        unit: The column, or index level, that names the unit.
        time: The column, or index level, that names the period. Leave out both ``unit`` and ``time`` if the
            frame has a (unit, time) MultiIndex.

    Example:
        >>> frame = pd.DataFrame({"firm": [1, 1, 2], "year": [2001, 2002, 2002], "y": [0.1, 0.2, 0.3]})
        >>> Panel(frame, unit="firm", time="year")
        <Panel: 2 units (firm), 2 periods (year 2001 to 2002), unbalanced; columns: y>
    """

    def __init__(self, frame: pd.DataFrame, unit: Hashable = None, time: Hashable = None) -> None:
        frame, unit, time = _with_key_columns(frame, unit, time)
        has_values = frame.drop(columns=[unit, time]).notna().to_numpy().any(axis=1)
        for key in (unit, time):
            _require_labels(frame[key], has_values)
        if not has_values.any():
            raise DataError(f"The data hold no values apart from the columns {unit!r} and {time!r}.")
        empty = frame[unit][~has_values].dropna()
        if not has_values.all():
            _require_unique_keys(frame[[unit, time]].dropna())
            frame = frame[has_values]
        unit_codes, units = sorted_codes(frame[unit])
        period_codes, periods = calendar(frame[time])
        self._fill(frame, unit_codes, units.rename(unit), period_codes, periods)
        if self._has_row.sum() < len(frame):
            _require_unique_keys(frame[[unit, time]])
        self._empty_units = tuple(sorted_codes(empty[~empty.isin(units)])[1])

    def _fill(
        self,
        frame: pd.DataFrame,
        unit_codes: np.ndarray,
        units: pd.Index,
        period_codes: np.ndarray,
        periods: pd.Index,
        cross_section: bool = False,
    ) -> None:
        self._frame = frame.copy(deep=int(pd.__version__.split(".")[0]) < 3)  # pandas 3 copies on write
        self._unit_codes, self._period_codes = unit_codes.astype(np.int32), period_codes.astype(np.int32)
        self._units, self._periods = units, periods
        self._cross_section = cross_section
        self._empty_units = ()
        self._encoded: dict[str, Encoded] = {}

    @classmethod
    def _from_cross_section(cls, frame: pd.DataFrame, unit: Hashable = None) -> Self:
        """Treat each row as a unit, labelled by the column ``unit`` or else by the index."""
        _require_frame(frame)
        if unit is None:
            codes, units = np.arange(len(frame)), frame.index.to_flat_index()
        else:
            frame = _key_as_column(frame, unit, "unit")
            _require_labels(frame[unit], np.ones(len(frame), dtype=bool))
            if frame[unit].duplicated().any():
                raise DataError(f"Units repeat in column {unit!r}. Name the time column too, with time=.")
            codes, units = sorted_codes(frame[unit])
        panel = cls.__new__(cls)
        panel._fill(frame, codes, units.rename(unit), np.zeros_like(codes), pd.Index([0]), cross_section=True)
        return panel

    @classmethod
    def _from_arrays(cls, arrays: Mapping[str, np.ndarray], cross_section: bool) -> Self:
        """Build a panel from (units, periods) arrays, keeping their shape even where all is NaN."""
        n_units, n_periods = next(iter(arrays.values())).shape
        unit_codes, period_codes = np.divmod(np.arange(n_units * n_periods), n_periods)
        frame = pd.DataFrame({name: values.ravel() for name, values in arrays.items()})
        units, periods = pd.RangeIndex(n_units, name="unit"), pd.RangeIndex(n_periods, name="time")
        panel = cls.__new__(cls)
        panel._fill(frame, unit_codes, units, period_codes, periods, cross_section)
        return panel

    @property
    def unit(self) -> Hashable:
        """The name of the unit column."""
        return self._units.name

    @property
    def time(self) -> Hashable:
        """The name of the time column."""
        return self._periods.name

    @property
    def units(self) -> pd.Index:
        """The units' labels, sorted."""
        return self._units

    @property
    def periods(self) -> pd.Index:
        """The periods' labels in calendar order, gaps included."""
        return self._periods

    @property
    def n_units(self) -> int:
        """The number of units."""
        return len(self._units)

    @property
    def n_periods(self) -> int:
        """The number of periods, gaps included."""
        return len(self._periods)

    @property
    def columns(self) -> list[str]:
        """The names of the columns, apart from unit and time."""
        return [str(name) for name in self._frame.columns if name not in (self.unit, self.time)]

    @property
    def balanced(self) -> bool:
        """Whether every unit has a row for every period."""
        return len(self._frame) == self.n_units * self.n_periods

    def __getitem__(self, name: str) -> np.ndarray:
        """Return a numeric column as a read-only (units, periods) array, NaN where missing."""
        values, levels = self._column(name)
        if levels is not None:
            raise DataError(
                f"Column {name!r} holds categories ({listing(levels)}) where numbers are needed. "
                "Code it as numbers first."
            )
        return values

    def to_frame(self) -> pd.DataFrame:
        """Return the data as a frame with a sorted (unit, time) MultiIndex."""
        order = np.lexsort((self._period_codes, self._unit_codes))
        frame = self._frame.drop(columns=[self.unit, self.time], errors="ignore").iloc[order]
        if self._cross_section:
            return frame.set_axis(self._units)
        codes = [self._unit_codes[order], self._period_codes[order]]
        return frame.set_axis(pd.MultiIndex([self._units, self._periods], codes, names=[self.unit, self.time]))

    def __repr__(self) -> str:
        return (
            f"<Panel: {self.n_units:,} units ({self.unit}), {self.n_periods} periods ({self.time} "
            f"{self._periods[0]} to {self._periods[-1]}), {'balanced' if self.balanced else 'unbalanced'}; "
            f"columns: {listing(self.columns, 12)}>"
        )

    def _column(self, name: str) -> Encoded:
        """Return any column on the (units, periods) grid, with its levels if it holds categories."""
        if name not in self._encoded:
            values, levels = encode(self._series(name), self._locate_rows)
            grid = np.full((self.n_units, self.n_periods), np.nan, order="F")
            grid[self._unit_codes, self._period_codes] = values
            grid.flags.writeable = False
            self._encoded[name] = Encoded(grid, levels)
        return self._encoded[name]

    @functools.cached_property
    def _has_row(self) -> np.ndarray:
        """Marks the (unit, period) cells for which the data have a row."""
        marks = np.zeros((self.n_units, self.n_periods), dtype=bool, order="F")
        marks[self._unit_codes, self._period_codes] = True
        return marks

    def _series(self, name: str) -> pd.Series:
        matches = [column for column in self._frame.columns if str(column) == name]
        if len(matches) > 1:
            raise DataError(f"The data have {len(matches)} columns called {name!r}. Rename or drop all but one.")
        if matches:
            return self._frame[matches[0]]
        for labels, codes in ((self._units, self._unit_codes), (self._periods, self._period_codes)):
            if name == labels.name:
                return pd.Series(labels[codes], name=name)
        raise DataError(f"The data have no column {name!r}. {suggestion(name, self._frame.columns, 'columns')}")

    def _locate(self, cells: np.ndarray) -> str:
        """Describe the cells that a (units, periods) mask selects."""
        places = []
        for row, period in np.argwhere(cells)[:3]:
            place = f"{self.unit or 'row'} {self._units[row]}"
            places.append(place if self._cross_section else f"{place}, {self.time} {self._periods[period]}")
        more = int(cells.sum()) - len(places)
        return "; ".join(places) + (f" and {more:,} more" if more else "")

    def _locate_rows(self, rows: np.ndarray) -> str:
        cells = np.zeros((self.n_units, self.n_periods), dtype=bool)
        cells[self._unit_codes[rows], self._period_codes[rows]] = True
        return self._locate(cells)


def as_panel(data: object, unit: Hashable, time: Hashable, allow_cross_section: bool) -> Panel:
    """Return what was passed to ``fit`` as a panel."""
    if isinstance(data, Panel):
        if unit not in (None, data.unit) or time not in (None, data.time):
            raise DataError(
                f"This Panel already has unit={data.unit!r} and time={data.time!r}. Leave out unit= and time=."
            )
        if data._cross_section and not allow_cross_section:
            raise DataError("This estimator needs a panel, but the data have one row for each unit.")
        return data
    frame = _require_frame(data)
    if allow_cross_section and time is None and (unit is not None or frame.index.nlevels != 2):
        return Panel._from_cross_section(frame, unit)
    return Panel(frame, unit, time)


def _require_frame(frame: object) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"Expected a pandas DataFrame, not {type(frame).__name__}. To read a file, use jp.read_panel.")
    if frame.empty:
        raise DataError("The data frame is empty.")
    return frame


def _with_key_columns(frame: pd.DataFrame, unit: Hashable, time: Hashable) -> tuple[pd.DataFrame, Hashable, Hashable]:
    _require_frame(frame)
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
    return _key_as_column(_key_as_column(frame, unit, "unit"), time, "time"), unit, time


def _key_as_column(frame: pd.DataFrame, key: Hashable, role: str) -> pd.DataFrame:
    if list(frame.columns).count(key) > 1:
        raise DataError(f"The data have several columns called {key!r}. Rename or drop all but one.")
    if key in frame.columns:
        return frame
    if key not in frame.index.names:
        raise DataError(f"{role}={key!r} is not a column. {suggestion(key, frame.columns, 'columns')}")
    frame = frame.copy(deep=False)
    frame[key] = frame.index.get_level_values(key)
    return frame


def _require_labels(labels: pd.Series, has_values: np.ndarray) -> None:
    missing = labels.isna().to_numpy() & has_values
    if missing.any():
        raise DataError(
            f"Column {labels.name!r} has no label in row {listing(list(labels.index[missing]))}. "
            "Fill in the label, or remove the row."
        )


def _require_unique_keys(keys: pd.DataFrame) -> None:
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
