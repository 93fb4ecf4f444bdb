"""Lay a table of text out as plain text, Markdown or HTML, in which every cell stays text."""

import html
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxpanel.results import text


class Entry(NamedTuple):
    """Text from anywhere, or a number that jaxpanel formatted, with its stars."""

    text: str
    stars: int | None = None
    """The number of stars, or None unless the entry is a number."""


class Table(NamedTuple):
    """Sections of rows, the first of which is the header, and notes to print below."""

    sections: list[list[list[Entry]]]
    notes: list[str]
    groups: Sequence[tuple[str, int]] = ()
    """Headings above the header, each with the number of columns that it spans."""
    caption: str | None = None

    def rendered(self, escape: Callable[[str], str], number: Callable[[str, int], str]) -> list[list[list[str]]]:
        def show(cell: Entry) -> str:
            return escape(one_line(cell.text)) if cell.stars is None else number(cell.text, cell.stars)

        return [[list(map(show, row)) for row in section] for section in self.sections]

    def note_lines(self, width: int) -> list[str]:
        """Break the notes into lines, for the formats that do not."""
        return [line for note in self.notes for line in text.wrapped(one_line(note), width)]


def one_line(name: str) -> str:
    """Replace line breaks and other control characters."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]+", " ", name)


def as_text(table: Table) -> str:
    def number(value: str, stars: int) -> str:
        return (value + "*" * stars).ljust(len(value.rstrip(")]")) + 3)

    sections = table.rendered(lambda name: name + "   ", number)  # room for the stars
    groups = [(one_line(heading), span) for heading, span in table.groups]
    caption = [one_line(table.caption)] if table.caption else []
    return "\n".join([*caption, *text.table(sections, groups), *table.note_lines(100)])


def as_markdown(table: Table) -> str:
    def escape(name: str) -> str:
        return re.sub(r"([\\`*_\[\]|~$#])", r"\\\1", html.escape(name, quote=False))

    (header,), *body = table.rendered(escape, lambda value, stars: value.replace("[", r"\[") + r"\*" * stars)
    if table.groups:  # Markdown has one row of headings.
        above = [escape(one_line(heading)) for heading, span in table.groups for _ in range(span)]
        header = [": ".join(filter(None, pair)) for pair in zip(above, header, strict=True)]
    rows = [header, [":---", *[":---:"] * (len(header) - 1)], *(row for section in body for row in section)]
    notes = "\n\n".join(escape(one_line(note)) for note in table.notes)
    caption = [f"**{escape(one_line(table.caption).strip())}**", ""] if table.caption else []
    return "\n".join([*caption, *(f"| {' | '.join(row)} |" for row in rows), "", notes])


def html_text(name: str) -> str:
    """Escape text. A notebook would typeset what lies between two dollar signs in one element."""
    return html.escape(one_line(name)).replace("$", "<span>$</span>")


def as_html(table: Table) -> str:
    escape = html_text
    (header,), *body = table.rendered(escape, lambda value, stars: value + f"<sup>{'*' * stars}</sup>" * (stars > 0))
    lines = ['<table class="jaxpanel" style="border-collapse: collapse; text-align: center">']
    lines += [*[f"<caption>{escape(table.caption or '')}</caption>"] * bool(table.caption), "<thead>"]
    above = [f'<th scope="colgroup" colspan="{span}">{escape(name)}</th>' for name, span in table.groups]
    lines += [f"<tr>{''.join(above)}</tr>"] * bool(above)
    lines += ["<tr>" + "".join(f'<th scope="col">{cell}</th>' for cell in header) + "</tr>", "</thead>"]
    for section in body:
        lines.append('<tbody style="border-top: 1px solid">')
        for first, *rest in section:
            cells = "".join(f"<td>{cell}</td>" for cell in rest)
            lines.append(f'<tr><th scope="row" style="text-align: left">{first}</th>{cells}</tr>')
        lines.append("</tbody>")
    notes = "<br>".join(map(escape, table.notes))
    footer = f'<tr><td colspan="{len(header)}" style="text-align: left">{notes}</td></tr>'
    return "\n".join([*lines, f'<tfoot style="border-top: 1px solid">{footer}</tfoot>', "</table>"])


def inert(name: str) -> str:
    """Keep a spreadsheet from running a cell of a CSV file as a formula, by a leading apostrophe."""
    return f"'{name}" if re.match(r"\s*[-=+@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]", name) else name
