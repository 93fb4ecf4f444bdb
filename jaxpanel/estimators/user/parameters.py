"""The parameters of a user's function: names and shapes, starting values, bounds, and those that are held fixed."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel._arrays import rows_of
from jaxpanel.engine.model import Declared, Shapes, Slopes, entry_names, unflatten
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
    """Checked and hashable forms of ``start``, ``bounds`` and ``fixed``.

    An array in a nested dict has a dotted name, such as ``cost.b``, and each of its numbers a name such as
    ``cost.b[0]``. The estimated numbers, which are those of ``start`` that are not fixed, make up one vector.
    """

    frozen_start: FrozenMapping | tuple[FrozenMapping, ...]
    frozen_bounds: FrozenMapping | None
    frozen_fixed: FrozenMapping | None
    linear: tuple[str, ...] = ()
    nuisance: tuple[str, ...] = ()
    computed: tuple[tuple[float, ...], ...] | None = None
    """If a function gives the starts, their vectors on one sample. ``frozen_start`` then gives only their form."""

    @classmethod
    def of(cls, options: Any, form: object = None) -> Self:
        """Check an estimator's options. ``form`` stands for a ``start`` that is a function."""
        start = options.start if form is None else form
        several = isinstance(start, list | tuple) and start
        parameters = cls(
            tuple(_freeze_values("start", each) for each in several) if several else _freeze_values("start", start),
            *frozen_limits(options.bounds, options.fixed),
            tuple(options.linear),
            tuple(options.nuisance),
        )
        for other in parameters._all_starts:
            if {name: np.shape(value) for name, value in by_name(other).items()} != parameters._shapes:
                raise OptionError("Every dict in start must have the same names and shapes.")
        if len(set(parameters._entries)) < len(parameters._entries) or len(parameters._shapes) < len(parameters._paths):
            raise OptionError("Two parameters in start have the same name once their dicts' names are joined by dots.")
        if not parameters.size:
            raise OptionError("fixed holds every parameter, so there is nothing to estimate. Free at least one.")
        if not parameters.names:
            raise OptionError("nuisance lists every parameter, so there is nothing to report. Leave one out of it.")
        (lower, upper), names = parameters.limits, parameters.all_names
        if bounded := [names[at] for at in parameters.exact if np.isfinite([lower[at], upper[at]]).any()]:
            raise OptionError(f"{bounded[0]} has bounds, so it cannot be solved for exactly. Leave it out of linear.")
        is_outside = ((parameters.starts < lower) | (parameters.starts > upper)).any(axis=0)
        for index in np.flatnonzero(is_outside & (form is None)):
            raise OptionError(
                f"The start of {names[index]} is outside its bounds, {lower[index]:g} to {upper[index]:g}."
            )
        return parameters

    @property
    def _all_starts(self) -> tuple[FrozenMapping, ...]:
        return self.frozen_start if isinstance(self.frozen_start, tuple) else (self.frozen_start,)

    @functools.cached_property
    def _paths(self) -> list[tuple[str, ...]]:
        return [path for path, _ in _leaves(self._all_starts[0])]

    @functools.cached_property
    def _shapes(self) -> Shapes:
        return {name: np.shape(value) for name, value in by_name(self._all_starts[0]).items()}

    @functools.cached_property
    def _entries(self) -> list[str]:
        return [entry for name, shape in self._shapes.items() for entry in entry_names(name, shape)]

    @functools.cached_property
    def _held(self) -> np.ndarray:
        """The value of each number in ``start`` that is fixed, and NaN for the others."""
        given = {name: value for name, value in by_name(self.frozen_fixed or {}).items() if name not in self.added}
        return self._spread("fixed", given, np.nan)

    @property
    def arrays(self) -> list[str]:
        """The name of each array, or single number, that the function is given."""
        return [*self._shapes, *self.added]

    @property
    def added(self) -> list[str]:
        """The names in ``fixed`` that ``start`` does not have."""
        return [
            name
            for name in by_name(self.frozen_fixed or {})
            if name not in self._shapes and name not in self._entries and name.partition("[")[0] not in self._shapes
        ]

    @functools.cached_property
    def _order(self) -> np.ndarray:
        """The place in ``start`` of each estimated number. The nuisance parameters come last."""
        order = np.argsort(self._marks("nuisance", self.nuisance), kind="stable")
        return order[np.isnan(self._held)[order]]

    def _marks(self, option: str, names: tuple[str, ...]) -> np.ndarray:
        """Mark the numbers that some names cover. That of a nested dict covers all that is in it."""
        arrays = [[own for own in self._shapes if own.startswith(f"{name}.")] or [name] for name in names]
        return self._spread(option, dict.fromkeys(itertools.chain(*arrays), 1.0), 0.0) > 0

    @property
    def size(self) -> int:
        return len(self._order)

    @property
    def all_names(self) -> tuple[str, ...]:
        """A name for each estimated number."""
        return tuple(self._entries[at] for at in self._order)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters that are reported."""
        return self.all_names[: np.count_nonzero(~self._marks("nuisance", self.nuisance)[self._order])]

    @property
    def exact(self) -> tuple[int, ...]:
        """The positions of the linear ones."""
        return tuple(np.flatnonzero(self._marks("linear", self.linear)[self._order]).tolist())

    def model(self, spare: tuple[int, ...] = ()) -> Slopes:
        """Return what the engine knows of the parameters. ``spare`` is that of ``Slopes``."""
        if not self.linear and not self.nuisance:
            return Slopes(self.size, spare=spare)
        return Declared(len(self.names), spare=spare, n_nuisance=self.size - len(self.names), exact=self.exact)

    @property
    def starts(self) -> np.ndarray:
        """A row for each start."""
        if self.computed is not None:
            return np.array(self.computed)
        return np.array([self._spread("start", by_name(start), 0.0) for start in self._all_starts])[:, self._order]

    def vector(self, arrays: Mapping[str, Any]) -> Array:
        """Within a trace, return the estimated numbers, given every array of ``start`` by name."""
        return jnp.concatenate([jnp.ravel(jnp.asarray(arrays[name], dtype=float)) for name in self._shapes])[
            self._order
        ]

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bound of each estimated number."""
        bounds = by_name(self.frozen_bounds or {})
        lower, upper = (
            self._spread("bounds", {name: pair[side] for name, pair in bounds.items()}, default)[self._order]
            for side, default in enumerate((-np.inf, np.inf))
        )
        if not (lower < upper).all():
            raise OptionError(
                f"The lower bound of {self.all_names[np.argmin(lower < upper)]} must be below its upper bound. To "
                "hold it at one value, use fixed=."
            )
        return lower, upper

    def _spread(self, option: str, values: Mapping[str, Any], default: float) -> np.ndarray:
        """Return a value for each number in ``start``, given some by the name of an array or of one number."""
        spread = np.full(len(self._entries), default)
        places = unflatten(np.arange(len(spread)), self._shapes) | dict(
            zip(self._entries, range(len(spread)), strict=True)
        )
        for name, value in values.items():
            if name not in places:
                raise OptionError(
                    f"{option} names {name!r}, which is not in start. {suggestion(name, places, 'parameters')}"
                )
            try:
                spread[places[name]] = np.broadcast_to(value, np.shape(places[name]))
            except ValueError as error:
                raise OptionError(
                    f"{option}[{name!r}] must be one number, or have the shape of its parameter."
                ) from error
        return spread

    def for_function(self, theta: Array, without: str | None = None) -> dict[str, Any]:
        """Return the nested dict that the function is given, from the vector of the estimated numbers."""
        if self._order.tolist() != list(range(len(self._entries))):
            held = np.flatnonzero(~np.isnan(self._held))
            theta = rows_of(jnp.append(theta, self._held[held]), np.argsort([*self._order, *held]))
        leaves = list(zip(self._paths, unflatten(theta, self._shapes).values(), strict=True))
        added = [name for name in self.added if name != without]
        leaves += [(path, jnp.array(x)) for path, x in _leaves(self.frozen_fixed or {}) if ".".join(path) in added]
        params: dict[str, Any] = {}
        for path, value in leaves:
            functools.reduce(lambda level, key: level.setdefault(key, {}), path[:-1], params)[path[-1]] = value
        return params


