"""Read Excel, Stata and Parquet files."""

import io
import itertools
import re
import warnings
import zipfile

import pandas as pd

from jaxpanel.data.columns import Reading
from jaxpanel.data.files.header import SEARCHED_ROWS, DataFile, best_header, key_positions, without_notes
from jaxpanel.data.files.values import MISSING_MARKS, interpret, marks_among_numbers, with_category_na, without_marks
from jaxpanel.errors import DataError, JaxpanelError, listing, suggestion

_SIGNATURES = {b"PAR1": "Parquet", b"PK\x03\x04": "Excel", b"\xd0\xcf\x11\xe0": "Excel", b"<stata_dta>": "Stata"}


def kind_of(content: bytes) -> str | None:
    """Tell a file's kind from its first bytes, whatever it is called. None means text."""
    if len(content) > 3 and 102 <= content[0] <= 115 and content[1] in (1, 2) and content[2] == 1:
        return "Stata"  # before Stata 13, whose fourth byte is padding
    return next((kind for signature, kind in _SIGNATURES.items() if content.startswith(signature)), None)


def read(kind: str, source: DataFile) -> tuple[pd.DataFrame, Reading]:
    """Return the table, indexed by the row numbers that its own program shows.

    These formats have a missing value of their own, so in a column of categories the word NA is one of them.
    """
    try:
        if kind == "Excel":
            return _workbook(source), Reading()
        frame, reading = (
            _stata(source.content) if kind == "Stata" else (pd.read_parquet(io.BytesIO(source.content)), Reading())
        )
    except JaxpanelError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise DataError(f"Cannot read {source.name} as a file of {kind}: {error}. Save it again, or as CSV.") from error
    stored = [level for level in frame.index.names if level is not None and level not in frame.columns]
    written = frame.reset_index(stored) if stored else frame
    keys = key_positions([str(name).strip() for name in written.columns], source.keys)
    frame, units = without_marks(written, keys, source.na_values), keys[:-1]
    for position in range(frame.shape[1]):
        if pd.api.types.infer_dtype(frame.iloc[:, position]) == "string":
            words = frame.iloc[:, position].str.strip()
            marks = [""] if position in units else [*MISSING_MARKS, *marks_among_numbers(words.dropna().unique())]
            frame.isetitem(position, words.mask(words.isin(marks)))
    frame = with_category_na(frame, written, lambda _: source.na_category is not False)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), reading


def _stata(content: bytes) -> tuple[pd.DataFrame, Reading]:
    """Read the numbers behind any value labels and dates, which are what Stata's own commands use."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnicodeWarning)  # Old files are in a code page, to which pandas falls back.
        options = {"preserve_dtypes": False, "convert_categoricals": False}
        frame = pd.read_stata(io.BytesIO(content), **options)
        dated = list(frame.select_dtypes("datetime"))
        stored = pd.read_stata(io.BytesIO(content), convert_dates=False, columns=dated, **options) if dated else {}
    numbers = {}
    for name in dated:
        dates, counts = frame[name].dt, stored[name].astype(float)
        weeks = 52.0 * (dates.year - 1960) + (dates.day_of_year - 1) / 7
        if dates.year.astype(float).equals(counts):
            frame[name] = stored[name]
            continue
        if weeks.equals(counts):  # Stata's year has 52 weeks, the last of which is long.
            frame[name] = counts.map(lambda week: f"{1960 + week // 52:.0f}w{week % 52 + 1:.0f}", na_action="ignore")
        known = counts.notna() & ~counts.duplicated()
        numbers[name] = dict(zip(frame[name][known], counts[known], strict=True))
    return frame, Reading(numbers=numbers)


def _workbook(source: DataFile) -> pd.DataFrame:
    content, name, keys, sheet = source.content, source.name, source.keys, source.sheet
    with pd.ExcelFile(io.BytesIO(content), engine="calamine") as book:
        titles = list(map(str, book.sheet_names))
        if sheet is not None:
            by_title, by_place = {title: title for title in titles}, {str(i): title for i, title in enumerate(titles)}
            choices = by_title | by_place if isinstance(sheet, int) else by_place | by_title
            if str(sheet) not in choices:
                raise DataError(f"{name} has no sheet {sheet!r}. {suggestion(sheet, titles, 'sheets')}")
            titles = [choices[str(sheet)]]
        tables = {
            title: pd.read_excel(book, title, header=None, dtype=object, keep_default_na=False) for title in titles
        }
    headers = {title: best_header(table.head(SEARCHED_ROWS).to_numpy(), keys) for title, table in tables.items()}
    if len(fitting := [title for title in titles if headers[title].n_keys == len(set(keys))]) > 1:
        raise DataError(f"Several sheets of {name} have these columns: {listing(fitting)}. Choose one with sheet=.")
    title = max(titles, key=lambda title: headers[title][:2])
    names, table = (
        headers[title].names,
        _with_error_cells(tables[title], content, title).iloc[1 - headers[title].height :],
    )
    positions = key_positions(names, keys)
    frame = without_notes(table.set_axis(names, axis=1).set_axis(table.index + 1))
    read = interpret(frame, positions, source, point_is_usual=True)
    return with_category_na(read, frame, lambda _: source.na_category is not False)


def _with_error_cells(table: pd.DataFrame, content: bytes, title: str) -> pd.DataFrame:
    """Write errors such as #REF! into their cells, as text. The quick reader leaves them empty."""
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return table
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        sheets = [name for name in archive.namelist() if name.startswith("xl/worksheets/") and name.endswith(".xml")]
        if not any(re.search(rb"""\st=["']e["']""", archive.read(name)) for name in sheets):
            return table
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of the features that it does not read
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        book[title].reset_dimensions()  # A sheet may understate its own size.
        for cell in itertools.chain.from_iterable(book[title].iter_rows()):
            if cell.data_type == "e" and cell.row <= table.shape[0] and cell.column <= table.shape[1]:
                table.iat[cell.row - 1, cell.column - 1] = cell.value
    return table
