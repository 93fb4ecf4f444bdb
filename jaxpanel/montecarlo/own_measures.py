"""The option ``measures`` of a study's table: their headings, and those that the summary does not hold."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxpanel import _options
from jaxpanel.errors import FunctionError, OptionError, listing, warn
from jaxpanel.montecarlo import measures
from jaxpanel.tracing.guards import failure

Measure: TypeAlias = Callable[[pd.DataFrame], Any]
_POWER = re.compile(r"(size_adjusted_)?power\(([-+]?\d*\.?\d+(?:e[-+]?\d+)?)\)")


def chosen_measures(chosen: object, known: Sequence[str], level: float) -> tuple[dict[str, str], dict[str, Measure]]:
    """Return the heading of each measure by its key, and the function of each that is still to be computed."""

    def is_known(name: object) -> bool:
        return isinstance(name, str) and (name in known or bool(_POWER.fullmatch(name)))

    if not isinstance(chosen, Mapping):
        chosen = {name: name for name in (known if chosen is None else _options.names("measures", chosen))}
    keys_are_measures = all(is_known(key) for key, value in chosen.items() if not callable(value))
    headings, functions = dict[str, str](), dict[str, Measure]()
    for key, value in chosen.items():
        if callable(value):
            functions[f"own {key}"] = value
            key, value = f"own {key}", key
        elif not keys_are_measures and is_known(value):
            key, value = value, key
        elif key != value and is_known(value):
            warn(f"The column headed {value!r} shows the measure {key!r}. For the reverse, swap the two in measures.")
        if found := _POWER.fullmatch(str(key)):
            functions[key] = functools.partial(_power, float(found[2]), level, bool(found[1]))
        headings[key] = str(value)
    if len(set(headings.values())) < len(chosen):
        raise OptionError("measures has one measure or one heading twice. Give each once.")
    return headings, functions


def _power(shift: float, level: float, is_adjusted: bool, rows: pd.DataFrame) -> float:
    return measures.power(rows, rows["truth"].iloc[0], shift, level, is_adjusted)["power"]


def measured(heading: str, function: Measure, rows: pd.DataFrame) -> float:
    """Apply a measure to the converged draws of one coefficient, if there are any."""
    try:
        value = np.asarray(np.nan if rows.empty else function(rows), dtype=float)
    except Exception as error:
        raise FunctionError(
            f"{failure(f'measure {heading!r}', error)} It takes a frame with the columns {listing(list(rows), 20)}."
        ) from error
    if value.size != 1:
        raise FunctionError(f"The measure {heading!r} must return one number, but it returned {value.size}.")
    return float(value.item())
