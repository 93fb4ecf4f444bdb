"""The formats in which a table can be had."""

import abc
import csv
import io
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from jaxpanel import _options
from jaxpanel._writing import write_atomically
from jaxpanel.results import formats, text
from jaxpanel.results.formats import Table

_Path: TypeAlias = str | os.PathLike[str] | None


SUFFIXES = {".txt": "text", ".md": "markdown", ".html": "html", ".tex": "latex", ".csv": "csv"}


class Printable(abc.ABC):
    """A table. Each format comes as text, and given a path also replaces that file atomically."""

    @abc.abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Return the unrounded numbers."""

    @abc.abstractmethod
    def _table(self) -> Table:
        """Return the cells as they are to be shown."""

    def to_text(self, path: _Path = None) -> str:
        """Return plain text."""
        return _delivered(formats.as_text(self._table()), path)

    def to_markdown(self, path: _Path = None) -> str:
        """Return a pipe table."""
        return _delivered(formats.as_markdown(self._table()), path)

    def to_html(self, path: _Path = None) -> str:
        """Return a ``table`` element. It is ASCII, so it needs no declared encoding."""
        return _delivered(formats.as_html(self._table()).encode("ascii", "xmlcharrefreplace").decode(), path)

    def to_latex(self, path: _Path = None) -> str:
        """Return a ``tabular`` that needs no package."""
        return _delivered(formats.as_latex(self._table()), path)

    def to_csv(self, path: _Path = None) -> str:
        """Return ``to_frame()`` as CSV. Text that a spreadsheet would run as a formula starts with an apostrophe."""
        frame = self.to_frame()
        headings = [" ".join(map(str, key)) if isinstance(key, tuple) else key for key in frame.columns]
        frame = frame.set_axis(pd.MultiIndex.from_frame(frame.index.to_frame()))
        rows = [[*frame.index.names, *headings], *([*key, *row] for key, *row in frame.itertuples(name=None))]
        return _delivered(as_csv(rows), path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the format that the file's suffix names: .txt, .md, .html, .tex or .csv."""
        _options.one_of("The file's suffix", suffix := Path(path).suffix.lower(), SUFFIXES)
        getattr(self, f"to_{SUFFIXES[suffix]}")(path)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()


def as_csv(rows: Iterable[Iterable[Any]]) -> str:
    """Write numbers in full, missing ones as empty cells, and text so that no spreadsheet runs it."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return formats.inert(formats.one_line(value))
        return "" if value is None or math.isnan(value) else value

    output = io.StringIO()
    # A spreadsheet that splits at semicolons would otherwise find a new cell within a name.
    csv.writer(output, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(map(cell, row) for row in rows)
    return output.getvalue().rstrip("\n")


def _delivered(content: str, path: _Path) -> str:
    if path is not None:
        write_atomically(path, (content + "\n").encode())
    return text.Text(content)
