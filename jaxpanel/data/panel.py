"""A table of units observed over periods."""

import copy
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxpanel import _options
from jaxpanel.data.columns import Encoded, Reading, encode, exact_codes, folded, sorted_codes
from jaxpanel.data.frames import (
    UnitKey,
    as_frame,
    key_as_column,
    merged_spellings,
    require_labels,
    require_unique_keys,
    unit_name,
    with_key_columns,
    with_one_unit_column,
)
from jaxpanel.data.periods import calendar
from jaxpanel.data.wide import long_form, series_as_columns
from jaxpanel.errors import DataError, listing, suggestion, warn


class Panel:
    """Units observed over periods, from a data frame with a row for each unit and period.

    The rows may come in any order, and an absent row is the same as a row of NaN. The panel keeps its own copy of the
    data.

    Args:
        frame: The data in long form: a pandas or Polars frame, or an Arrow table.
        unit: The column, or index level, that names the unit; or a list of those that do so together.
        time: The column, or index level, that names the period. Leave out both ``unit`` and ``time`` if the frame has a
            (unit, time) MultiIndex.
        date_format: How the periods are written, such as ``"%d/%m/%Y"``, if they do not show it.
        consecutive: Whether each period follows the one before. Otherwise one that no unit has is a gap.

    Example:
        >>> import pandas as pd
        >>> import jaxpanel as jp
        >>> frame = pd.DataFrame({"firm": [1, 1, 2], "year": [2001, 2002, 2002], "y": [0.1, 0.2, 0.3]})
        >>> jp.Panel(frame, unit="firm", time="year")
        <Panel: 2 units (firm), 2 periods (year 2001 to 2002), unbalanced; columns: y>
    """

    # A panel that an earlier release pickled lacks these.
    _ignores_case = False
    _reading: Reading = Reading()
    _selected: np.ndarray | None = None
    _weights: np.ndarray | None = None

    def __init__(
        self,
        frame: Any,
        unit: UnitKey = None,
        time: Hashable = None,
        *,
        date_format: str | None = None,
        consecutive: bool = False,
    ) -> None:
        frame, unit, time = with_key_columns(as_frame(frame), unit, time)
        has_values = frame.drop(columns=[unit, time]).notna().to_numpy().any(axis=1)
        for key in (unit, time):
            require_labels(frame[key], has_values)
        if not has_values.any():
            raise DataError(f"The data hold no values apart from the columns {unit!r} and {time!r}.")
        empty = frame[unit][~has_values].dropna()
        if not has_values.all():
            require_unique_keys(frame[[unit, time]].dropna())
            frame = frame[has_values]
        unit_codes, units = sorted_codes(frame[unit])
        period_codes, periods = calendar(frame[time], date_format, _options.flag("consecutive", consecutive))
        typed = len(units)
        unit_codes, units = merged_spellings(unit_codes, units.rename(unit), period_codes)
        if len(units) < typed:
            frame = frame.copy(deep=False)
            frame[unit] = units[unit_codes]
        self._fill(frame, unit_codes, units, period_codes, periods)
        if self._has_row.sum() < len(frame):
            require_unique_keys(frame[[unit, time]])
        self._empty_units = tuple(sorted_codes(empty[~empty.isin(units)])[1])

    @classmethod
    def from_wide(
        cls,
        frame: Any,
        unit: UnitKey,
        stubs: Sequence[str] | str | None = None,
        time: Hashable = "time",
        *,
        consecutive: bool = False,
        series: Hashable = None,
    ) -> Self:
        """Make a panel from a table with one row for each unit, and columns such as ``y2001`` or ``y_2001Q1``.

        Args:
            frame: The table. A column that is no stub's is constant over time.
            unit: The column that names the unit.
            stubs: The variables that change over time. If there is one, its columns may be bare periods.
            time: The name to give the period.
            consecutive: Whether each period follows the one before, whatever their labels say of gaps.
            series: In place of ``stubs``, for a table with a row for each unit and variable and a column for each
                period, as the World Bank's are: the column that names the variable.

        Returns:
            A ``Panel``.

        Example:
            >>> import pandas as pd
            >>> import jaxpanel as jp
            >>> wide = pd.DataFrame({"firm": ["a", "b"], "y2001": [1, 2], "y2002": [3, 4]})
            >>> jp.Panel.from_wide(wide, unit="firm", stubs=["y"], time="year")
            <Panel: 2 units (firm), 2 periods (year 2001 to 2002), balanced; columns: y>
        """
        frame, unit = with_one_unit_column(as_frame(frame), unit)
        frame = key_as_column(frame, unit, "unit")
        if series is None:
            return cls(
                long_form(frame, unit, _options.names("stubs", stubs), time), unit, time, consecutive=consecutive
            )
        if stubs is not None:
            raise DataError("series names the variables, so there is no use for stubs. Leave one of them out.")
        frame = series_as_columns(key_as_column(frame, series, "series"), unit, series, time)
        return cls(frame, unit, time, consecutive=consecutive)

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
        """Whether every unit has a row for every period. A row may still hold missing values."""
        return len(self._frame) == self.n_units * self.n_periods

    def __getitem__(self, name: str) -> np.ndarray:
        """Return a numeric column as a read-only (units, periods) array, NaN where missing."""
        values, levels = encoded(self, name)
        if levels is not None:
            raise DataError(
                f"Column {name!r} holds categories ({listing(levels)}) where numbers are needed. "
                "Code it as numbers first."
            )
        return values

    def to_frame(self) -> pd.DataFrame:
        """Turn the panel back into a data frame.

        Returns:
            A frame with a sorted (unit, time) MultiIndex.

        Example:
            >>> import jaxpanel as jp
            >>> jp.datasets.wages().to_frame().shape
            (4360, 10)
        """
        order = np.lexsort((self._period_codes, self._unit_codes))
        frame = self._frame.drop(columns=[self.unit, self.time], errors="ignore").iloc[order]
        if self._cross_section:
            return frame.set_axis(self._units)
        codes = [self._unit_codes[order], self._period_codes[order]]
        return frame.set_axis(pd.MultiIndex([self._units, self._periods], codes, names=[self.unit, self.time]))

    def __repr__(self) -> str:
        shares = self._frame.drop(columns=[self.unit, self.time], errors="ignore").isna().mean()
        shares = shares[shares > 0].sort_values(ascending=False, kind="stable")
        gaps = [f"{name} {share:.0%}" if share >= 0.01 else f"{name} <1%" for name, share in shares.items()]
        shape = "unbalanced" if not self.balanced else "a row for each unit and period" if gaps else "balanced"
        return (
            f"<Panel: {self.n_units:,} units ({self.unit}), {self.n_periods} periods ({self.time} "
            f"{self._periods[0]} to {self._periods[-1]}), {shape}; "
            f"{f'missing values: {listing(gaps)}; ' if gaps else ''}columns: {listing(self.columns, 12)}>"
        )

    @functools.cached_property
    def _has_row(self) -> np.ndarray:
        marks = np.zeros((self.n_units, self.n_periods), dtype=bool, order="F")
        marks[self._unit_codes, self._period_codes] = True
        return marks


