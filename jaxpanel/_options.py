"""Checks for the options of estimators, solvers and designs."""

import dataclasses
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any, Self

import numpy as np

from jaxpanel.errors import OptionError, suggestion


class Options:
    """Base of the frozen dataclasses that users construct: an unknown keyword gets a useful error."""

    def __new__(cls, *_: Any, **options: Any) -> Self:
        if dataclasses.is_dataclass(cls):
            known = [field.name for field in dataclasses.fields(cls) if field.init]
            for name in options:
                if name not in known:
                    raise OptionError(f"{cls.__name__} has no option {name!r}. {suggestion(name, known, 'options')}")
        return object.__new__(cls)

    def _set(self, name: str, value: object) -> None:
        """Store an option in its checked, hashable form. For ``__post_init__`` alone."""
        object.__setattr__(self, name, value)


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    """Require one of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"{name}={value!r} is not available. Use one of: {', '.join(map(repr, choices))}.")


def flag(name: str, value: object) -> bool:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def count(name: str, value: object, least: int) -> int:
    """Require a whole number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}.")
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
