"""What ``jaxpanel fit`` does."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import click

import jaxpanel as jp
from jaxpanel._writing import write_atomically
from jaxpanel.data.dropped import dropped_lines
from jaxpanel.data.facts import label_of
from jaxpanel.formulas.brackets import split
from jaxpanel.results.printable import SUFFIXES, as_csv
from jaxpanel.selection.caveats import recommended_test

NOT_CONVERGED = 3
_READING = ("encoding", "decimal", "sheet", "date_format", "consecutive", "series", "na_category", "na_values")
_LISTS = ("predetermined", "endogenous", "correlated", "uncorrelated", "period_specific", "proxies")


def run_fit(
    path: Path,
    formula: str,
    unit: tuple[str, ...],
    time: str,
    estimator: str,
    format: str | None,
    out: Path | None,
    quiet: bool,
    scaled_set: tuple[str, ...],
    calibrated_set: tuple[str, ...],
    confidence_set: tuple[str, ...],
    sets: bool,
    robustness: bool,
    note: tuple[str, ...],
    no_notes: bool,
    joint_test: tuple[str, ...],
    where: str | None,
    predict: Path | None,
    statistics: str | None,
    caption: str | None,
    booktabs: bool,
    device: str | None,
    **options: Any,
) -> None:
    """Read a file, fit a model, and print or write the result."""
    reading = {name: options.pop(name) for name in _READING}
    for name in _LISTS:
        options[name] = [item for text in options[name] for item in split(text, ",")] or None
    options["cluster"] = list(options["cluster"]) or None
    if options.pop("small_sample_stata"):
        options["small_sample"] = "stata"
    model = getattr(jp, estimator)(formula, **{name: value for name, value in options.items() if value is not None})
    if out is not None:
        _require_writable(out, path)
        known = SUFFIXES | {".json": "json", "": "text"}
        if (format := format or known.get(out.suffix.lower())) is None:
            raise jp.OptionError(
                f"jaxpanel writes no {out.suffix} file. Use one of {', '.join(filter(None, known))}, or give --format."
            )
    if format in ("word", "excel") and out is None:
        raise jp.OptionError(f"--format {format} writes a file. Name it with --out.")
    if predict is not None:
        _require_writable(predict, path)
    chosen = None if statistics is None else split(statistics, ",")
    is_shaped = bool(chosen or caption or sets or robustness or note or no_notes)
    if (is_shaped or booktabs) and format in ("csv", "json"):
        raise jp.OptionError(
            "--statistics, --caption, --booktabs, --sets, --robustness and the flags for notes shape a table, which "
            f"{format} output is not."
        )

    def say(message: str) -> None:
        if not quiet:
            click.echo(message, err=True)

    say(f"Reading {path}")
    panel = jp.read_panel(path, list(unit), time, **reading)
    say(f"Fitting {estimator} to {panel.n_units:,} units and {panel.n_periods} periods")
    result = model.fit(panel, where=where, device=device)
    wanted = {"scaled": scaled_set, "calibrated": calibrated_set, None: confidence_set}
    asked = [result.confidence_set(name, test, progress=not quiet) for test in wanted for name in wanted[test]]
    remarks = *map(repr, map(result.joint_test, joint_test)), *(f"{each!r}." for each in asked)
    result = dataclasses.replace(result, notes=(*result.notes, *remarks))
    table = jp.compare(result.robustness() if robustness else result, statistics=chosen, caption=caption, sets=sets)
    for_reader = [f"{dataclasses.replace(each, advice=None)!r}." for each in asked]
    table.notes = [*table.notes * (not no_notes), *for_reader, *note]
    if format in ("word", "excel"):
        getattr(table, f"to_{format}")(out)
    else:
        is_table = format in ("markdown", "html") or (format != "latex" and is_shaped)
        output = table.to_latex(booktabs=booktabs) if format == "latex" else None
        output = output or (
            getattr(table, f"to_{format or 'text'}")() if is_table else _formatted(result, format or "text")
        )
        if out is None:
            click.echo(output)
        else:
            write_atomically(out, (output + "\n").encode())
    if out is not None:
        say(f"Wrote {out}")
    if predict is not None:
        write_atomically(predict, (_predictions(result, panel) + "\n").encode())
        say(f"Wrote {predict}")
    if format not in (None, "text", "json") or is_shaped:  # These tables have no room for what the summary would say.
        for remark in (*result.concerns, *result.notes, *dropped_lines(result.dropped, most=4)):
            say(remark)
    if not (asked or sets) and (test := recommended_test(result.concerns)):
        flag = f"--{test}-set" if test in wanted else "--confidence-set"
        say(f"For the confidence set that a concern names, add {flag} and the coefficient's name, or --sets for all.")
    if not result.converged:
        raise click.exceptions.Exit(NOT_CONVERGED)


def _formatted(result: jp.Result, format: str) -> str:
    if format == "csv":
        table = result.tidy().reset_index()
        return as_csv([table.columns, *table.itertuples(index=False)])
    return result.summary() if format == "text" else result.to_json()


def _predictions(result: jp.Result, panel: jp.Panel) -> str:
    table = result.predict(panel).to_frame()
    table = (table if result.effects is None else table.join(result.effects)).reset_index()
    rows = (
        [x if isinstance(x, str | int | float) else label_of(x) for x in row] for row in table.itertuples(index=False)
    )
    return as_csv([table.columns, *rows])


def _require_writable(out: Path, data: Path) -> None:
    """Refuse a destination before the work, and not after it."""
    if out.exists() and out.samefile(data):
        raise jp.OptionError(f"The file to write is the data file, {data}. Choose another name.")
    nearest = next(place for place in (out, *out.absolute().parents) if place.exists())
    if not os.access(nearest, os.W_OK) or (nearest != out and not nearest.is_dir()):
        raise jp.OptionError(
            f"Cannot write {out}: {nearest} is not a folder that you may write to. Choose another place."
        )