def as_panel(data: object, unit: UnitKey, time: Hashable, allow_cross_section: bool) -> Panel:
    """Return what was passed to ``fit`` as a panel."""
    if isinstance(data, Panel):
        if unit_name(unit) not in (None, data.unit) or time not in (None, data.time):
            raise DataError(
                f"This Panel already has unit={data.unit!r} and time={data.time!r}. Leave out unit= and time=."
            )
        if data._cross_section and not allow_cross_section:
            raise DataError("This estimator needs a panel, but the data have one row for each unit.")
        return data
    frame = as_frame(data)
    if allow_cross_section and time is None and (unit is not None or frame.index.nlevels != 2):
        return _from_cross_section(*with_one_unit_column(frame, unit))
    return Panel(frame, unit, time)


def _from_cross_section(frame: pd.DataFrame, unit: Hashable) -> Panel:
    """Treat each row as a unit, labelled by the column ``unit`` or else by the index."""
    if unit is None:
        codes, units = np.arange(len(frame)), frame.index.to_flat_index()
    else:
        frame = key_as_column(frame, unit, "unit")
        require_labels(frame[unit], np.ones(len(frame), dtype=bool))
        if frame[unit].duplicated().any():
            raise DataError(f"Units repeat in column {unit!r}. Name the time column too, with time=.")
        codes, units = sorted_codes(frame[unit])
    panel = Panel.__new__(Panel)
    panel._fill(frame, codes, units.rename(unit), np.zeros_like(codes), pd.Index([0]), cross_section=True)
    return panel


