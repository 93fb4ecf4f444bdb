"""What ``jaxpanel fit`` does."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import click

import jaxpanel as jp
from jaxpanel._writing import write_atomically
from jaxpanel.data.dropped import dropped_lines
from jaxpanel.formulas.syntax import split
from jaxpanel.results.printable import SUFFIXES, as_csv

NOT_CONVERGED = 3
_READING = ("encoding", "decimal", "sheet", "date_format", "consecutive")
_LISTS = ("predetermined", "endogenous", "correlated", "period_specific", "proxies")


def run_fit(
    path: Path,
    formula: str,
    unit: str,
    time: str,
    estimator: str,
    format: str | None,
    out: Path | None,
    quiet: bool,
    scaled_set: tuple[str, ...],
    **options: Any,
) -> None:
    """Read a file, fit a model, and print or write the result."""
    reading = {name: options.pop(name) for name in _READING}
    for name in _LISTS:
        options[name] = [item for text in options[name] for item in split(text, ",")] or None
    model = getattr(jp, estimator)(formula, **{name: value for name, value in options.items() if value is not None})
    if out is not None:
        _require_writable(out, path)
        known = SUFFIXES | {".json": "json", "": "text"}
        if (format := format or known.get(out.suffix.lower())) is None:
            raise jp.OptionError(
                f"jaxpanel writes no {out.suffix} file. Use one of {', '.join(filter(None, known))}, or give --format."
            )

    def say(message: str) -> None:
        if not quiet:
            click.echo(message, err=True)

    say(f"Reading {path}")
    panel = jp.read_panel(path, unit, time, **reading)
    say(f"Fitting {estimator} to {panel.n_units:,} units and {panel.n_periods} periods")
    result = model.fit(panel)
    sets = (f"{result.confidence_set(name, test='scaled')!r}." for name in scaled_set)
    result = dataclasses.replace(result, notes=(*result.notes, *sets))
    output = _formatted(result, format or "text")
    if out is None:
        click.echo(output)
    else:
        write_atomically(out, (output + "\n").encode())
        say(f"Wrote {out}")
    if format not in (None, "text", "json"):  # These tables have no room for what the summary would say.
        for remark in (*result.concerns * (format == "csv"), *result.notes, *dropped_lines(result.dropped, most=4)):
            say(remark)
    if not scaled_set and any("confidence_set" in concern for concern in result.concerns):
        say("For the confidence set that a concern names, add --scaled-set and the coefficient's name.")
    if not result.converged:
        raise click.exceptions.Exit(NOT_CONVERGED)


def _formatted(result: jp.Result, format: str) -> str:
    if format == "csv":
        table = result.tidy().reset_index()
        return as_csv([table.columns, *table.itertuples(index=False)])
    if format in ("text", "json"):
        return result.summary() if format == "text" else result.to_json()
    return str(getattr(jp.compare(result), f"to_{format}")())


def _require_writable(out: Path, data: Path) -> None:
    """Refuse a destination before the work, and not after it."""
    if out.exists() and out.samefile(data):
        raise jp.OptionError(f"--out is the data file, {data}. Choose another name.")
    nearest = next(place for place in (out, *out.absolute().parents) if place.exists())
    if not os.access(nearest, os.W_OK) or (nearest != out and not nearest.is_dir()):
        raise jp.OptionError(
            f"Cannot write {out}: {nearest} is not a folder that you may write to. Choose another place."
        )
