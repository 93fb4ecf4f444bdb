"""Place the labels of a time column on a calendar, so that a lag means one period earlier."""

import datetime
import re

import numpy as np
import pandas as pd

from jaxpanel.errors import DataError, listing

MAX_PERIODS = 1000

_DATED = re.compile(r"(?P<year>\d{4})[-:/_. ]?(?P<kind>[hsqmw])(?P<part>\d{1,2})", re.IGNORECASE)
_DATED_BACKWARDS = re.compile(r"(?P<kind>[hsq])(?P<part>\d)[-:/_. ]?(?P<year>\d{4})", re.IGNORECASE)
_PER_YEAR = {"h": 2, "s": 2, "q": 4, "m": 12, "w": 52}
_YEARS = re.compile(r"[^\d]{0,4}(\d{4}) ?(?:[-/_\u2013\u2014]|to) ?(\d{4}|\d\d)")
_NUMBERED = re.compile(r"(\D*)(\d{1,15})")
_DECIMAL = re.compile(r"\d{4}([.,]\d+)?")
_DATE_FORMATS = [
    *(mark.join(order) for mark in "/.-" for order in (("%Y", "%m", "%d"), ("%m", "%Y"))),
    *("%Y-%m", "%Y/%m"),
    *(mark.join((*order, year)) for mark in "/.-" for order in (("%d", "%m"), ("%m", "%d")) for year in ("%Y", "%y")),
    *(mark.join(order) for mark in ("", " ", "-") for order in (("%d", "%b", "%Y"), ("%b", "%Y"), ("%Y", "%b"))),
    *("%d-%b-%y", "%b-%y", "%B %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
]
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d[ T][\d:.]+(Z|[-+]\d\d:?\d\d)?")


def calendar(times: pd.Series, date_format: str | None, consecutive: bool) -> tuple[np.ndarray, pd.Index]:
    """Return each row's position on the calendar, and a label for every position.

    The calendar's step is the largest that fits all the labels. A period that no row has is a gap, unless the
    periods are ``consecutive``.
    """
    codes, labels = pd.factorize(times)
    if isinstance(labels, pd.CategoricalIndex) and not labels.ordered:
        labels = pd.Index(labels.to_numpy())
    labels = pd.Index(labels).infer_objects()
    ticks = _ticks(labels, times.name) if date_format is None else _formatted_ticks(labels, times.name, date_format)
    if len(set(ticks)) < len(ticks):
        twins = labels[pd.Index(ticks).duplicated(keep=False)]
        raise DataError(f"Time column {times.name!r} spells one period in two ways: {listing(list(twins))}.")
    positions = np.argsort(np.argsort(ticks)) if consecutive else _positions(ticks)
    length = int(positions.max()) + 1
    if length > MAX_PERIODS:
        raise DataError(
            f"Time column {times.name!r} spans {length:,} periods from {labels[ticks.argmin()]} to "
            f"{labels[ticks.argmax()]}; the limit is {MAX_PERIODS:,}. Check that unit and time are not "
            "swapped, or set consecutive=True if each period follows the one before."
        )
    if length == len(labels):
        return positions[codes], labels[np.argsort(positions)].rename(times.name)
    if pd.api.types.is_numeric_dtype(labels.dtype) and (ticks == labels).all():
        return positions[codes], pd.Index(
            ticks.min() + np.ptp(ticks) // (length - 1) * np.arange(length), name=times.name
        )
    known = dict(zip(positions.tolist(), labels, strict=True))
    filled = [known.get(position, f"(gap {position + 1})") for position in range(length)]
    return positions[codes], pd.Index(filled, dtype=object, name=times.name)


def _positions(ticks: np.ndarray) -> np.ndarray:
    return np.asarray((ticks - ticks.min()) // (np.gcd.reduce(ticks - ticks.min()) or 1))


def _ticks(labels: pd.Index, name: object) -> np.ndarray:
    """Turn distinct labels into integers whose differences measure time."""
    if isinstance(labels, pd.CategoricalIndex):
        return np.asarray(labels.codes, dtype=np.int64)
    if isinstance(labels, pd.PeriodIndex):
        return np.asarray(labels.asi8)
    ticks = None
    if labels.inferred_type in ("datetime64", "datetime", "date"):
        ticks = _date_ticks(pd.DatetimeIndex(labels))
    elif labels.inferred_type == "string":
        ticks = _text_ticks([label.strip() for label in labels], name)
    elif labels.inferred_type == "interval":
        intervals = pd.IntervalIndex(labels)
        ticks = _span_ticks(intervals.left, intervals.right, name)
    elif pd.api.types.is_numeric_dtype(labels.dtype):
        ticks = _number_ticks(labels.to_numpy(dtype=float))
    if ticks is None:
        raise DataError(
            f"Cannot put the periods in column {name!r} in order: {listing(list(labels))}. Use whole numbers, "
            "dates, labels such as 2001Q1, 1990-1994 or w1, or an ordered pandas Categorical; or set date_format=."
        )
    return ticks


def _span_ticks(starts: pd.Index, ends: pd.Index, name: object) -> np.ndarray:
    """Count spans by their starts. Those that meet end to end are consecutive, whatever their lengths."""
    order = starts.argsort()
    joints = starts[order][1:] - ends[order][:-1]
    if (joints == joints * 0).all() or (pd.api.types.is_integer_dtype(joints.dtype) and (joints == 1).all()):
        return np.argsort(order)
    return _ticks(starts, name)


def _ranges_of_years(labels: list[str]) -> tuple[np.ndarray, np.ndarray] | None:
    """Read 1990-1994 or 2010-11 as first and last years, unless the labels are months."""
    found = [match for match in map(_YEARS.fullmatch, labels) if match]
    if len(found) < len(labels):
        return None
    first, last = np.array([match.groups() for match in found], dtype=int).T
    could_be_months = ((last >= 1) & (last <= 12)).all()
    last = np.where(last < 100, first + (last - first) % 100, last)
    if (last < first).any() or (could_be_months and np.ptp(last - first)) or (last - first).max() > 30:
        return None
    return first, last


def _number_ticks(values: np.ndarray) -> np.ndarray | None:
    """Count whole numbers as they are, unless they spell dates as 200112 and 20011231 do, or quarters as 2001.25."""
    if not np.isfinite(values).all() or np.abs(values).max() > 2**53:
        return None
    if (values != np.round(values)).any():
        return np.round(4 * values).astype(np.int64) if (values % 0.25 == 0).all() and values.min() > 1000 else None
    numbers = values.astype(np.int64)
    for digits, per_year in ((10, 4), (100, 12)):
        years, parts = np.divmod(numbers, digits)
        if ((years >= 1800) & (years <= 2200) & (parts >= 1) & (parts <= per_year)).all():
            return np.asarray(years * per_year + parts)
    dates = _dates(list(map(str, numbers)), "%Y%m%d") if 18e6 < numbers.min() <= numbers.max() < 22e6 else None
    return numbers if dates is None else _date_ticks(dates)


def _formatted_ticks(labels: pd.Index, name: object, date_format: str) -> np.ndarray:
    words = [str(label).strip() for label in labels]
    if (dates := _dates(words, date_format)) is None:
        stray = [word for word in words if _dates([word], date_format) is None]
        raise DataError(
            f"Time column {name!r} holds {listing(stray)}, which date_format={date_format!r} does not read."
        )
    return _date_ticks(dates)


def _dates(words: list[str], date_format: str) -> pd.DatetimeIndex | None:
    try:
        width = len(datetime.date(2000, 1, 1).strftime(date_format))  # A number has lost its leading zeros.
        dates = [datetime.datetime.strptime(word.zfill(width * word.isdecimal()), date_format) for word in words]
    except (ValueError, TypeError, re.error):
        return None
    years = np.unique([date.year for date in dates])
    gaps = np.diff(years, append=years[0] + 100)
    # Two digits leave the century open, so take the one that keeps the years closest together.
    last = years[gaps.argmax()] if "%y" in date_format else years[-1]
    return pd.DatetimeIndex([date.replace(date.year - 100 * int(date.year > last), tzinfo=None) for date in dates])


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


def _text_ticks(labels: list[str], name: object) -> np.ndarray | None:
    dated = [match for label in labels if (match := _DATED.fullmatch(label) or _DATED_BACKWARDS.fullmatch(label))]
    if len(dated) == len(labels) and len({match["kind"].lower() for match in dated}) == 1:
        per_year = _PER_YEAR[dated[0]["kind"].lower()]
        if per_year == 52 and any(match["kind"] == "W" or match["part"] == "53" for match in dated):
            weeks = _dates([f"{match['year']} {match['part']} 1" for match in dated], "%G %V %u")
            return None if weeks is None else weeks.to_numpy().astype("datetime64[D]").astype(np.int64) // 7
        if all(1 <= int(match["part"]) <= per_year for match in dated):
            return np.array([int(match["year"]) * per_year + int(match["part"]) for match in dated])
    if (years := _ranges_of_years(labels)) is not None:
        return _span_ticks(pd.Index(years[0]), pd.Index(years[1]), name)
    numbered = [match for match in map(_NUMBERED.fullmatch, labels) if match]
    if len(numbered) == len(labels) and len({match[1].lower() for match in numbered}) == 1:
        return _number_ticks(np.array([float(match[2]) for match in numbered]))
    if all(map(_ISO_DATE.fullmatch, labels)):
        labels = [label[:10] for label in labels]
    labels = [label.removesuffix(" 00:00:00").removesuffix(" 00:00").removesuffix(" 0:00") for label in labels]
    readings = {form: _date_ticks(dates) for form in _DATE_FORMATS if (dates := _dates(labels, form)) is not None}
    # Day first and month first may both fit. That matters only if they give different calendars.
    if len({tuple(_positions(ticks)) for ticks in readings.values()}) > 1:
        options = " or ".join(f'date_format="{form}"' for form in readings)
        raise DataError(f"The dates in column {name!r}, such as {labels[-1]}, can be read in two ways. Set {options}.")
    if not readings and all(map(_DECIMAL.fullmatch, labels)):
        return _number_ticks(np.array([float(label.replace(",", ".")) for label in labels]))
    return next(iter(readings.values()), None)
