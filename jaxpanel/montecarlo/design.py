"""A design: a way to draw a panel from a random key, and the true coefficients."""

import functools
import hashlib
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel import _options
from jaxpanel._arrays import Alike, AnyArray, Nested, namespace
from jaxpanel._memory import explaining_exhaustion, require_room
from jaxpanel._runtime import float64, require_float64, run
from jaxpanel.compiling.interpreter import equations, shape_of
from jaxpanel.data.panel import Panel, panel_of_arrays
from jaxpanel.engine.model import entry_names
from jaxpanel.errors import FunctionError, JaxpanelError, OptionError, warn
from jaxpanel.estimators.user.parameters import by_name
from jaxpanel.tracing.fingerprint import Fingerprinted
from jaxpanel.tracing.guards import check_function, failure, has_fixed_noise
from jaxpanel.tracing.indexing import out_of_range
from jaxpanel.tracing.sharing import shared
from jaxpanel.tracing.threefry import unrolled

_SMALLER = "Draw fewer units or periods."
_NOUN = "draw function"
_LEAST_COLUMNS = 4
"""A panel holds at least the unit, the period, an outcome and a regressor."""
_FOR_RANDOMNESS = (
    "Draw with jax.random from the function's key, as in jax.random.t(key, 5, shape). Numbers that are meant to be the "
    "same in every replication belong outside the function."
)


class Sampler(NamedTuple):
    """A design's static part. Designs that differ only in their numbers share one, and so one compiled program."""

    draw: Fingerprinted
    """Takes the design's numbers and a key."""

    def columns(self, numbers: Nested, seed: AnyArray, replication: Array) -> dict[str, Array]:
        """Draw one replication. Its key depends on the seed and its number alone."""
        key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), replication)
        return unrolled(lambda: _checked(self.draw.function(numbers, key)))

    def drawn(self, numbers: Nested, seed: AnyArray | int, replication: int) -> dict[str, np.ndarray]:
        """Draw one replication for the host."""
        with explaining_exhaustion(_SMALLER):
            return dict(run(Sampler.columns, self, numbers, np.int64(seed), np.int64(replication)))

    def panel(self, numbers: Nested, seed: AnyArray | int, replication: int) -> Panel:
        """Draw one replication as a panel."""
        return panel_of(self.drawn(numbers, seed, replication))


def grids_of(columns: Mapping[str, Alike]) -> dict[str, Alike]:
    """Return a draw's columns as (units, periods) arrays, with the columns ``unit`` and ``time`` of a Panel."""
    xp, n_units = namespace(like := next(iter(columns.values()))), len(like)
    shape = next((array.shape for array in columns.values() if array.ndim == 2), (n_units, 1))
    keys = {"unit": xp.arange(n_units, dtype=float), "time": xp.arange(shape[1], dtype=float)[None, :]}
    return {name: xp.broadcast_to(array.reshape(len(array), -1), shape) for name, array in {**keys, **columns}.items()}


def panel_of(columns: Mapping[str, np.ndarray]) -> Panel:
    """Return a draw's columns as a panel."""
    grids, is_cross_section = grids_of(columns), all(array.ndim == 1 for array in columns.values())
    return panel_of_arrays({name: grids[name] for name in columns}, is_cross_section)


class Design:
    """A data-generating process for a Monte Carlo study.

    Args:
        draw: Takes a JAX random key and returns a dict of columns, written with ``jax.numpy``. Each column has shape
            (units, periods), or (units,) if it is constant over time. NaN marks a missing value.
        truth: The true value of each coefficient, under the name that results give it. Arrays and nested dicts are
            named as in ``start``.

    Example:
        >>> import jax
        >>> import jaxpanel as jp
        >>> def draw(key):
        ...     x, error = jax.random.normal(key, (2, 100, 4))
        ...     return {"x": x, "y": 0.5 * x + error}
        >>> jp.Design(draw, truth={"x": 0.5}).sample(seed=0, replication=7)
        <Panel: 100 units (unit), 4 periods (time 0 to 3), balanced; columns: x, y>
    """

    def __init__(self, draw: Callable[[Array], Mapping[str, AnyArray]], truth: Mapping[str, float]) -> None:
        if not callable(draw):
            raise OptionError(f"Design takes a function draw(key), not {draw!r}.")
        if not isinstance(truth, Mapping):
            raise OptionError(f'truth must be a dict of true values, such as {{"x": 0.5}}, not {truth!r}.')
        self._draw = draw
        self._truth = {
            entry: _options.number(f"truth[{name!r}]", _scalar(number))
            for name, value in by_name(truth).items()
            for entry, number in zip(entry_names(name, np.shape(value)), np.ravel(value), strict=True)
        }

    @property
    def truth(self) -> dict[str, float]:
        """The true value of each coefficient."""
        return dict(self._truth)

    def draw(self, key: Array) -> Mapping[str, AnyArray]:
        """Draw one panel as arrays.

        Args:
            key: A JAX random key.

        Returns:
            A dict of columns, each of shape (units, periods) or (units,).

        Example:
            >>> import jax
            >>> import jaxpanel as jp
            >>> design = jp.Design(lambda key: {"y": jax.random.normal(key, (100, 4))}, truth={})
            >>> design.draw(jax.random.key(0))["y"].shape
            (100, 4)
        """
        with float64():
            return self._draw(key)

    def sample(self, seed: int = 0, replication: int = 0) -> Panel:
        """Draw the panel that a study draws in one replication.

        Args:
            seed: The study's seed.
            replication: The replication's number, from 0.

        Returns:
            A ``Panel``.

        Example:
            >>> import jaxpanel as jp
            >>> jp.designs.ImAhnSchmidtWooldridge().sample(seed=0, replication=7).n_units
            200
        """
        seed, replication = _options.seed("seed", seed), _options.count("replication", replication, 0)
        (drawing,) = drawings_of([self])
        return drawing.sampler.panel(drawing.numbers, seed, replication)

    def _sampler(self) -> tuple[Sampler, Nested] | None:
        """Return the design's static part and its numbers, unless they must be found by tracing its function."""
        return None


