"""What can be told of a function from its Python code, with that of the user's functions that it calls."""

import functools
import hashlib
import inspect
import sysconfig
import types
from collections.abc import Callable, Iterator
from typing import Any

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def names_used(function: Callable[..., Any]) -> set[str]:
    """Return the global names and the attributes that the code mentions."""
    return {name for part in _parts(function, set()) if isinstance(part, types.CodeType) for name in part.co_names}


def digest_of_code(function: Callable[..., Any]) -> str:
    """Hash the instructions, and the plain numbers and texts that they read."""
    parts = _parts(function, set())
    described = [(part.co_code, part.co_names) if isinstance(part, types.CodeType) else part for part in parts]
    return hashlib.sha256(repr(described).encode()).hexdigest()


def _parts(value: Any, seen: set[int]) -> Iterator[Any]:
    if isinstance(value, bool | int | float | str):
        yield value
    elif isinstance(value, tuple):
        for item in value:
            yield from _parts(item, seen)
    elif isinstance(value, types.CodeType):
        yield value
        yield from _parts(value.co_consts, seen)
    elif isinstance(value, functools.partial):
        yield from _parts((value.func, value.args, tuple(value.keywords.items())), seen)
    elif callable(value) and inspect.isfunction(function := inspect.unwrap(value)) and id(function) not in seen:
        seen.add(id(function))
        if not function.__code__.co_filename.startswith(_INSTALLED):
            codes = [part for part in _parts(function.__code__, seen) if isinstance(part, types.CodeType)]
            read = [function.__globals__.get(name) for code in codes for name in code.co_names]
            closure = [_contents(cell) for cell in function.__closure__ or ()]
            yield from _parts((function.__code__, function.__defaults__, *read, *closure), seen)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has no value yet.
        return None
