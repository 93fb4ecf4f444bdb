"""A user's function of the parameters and one unit: how it is given the data, and how it is traced."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel._arrays import ByUnit, Nested
from jaxpanel._runtime import float64
from jaxpanel.data.panel import Panel, is_cross_section
from jaxpanel.engine.model import Params, Shapes, entry_names
from jaxpanel.engine.objective import Objective
from jaxpanel.engine.sample import Sample, bartlett
from jaxpanel.errors import FunctionError, JaxpanelError, OptionError, listing, suggestion
from jaxpanel.estimators.user.parameters import Parameters, by_name
from jaxpanel.formulas.expressions import Grids
from jaxpanel.tracing.derivatives import Differentiation, differentiated
from jaxpanel.tracing.fingerprint import Fingerprinted
from jaxpanel.tracing.guards import failure

Masking: TypeAlias = Literal["error", "drop", "mask"]


FOR_RANDOMNESS = (
    "To simulate, draw the numbers beforehand, with different ones for each unit, and put them in the data as columns."
)


class Unit:
    """One unit's data, as a user's function sees them.

    ``unit["y"]`` is a column: an array with an entry for each period, or a scalar in a cross-section.
    ``unit[["a", "b"]]`` holds several side by side, along a last axis.
    """

    def __init__(
        self, read: Callable[[str], tuple[Array, Array]], errors: Array | None = None, survey: "Survey | None" = None
    ) -> None:
        self._read, self._errors, self._survey = read, errors, survey

    @property
    def errors(self) -> Array:
        """Within ``extra_moments``: ``y - x'b`` less any period effects, for each period; NaN where there is none."""
        if self._errors is None:
            raise FunctionError("unit.errors is for extra_moments. In a function of your own, compute the errors.")
        return self._errors

    def __getitem__(self, names: str | Sequence[str]) -> Array:
        return self._columns(names, 0)

    def observed(self, name: str | Sequence[str]) -> Array:
        """Mark where a column has a value. With ``missing="mask"``, the column holds zeros elsewhere."""
        if self._survey is not None:
            self._survey.asked.update([name] if isinstance(name, str) or not np.iterable(name) else name)
        return self._columns(name, 1)

    def _columns(self, names: Any, part: int) -> Array:
        if isinstance(names, str) or not np.iterable(names):
            return self._read(names)[part]
        return jnp.stack([self._read(name)[part] for name in names], axis=-1)


@dataclass
class Survey:
    """What the first call of a function on a panel shows."""

    panel: Panel
    columns: tuple[str, ...] = ()
    """The columns that the function reads."""
    asked: set[Any] = field(default_factory=set)
    """The columns of which it asks where they were observed."""
    groups: dict[str, tuple[int, ...]] | None = None
    """The shape of each array, if it returns a dict of them."""


def panel_of_unit(unit: object) -> Panel | None:
    """Return the panel that a function is being checked against, during its first call."""
    return unit._survey.panel if isinstance(unit, Unit) and unit._survey is not None else None


@dataclass(frozen=True)
class ColumnRecipe:
    """Hands the columns over as they are."""

    columns: tuple[str, ...]
    cross_section: bool

    def arrays(self, grids: Grids) -> ByUnit:
        return tuple(grids[name][:, 0] if self.cross_section else grids[name] for name in self.columns)


@dataclass(frozen=True)
class UserFunction:
    """A user's function of the parameters and one unit, and how it is given the data."""

    call: Fingerprinted
    """Takes the vector of parameters and a unit's (values, observed) pair for each column."""
    missing: Masking
    hac_lags: int = 0
    differentiation: Differentiation = "any"
    n_columns: int | None = None
    """How many of the columns it reads. The others serve only its starts, and so do not decide the sample."""

    def __call__(self, params: Params, unit: Nested) -> Array:
        theta = jnp.append(params["beta"], params["nuisance"]) if "nuisance" in params else params["beta"]
        return differentiated(self.differentiation, self.call.function, theta, unit)

    def prepare(self, raw: Sample) -> Sample:
        seen = jnp.stack(
            [~jnp.isnan(column).reshape(len(column), -1) for column in raw.units[: self.n_columns]], axis=1
        )
        used = {
            "error": jnp.ones(len(seen), dtype=bool),
            "drop": seen.all(axis=(1, 2)),
            "mask": seen.any(axis=(1, 2)),
        }
        # A unit without weight borrows another's data, since zero times NaN would still be NaN.
        rows = jnp.where(used[self.missing], jnp.arange(len(seen)), jnp.argmax(used[self.missing]))
        columns = raw.units if self.missing == "error" else [column[rows] for column in raw.units]
        fill = 0.0 if self.missing == "mask" else jnp.nan
        units = tuple((jnp.where(jnp.isnan(column), fill, column), ~jnp.isnan(column)) for column in columns)
        sample = raw._replace(units=units).among(used[self.missing])
        return sample._replace(kernel=bartlett(self.hac_lags)) if self.hac_lags else sample


