"""The formats in which a table can be had."""

import abc
import csv
import io
import math
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from jaxpanel import _options
from jaxpanel._writing import write_atomically
from jaxpanel.errors import OptionError
from jaxpanel.results import formats, office, text
from jaxpanel.results.formats import Table
from jaxpanel.results.latex import as_latex

_Path: TypeAlias = str | os.PathLike[str] | None


SUFFIXES = {
    ".txt": "text",
    ".md": "markdown",
    ".html": "html",
    ".tex": "latex",
    ".csv": "csv",
    ".docx": "word",
    ".xlsx": "excel",
}


class Printable(abc.ABC):
    """A table. Each format comes as text, and given a path also replaces that file atomically."""

    @abc.abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Return the unrounded numbers."""

    @abc.abstractmethod
    def _table(self) -> Table:
        """Return the cells as they are to be shown."""

    def to_text(self, path: _Path = None) -> str:
        """Format the table as plain text, as ``print`` does.

        Args:
            path: A file to write as well. If writing fails, an earlier file of that name is left as it was.

        Returns:
            The text.

        Example:
            >>> import jaxpanel as jp
            >>> table = jp.compare([jp.Within("lwage ~ union + married").fit(jp.datasets.wages())])
            >>> text = table.to_text("table.txt")
        """
        return _delivered(formats.as_text(self._table()), path)

    def to_markdown(self, path: _Path = None) -> str:
        """Format the table as Markdown.

        Args:
            path: A file to write as well. If writing fails, an earlier file of that name is left as it was.

        Returns:
            The text.

        Example:
            >>> import jaxpanel as jp
            >>> table = jp.compare([jp.Within("lwage ~ union + married").fit(jp.datasets.wages())])
            >>> text = table.to_markdown("table.md")
        """
        return _delivered(formats.as_markdown(self._table()), path)

    def to_html(self, path: _Path = None) -> str:
        """Format the table as HTML.

        Args:
            path: A file to write as well. If writing fails, an earlier file of that name is left as it was.

        Returns:
            A ``table`` element. It is ASCII, so it needs no declared encoding.

        Example:
            >>> import jaxpanel as jp
            >>> table = jp.compare([jp.Within("lwage ~ union + married").fit(jp.datasets.wages())])
            >>> text = table.to_html("table.html")
        """
        return _delivered(formats.as_html(self._table()).encode("ascii", "xmlcharrefreplace").decode(), path)

    def to_latex(
        self,
        path: _Path = None,
        *,
        booktabs: bool = False,
        caption: str | None = None,
        label: str | None = None,
        escape: bool = True,
    ) -> str:
        """Format the table as LaTeX.

        Args:
            path: A file to write as well.
            booktabs: Whether to use the rules of that package. Otherwise the table needs no package.
            caption: Plain text, in place of the table's own caption. With one, the table becomes a float.
            label: The name by which to refer to the float.
            escape: If false, a label, heading, note or caption that holds a backslash, a dollar sign or a brace is
                LaTeX, and is left as it is. Any other, such as ``n_units``, is still text.

        Returns:
            A ``tabular``, within a ``table`` float if it has a caption.

        Example:
            >>> import jaxpanel as jp
            >>> table = jp.compare([jp.Within("lwage ~ union + married").fit(jp.datasets.wages())])
            >>> text = table.to_latex("table.tex", booktabs=True, caption="Wages", label="tab:wages")
        """
        if label is not None and not re.fullmatch(r"[\w:./-]+", str(label)):
            raise OptionError(f'label may hold letters, digits and :./-, as in "tab:main"; not {label!r}.')
        table = self._table() if caption is None else self._table()._replace(caption=str(caption))
        booktabs, escape = _options.flag("booktabs", booktabs), _options.flag("escape", escape)
        return _delivered(as_latex(table, booktabs, label, escape), path)

    def to_word(self, path: str | os.PathLike[str]) -> None:
        """Write a .docx file.

        Args:
            path: The file.

        Example:
            >>> import jaxpanel as jp
            >>> table = jp.compare([jp.Within("lwage ~ union + married").fit(jp.datasets.wages())])
            >>> table.to_word("table.docx")
        """
        write_atomically(path, office.as_word(self._table()))

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write an .xlsx file, with the table as text on one sheet and its unrounded numbers on another.

        Args:
            path: The file.

        Example:
            >>> import jaxpanel as jp
            >>> table = jp.compare([jp.Within("lwage ~ union + married").fit(jp.datasets.wages())])
            >>> table.to_excel("table.xlsx")
        """
        write_atomically(path, office.as_excel(self._table(), self._numbers()))

    def to_csv(self, path: _Path = None) -> str:
        """Format the unrounded numbers as CSV. Text that a spreadsheet would run as a formula gets an apostrophe.

        Args:
            path: A file to write as well. If writing fails, an earlier file of that name is left as it was.

        Returns:
            The text.

        Example:
            >>> import jaxpanel as jp
            >>> table = jp.compare([jp.Within("lwage ~ union + married").fit(jp.datasets.wages())])
            >>> text = table.to_csv("table.csv")
        """
        return _delivered(as_csv(self._numbers()), path)

    def _numbers(self) -> list[list[Any]]:
        frame = self.to_frame()
        headings = [" ".join(map(str, key)) if isinstance(key, tuple) else key for key in frame.columns]
        frame = frame.set_axis(pd.MultiIndex.from_frame(frame.index.to_frame()))
        return [[*frame.index.names, *headings], *([*key, *row] for key, *row in frame.itertuples(name=None))]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the format that the file's suffix names: .txt, .md, .html, .tex, .csv, .docx or .xlsx.

        Args:
            path: The file.

        Example:
            >>> import jaxpanel as jp
            >>> table = jp.compare([jp.Within("lwage ~ union + married").fit(jp.datasets.wages())])
            >>> table.save("table.tex")
        """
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
