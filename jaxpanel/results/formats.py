"""Lay a table of text out as plain text, Markdown, HTML or LaTeX, in which every cell stays text."""

import html
import itertools
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxpanel.results import text


class Entry(NamedTuple):
    """Text from anywhere, or a number that jaxpanel formatted, with its stars."""

    text: str
    stars: int | None = None
    """None unless the cell is a number."""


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
    above = [f'<th scope="colgroup" colspan="{span}">{escape(one_line(name))}</th>' for name, span in table.groups]
    lines += [f"<tr>{''.join(above)}</tr>"] * bool(above)
    lines += ["<tr>" + "".join(f'<th scope="col">{cell}</th>' for cell in header) + "</tr>", "</thead>"]
    for section in body:
        lines.append('<tbody style="border-top: 1px solid">')
        for first, *rest in section:
            cells = "".join(f"<td>{cell}</td>" for cell in rest)
            lines.append(f'<tr><th scope="row" style="text-align: left">{first}</th>{cells}</tr>')
        lines.append("</tbody>")
    notes = "<br>".join(escape(one_line(note)) for note in table.notes)
    footer = f'<tr><td colspan="{len(header)}" style="text-align: left">{notes}</td></tr>'
    return "\n".join([*lines, f'<tfoot style="border-top: 1px solid">{footer}</tfoot>', "</table>"])


_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho - sigma tau upsilon phi chi "
    "psi omega"
)
_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{chr(0x3B1 + i): f"$\\{name}$" for i, name in enumerate(_GREEK.split()) if name != "-"},
    **{
        chr(0x391 + i): f"$\\{name.title()}$"
        for i, name in enumerate(_GREEK.split())
        if i in (2, 3, 7, 10, 13, 15, 18, 21, 23, 24)
    },
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "\u2018": "`",
    "\u2019": "'",
    "[": "{[}",  # After the \\ that ends a row, these two would be read as its options.
    "*": "{*}",
}


_PAGE = 72
"""About how many characters of a table fill a line of a paper."""


def _column_widths(rows: Sequence[Sequence[Entry]]) -> list[int]:
    """Return each column's width in characters, with the space beside it."""
    return [2 + max(len(cell.text) for cell in column) for column in zip(*rows, strict=True)]


def _heading_lines(table: Table) -> list[list[str]]:
    """Break the headings of a table that is too wide for a page, each to the width of the cells below it."""
    rows = [row for section in table.sections for row in section]
    headings = [one_line(cell.text) for cell in rows[0]]
    if len(rows) == 1 or sum(_column_widths(rows)) <= _PAGE:
        return [[heading] for heading in headings]
    pairs = zip(headings, _column_widths(rows[1:]), strict=True)
    return [textwrap.wrap(own, width, break_long_words=False, break_on_hyphens=False) or [""] for own, width in pairs]


def as_latex(table: Table, booktabs: bool = False, label: str | None = None) -> str:
    """Return a ``tabular``, within a ``table`` if it has a caption or a label. It needs no package but ``booktabs``."""

    def escape(name: str) -> str:
        return re.sub("-(?=-)", "-{}", name.translate(str.maketrans(_LATEX)))

    def number(value: str, stars: int) -> str:
        value = re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", value).replace(" (", r"\ (")
        value = re.sub(",(?! )", "{,}", value).replace("inf", r"\infty")
        return f"${value}$" + rf"\rlap{{$^{{{'*' * stars}}}$}}" * (stars > 0)

    sections = table.rendered(escape, number)
    headings, width = _heading_lines(table), len(sections[0][0])
    for at, own in enumerate(headings):
        if len(own) > 1:
            stacked = r" \\ ".join(map(escape, own))
            sections[0][0][at] = rf"\begin{{tabular}}[b]{{@{{}}c@{{}}}}{stacked}\end{{tabular}}"
    body = [row for section in table.sections for row in section][1:]
    characters = sum(_column_widths([[Entry(max(own, key=len)) for own in headings], *body]))
    top, middle, bottom = (r"\toprule", r"\midrule", r"\bottomrule") if booktabs else (r"\hline",) * 3
    lines = [rf"\begin{{tabular}}{{l{'c' * (width - 1)}@{{\qquad}}}}", top]
    above = [rf"\multicolumn{{{span}}}{{c}}{{{escape(one_line(heading))}}}" for heading, span in table.groups]
    lines += [" & ".join(above) + r" \\"] * bool(above)
    ends = itertools.accumulate(span for _, span in table.groups)
    spans = [(end - span + 1, end) for end, (heading, span) in zip(ends, table.groups, strict=True) if heading]
    lines += [" ".join(rf"\cmidrule(lr){{{first}-{last}}}" for first, last in spans)] * (booktabs and bool(spans))
    for section in sections:
        lines += [*(" & ".join(row) + r" \\" for row in section), bottom if section is sections[-1] else middle]
    notes = table.note_lines(max(characters, 75))
    lines += [rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {escape(line)}}} \\" for line in notes]
    lines.append(r"\end{tabular}")
    titles = [rf"\caption{{{escape(one_line(table.caption))}}}"] if table.caption else []
    titles += [rf"\label{{{label}}}"] if label else []
    if titles and characters > _PAGE:  # What is still too wide then reaches equally into both margins.
        lines = [r"\footnotesize\setlength{\tabcolsep}{4pt}\makebox[\linewidth]{%", *lines[:-1], lines[-1] + "}"]
    return "\n".join([r"\begin{table}[htbp]", r"\centering", *titles, *lines, r"\end{table}"] if titles else lines)


def inert(name: str) -> str:
    """Keep a spreadsheet from running a cell of a CSV file as a formula, by a leading apostrophe."""
    return f"'{name}" if re.match(r"\s*[-=+@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]", name) else name
