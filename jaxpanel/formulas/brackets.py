"""Find one's way around the brackets and quotes of a formula's text."""

import re

MAX_LENGTH = 10_000
MAX_VARIABLES = 1000
RANGE = "_range_"
"""Stands for ``a:b`` inside ``L(x, a:b)``, which is not Python."""

QUOTED = re.compile(r"`[^`]*`|\"[^\"]*\"|'[^']*'")
NAME = r"[^\W\d]\w*"


def split(text: str, separators: str) -> list[str]:
    """Split at the separators that stand outside all brackets and quotes."""
    masked = QUOTED.sub(lambda match: "_" * len(match[0]), text)
    parts, depth, start = [], 0, 0
    for position, char in enumerate(masked):
        depth += (char in "([{") - (char in ")]}")
        if depth == 0 and char in separators:
            parts.append(text[start:position].strip())
            start = position + 1
    return [*parts, text[start:].strip()]


def operand_end(text: str, start: int) -> int:
    """Return the end of the name, call or bracket that begins at ``start``."""
    end = start
    while end < len(text) and (text[end].isalnum() or text[end] in "_."):
        end += 1
    if text[end : end + 1] != "(":
        return end
    depth = 0
    for position in range(end, len(text)):
        depth += (text[position] == "(") - (text[position] == ")")
        if depth == 0:
            return position + 1
    return len(text)


def outside_brackets(text: str) -> list[str]:
    """Return the characters that no bracket encloses."""
    depth, found = 0, []
    for char in text:
        depth += (char in "([{") - (char in ")]}")
        found += [char] * (depth == 0)
    return found
