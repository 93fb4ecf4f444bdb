"""Read a panel from a file of any kind."""

import numbers
import os
from collections.abc import Hashable, Sequence
from pathlib import Path

import pandas as pd

from jaxpanel import _options
from jaxpanel.data.columns import Reading, folded
from jaxpanel.data.files import binary, delimited
from jaxpanel.data.files.archives import unpacked
from jaxpanel.data.files.header import DataFile, MissingKey, with_keys
from jaxpanel.data.frames import with_one_unit_column
from jaxpanel.data.panel import Panel, as_read
from jaxpanel.data.wide import series_as_columns
from jaxpanel.errors import DataError, listing, suggestion

_ONE_SERIES = "name of the series"
_WORLD_BANK = ("series code", "indicator code", "series name", "indicator name")


def read_panel(
    path: str | os.PathLike[str],
    unit: str | Sequence[str],
    time: str,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    date_format: str | None = None,
    consecutive: bool = False,
    series: str | None = None,
    na_category: bool | None = None,
    na_values: Sequence[str | float] | str | float = (),
) -> Panel:
    """Read a CSV, TSV, Excel, Stata or Parquet file with a row for each unit and period.

    Unit labels stay as written, so ``007``, ``7`` and ``NA`` are three units. Column names may be given in any case.
    Errors count rows as a spreadsheet does.

    Args:
        path: The file, which may be compressed.
        unit: The column that names the unit, or a list of those that do so together.
        time: The column that names the period. If the periods are the columns, the name to give them.
        encoding: That of a text file, if it is neither Unicode nor Windows-1252.
        decimal: The decimal mark, ``"."`` or ``","``, if the numbers do not show it.
        sheet: A workbook's sheet, by name or from 0, if several have these columns.
        date_format: How the periods are written, such as ``"%d/%m/%Y"``, if they do not show it.
        consecutive: Whether each period follows the one before, whatever their labels say of gaps.
        series: If the file has a row for each unit and variable, and a column for each period: the column that names
            the variable. A download from the World Bank is recognised without it. If it has one row for each unit, and
            so one variable: the name to give that, by default ``value``.
        na_category: Whether ``NA`` in a column of categories is one of them, as for North America, or is missing. By
            default it is a category in Excel, Stata and Parquet files, and in a text file among other short codes.
        na_values: Further marks of a missing value, such as ``["-99", "n.a."]``. They do not apply to units or periods.

    Returns:
        A ``Panel``.

    Example:
        >>> import jaxpanel as jp
        >>> jp.datasets.wages().to_frame().to_csv("wages.csv")
        >>> jp.read_panel("wages.csv", unit="nr", time="year").n_units
        545
    """
    if decimal not in (None, ".", ","):
        raise DataError(f'decimal must be "." or ",", not {decimal!r}.')
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_panel takes a file's path, not a {type(path).__name__}. For a frame, use jp.Panel.")
    units = list(map(str, unit)) if isinstance(unit, list | tuple) else [str(unit)]
    na_category = None if na_category is None else _options.flag("na_category", na_category)
    marks = _marks(na_values)
    na_category = False if "NA" in marks else na_category
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}.") from error
    files, tables, missing = unpacked(content, str(path)), {}, []
    for name, content in files.items():
        try:
            source = DataFile(content, name, (*units, str(time)), encoding, decimal, sheet, na_category, marks)
            tables[name] = _long_table(source, series)
        except MissingKey as error:
            missing.append(error)
    if not tables:
        raise missing[0]
    if len(tables) > 1:
        raise DataError(f"Several files have these columns: {listing(list(tables))}. Unpack the one that you need.")
    ((frame, reading),) = tables.values()
    return as_read(
        Panel(frame, list[Hashable](units), str(time), date_format=date_format, consecutive=consecutive), reading
    )


def _marks(given: object) -> tuple[str, ...]:
    marks = [] if given is None else list(given) if isinstance(given, list | tuple | set) else [given]
    if not all(isinstance(mark, str | numbers.Real) for mark in marks):
        raise DataError(f'na_values must be a list of texts or numbers, such as ["-99"], not {given!r}.')
    return tuple(str(mark).strip() for mark in marks)


def _long_table(source: DataFile, series: str | None) -> tuple[pd.DataFrame, Reading]:
    *units, time = source.keys
    try:
        frame, reading = _table(source._replace(keys=(*units, time if series is None else series)))
    except MissingKey as error:
        n_years = sum(name[:4].isdecimal() for name in error.names)
        if error.role != "time" or not n_years:
            raise
        named = next((name for known in _WORLD_BANK for name in error.names if folded(name) == known), None)
        if series is None and named is not None:
            return _long_table(source, named)
        frame, reading = _table(source._replace(keys=(*units, units[-1])))
        if n_years < 2 or frame.dropna(subset=units).duplicated(units).any():
            if series is None:
                raise
            advice = suggestion(series, [name for name in error.names if name], "columns")
            raise DataError(f"series={series!r} is not a column, and some unit has several rows. {advice}") from error
        frame, series = frame.assign(**{_ONE_SERIES: series or "value"}), _ONE_SERIES
    if series is None:
        return frame, reading
    frame, unit = with_one_unit_column(frame, list[Hashable](units))
    return series_as_columns(frame, unit, series, time), reading


def _table(source: DataFile) -> tuple[pd.DataFrame, Reading]:
    kind = binary.kind_of(source.content)
    unused = {"sheet": source.sheet if kind != "Excel" else None, "encoding": source.encoding if kind else None}
    for option in [name for name, value in unused.items() if value is not None]:
        raise DataError(
            f"{source.name} is a{'n' * (kind == 'Excel')} {kind or 'text'} file, which has no use for {option}=."
        )
    frame, reading = delimited.read(source) if kind is None else binary.read(kind, source)
    names = {folded(key): key for key in source.keys}  # The keys are about to get the user's spelling.
    own_numbers = {names.get(folded(name), name): own for name, own in reading.numbers.items()}
    return with_keys(frame, source.keys), reading._replace(numbers=own_numbers)
