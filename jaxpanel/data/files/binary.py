"""Read Excel, Stata and Parquet files."""

import io
import warnings

import pandas as pd

from jaxpanel.data.files.header import SEARCHED_ROWS, best_header, key_positions, without_notes
from jaxpanel.data.files.values import MISSING_MARKS, interpret
from jaxpanel.errors import DataError, JaxpanelError, listing, suggestion

_SIGNATURES = {b"PAR1": "Parquet", b"PK\x03\x04": "Excel", b"\xd0\xcf\x11\xe0": "Excel", b"<stata_dta>": "Stata"}


def kind_of(content: bytes) -> str | None:
    """Tell a file's kind from its first bytes, whatever it is called. None means text."""
    if len(content) > 3 and 102 <= content[0] <= 115 and content[1] in (1, 2) and content[2:4] == b"\x01\x00":
        return "Stata"  # before Stata 13
    return next((kind for signature, kind in _SIGNATURES.items() if content.startswith(signature)), None)


def read(
    kind: str, content: bytes, name: str, keys: tuple[str, str], decimal: str | None, sheet: str | int | None
) -> pd.DataFrame:
    """Return the table, indexed by the row numbers that its own program shows."""
    try:
        if kind == "Excel":
            return _workbook(content, name, keys, decimal, sheet)
        frame = _stata(content) if kind == "Stata" else pd.read_parquet(io.BytesIO(content))
    except JaxpanelError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise DataError(f"Cannot read {name} as a file of {kind}: {error}. Save it again, or as CSV.") from error
    stored = [level for level in frame.index.names if level is not None and level not in frame.columns]
    frame = frame.reset_index(stored) if stored else frame
    unit = key_positions([str(name).strip() for name in frame.columns], keys)[0]
    for position in range(frame.shape[1]):
        if pd.api.types.infer_dtype(frame.iloc[:, position]) == "string":
            words = frame.iloc[:, position].str.strip()
            frame.isetitem(position, words.mask(words.isin([""] if position == unit else MISSING_MARKS)))
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _stata(content: bytes) -> pd.DataFrame:
    """Read the numbers behind any value labels, which are what Stata's own commands use."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnicodeWarning)  # Old files are in a code page, to which pandas falls back.
        options = {"preserve_dtypes": False, "convert_categoricals": False}
        frame = pd.read_stata(io.BytesIO(content), **options)
        if dated := list(frame.select_dtypes("datetime")):
            numbers = pd.read_stata(io.BytesIO(content), convert_dates=False, columns=dated, **options)
            # A year stays a number, so that it can serve as a trend.
            frame = frame.assign(
                **{x: numbers[x] for x in dated if frame[x].dt.year.astype(float).equals(numbers[x].astype(float))}
            )
    return frame


def _workbook(
    content: bytes, name: str, keys: tuple[str, str], decimal: str | None, sheet: str | int | None
) -> pd.DataFrame:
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
    if len(fitting := [title for title in titles if headers[title].n_keys == 2]) > 1:
        raise DataError(f"Several sheets of {name} have these columns: {listing(fitting)}. Choose one with sheet=.")
    title = max(titles, key=lambda title: headers[title][:2])
    names, table = headers[title].names, tables[title].iloc[1 - headers[title].height :]
    positions = key_positions(names, keys)
    frame = without_notes(table.set_axis(names, axis=1).set_axis(table.index + 1))
    return interpret(frame, positions, decimal, point_is_usual=True)
