"""Plain text: numbers, tables, and the words for a model's effects."""

import math
import re
import textwrap
from collections.abc import Sequence


class Text(str):
    """A string that shows as itself at a prompt and in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def number(value: float, decimals: int = 4) -> str:
    """Show some decimals, or an exponent where those would hide the digits."""
    hidden = 0 < abs(value) < min(10.0 ** (1 - decimals), 1e-3) or 0 < abs(value) < 0.5 * 10.0**-decimals
    return f"{value:.3e}" if hidden or abs(value) >= 1e6 else fixed(value, decimals)


def interval(lower: float, upper: float, decimals: int) -> str:
    """Show a piece of a confidence set. An end that is near zero needs no exponent, since the other gives the scale."""
    is_plain = (
        10.0 ** (2 - decimals) <= upper - lower and max(abs(x) for x in (lower, upper, 0) if math.isfinite(x)) < 1e6
    )
    low, high = ((fixed if is_plain else number)(end, decimals) for end in (lower, upper))
    return f"{'(-inf' if math.isinf(lower) else f'[{low}'}, {'inf)' if math.isinf(upper) else f'{high}]'}"


def fixed(value: float, decimals: int) -> str:
    """Show a fixed number of decimals, and a dot for NaN."""
    return "." if math.isnan(value) else f"{value:.{decimals}f}"


def wrapped(remark: str, width: int) -> list[str]:
    """Break a remark into lines with a hanging indent. A call that it recommends stays on one line."""
    joined = re.sub(r'result\.\w+\(".*?"\)|jp\.\w+\(".*\)', lambda call: call[0].replace(" ", "\0"), remark)
    lines = textwrap.wrap(joined, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines]


def table(sections: Sequence[Sequence[Sequence[str]]], groups: Sequence[tuple[str, int]] = ()) -> list[str]:
    """Lay sections of rows out between rules, with the first column to the left and the rest to the right.

    ``groups`` are headings above them, each with the number of columns that it spans.
    """
    rows = [row for section in sections for row in section]
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
    above, first_column = [], 0
    for heading, span in groups:
        room = sum(widths[first_column : first_column + span]) + 2 * (span - 1)
        widths[first_column] += max(len(heading) - room, 0)
        above.append(heading.center(room))
        first_column += span
    rule = "-" * (sum(widths) + 2 * (len(widths) - 1))
    lines = [rule, *["  ".join(above).rstrip()] * bool(above)]
    for section in sections:
        for first, *rest in section:
            cells = [cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True)]
            lines.append("  ".join([first.ljust(widths[0]), *cells]).rstrip())
        lines.append(rule)
    return lines


WITH_RANDOM_EFFECTS = ("RandomEffects", "GLS", "Between")
"""The estimators whose unit effects must be uncorrelated with every regressor."""


def effects_in_table(unit_effects: bool | None, estimator: str) -> str | None:
    """Return the cell of a table's row of unit effects."""
    return (
        None
        if unit_effects is None
        else "no"
        if not unit_effects
        else "random"
        if estimator in WITH_RANDOM_EFFECTS
        else "yes"
    )
