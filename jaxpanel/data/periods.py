"""Place the labels of a time column on a calendar, so that a lag means one period earlier."""

import re

import numpy as np
import pandas as pd

from jaxpanel.errors import DataError, listing

MAX_PERIODS = 1000

_DATED = re.compile(r"(\d{4})[-:/ ]?([hqm])(\d{1,2})", re.IGNORECASE)
_PER_YEAR = {"h": 2, "q": 4, "m": 12}
_NUMBERED = re.compile(r"(\D*)(\d+)")
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T][\d:.]+)?)?")


def calendar(times: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return each row's position on the calendar, and a label for every position.

    The calendar's step is the largest that fits all the labels. A period that no row has is a gap.
    """
    codes, labels = pd.factorize(times)
    if isinstance(labels, pd.CategoricalIndex) and not labels.ordered:
        labels = pd.Index(labels.to_numpy())
    ticks = _ticks(pd.Index(labels).infer_objects(), times.name)
    if len(set(ticks)) < len(ticks):
        twins = labels[pd.Index(ticks).duplicated(keep=False)]
        raise DataError(f"Time column {times.name!r} spells one period in two ways: {listing(list(twins))}.")
    step = int(np.gcd.reduce(ticks - ticks.min())) or 1
    positions = (ticks - ticks.min()) // step
    length = int(positions.max()) + 1
    if length > MAX_PERIODS:
        raise DataError(
            f"Time column {times.name!r} spans {length:,} periods from {labels[ticks.argmin()]} to "
            f"{labels[ticks.argmax()]}; the limit is {MAX_PERIODS:,}. Check that unit and time are not "
            "swapped, or number the periods 1, 2, 3, ..."
        )
    if length == len(labels):
        return positions[codes], labels[np.argsort(positions)].rename(times.name)
    if pd.api.types.is_numeric_dtype(labels.dtype):
        return positions[codes], pd.Index(ticks.min() + step * np.arange(length), name=times.name)
    known = dict(zip(positions.tolist(), labels, strict=True))
    filled = [known.get(position, f"(gap {position + 1})") for position in range(length)]
    return positions[codes], pd.Index(filled, dtype=object, name=times.name)


def _ticks(labels: pd.Index, name: object) -> np.ndarray:
    """Turn distinct labels into integers whose differences measure time."""
    if isinstance(labels, pd.CategoricalIndex):
        return np.asarray(labels.codes, dtype=np.int64)
    if isinstance(labels, pd.PeriodIndex):
        return np.asarray(labels.asi8)
    if labels.inferred_type in ("datetime64", "datetime", "date"):
        return _date_ticks(pd.DatetimeIndex(labels))
    if labels.inferred_type == "string":
        ticks = _text_ticks([label.strip() for label in labels])
        if ticks is not None:
            return ticks
    elif pd.api.types.is_numeric_dtype(labels.dtype):
        values = labels.to_numpy(dtype=float)
        if np.isfinite(values).all() and (values == np.round(values)).all():
            return values.astype(np.int64)
    raise DataError(
        f"Cannot put the periods in column {name!r} in order: {listing(list(labels))}. Use whole numbers, "
        "dates, labels such as 2001Q1, 2001m3 or w1, or an ordered pandas Categorical."
    )


def _date_ticks(dates: pd.DatetimeIndex) -> np.ndarray:
    """Count in the coarsest of years, quarters, months and days that keeps the dates apart."""
    dates = dates.tz_localize(None)
    months = np.asarray(dates.year * 12 + dates.month - 1, dtype=np.int64)
    days = dates.to_numpy().astype("datetime64[D]").astype(np.int64)
    if len(set(months)) < len(dates):
        return days
    # Dates in distinct months may still be a regular four or six weeks apart.
    if np.gcd.reduce(days - days.min()) >= 7 and np.gcd.reduce(months - months.min()) == 1:
        return days
    gaps = np.diff(np.sort(months))
    for span in (12, 3):
        if len(set(months // span)) == len(dates) and (gaps >= span - span // 3).all():
            return months // span
    return months


def _text_ticks(labels: list[str]) -> np.ndarray | None:
    dated = [match for match in map(_DATED.fullmatch, labels) if match]
    if len(dated) == len(labels) and len({match[2].lower() for match in dated}) == 1:
        per_year = _PER_YEAR[dated[0][2].lower()]
        if all(1 <= int(match[3]) <= per_year for match in dated):
            return np.array([int(match[1]) * per_year + int(match[3]) for match in dated])
    numbered = [match for match in map(_NUMBERED.fullmatch, labels) if match]
    if len(numbered) == len(labels) and len({match[1].lower() for match in numbered}) == 1:
        return np.array([int(match[2]) for match in numbered])
    if all(map(_ISO_DATE.fullmatch, labels)):
        dates = pd.to_datetime(labels, format="ISO8601", errors="coerce")
        return None if dates.isna().any() else _date_ticks(dates)
    return None
