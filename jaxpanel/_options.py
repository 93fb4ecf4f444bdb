"""Checks for the options of estimators, solvers and designs."""

import dataclasses
import math
import numbers
import types
from collections.abc import Callable, Collection, Iterable
from typing import Any, Literal, Self, Union, get_args, get_origin

import jax
import numpy as np

from jaxpanel.errors import OptionError, suggestion


class Options:
    """Base of the frozen dataclasses that users construct: each option is checked, and an unknown one refused."""

    def __new__(cls, *_: Any, **options: Any) -> Self:
        refuse_unknown(cls, options)
        return object.__new__(cls)

    def __post_init__(self) -> None:
        check_fields(self)


def refuse_unknown(kind: type, options: Iterable[str]) -> None:
    """Require keywords that are fields of a dataclass."""
    if dataclasses.is_dataclass(kind):
        known = [field.name for field in dataclasses.fields(kind) if field.init]
        for name in options:
            if name not in known:
                raise OptionError(f"{kind.__name__} has no option {name!r}. {suggestion(name, known, 'options')}")


def checked(default: Any, check: Callable[..., object], *arguments: object) -> Any:
    """Declare an option that ``check(name, value, *arguments)`` checks, and returns in a form that can be hashed."""
    return dataclasses.field(default=default, metadata={check: arguments})


def check_fields(options: Any) -> None:
    """Check each field of a frozen dataclass as declared, and by its annotation if it is a flag or a Literal."""
    for field in filter(lambda field: field.init, dataclasses.fields(options)):
        value = getattr(options, field.name)
        kinds = get_args(field.type) if get_origin(field.type) in (Union, types.UnionType) else (field.type,)
        words = [word for kind in kinds if get_origin(kind) is Literal for word in get_args(kind)]
        # The declared check comes first, because some releases of NumPy list bool among the kinds of ArrayLike.
        checks = field.metadata or ({flag: ()} if bool in kinds else {})
        if value is None and type(None) in kinds:
            continue
        if words and (isinstance(value, str) or not checks):
            one_of(field.name, value, words)
            continue
        for check, arguments in checks.items():
            object.__setattr__(options, field.name, check(field.name, value, *arguments))


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    """Require one of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"{name}={value!r} is not available. Use one of: {', '.join(map(repr, choices))}.")


def flag(name: str, value: object) -> bool:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def count(name: str, value: object, least: int, most: float = math.inf) -> int:
    """Require a whole number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise OptionError(f"{name} must be a whole number {limits}, not {value!r}.")
    return int(value)


def seed(name: str, value: object) -> int:
    """Require a seed that fits a key."""
    if (value := count(name, value, 0)) >= 2**63:
        raise OptionError(f"{name} must be below 2**63, not {value}.")
    return value


def number(name: str, value: object, above: float = -math.inf, below: float = math.inf) -> float:
    """Require a finite number strictly between two limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not above < float(value) < below:
        limits = [f" {word} {x:g}" for word, x in (("above", above), ("below", below)) if math.isfinite(x)]
        raise OptionError(f"{name} must be a finite number{' and'.join(limits)}, not {value!r}.")
    return float(value)


def parameter(name: str, value: Any, above: float = -math.inf, below: float = math.inf) -> Any:
    """Check a design's parameter against its limits, unless ``jit`` or ``grad`` hides its value."""
    if getattr(value, "shape", None) == () and isinstance(value, jax.core.Tracer):
        return value
    return number(name, value.item() if getattr(value, "shape", None) == () else value, above, below)


def names(name: str, value: object) -> tuple[str, ...]:
    """Require a list of names. A single name counts as a list of one."""
    if value is None:
        return ()
    items = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(item, str) for item in items):
        raise OptionError(f"{name} must be a list of names, such as ['x'], not {value!r}.")
    return tuple(str(item) for item in items)


def square_matrix(name: str, value: object, alternatives: str) -> tuple[tuple[float, ...], ...]:
    """Require a square matrix, and return it in a form that can be hashed."""
    try:
        matrix = np.array(value, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size or not np.isfinite(matrix).all():
        raise OptionError(f"{name} must be {alternatives}, or a square matrix of finite numbers.")
    return tuple(map(tuple, matrix.tolist()))
