"""Read a panel from a file of any kind."""

import os
from pathlib import Path

import pandas as pd

from jaxpanel.data.files import binary, delimited
from jaxpanel.data.files.header import with_keys
from jaxpanel.data.panel import Panel, ignoring_case
from jaxpanel.errors import DataError


def read_panel(
    path: str | os.PathLike[str],
    unit: str,
    time: str,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    date_format: str | None = None,
    consecutive: bool = False,
) -> Panel:
    """Read a CSV, TSV, Excel, Stata or Parquet file with a row for each unit and period. See docs/data.md.

    Unit labels stay as written, so ``007``, ``7`` and ``NA`` are three units. Column names may be given in any case.
    Errors count rows as a spreadsheet does.

    Args:
        path: The file.
        unit: The column that names the unit.
        time: The column that names the period.
        encoding: That of a text file, if it is neither Unicode nor Windows-1252.
        decimal: The decimal mark, ``"."`` or ``","``, if the numbers do not show it.
        sheet: A workbook's sheet, by name or from 0, if several have these columns.
        date_format: How the periods are written, such as ``"%d/%m/%Y"``, if they do not show it.
        consecutive: Whether each period follows the one before, whatever their labels say of gaps.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f'decimal must be "." or ",", not {decimal!r}.')
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_panel takes a file's path, not a {type(path).__name__}. For a frame, use jp.Panel.")
    frame = _read(Path(path).expanduser(), (str(unit), str(time)), encoding, decimal, sheet)
    panel = Panel(
        with_keys(frame, str(unit), str(time)), str(unit), str(time), date_format=date_format, consecutive=consecutive
    )
    return ignoring_case(panel)


def _read(
    path: Path, keys: tuple[str, str], encoding: str | None, decimal: str | None, sheet: str | int | None
) -> pd.DataFrame:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}.") from error
    kind = binary.kind_of(content)
    unused = {"sheet": sheet if kind != "Excel" else None, "encoding": encoding if kind else None}
    for option in [name for name, value in unused.items() if value is not None]:
        raise DataError(f"{path} is a{'n' * (kind == 'Excel')} {kind or 'text'} file, which has no use for {option}=.")
    if kind is None:
        return delimited.read(content, str(path), keys, encoding, decimal)
    return binary.read(kind, content, str(path), keys, decimal, sheet)
