"""Results as versioned JSON. docs/output.md describes the format."""

import dataclasses
import datetime
import json
import math
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel._version import __version__
from jaxpanel.data.dropped import Dropped
from jaxpanel.data.facts import SampleFacts
from jaxpanel.errors import DataError
from jaxpanel.formulas.prediction import FormulaFacts
from jaxpanel.inference.hypothesis import HypothesisTest
from jaxpanel.results.bootstrap import Bootstrap

FORMAT, VERSION = "jaxpanel result", 1
_RECORDS: dict[str, Any] = {
    "test": HypothesisTest,
    "dropped": Dropped,
    "bootstrap": Bootstrap,
    "sample": SampleFacts,
    "terms": FormulaFacts,
}


def to_json(result: Any) -> str:
    """Write every public field of a result as strict JSON."""
    document = {"format": FORMAT, "version": VERSION, "jaxpanel": __version__}
    document |= _fields(result)
    # The errors follow from the covariance; they are here for other programs that read the file.
    return json.dumps(document | {"std_errors": _encode(result.std_errors)}, allow_nan=False)


def from_json(content: bytes, name: str, kind: type) -> Any:
    """Rebuild a result. Nothing in the file is executed."""
    try:
        document = json.loads(content)
        if document["format"] != FORMAT:
            raise ValueError("another format")
        if document["version"] <= VERSION:
            fields = [field.name for field in dataclasses.fields(kind) if not field.name.startswith("_")]
            return kind(**{field: _decode(document[field]) for field in fields if field in document})
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError) as error:
        raise DataError(f"{name} is damaged, or is not a result that jaxpanel saved.") from error
    raise DataError(f"{name} is in format {document['version']}, which a later jaxpanel wrote. Upgrade to read it.")


def _fields(record: Any) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(record) if not field.name.startswith("_")]
    return {name: _encode(getattr(record, name)) for name in names}


def _encode(value: Any) -> Any:
    """Return plain JSON where it will do, and otherwise an object whose ``type`` says how to rebuild the value."""
    for tag, kind in _RECORDS.items():
        if isinstance(value, kind):
            return {"type": tag} | _fields(value)
    match value:
        case pd.DataFrame():
            columns = [_column(value.iloc[:, i]) for i in range(value.shape[1])]
            return {"type": "frame", "index": _encode(value.index), "names": _encode(value.columns), "columns": columns}
        case pd.Series():
            return {"type": "series", "name": _encode(value.name), "index": _encode(value.index)} | _column(value)
        case pd.MultiIndex():
            levels, codes = list(map(_encode, value.levels)), [codes.tolist() for codes in value.codes]
            return {"type": "multiindex", "levels": levels, "codes": codes}
        case pd.CategoricalIndex():
            categories = {"categories": _encode(value.categories), "ordered": value.ordered}
            return {"type": "categories", "name": _encode(value.name), "codes": value.codes.tolist()} | categories
        case pd.Index():
            return {"type": "index", "name": _encode(value.name)} | _column(value)
        case dict():
            return {"type": "dict", "items": [[_encode(key), _encode(item)] for key, item in value.items()]}
        case tuple():
            return {"type": "tuple", "items": list(map(_encode, value))}
        case list():
            return list(map(_encode, value))
        case pd.Period():
            return {"type": "period", "value": str(value), "ordinal": value.ordinal, "freq": value.freqstr}
        case datetime.date():
            return {"type": "timestamp" if isinstance(value, datetime.datetime) else "date", "value": value.isoformat()}
        case float() if not math.isfinite(value):
            return {"type": "float", "value": str(value)}
        case np.generic():
            return _encode(value.item())
    return value if isinstance(value, str | int | float | None) else str(value)


def _column(values: pd.Series | pd.Index) -> dict[str, Any]:
    """Within a column, a missing value is null."""
    items = [None if missing else _encode(item) for item, missing in zip(values, values.isna(), strict=True)]
    return {"dtype": str(values.dtype), "values": items}


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_decode, value))
    if not isinstance(value, dict):
        return value
    parts = {key: _decode(item) for key, item in value.items() if key not in ("type", "columns")}
    match value["type"]:
        case "frame":
            frame = pd.DataFrame(dict(enumerate(map(_values, value["columns"]))), pd.RangeIndex(len(parts["index"])))
            return frame.set_axis(parts["index"]).set_axis(parts["names"], axis=1)
        case "series":
            return _values(value).set_axis(parts["index"]).rename(parts["name"])
        case "multiindex":
            return pd.MultiIndex(parts["levels"], parts["codes"], names=[level.name for level in parts["levels"]])
        case "categories":
            labels = pd.Categorical.from_codes(parts["codes"], parts["categories"], parts["ordered"])
            return pd.CategoricalIndex(labels, name=parts["name"])
        case "index":
            return pd.Index(values := _values(value), dtype=values.dtype, name=parts["name"], tupleize_cols=False)
        case "dict":
            return dict(parts["items"])
        case "tuple":
            return tuple(parts["items"])
        case "period":
            return pd.Period(ordinal=parts["ordinal"], freq=parts["freq"])
        case "timestamp":
            return pd.Timestamp(parts["value"])
        case "date":
            return datetime.date.fromisoformat(parts["value"])
        case "float":
            return float(parts["value"])
    return _RECORDS[value["type"]](**{key: _decode(item) for key, item in value.items() if key != "type"})


def _values(column: dict[str, Any]) -> pd.Series:
    values = pd.Series(_decode(column["values"]), dtype=object)
    try:
        return values.astype(column["dtype"])
    except (TypeError, ValueError):  # a type that this installation of pandas lacks
        return values.infer_objects()
