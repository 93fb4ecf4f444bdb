"""Lay a table out as LaTeX."""

import itertools
import re
import textwrap
from collections.abc import Sequence

from jaxpanel.results.formats import Entry, Table, one_line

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


_SPACE = "\ue000"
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


def _shown(markup: str) -> str:
    """Return text about as wide as some LaTeX will be."""
    return re.sub(r"[${}^_]", "", re.sub(r"\\[a-zA-Z]+", "x", markup))


def _unbreakable(markup: str) -> str:
    """Hide the spaces within braces and formulas, so that no line ends there."""
    pieces, depth, is_formula = re.findall(r"\\.|.", one_line(markup)), 0, False
    for at, piece in enumerate(pieces):
        depth, is_formula = depth + (piece == "{") - (piece == "}"), is_formula != (piece in ("$", r"\(", r"\)"))
        pieces[at] = piece.replace(" ", _SPACE) if depth or is_formula or piece != " " else piece
    return "".join(pieces)


def as_latex(table: Table, booktabs: bool, label: str | None, is_text: bool) -> str:
    """Return a ``tabular``, within a ``table`` if it has a caption or a label. It needs no package but ``booktabs``.

    Unless everything ``is_text``, what has markup is left as it is.
    """

    def is_markup(name: str) -> bool:
        return not is_text and bool(re.search(r"[\\${]", name))

    def escape(name: str) -> str:
        if is_markup(name):  # Our own notes quote the headings, beside per cent signs of their own.
            return re.sub(r"(?<!\\)%", r"\\%", name).replace("\u2018", "`").replace("\u2019", "'")
        name = name.translate(str.maketrans(_LATEX))
        return re.sub("-(?=-)", "-{}", name) if is_text else name.replace(_LATEX["~"], "~")

    def number(value: str, stars: int) -> str:
        value = re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", value).replace(" (", r"\ (")
        value = re.sub(",(?! )", "{,}", value).replace("inf", r"\infty")
        return f"${value}$" + rf"\rlap{{$^{{{'*' * stars}}}$}}" * (stars > 0)

    sections = table.rendered(escape, number)
    headings, width = _heading_lines(table), len(sections[0][0])
    headings = [
        [_shown(cell.text)] if is_markup(cell.text) else own
        for cell, own in zip(table.sections[0][0], headings, strict=True)
    ]
    for at, own in enumerate(headings):
        if len(own) > 1:
            stacked = r" \\ ".join(map(escape, own))
            sections[0][0][at] = rf"\begin{{tabular}}[b]{{@{{}}c@{{}}}}{stacked}\end{{tabular}}"
    rows = [row for section in table.sections for row in section][1:]
    body = [[Entry(_shown(cell.text)) if is_markup(cell.text) else cell for cell in row] for row in rows]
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
    for note in table.notes:
        own = table._replace(notes=[_unbreakable(note) if is_markup(note) else note]).note_lines(max(characters, 75))
        shown = (escape(line).replace(_SPACE, " ") for line in own)
        lines += [rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {line}}} \\" for line in shown]
    lines.append(r"\end{tabular}")
    titles = [rf"\caption{{{escape(one_line(table.caption))}}}"] if table.caption else []
    titles += [rf"\label{{{label}}}"] if label else []
    if titles and characters > _PAGE:  # What is still too wide then reaches equally into both margins.
        lines = [r"\footnotesize\setlength{\tabcolsep}{4pt}\makebox[\linewidth]{%", *lines[:-1], lines[-1] + "}"]
    return "\n".join([r"\begin{table}[htbp]", r"\centering", *titles, *lines, r"\end{table}"] if titles else lines)
