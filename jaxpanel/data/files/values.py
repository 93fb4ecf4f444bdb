"""Read the text in a file's cells as labels, numbers and missing values."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxpanel.data.columns import SPACERS, holds_categories
from jaxpanel.data.files.header import DataFile
from jaxpanel.errors import warn

MISSING_MARKS = ["", ".", "..", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null"]

_AMONG_NUMBERS = re.compile(r"na|:(?: ?[a-z]{0,3}(?:@[A-Z])?)?")
"""These are missing in the Penn World Table and in Eurostat's files, but among words they may be categories."""


def _number(decimal: str, thousands: str) -> str:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands}{SPACERS}]\d{{3}})+|[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    return rf"[-+\u2212]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}
_PATTERNS = {mark: re.compile(pattern) for mark, pattern in _NUMBERS.items()}


def interpret(frame: pd.DataFrame, keys: Sequence[int], source: DataFile, point_is_usual: bool) -> pd.DataFrame:
    """Convert each column that holds text. ``keys`` are the positions of the unit and the period.

    A column such as ``1,234``, which either decimal mark could read, follows the file's other columns. If they do
    not settle it, a comma leaves it as text, which is an error once a model uses it. A point is read as the
    decimal mark, with a warning unless it ``point_is_usual`` in this kind of file.
    """
    frame, decimal = without_marks(frame, keys, source.na_values), source.decimal
    columns = [frame.iloc[:, i] for i in range(frame.shape[1])]
    for unit in keys[:-1]:
        columns[unit] = _labels(columns[unit], r"0|-?[1-9]\d{0,17}", [""])
    if keys[-1] not in keys[:-1]:
        columns[keys[-1]] = _labels(columns[keys[-1]], r"-?\d{1,15}([.,]0*)?", MISSING_MARKS)
    texts = {i: _Text(column) for i, column in enumerate(columns) if i not in keys and _holds_text(column)}
    votes = [next(iter(text.marks)) for text in texts.values() if len(text.marks) == 1]
    votes += ["." for column in columns if column.dtype.kind == "f" and (column % 1 > 0).any()]
    # Where commas are usual, one column of points may be codes, such as industries.
    shown = {mark for mark in votes if mark == "," or point_is_usual or votes.count(".") > 1}
    for i, text in texts.items():
        marks = {decimal} if decimal else text.marks if len(text.marks) < 2 else shown
        doubtful = text.doubtful if len(marks) != 1 else None
        if doubtful and "," in doubtful:
            columns[i] = text.read(None)
            continue
        if doubtful and not point_is_usual:
            remedy = 'If that point marks thousands, set decimal=",".'
            warn(f"Column {frame.columns[i]!r} holds {doubtful}, which was read as a decimal. {remedy}")
        columns[i] = text.read(next(iter(marks)) if len(marks) == 1 else ".")
    return without_marks(pd.concat(columns, axis=1), keys, source.na_values)


def marks_among_numbers(cells: Sequence[object]) -> list[str]:
    """Return those of a column's distinct cells that mean a missing number, if most of the others are numbers."""
    marks = [cell for cell in cells if isinstance(cell, str) and _AMONG_NUMBERS.fullmatch(cell)]
    others = [cell for cell in cells if cell not in marks and cell not in MISSING_MARKS] if marks else []
    words = sum(isinstance(x, str) and not any(kind.fullmatch(x) for kind in _PATTERNS.values()) for x in others)
    return marks if 2 * words <= len(others) else []


def without_marks(frame: pd.DataFrame, keys: Sequence[int], marks: Sequence[str]) -> pd.DataFrame:
    """Blank the user's own missing values outside the key columns. A number matches however it is written."""
    numbers, frame = pd.to_numeric(pd.Series(marks, dtype=object), errors="coerce").dropna(), frame.copy(deep=False)
    for position in (at for at in range(frame.shape[1]) if marks and at not in keys):
        column = frame.iloc[:, position]
        if _holds_text(column) or isinstance(column.dtype, pd.CategoricalDtype):
            is_mark = column.astype(str).str.strip().isin(marks)
            is_mark |= column.astype(object).map(lambda cell: isinstance(cell, int | float) and cell in numbers.array)
        elif column.dtype.kind in "iuf":  # Stata stores most numbers in single precision.
            is_mark = column.isin(
                [*numbers, *numbers.astype("float32").astype(float)] if column.dtype.kind == "f" else numbers
            )
        else:
            continue
        frame.isetitem(position, column.mask(is_mark) if is_mark.any() else column)
    return frame


def with_category_na(
    frame: pd.DataFrame, written: pd.DataFrame, is_category: Callable[[pd.Series], bool]
) -> pd.DataFrame:
    """Put the word NA back into the columns of categories in which it is one. ``written`` has the raw cells."""
    for position in category_columns(frame):
        column = frame.iloc[:, position]
        is_na = (written.iloc[:, position].astype(str).str.strip() == "NA").to_numpy() & column.isna().to_numpy()
        if is_na.any() and is_category(column):
            frame.isetitem(position, column.astype(object).mask(is_na, "NA"))
    return frame


def category_columns(frame: pd.DataFrame) -> list[int]:
    """Return the positions of the columns that hold words, other than yes and no, and have a missing value."""
    words = {i: frame.iloc[:, i].dropna().unique() for i in range(frame.shape[1]) if _holds_text(frame.iloc[:, i])}
    return [i for i, own in words.items() if frame.iloc[:, i].isna().any() and holds_categories(own)]


def _holds_text(column: pd.Series) -> bool:
    if column.dtype == object:  # A Parquet file may hold lists, or records.
        return all(map(pd.api.types.is_scalar, column.dropna().head(1)))
    return isinstance(column.dtype, pd.StringDtype)


class _Text:
    """A column's distinct cells, and the decimal marks under which the most of them are numbers."""

    def __init__(self, column: pd.Series) -> None:
        self.column, (self.codes, cells) = column, pd.factorize(column)
        self.cells = [cell.strip() if isinstance(cell, str) else cell for cell in cells]
        marks = set(marks_among_numbers(self.cells))
        self.cells = ["" if cell in marks else cell for cell in self.cells]
        words = [cell for cell in self.cells if isinstance(cell, str)]
        fitting = {mark: list(filter(pattern.fullmatch, words)) for mark, pattern in _PATTERNS.items()}
        most = max(map(len, fitting.values()))
        self.marks = {mark for mark, found in fitting.items() if len(found) == most}
        self.doubtful = next((word for word in fitting["."] if "." in word or "," in word), None)
        if fitting["."] != fitting[","] and len(self.marks) == 2:
            self.doubtful = ","  # The cells disagree with each other.

    def read(self, decimal: str | None) -> pd.Series:
        """Return floats if every cell is a number. Otherwise keep the text that is not, for an error to name."""
        values = [self._value(cell, decimal) for cell in self.cells]
        numeric = [isinstance(value, int | float) and not isinstance(value, bool) for value in values]
        if 2 * sum(numeric) < len(values):  # Categories stay as they are written.
            values = [self._value(cell, None) for cell in self.cells]
        spread = np.array([*values, np.nan], dtype=float if all(numeric) else object)[self.codes]
        return pd.Series(spread, self.column.index, name=self.column.name)

    @staticmethod
    def _value(cell: object, decimal: str | None) -> object:
        if not isinstance(cell, str):
            return cell
        if cell in MISSING_MARKS:
            return np.nan
        if decimal is None or not _PATTERNS[decimal].fullmatch(cell):
            # Under a decimal comma, Python must not go on to read a stray 1.5 as a number.
            return f"{cell} (with a point)" if decimal == "," and _PATTERNS["."].fullmatch(cell) else cell
        return float(cell.translate(_PLAIN[decimal]))


_PLAIN = {
    mark: str.maketrans({mark: ".", other: None, "\u2212": "-"} | dict.fromkeys(SPACERS))
    for mark, other in (".,", ",.")
}


def _labels(column: pd.Series, integer: str, missing: Sequence[str]) -> pd.Series:
    """Trim the labels, and make them integers if every one matches the pattern."""
    codes, cells = pd.factorize(column)
    whole = [int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in cells]
    words = [str(cell).strip() if isinstance(cell, str | int | np.integer) else cell for cell in whole]
    labels = [None if isinstance(word, str) and word in missing else word for word in words]
    if all(label is None or (isinstance(label, str) and re.fullmatch(integer, label)) for label in labels):
        numbers = pd.array([label and int(re.split("[.,]", label)[0]) for label in labels], dtype="Int64")
        spread = pd.Series(numbers.take(codes, allow_fill=True), column.index, name=column.name)
        return spread if spread.isna().any() else spread.astype("int64")
    return pd.Series(np.array([*labels, None], dtype=object)[codes], column.index, name=column.name).infer_objects()