def panel_of_arrays(arrays: Mapping[str, np.ndarray], cross_section: bool) -> Panel:
    """Build a panel from (units, periods) arrays, keeping their shape even where all is NaN."""
    n_units, n_periods = next(iter(arrays.values())).shape
    unit_codes, period_codes = np.divmod(np.arange(n_units * n_periods), n_periods)
    frame = pd.DataFrame({name: values.ravel() for name, values in arrays.items()})
    units, periods = pd.RangeIndex(n_units, name="unit"), pd.RangeIndex(n_periods, name="time")
    panel = Panel.__new__(Panel)
    panel._fill(frame, unit_codes, units, period_codes, periods, cross_section)
    return panel


def encoded(panel: Panel, name: str) -> Encoded:
    """Return any column on the (units, periods) grid, with its levels if it holds categories."""
    if name not in panel._encoded:
        series, numbers = series_of(panel, name), panel._reading.numbers.get(spelling(panel, name))
        series = series if numbers is None else series.map(numbers).astype(float)
        values, levels = encode(series, functools.partial(_locate_rows, panel))
        panel._encoded[name] = Encoded(on_grid(panel, values), levels)
    return panel._encoded[name]


def on_grid(panel: Panel, values: np.ndarray) -> np.ndarray:
    """Spread a number for each row over the (units, periods) grid."""
    grid = np.full((panel.n_units, panel.n_periods), np.nan, order="F")
    grid[panel._unit_codes, panel._period_codes] = values
    grid.flags.writeable = False
    return grid


def as_categories(panel: Panel, name: str) -> str:
    """Encode a column by its distinct values, as long whole numbers need, and return the name to read it by."""
    if (key := f"{name} (as categories)") not in panel._encoded:
        codes, levels = exact_codes(series_of(panel, name))
        panel._encoded[key] = Encoded(on_grid(panel, np.where(codes < 0, np.nan, codes)), tuple(levels))
    return key


def spelling(panel: Panel, name: str) -> str:
    """Return the panel's own name for a column, so that two spellings never pass for two columns."""
    names = list(map(str, panel._frame.columns))
    alike = {own for own in names if folded(own) == folded(name)} if panel._ignores_case else ()
    return next(iter(alike)) if name not in names and len(alike) == 1 else name


def series_of(panel: Panel, name: str) -> pd.Series:
    name = spelling(panel, name)
    matches = [column for column in panel._frame.columns if str(column) == name]
    if len(matches) > 1:
        raise DataError(f"The data have {len(matches)} columns called {name!r}. Rename or drop all but one.")
    if caution := panel._reading.cautions.get(name):
        warn(caution)
    if matches:
        return panel._frame[matches[0]]
    for labels, codes in ((panel._units, panel._unit_codes), (panel._periods, panel._period_codes)):
        if name == labels.name:
            return pd.Series(labels[codes], name=name)
    raise DataError(f"The data have no column {name!r}. {suggestion(name, panel._frame.columns, 'columns')}")