def frozen_limits(bounds: object, fixed: object) -> tuple[FrozenMapping | None, FrozenMapping | None]:
    """Check the form of ``bounds`` and ``fixed``, and return them in one that can be hashed."""
    is_empty = fixed is None or (isinstance(fixed, Mapping) and not fixed)
    return None if bounds is None else _freeze_bounds(bounds), None if is_empty else _freeze_values("fixed", fixed)


def by_name(nested: Mapping[str, Any]) -> dict[str, Any]:
    """Flatten nested dicts, joining their names by dots."""
    return {".".join(map(str, path)): value for path, value in _leaves(nested)}


def _leaves(nested: Mapping[str, Any]) -> Iterator[tuple[tuple[str, ...], Any]]:
    for name, value in nested.items():
        yield from (
            (((name, *path), x) for path, x in _leaves(value)) if isinstance(value, Mapping) else [((name,), value)]
        )


def _freeze_nested(option: str, nested: object, example: str, freeze: Callable[[str, Any], Any]) -> FrozenMapping:
    if not isinstance(nested, Mapping) or not nested or not all(isinstance(name, str) for name in nested):
        raise OptionError(f"{option} must be a dict of {example}, not {nested!r}.")
    return FrozenMapping(
        {
            name: _freeze_nested(f"{option}[{name!r}]", value, example, freeze)
            if isinstance(value, Mapping)
            else freeze(f"{option}[{name!r}]", value)
            for name, value in nested.items()
        }
    )


def _freeze_values(option: str, values: object) -> FrozenMapping:
    def finite(label: str, value: object) -> Any:
        if not np.size(frozen := _freeze(label, value)) or not np.isfinite(frozen).all():
            raise OptionError(f"{label} must be finite, not {value!r}.")
        return frozen

    return _freeze_nested(option, values, f'{"starting " * (option == "start")}values, such as {{"a": 0.0}}', finite)


def _freeze_bounds(bounds: object) -> FrozenMapping:
    example = '(lower, upper) pairs, such as {"s": (0, None)}'

    def pair(label: str, sides: object) -> Any:
        if not isinstance(sides, tuple | list) or len(sides) != 2:
            raise OptionError(f"bounds must be a dict of {example}, not {bounds!r}.")
        return tuple(
            _freeze(label, default if side is None else side)
            for side, default in zip(sides, (-np.inf, np.inf), strict=True)
        )

    return FrozenMapping({}) if bounds == {} else _freeze_nested("bounds", bounds, example, pair)


def _freeze(option: str, value: object) -> Any:
    """Return a number as a float, and an array as nested tuples."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise OptionError(f"{option} must be a number or an array of numbers, not {value!r}.") from error
    return tuple(_freeze(option, row) for row in array) if array.ndim else float(array)