class BuiltInDesign(Design, _options.Options):
    """A design from one of the papers: a frozen dataclass whose parameters are arguments of the compiled draw."""

    def _recipe(self) -> tuple[Callable[..., dict[str, Array]], tuple[Hashable, ...], Nested]:
        """Return a function of (sizes, numbers, key), the sizes that fix its shapes, and the numbers."""
        raise NotImplementedError

    @property
    def _namespace(self) -> Any:
        """NumPy, unless a parameter is traced."""
        return jnp if any(isinstance(value, jax.core.Tracer) for value in vars(self).values()) else np

    def draw(self, key: Array) -> Mapping[str, AnyArray]:
        if self._namespace is jnp:
            require_float64("Traced parameters")
        with float64():
            sampler, numbers = self._sampler()
            return sampler.draw.function(numbers, key)

    def _sampler(self) -> tuple[Sampler, Nested]:
        n_units, n_periods = (getattr(self, name, 1) for name in ("n_units", "n_periods"))
        cause = f"A panel with n_units={n_units:,} and n_periods={n_periods:,}"
        require_room(_LEAST_COLUMNS * n_units * n_periods, cause, _SMALLER)
        function, sizes, numbers = self._recipe()
        return Sampler(Fingerprinted(functools.partial(function, sizes), f"{function.__module__}{sizes}")), numbers


def _scalar(value: Any) -> object:
    return value.item() if getattr(value, "shape", None) == () else value


def _checked(columns: object) -> dict[str, Array]:
    if not isinstance(columns, Mapping) or not columns or not all(isinstance(name, str) for name in columns):
        raise FunctionError(
            f'The draw function must return a dict of columns, such as {{"y": y}}, not a {type(columns).__name__}.'
        )
    if reserved := {"unit", "time"} & set(columns):
        raise FunctionError(
            f"A design's panel numbers its own units and periods. Rename the column {reserved.pop()!r}."
        )
    arrays = {name: jnp.asarray(values).astype(float) for name, values in columns.items()}
    shapes = {name: array.shape for name, array in arrays.items()}
    full = max(shapes.values(), key=len)
    if len(full) not in (1, 2) or 0 in full or any(shape not in (full, full[:1]) for shape in shapes.values()):
        raise FunctionError(
            f"Every drawn column must have the shape (units, periods) or (units,), but the shapes are {shapes}."
        )
    return arrays


class Drawing(NamedTuple):
    """How to draw from one design."""

    sampler: Sampler
    numbers: Nested
    digest: str
    """Identifies its draws, whichever designs share its sampler."""


def drawings_of(designs: Sequence[Design]) -> list[Drawing]:
    """Check the designs. Those that differ only in their numbers get the same sampler."""
    found = {}
    for index, design in enumerate(designs):
        if (known := design._sampler()) is not None:
            numbers = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(known[1]))
            found[index] = Drawing(*known, known[0].draw.digest + hashlib.sha256(numbers).hexdigest())
    own = {index: _traced(design._draw) for index, design in enumerate(designs) if index not in found}
    with float64():
        zeros = jax.device_put(np.zeros(2, np.uint32))
        key = jax.random.wrap_key_data(zeros, impl="threefry2x32")  # Seeding a key would compile two programs.
        for (index, draw), (common, numbers) in zip(own.items(), shared(list(own.values())), strict=True):
            if out_of_range(common, common.trace(), (numbers, key), None):  # This compiles once for all the cells.
                check_function(_NOUN, draw, _FOR_RANDOMNESS, (key,))
            found[index] = Drawing(Sampler(common), numbers, draw.digest)
    return [found[index] for index in range(len(designs))]


def _traced(draw: Callable[[Array], Mapping[str, AnyArray]]) -> Fingerprinted:
    try:
        with float64():
            key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
            function = Fingerprinted.of(lambda key: _checked(draw(key)), key)
    except JaxpanelError:
        raise
    except Exception as error:
        raise FunctionError(
            f"{failure(_NOUN, error)} It takes one JAX random key, and must be written with jax.random and jax.numpy."
        ) from error
    with float64():
        largest = max(
            (math.prod(shape_of(out)) for step in equations(function.trace()) for out in step.outvars), default=0
        )
    require_room(largest, f"The {_NOUN}'s largest array", _SMALLER)
    if has_fixed_noise(draw, check_function(_NOUN, function, _FOR_RANDOMNESS, None)):
        warn(
            f"The {_NOUN} makes random numbers from a seed of its own, so every replication gets the same ones. "
            f"{_FOR_RANDOMNESS}"
        )
    return function
