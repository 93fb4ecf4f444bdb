"""Find the table within a file: the row that names the columns, and the rows that are notes."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from jaxpanel.data.columns import folded
from jaxpanel.errors import DataError, suggestion

SEARCHED_ROWS = 100
"""How far down a file its header may lie."""


class MissingKey(DataError):
    """A file lacks the column of the unit or of the period."""

    def __init__(self, message: str, role: str = "", names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.role, self.names = role, names


class DataFile(NamedTuple):
    """A file, and the user's options for reading it."""

    content: bytes
    name: str
    keys: tuple[str, ...]
    """The columns of the unit, and then that of the period. Where the periods are columns, the last is given twice."""
    encoding: str | None
    decimal: str | None
    sheet: str | int | None
    na_category: bool | None
    na_values: tuple[str, ...]


class Header(NamedTuple):
    """A row that may name the columns. The best compares highest."""

    n_keys: int
    width: int
    height: int
    """Minus the row's position."""
    names: list[str]


def best_header(rows: Iterable[Sequence[object]], keys: Sequence[str]) -> Header:
    """Return the first of the widest rows that name the most keys."""
    headers = [Header(0, 0, 0, [])]
    for position, row in enumerate(rows):
        names = ["" if pd.isna(cell) else str(cell).strip() for cell in row]
        n_keys = len(set(map(folded, keys)) & set(map(folded, names)))
        headers.append(Header(n_keys, sum(map(bool, names)), -position, names))
    return max(headers)


def key_positions(names: Sequence[str], keys: Sequence[str]) -> list[int]:
    """Return the columns of the unit, which may be several, and then that of the period."""
    positions = []
    for role, key in zip([*["unit"] * (len(keys) - 1), "time"], keys, strict=True):
        found = [i for i, name in enumerate(names) if name == key] or [
            i for i, name in enumerate(names) if folded(name) == folded(key)
        ]
        if not found:
            known = [name for name in names if name]
            advice = suggestion(key, known, "columns") if known else "The file is empty."
            raise MissingKey(
                f"{role}={key!r} is not a column: neither the file's first line nor one below names it. {advice}",
                role,
                known,
            )
        if len(found) > 1:
            raise DataError(f"The file has several columns called {key!r}. Rename all but one.")
        positions += found
    return positions


def without_notes(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the rows below the table that are empty or hold a single text, such as its source."""
    end = len(frame)
    for number, *row in frame.tail(SEARCHED_ROWS).iloc[::-1].itertuples():
        cells = [str(cell) for cell in row if pd.notna(cell) and str(cell).strip()]
        if len(cells) > 1 or (cells and not any(map(str.isalpha, cells[0]))):
            break
        for fields in (cell.split(mark) for cell in cells for mark in ",;\t|"):
            if len(fields) == len(row) and any(re.fullmatch(r"[-\d.,]+", field) for field in fields):
                raise DataError(f"Row {number} is one cell, {cells[0]!r}. Separate its fields as in the other rows.")
        end -= 1
    return frame.iloc[:end]


def with_keys(frame: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """Name the key columns as the user does, and drop the nameless ones that are empty or number the rows."""
    names = [str(name).strip() for name in frame.columns]
    for position, key in zip(key_positions(names, keys), keys, strict=True):
        names[position] = key
    kept = [i for i, name in enumerate(names) if name or frame.iloc[:, i].notna().any()]
    kept = kept[1:] if kept[0] == 0 and not names[0] and frame.iloc[:, 0].dropna().is_unique else kept
    return frame.set_axis(names, axis=1).iloc[:, kept]