def locate(panel: Panel, cells: np.ndarray) -> str:
    """Describe the cells that a (units, periods) mask selects."""
    places = []
    for row, period in np.argwhere(cells)[:3]:
        place = f"{panel.unit or 'row'} {panel._units[row]}"
        if not panel._cross_section:
            place += f", {panel.time} {panel._periods[period]}"
            rows = panel._frame.index[(panel._unit_codes == row) & (panel._period_codes == period)]
            place += f" (row {rows[0]})" if len(rows) and rows.nlevels == 1 else ""
        places.append(place)
    more = int(cells.sum()) - len(places)
    return "; ".join(places) + (f" and {more:,} more" if more else "")


def _locate_rows(panel: Panel, rows: np.ndarray) -> str:
    cells = np.zeros((panel.n_units, panel.n_periods), dtype=bool)
    cells[panel._unit_codes[rows], panel._period_codes[rows]] = True
    return locate(panel, cells)


def has_row(panel: Panel) -> np.ndarray:
    """Mark the (unit, period) cells for which the data have a row."""
    return panel._has_row


def row_codes(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of each row's unit and period."""
    return panel._unit_codes, panel._period_codes


def empty_units(panel: Panel) -> tuple[Hashable, ...]:
    """Return the units that the data name, but give no value for."""
    return panel._empty_units


def is_cross_section(panel: Panel) -> bool:
    """Whether the data have one row for each unit, and no periods."""
    return panel._cross_section


def as_read(panel: Panel, reading: Reading) -> Panel:
    """Record what a file said beyond its values, and let its columns answer to any case and padding."""
    panel._ignores_case, panel._reading = True, reading
    return panel


def row_labels(panel: Panel) -> pd.Index:
    """Return the label that each row had in the data."""
    return panel._frame.index


SELECTED = "(selected)"
"""A column that is one in the cells that ``where`` selects, and missing elsewhere."""


def narrowed(panel: Panel, cells: np.ndarray, weights: np.ndarray | None = None) -> Panel:
    """Keep the units that have one of the marked cells, with all their rows, and record the marks and the weights."""
    units, own = np.asarray(cells.any(axis=1)), copy.copy(panel)
    own._encoded = dict(panel._encoded)
    if not units.all():
        rows, own._empty_units = units[panel._unit_codes], ()
        own._frame, own._units, own._encoded = panel._frame[rows], panel._units[units], {}
        own._unit_codes = (np.cumsum(units, dtype=np.int32) - 1)[panel._unit_codes[rows]]
        own._period_codes = panel._period_codes[rows]
        vars(own).pop("_has_row", None)
    own._weights = None if weights is None else weights[units] / weights[units].mean()
    own._selected = cells[units] if (own._has_row & ~cells[units]).any() else None
    if own._selected is not None:
        own._encoded[SELECTED] = Encoded(np.asfortranarray(np.where(own._selected, 1.0, np.nan)))
    return own


def without_periods(panel: Panel, marks: np.ndarray) -> Panel:
    """Drop the marked periods' rows, so that no lag or instrument reads them either. The calendar stays as it is."""
    own, rows = copy.copy(panel), ~marks[panel._period_codes]
    own._frame, own._encoded = panel._frame[rows], {}
    own._unit_codes, own._period_codes = panel._unit_codes[rows], panel._period_codes[rows]
    vars(own).pop("_has_row", None)
    return narrowed(own, own._has_row if panel._selected is None else own._has_row & panel._selected, panel._weights)


def has_values(panel: Panel, names: Sequence[str]) -> np.ndarray:
    """Mark the cells of the (units, periods) grid that have a value in each of some columns."""
    is_whole = np.ones(len(panel._frame), dtype=bool)
    for name in names:
        is_whole &= series_of(panel, name).notna().to_numpy()
    return np.asarray(on_grid(panel, 1.0 * is_whole) == 1)


def selected_cells(panel: Panel) -> np.ndarray | None:
    """Mark the cells whose equations are wanted, unless all are."""
    return panel._selected


def is_weighted(panel: Panel) -> bool:
    return panel._weights is not None


def unit_weights(panel: Panel) -> np.ndarray:
    """Return each unit's sampling weight. Their mean is one."""
    return np.ones(panel.n_units) if panel._weights is None else panel._weights
