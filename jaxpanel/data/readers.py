"""Read a panel from a delimited text file."""

import codecs
import csv
import io
import os
from pathlib import Path

import pandas as pd

from jaxpanel.data.panel import Panel
from jaxpanel.errors import DataError, suggestion

_MISSING_MARKS = ["", ".", "..", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null"]
_DELIMITERS = ",;\t|"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_panel(
    path: str | os.PathLike[str], unit: str, time: str, *, encoding: str | None = None, decimal: str = "."
) -> Panel:
    """Read a CSV file with a header and a row for each unit and period.

    Fields may be separated by commas, semicolons, tabs or bars. Unit labels stay as written, so ``007``,
    ``7`` and ``NA`` are three units. Errors count rows as a spreadsheet does, with the header as row 1.

    Args:
        path: The file.
        unit: The column that names the unit.
        time: The column that names the period.
        encoding: Needed only if the file is not UTF-8 and has no byte-order mark, for example ``"cp1252"``.
        decimal: The decimal mark, ``"."`` or ``","``.
    """
    if decimal not in (".", ","):
        raise DataError(f'decimal must be "." or ",", not {decimal!r}.')
    text = _read_text(Path(path), encoding)
    delimiter, header = _header(text, unit, time)
    try:
        frame = pd.read_csv(
            io.StringIO(text),
            sep=delimiter,
            header=None,
            skiprows=1,
            names=range(len(header)),
            dtype={header.index(unit): str, header.index(time): str},
            keep_default_na=False,
            na_values={i: [""] if name == unit else _MISSING_MARKS for i, name in enumerate(header)},
            skipinitialspace=True,
            skip_blank_lines=False,
            decimal=decimal,
            low_memory=False,
        )
    except (pd.errors.ParserError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {str(error).strip()}. Correct that line.") from error
    if not isinstance(frame.index, pd.RangeIndex) or not frame.index.equals(pd.RangeIndex(len(frame))):
        raise DataError(f"The rows of {path} have more fields than its header. Give every column a name.")
    frame = frame.set_axis(header, axis=1).set_axis(frame.index + 2)
    frame[unit] = _labels(frame[unit], r"0|-?[1-9]\d{0,17}")
    frame[time] = _labels(frame[time], r"-?\d{1,15}(\.0*)?")
    return Panel(frame, unit, time)


def _read_text(path: Path, encoding: str | None) -> str:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}.") from error
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    codec = marked or encoding or "utf-8"
    try:
        text = content.decode(codec)
    except LookupError as error:
        raise DataError(f'encoding={encoding!r} is unknown. Try "utf-8" or "cp1252".') from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"{path} is not {codec} text (line {line}). If it is a CSV file, name its encoding, for example "
            'encoding="cp1252" for Western European Windows; otherwise save it as CSV.'
        ) from error
    if "\0" in text:
        raise DataError(f'{path} is not {codec} text. Save it as CSV, or name its encoding, such as "utf-16-le".')
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _header(text: str, unit: str, time: str) -> tuple[str, list[str]]:
    """Return the delimiter, and the column names. The delimiter is the one that reveals unit and time."""
    line = text.partition("\n")[0]
    headers = {
        delimiter: [name.strip() for name in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
        for delimiter in _DELIMITERS
    }
    delimiter, header = max(headers.items(), key=lambda item: (unit in item[1], time in item[1], len(item[1])))
    for role, key in (("unit", unit), ("time", time)):
        if key not in header:
            raise DataError(
                f"{role}={key!r} is not in the file's first line, which must name the columns. "
                f"{suggestion(key, header, 'columns')}"
            )
        if header.count(key) > 1:
            raise DataError(f"The file has several columns called {key!r}. Rename all but one.")
    return delimiter, header


def _labels(column: pd.Series, integer: str) -> pd.Series:
    """Trim the labels, and make them integers if every one matches the pattern."""
    labels = column.str.strip().replace("", None)
    if not pd.Series(labels.dropna().unique(), dtype=str).str.fullmatch(integer).all():
        return labels
    whole = labels.str.partition(".")[0].astype("Int64") if labels.notna().any() else labels
    return whole if whole.isna().any() else whole.astype("int64")
