"""Read delimited text, however it was saved."""

import codecs
import contextlib
import csv
import io
import itertools
import re

import pandas as pd

from jaxpanel.data.columns import Reading
from jaxpanel.data.files.header import SEARCHED_ROWS, DataFile, best_header, key_positions, without_notes
from jaxpanel.data.files.values import MISSING_MARKS, category_columns, interpret, with_category_na
from jaxpanel.errors import DataError, warn

_DELIMITERS = ",;\t| "
_MOST_LINES = 20
_DECIMAL_POINT = re.compile(r"\.(?:(?<=\D0\.)\d|\d\d?(?![\d.])|\d{4}(?<!\.\d\d\.\d{4}))")
_MILLIONS = re.compile(r"\.\d{3}\.\d{3}")
_COMMA, _QUOTED_COMMA = re.compile(r"\d,\d"), re.compile(r'"\s*[-+\u2212]?[\d.]*,\d+\s*"')
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read(source: DataFile) -> tuple[pd.DataFrame, Reading]:
    """Return the table, indexed by line. The delimiter and the header are those that reveal the keys."""
    name, keys, decimal = source.name, source.keys, source.decimal
    text = _decode(source.content, name, source.encoding).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    lines = list(itertools.islice(io.StringIO(text), SEARCHED_ROWS))
    headers = {delimiter: best_header(_fields(lines, delimiter), keys) for delimiter in _DELIMITERS}
    # A title may well mention the keys, between spaces, so those are the last resort.
    delimiter = max(headers, key=lambda d: (headers[d].n_keys == len(set(keys)), d != " ", headers[d][:3]))
    if headers[delimiter].n_keys < len(set(keys)) and headers[delimiter].width < 2:
        delimiter = " "
    names, skipped = headers[delimiter].names, 1 - headers[delimiter].height
    positions = key_positions(names, keys)

    def parse(as_text: bool, marks: list[str] = MISSING_MARKS) -> pd.DataFrame:
        try:
            frame = pd.read_csv(
                io.StringIO("#\n" * skipped + "".join(text.split("\n", skipped)[skipped:])),
                sep=delimiter,
                header=None,
                skiprows=skipped,
                names=range(len(names) + 1),
                dtype=str if as_text else dict.fromkeys(positions, str),
                keep_default_na=False,
                na_values={i: [""] if i in positions[:-1] else marks for i in range(len(names) + 1)},
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
            )
        except (pd.errors.ParserError, ValueError) as error:
            raise DataError(f"Cannot read {name}: {str(error).strip()}. Correct that line.") from error
        # The spare column takes a delimiter at the end of a line, and shows any field beyond the header's.
        extra = frame.pop(len(names)).notna().to_numpy() | (not frame.index.equals(pd.RangeIndex(len(frame))))
        if extra.any():
            raise DataError(
                f"In {name}, line {skipped + 1 + extra.argmax()} has more fields than its header. Give every column a "
                f"name, and quote any cell that holds {delimiter!r}."
            )
        return without_notes(frame.set_axis(names, axis=1).set_axis(pd.RangeIndex(len(frame)) + skipped + 1))

    # pandas reads 1.234 as a decimal, quickly. Where a comma may be the decimal mark, every cell is judged as text.
    point_is_usual = delimiter == "," or (delimiter != ";" and bool(_DECIMAL_POINT.search(text)))
    commas = _QUOTED_COMMA if delimiter == "," else _COMMA
    suspect = decimal == "," or not point_is_usual or ("," in text and bool(commas.search(text)))
    frame = interpret(parse(suspect or bool(_MILLIONS.search(text))), positions, source, point_is_usual)
    if source.na_category is False or "NA" not in text or not category_columns(frame):
        return frame, Reading()
    cautions = {}

    def is_category(column: pd.Series) -> bool:
        """R quotes every category and no missing value. Otherwise NA is a category among other short codes."""
        labels = list(map(str, column.dropna().unique()))
        if source.na_category or (f'"{labels[0]}"' in text and not re.search(r"[,;\t|]", labels[0])):
            return bool(source.na_category or '"NA"' in text)
        is_code = all(re.fullmatch("[A-Z]{2,5}", label) for label in labels)
        meaning, other = ("a category", "missing") if is_code else ("missing", "a category")
        cautions[str(column.name)] = (
            f"In column {column.name!r}, NA was read as {meaning}. If it is {other}, set na_category={not is_code}."
        )
        return is_code

    return with_category_na(frame, parse(True, [""]).reindex(frame.index), is_category), Reading(cautions=cautions)


def _fields(lines: list[str], delimiter: str) -> list[list[str]]:
    """Return the fields of the row that ends on each line. A quoted name may hold a line break."""
    rows: dict[int, list[str]] = {}
    for start in reversed(range(len(lines))):
        reader = csv.reader(lines[start : start + _MOST_LINES], delimiter=delimiter, skipinitialspace=True)
        with contextlib.suppress(csv.Error):
            row = next(reader, [])
            end = start + reader.line_num - 1
            rows[end] = max(rows.get(end, []), row, key=len)
    return [rows.get(line, []) for line in range(len(lines))]


def _decode(content: bytes, name: str, encoding: str | None) -> str:
    codec = next((codec for mark, codec in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), encoding)
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if codec is None and abs(even - odd) > len(content[:400]) / 4:
        codec = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = content.decode(codec or "utf-8")
    except LookupError as error:
        raise DataError(f'encoding={encoding!r} is unknown. Try "utf-8" or "cp1252".') from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        # A file that is partly UTF-8 could spell one unit in two ways.
        if codec is not None or (b"\0" not in content and not content.decode(errors="ignore").isascii()):
            raise DataError(
                f"{name} is not {codec or 'UTF-8'} text (line {line}). Correct that line, or set encoding=."
            ) from error
        text = _decode(content, name, "cp1252") if b"\0" not in content else "\0"
        if "\0" not in text:
            warn(f"{name} is not UTF-8 (line {line}), so it was read as cp1252. If names look wrong, set encoding=.")
    if "\0" in text:
        raise DataError(f"{name} is not a text, Excel, Stata or Parquet file. Save it as one of those.")
    return text.lstrip("\ufeff")