@dataclass(frozen=True)
class UserObjective(Objective):
    """What the objectives that are built on a user's function share."""

    function: UserFunction

    @property
    def digest(self) -> str:
        return self.function.call.digest

    @property
    def is_serial(self) -> bool:
        return self.function.hac_lags > 0

    def prepare(self, raw: Sample) -> Sample:
        return self.function.prepare(raw)

    def require_unchanged(self) -> None:
        self.function.call.require_unchanged()


def trace_function(
    noun: str, function: Callable[[Any, Unit], Any], parameters: Parameters, panel: Panel, also: Sequence[str]
) -> tuple[Fingerprinted, ColumnRecipe, Survey]:
    """Return the function as one of a vector and a unit's arrays, and the columns that it reads, then ``also``."""
    shape, columns, survey = () if is_cross_section(panel) else (panel.n_periods,), list[str](), Survey(panel)

    def call(theta: Array, unit: Nested, without: str | None = None) -> Array:
        value = function(parameters.for_function(theta, without), Unit(lambda name: unit[columns.index(name)]))
        return _as_array(noun, list(named_arrays(noun, value).values()) if isinstance(value, Mapping) else value)

    def discover(theta: Array, pair: tuple[Array, Array]) -> None:
        def read(name: str) -> tuple[Array, Array]:
            panel[name]
            columns.extend({name} - set(columns))
            return pair

        value = function(parameters.for_function(theta), Unit(read, survey=survey))
        shapes = {name: array.shape for name, array in named_arrays(noun, value).items()}
        survey.groups = shapes if isinstance(value, Mapping) else None

    with float64():
        theta = jax.ShapeDtypeStruct((parameters.size,), jnp.float64)
        pair = (jax.ShapeDtypeStruct(shape, jnp.float64), jax.ShapeDtypeStruct(shape, jnp.bool_))
        with explaining_failure(noun, "parameters in start", parameters.arrays, shape):
            jax.eval_shape(discover, theta, pair)
        if not columns:
            raise FunctionError(f'The {noun} reads no data. Take columns from its second argument: unit["y"].')
        survey.columns = tuple(columns)
        columns += [name for name in also if name not in columns]
        traced = Fingerprinted.of(call, theta, (pair,) * len(columns))
        for name in parameters.added:  # A mistyped name would leave free the parameter that was meant.
            with contextlib.suppress(KeyError, TypeError, ValueError):
                if not dataclasses.replace(traced, function=functools.partial(call, without=name)).has_changed:
                    break
        else:
            return traced, ColumnRecipe(tuple(columns), is_cross_section(panel)), survey
    raise OptionError(
        f"fixed names {name!r}, which is not in start, and which the {noun} does not use. "
        f"{suggestion(name, parameters.all_names, 'parameters')}"
    )


def named_arrays(noun: str, value: object, name: str = "", allow_empty: bool = False) -> dict[str, Array]:
    """Return what a function gave under a name. The arrays of a dict have its keys, after that name and a dot."""
    if not isinstance(value, Mapping) or not value:
        return {name: _as_array(noun, value, allow_empty)}
    return {key: _as_array(noun, own, True) for key, own in by_name({name: value} if name else value).items()}


def moment_names(shapes: Shapes) -> list[str]:
    """Name each number of some named arrays."""
    return [entry for name, shape in shapes.items() for entry in entry_names(name, shape)]


@contextlib.contextmanager
def explaining_failure(noun: str, kind: str, parameters: Sequence[str], shape: tuple[int, ...]) -> Iterator[None]:
    """Turn an exception in a user's function into an error with a hint. ``kind`` says what the parameters are."""
    try:
        yield
    except JaxpanelError:
        raise
    except Exception as error:
        raise FunctionError(f"{failure(noun, error)} {_hint(kind, parameters, error, shape)}") from error


def _as_array(noun: str, value: object, allow_empty: bool = False) -> Array:
    parts = list(value) if isinstance(value, list | tuple) else [value]
    arrays = [jnp.asarray(part) for part in parts if isinstance(part, jax.Array | np.ndarray | int | float)]
    is_empty = not sum(array.size for array in arrays) and not allow_empty
    if len(arrays) < len(parts) or is_empty or any(map(jnp.iscomplexobj, arrays)):
        found = f"an array of shape {arrays[0].shape}" if len(arrays) == 1 else f"a {type(value).__name__}"
        raise FunctionError(f"The {noun} must return an array of real numbers, but it returned {found}.")
    arrays = [array.astype(float) for array in arrays]
    return (
        jnp.concatenate(list(map(jnp.ravel, arrays)) or [jnp.zeros(0)])
        if isinstance(value, list | tuple)
        else arrays[0]
    )


def _hint(kind: str, parameters: Sequence[str], error: Exception, shape: tuple[int, ...]) -> str:
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return (
            "Write it with jax.numpy, not numpy, scipy or math, with jnp.where in place of if or a boolean index, and "
            "with jax.lax.while_loop in place of while."
        )
    if "ndexer must have integer" in str(error):
        return 'Every column holds floats, so index with unit["group"].astype(int).'
    if isinstance(error, KeyError):
        return f"The {kind} are: {listing(parameters, 30)}."
    return f"It is called as f(params, unit) for one unit, and each column has shape {shape}."
