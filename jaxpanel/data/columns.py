"""Turn one column of a table into numbers."""

import collections
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.errors import DataError, warn

SPACERS = " '\u00a0\u202f\u2009\u2019"
"""What may stand between thousands, besides a point or a comma."""

_YES_NO = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}


class Encoded(NamedTuple):
    """A column as floats, NaN where missing. Categories are coded 0, 1, ... in the order of ``levels``."""

    values: np.ndarray
    levels: tuple[object, ...] | None = None


def encode(column: pd.Series, locate: Callable[[np.ndarray], str]) -> Encoded:
    """Encode numbers as they are, yes/no as 1/0, and other text as categories.

    ``locate`` describes the rows that a boolean mask selects, for error messages.
    """
    if pd.api.types.is_complex_dtype(column.dtype):
        raise DataError(f"Column {column.name!r} holds complex numbers. Use its real part.")
    if pd.api.types.is_numeric_dtype(column.dtype):
        encoded = Encoded(column.to_numpy(dtype=float, na_value=np.nan))
    else:
        encoded = _encode_labels(column, locate)
    infinite = np.isinf(encoded.values)
    if infinite.any():
        raise DataError(
            f"Column {column.name!r} is infinite at {locate(infinite)}. Correct those values, or set them "
            "to NaN to treat them as missing."
        )
    return encoded


def _encode_labels(column: pd.Series, locate: Callable[[np.ndarray], str]) -> Encoded:
    codes, labels = sorted_codes(column)

    def spread(per_label: object) -> np.ndarray:
        return np.append(np.asarray(per_label, dtype=float), np.nan)[codes]

    words = [str(label).strip() for label in labels]
    if all(word.lower() in _YES_NO for word in words):
        return Encoded(spread([_YES_NO[word.lower()] for word in words]))
    if not isinstance(column.dtype, pd.CategoricalDtype):
        parsed = np.array([_to_number(word) for word in words])
        values = spread(parsed)
        is_text = np.isnan(values) & (codes >= 0)
        if not is_text.any():
            return Encoded(values)
        # Stray text among numbers is a fault in the data, which dummies would hide.
        if 2 * np.isnan(parsed).sum() <= len(parsed) or 2 * is_text.sum() <= (codes >= 0).sum():
            raise DataError(
                f"Column {column.name!r} holds numbers, but also the text {words[codes[is_text][0]]!r}, at "
                f"{locate(is_text)}. Correct those values, or make the column a pandas Categorical if its "
                "values are categories. If it marks a missing value in a file, list it in na_values=."
            )
        if any(char.isdigit() for char in words[0]) and all(_looks_numeric(word) for word in words):
            raise DataError(
                f"Column {column.name!r} holds numbers stored as text, such as {words[0]!r}. Convert it to "
                "numbers, or to a pandas Categorical if its values are categories. In a file, if only a comma is "
                'in doubt, say what it is: decimal="," or, where it marks thousands, decimal=".".'
            )
    warn_of_twins(column.name, labels)
    return Encoded(spread(np.arange(len(labels))), tuple(labels))


def exact_codes(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return ``sorted_codes`` of a column of labels, unless they are numbers that have lost their last digits."""
    if pd.api.types.is_float_dtype(column.dtype) and column.abs().max() > 2**53:
        raise DataError(
            f"The codes in column {column.name!r} are too long to be held as decimal numbers, which merges some. Read "
            "them as text or as whole numbers; in a file, fill in or remove the rows in which they are missing."
        )
    return sorted_codes(column)


_PUNCTUATION = str.maketrans("\u2018\u2019\u201c\u201d\u2010\u2011\u2013\u2014", "''\"\"----")


def spellings(labels: pd.Index) -> list[list[int]]:
    """Return the positions of each group of labels that differ only in case, spacing, Unicode form or quotes."""
    groups = collections.defaultdict(list)
    for position, label in enumerate(() if pd.api.types.is_numeric_dtype(labels.dtype) else labels):
        if isinstance(label, str):
            groups[folded(label).translate(_PUNCTUATION)].append(position)
    return [group for group in groups.values() if len(group) > 1]


def warn_of_twins(name: object, labels: pd.Index) -> None:
    """Warn of one category that is typed in two ways. Codes such as a and A, which many labels may be, pass."""
    twins = spellings(labels)
    if twins and len(twins) <= max(len(labels) // 4, 1) and len(str(labels[twins[0][0]])) > 1:
        shown = " and ".join(map(ascii, labels[twins[0]]))
        warn(f"Column {name!r} holds {shown}, which count as different values. If they are one, spell it one way.")


def holds_categories(labels: Sequence[object]) -> bool:
    """Whether most of some distinct labels are words, other than yes and no."""
    words = [label.strip() for label in labels if isinstance(label, str) and label.strip().lower() not in _YES_NO]
    return 2 * sum(np.isnan(_to_number(word)) and not _looks_numeric(word) for word in words) > len(labels)


def _to_number(word: str) -> float:
    try:
        return float(word) if "_" not in word else np.nan
    except ValueError:
        return np.nan


def _looks_numeric(word: str) -> bool:
    """Whether text is a number but for its separators, currency or per cent sign."""
    return not word.strip("0123456789.,+-\u2212%$£€()" + SPACERS)


def folded(name: object) -> str:
    """Return the form in which two spellings of a column's name are compared: no case, and no padding."""
    return " ".join(unicodedata.normalize("NFC", str(name)).casefold().split())


def sorted_codes(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return a code for each row (-1 where missing) and the labels, in an order that rows do not affect."""
    try:
        codes, labels = pd.factorize(column)
    except TypeError as error:
        remedy = "Make a column of the entry that you need."
        raise DataError(f"Column {column.name!r} holds lists or records. {remedy}") from error
    try:
        order = labels.argsort()
    except TypeError:
        order = np.argsort([f"{type(label).__name__} {label}" for label in labels])
    return np.append(np.argsort(order), -1)[codes], labels[order]


class Reading(NamedTuple):
    """What a file says of its columns beyond their values, by their names."""

    numbers: Mapping[str, Mapping[Any, float]] = {}
    """The number behind each date, as Stata keeps one."""
    cautions: Mapping[str, str] = {}
    """What to warn of once the column is used."""
