"""The summary of a fit, as text and as HTML."""

from jaxpanel.results import formats, text
from jaxpanel.results.coefficients import Coefficients, coefficient_rows
from jaxpanel.results.formats import Entry, Table


class Summary(text.Text):
    """Text that a notebook shows as HTML."""

    markup: str = ""

    def _repr_html_(self) -> str:
        return self.markup


def summarise(result: Coefficients, above: list[str], coefficients: str, below: list[str]) -> Summary:
    """Put a heading above the table of a fit's coefficients, and remarks below it."""
    lines = [*above[:1], *(line for each in above[1:] for line in text.wrapped(each, 100)), coefficients]
    summary = Summary("\n".join([*lines, *(line for remark in below for line in text.wrapped(remark, 100))]))
    header, *rows = coefficient_rows(result)
    body = [[Entry(name), *(Entry(cell, 0) for cell in cells)] for name, *cells in rows]
    title, *facts = (formats.html_text(line).replace("   ", " &emsp; ") for line in above)
    table = formats.as_html(Table([[list(map(Entry, header))], body], below))
    summary.markup = f"<div><p><strong>{title}</strong><br>{'<br>'.join(facts)}</p>\n{table}</div>"
    return summary
