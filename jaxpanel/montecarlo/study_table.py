"""A study's summary in the layout of a paper."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from jaxpanel import _options
from jaxpanel.errors import OptionError, suggestion
from jaxpanel.results import text
from jaxpanel.results.formats import Entry, Table
from jaxpanel.results.printable import Printable

Chosen: TypeAlias = Sequence[str] | Mapping[str, str] | None


class StudyTable(Printable):
    """What ``Study.table`` returns. Each format comes as text, and given a path also replaces that file atomically."""

    def __init__(self, frame: pd.DataFrame, counts: set[str], decimals: int, notes: list[str]) -> None:
        self._frame, self._counts, self._decimals, self._notes = frame, counts, decimals, notes

    def to_frame(self) -> pd.DataFrame:
        """Return the unrounded numbers, with a column for each heading and ``measure``."""
        return self._frame.copy()

    def _table(self) -> Table:
        frame, (across, _) = self._frame, self._frame.columns.names
        keys = list(frame.index.to_frame().itertuples(index=False, name=None))
        rows = [
            [*map(_label, key), *map(self._entry, frame.columns.get_level_values(1), values)]
            for key, values in zip(keys, frame.to_numpy(), strict=True)
        ]
        # A rule divides the rows by their first label, unless each has its own.
        blocks = itertools.groupby(zip(keys, rows, strict=True), lambda pair: pair[0][0] if len(pair[0]) > 1 else None)
        header = [*map(Entry, frame.index.names), *map(Entry, frame.columns.get_level_values(1))]
        groups = [
            (
                str(heading) if across in ("estimator", "parameter") else f"{across} = {_label(heading).text}",
                len(list(columns)),
            )
            for heading, columns in itertools.groupby(frame.columns.get_level_values(0))
        ]
        sections = [[header], *([row for _, row in block] for _, block in blocks)]
        return Table(sections, self._notes, [("", frame.index.nlevels), *groups])

    def _entry(self, measure: str, value: float) -> Entry:
        if pd.isna(value):
            return Entry("")
        shown = (
            f"{value:.3e}" if abs(value) >= 1e6 else text.fixed(value, 0 if measure in self._counts else self._decimals)
        )
        return Entry(shown.removeprefix("-") if float(shown) == 0 else shown, 0)


def _label(value: Any) -> Entry:
    return Entry(str(value)) if isinstance(value, str | bool) else Entry(f"{value:.10g}", 0)


def study_table(
    summary: pd.DataFrame,
    measures: Chosen,
    parameters: Chosen,
    estimators: Chosen,
    grid_labels: Mapping[str, str] | None,
    across: str,
    decimals: int,
    note: str,
) -> StudyTable:
    """Pick rows and columns from a summary, and turn one of its index levels into groups of columns."""
    _options.one_of("across", across, summary.index.names)
    keys = summary.index.to_frame(index=False)
    if parameters is None:
        parameters = list(dict.fromkeys(keys["parameter"][summary["truth"].notna().to_numpy()])) or None
    columns = _labels("measures", measures, list(summary.columns))
    labels = {
        "parameter": _labels("parameters", parameters, list(dict.fromkeys(keys["parameter"]))),
        "estimator": _labels("estimators", estimators, list(dict.fromkeys(keys["estimator"]))),
    }
    grid = [name for name in keys if name not in labels]
    order = {
        name: labels.get(name) or {value: value for value in keys[name]} for name in ("parameter", *grid, "estimator")
    }
    places = pd.DataFrame(
        {name: keys[name].map({v: i for i, v in enumerate(own)}) for name, own in order.items()}
    ).dropna()
    if places.empty:
        raise OptionError("None of those estimators has one of those parameters. Choose others.")
    shown, down = summary.iloc[places.index], [name for name in order if name != across]
    wide = shown[list(columns)].set_axis(pd.MultiIndex.from_frame(places.astype(int))).unstack(across).sort_index()
    groups = sorted(set(places[across].astype(int)))
    wide = wide[[(measure, group) for group in groups for measure in columns]]
    values = {name: list(own.values()) for name, own in order.items()}
    index = pd.DataFrame({name: [values[name][at] for at in wide.index.get_level_values(name)] for name in down})
    headings = pd.MultiIndex.from_product(
        [[values[across][g] for g in groups], columns.values()], names=[across, "measure"]
    )
    frame = pd.DataFrame(wide.to_numpy(dtype=float), index.set_index(down).index, headings)

    renamed = _labels("grid", grid_labels, grid) if grid_labels else {}
    frame = frame.rename_axis(index=renamed, columns=renamed)

    failed = shown["failed"].groupby([*grid, "estimator"], sort=False).max().groupby("estimator", sort=False).sum()
    counts = [f"{labels['estimator'][name]} {count:,}" for name, count in failed.items() if count]
    notes = [note, *[f"Left out because they did not converge, over all cells: {', '.join(counts)}."] * bool(counts)]
    return StudyTable(
        frame, {columns["failed"]} if "failed" in columns else set(), _options.count("decimals", decimals, 0), notes
    )


def _labels(option: str, chosen: Chosen, known: list[Any]) -> dict[Any, Any]:
    names = known if chosen is None else _options.names(option, chosen)
    for name in names:
        if name not in known:
            raise OptionError(f"{option} names {name!r}, which the study lacks. {suggestion(name, known, option)}")
    if not names:
        raise OptionError(f"{option} must name at least one.")
    return {name: str(chosen[name]) if isinstance(chosen, Mapping) else name for name in names}
