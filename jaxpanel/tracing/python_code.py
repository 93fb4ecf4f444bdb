"""What can be told of a function from its Python code, with that of the user's functions that it calls."""

import functools
import hashlib
import inspect
import sysconfig
import types
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_INSTALLED = (*map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), str(Path(__file__).parent.parent), "<frozen")


def names_used(function: Callable[..., Any]) -> set[str]:
    """Return the global names and the attributes that the code mentions."""
    return {name for part in _parts(function, {}) if isinstance(part, types.CodeType) for name in part.co_names}


def digest_of_code(function: Callable[..., Any]) -> str:
    """Hash the instructions, and the numbers, texts, arrays and objects of the user's that they read."""
    parts = _parts(function, {})
    described = [(part.co_code, part.co_names) if isinstance(part, types.CodeType) else part for part in parts]
    return hashlib.sha256(repr(described).encode()).hexdigest()


def _parts(value: Any, seen: dict[int, Any], names: Collection[str] = ()) -> Iterator[Any]:
    """Yield the code and the data that a value holds. Of a module of the user's, only the ``names`` count."""
    if isinstance(value, bool | int | float | str | np.generic):
        yield value
        return
    if id(value) in seen:
        return
    seen[id(value)] = value  # Holding it keeps its number from being reused.
    inner: Iterable[Any] = ()
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
        array = np.asarray(value)
        yield hashlib.sha256(repr(array.tolist()).encode() if array.dtype == object else array.tobytes()).digest()
    elif isinstance(value, tuple | list | dict | set | frozenset):
        inner = (
            value.items()
            if isinstance(value, dict)
            else value
            if isinstance(value, Sequence)
            else sorted(map(repr, value))
        )
    elif isinstance(value, types.CodeType):
        yield value
        inner = value.co_consts
    elif isinstance(value, functools.partial):
        inner = (value.func, value.args, value.keywords)
    elif isinstance(value, types.MethodType):
        inner = (value.__func__, value.__self__)
    elif isinstance(value, property | staticmethod | classmethod):
        inner = [value.fget if isinstance(value, property) else value.__func__]
    elif isinstance(value, types.ModuleType):
        inner = [vars(value).get(name) for name in names] if _is_users(value) else ()
    elif callable(value) and inspect.isfunction(function := inspect.unwrap(value)):
        if not function.__code__.co_filename.startswith(_INSTALLED):
            codes = [part for part in _parts(function.__code__, {}) if isinstance(part, types.CodeType)]
            names = [name for code in codes for name in code.co_names]
            closure = map(_contents, function.__closure__ or ())
            inner = (function.__code__, function.__defaults__, *map(function.__globals__.get, names), *closure)
    elif isinstance(value, types.SimpleNamespace) or _is_users(
        inspect.getmodule(value if isinstance(value, type) else type(value))
    ):
        own = {name: item for name, item in getattr(value, "__dict__", {}).items() if name != "__doc__"}
        inner = (own, value.__bases__ if isinstance(value, type) else type(value))
    for item in inner:
        yield from _parts(item, seen, names)


def _is_users(module: types.ModuleType | None) -> bool:
    file = getattr(module, "__file__", None)
    return module is None or module.__name__ == "__main__" or (file is not None and not file.startswith(_INSTALLED))


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has no value yet.
        return None
