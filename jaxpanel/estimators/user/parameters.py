"""The parameters of a user's function: names and shapes, starting values and bounds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jaxpanel.engine.model import Shapes, entry_names, size_of
from jaxpanel.errors import OptionError, suggestion


class FrozenMapping(Mapping[str, Any]):
    """A dictionary that cannot change, and so can be hashed."""

    def __init__(self, items: Mapping[str, Any]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Any:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


@dataclass(frozen=True)
class Parameters:
    """Checked and hashable forms of ``start`` and ``bounds``."""

    frozen_start: FrozenMapping | tuple[FrozenMapping, ...]
    frozen_bounds: FrozenMapping | None

    @classmethod
    def of(cls, start: object, bounds: object) -> Self:
        starts = tuple(map(_freeze_start, start)) if isinstance(start, list | tuple) and start else _freeze_start(start)
        parameters = cls(starts, None if bounds is None else _freeze_bounds(bounds))
        for other in parameters._all_starts:
            if {name: np.shape(value) for name, value in other.items()} != parameters.shapes:
                raise OptionError("Every dict in start must have the same names and shapes.")
        lower, upper = parameters.limits
        for index in np.flatnonzero(((parameters.starts < lower) | (parameters.starts > upper)).any(axis=0)):
            raise OptionError(
                f"The start of {parameters.names[index]} is outside its bounds, {lower[index]:g} to {upper[index]:g}."
            )
        return parameters

    @property
    def _all_starts(self) -> tuple[FrozenMapping, ...]:
        return self.frozen_start if isinstance(self.frozen_start, tuple) else (self.frozen_start,)

    @property
    def shapes(self) -> Shapes:
        return {name: np.shape(value) for name, value in self._all_starts[0].items()}

    @property
    def size(self) -> int:
        return size_of(self.shapes)

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each number."""
        return tuple(entry for name, shape in self.shapes.items() for entry in entry_names(name, shape))

    @property
    def starts(self) -> np.ndarray:
        """A row for each start."""
        return np.array([np.concatenate([np.ravel(start[name]) for name in self.shapes]) for start in self._all_starts])

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bound of each number."""
        bounds, shapes = dict(self.frozen_bounds or {}), self.shapes
        for name in bounds:
            if name not in shapes:
                raise OptionError(
                    f"bounds names {name!r}, which is not in start. {suggestion(name, shapes, 'parameters')}"
                )
        try:
            lower, upper = (
                np.concatenate(
                    [
                        np.broadcast_to(bounds.get(name, (-np.inf, np.inf))[side], shape).ravel()
                        for name, shape in shapes.items()
                    ]
                )
                for side in (0, 1)
            )
        except ValueError as error:
            raise OptionError("Each bound must be one number, or have the shape of its parameter.") from error
        if not (lower < upper).all():
            raise OptionError(
                f"The lower bound of {self.names[np.argmin(lower < upper)]} must be below its upper bound."
            )
        return lower, upper


def _freeze_start(start: object) -> FrozenMapping:
    if not isinstance(start, Mapping) or not start or not all(isinstance(name, str) for name in start):
        raise OptionError(f'start must be a dict of starting values, such as {{"a": 0.0}}, not {start!r}.')
    frozen = FrozenMapping({name: _freeze(f"start[{name!r}]", value) for name, value in start.items()})
    for name, value in frozen.items():
        if not np.size(value) or not np.isfinite(value).all():
            raise OptionError(f"start[{name!r}] must be finite, not {start[name]!r}.")
    return frozen


def _freeze_bounds(bounds: object) -> FrozenMapping:
    if not isinstance(bounds, Mapping) or not all(isinstance(p, tuple | list) and len(p) == 2 for p in bounds.values()):
        raise OptionError(f'bounds must be a dict of (lower, upper) pairs, such as {{"s": (0, None)}}, not {bounds!r}.')
    return FrozenMapping(
        {
            name: tuple(
                _freeze(f"bounds[{name!r}]", default if side is None else side)
                for side, default in zip(pair, (-np.inf, np.inf), strict=True)
            )
            for name, pair in bounds.items()
        }
    )


def _freeze(option: str, value: object) -> Any:
    """Return a number as a float, and an array as nested tuples."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise OptionError(f"{option} must be a number or an array of numbers, not {value!r}.") from error
    return tuple(_freeze(option, row) for row in array) if array.ndim else float(array)
