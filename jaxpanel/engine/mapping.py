"""Apply a traced function to many items, in one compiled loop whatever their number."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel._arrays import AnyArray, Nested, Same
from jaxpanel._devices import available_cores, in_threads
from jaxpanel._runtime import Mode, run, widest_batch
from jaxpanel.solvers.lanes import batching, lane_by_lane, runs_abreast

_SLOTS = 32


def _map_first(function: Callable[[Array], Same], count: Array, slots: int) -> Same:
    """Stack ``function(i)`` for i below ``count``. The rest of the fixed-size output is zero."""
    function = jax.jit(function, inline=True)  # traced once, for its shapes and for the loop
    shapes = jax.eval_shape(function, count)
    blank = jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape), leaf.dtype), shapes)

    def store(index: Array, outputs: Same) -> Same:
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_index_in_dim(old, new, index, 0), outputs, function(index)
        )

    return lax.fori_loop(jnp.zeros_like(count), count, store, blank)


def map_where(function: Callable[..., Same], rows: tuple[Nested, ...], wanted: Array | Callable[[Same], Array]) -> Same:
    """Apply a function to the wanted rows of its arguments in order, in one compiled loop. The others get NaN, or zero.

    ``wanted`` marks the rows, or is a function that marks them given the results so far.
    """
    function, rows = jax.jit(function, inline=True), jax.tree.map(jnp.asarray, rows)  # traced once
    shapes, count = jax.eval_shape(function, *jax.tree.map(lambda array: array[0], rows)), len(jax.tree.leaves(rows)[0])

    def after(row: Array | int, outputs: Same) -> tuple[Array, Same]:
        marks = (wanted(outputs) if callable(wanted) else wanted) & (jnp.arange(count) > row)
        return jnp.where(marks, jnp.arange(count), count).min(), outputs

    def store(state: tuple[Array, Same]) -> tuple[Array, Same]:
        row, outputs = state
        found = function(*jax.tree.map(lambda array: lax.dynamic_index_in_dim(array, row, keepdims=False), rows))
        return after(
            row, jax.tree.map(lambda old, new: lax.dynamic_update_index_in_dim(old, new, row, 0), outputs, found)
        )

    def blank(leaf: Array) -> Array:
        return jnp.full((count, *leaf.shape), jnp.nan if leaf.dtype == float else 0, leaf.dtype)

    return lane_by_lane(
        lambda: lax.while_loop(lambda s: s[0] < count, store, after(-1, jax.tree.map(blank, shapes)))[1]
    )


def map_batches(function: Callable[[Array], Same], width: int, count: Array, slots: int) -> Same:
    """Stack ``function(i)`` for ``count`` batches of ``width``, in an output with room for ``slots`` batches."""

    def batch(index: Array) -> Same:
        if width == 1 and not runs_abreast():  # An accelerator runs the same search at every width.
            return jax.tree.map(lambda leaf: leaf[None], function(index))
        with batching():
            return jax.vmap(function)(index * width + jnp.arange(width))

    return jax.tree.map(lambda leaf: leaf.reshape(slots * width, *leaf.shape[2:]), _map_first(batch, count, slots))


class Lanes(NamedTuple):
    """The fixed sizes of a compiled map."""

    width: int
    """How many rows run side by side."""
    slots: int
    """The most rows in one call."""


class Mapped(NamedTuple):
    """The static part of a compiled map, whose function of a row is ``prepare(static, *arguments)``."""

    prepare: Callable[..., Callable[[Nested], Nested]]
    static: Hashable
    width: int


def map_rows(mapped: Mapped, arguments: Nested, rows: Nested, n_batches: Array) -> Nested:
    """Apply the function to so many batches of rows. A study, the bootstrap and a confidence set all compile this."""
    function, slots = mapped.prepare(mapped.static, *arguments), len(jax.tree.leaves(rows)[0])

    def of_row(index: Array) -> Nested:
        return function(jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, index, keepdims=False), rows))

    return map_batches(of_row, mapped.width, n_batches, slots // mapped.width)


def run_rows(
    prepare: Callable[..., Callable[[Nested], Nested]],
    static: Hashable,
    arguments: Nested,
    rows: Nested,
    lanes: Lanes,
    mode: Mode | None,
    whole: bool = False,
) -> Nested:
    """Make one call of ``map_rows``, and return NumPy arrays. If they are ``whole``, they keep the unused slots."""
    count = len(jax.tree.leaves(rows)[0])
    filled = jax.tree.map(lambda leaf: leaf[np.minimum(np.arange(lanes.slots), count - 1)], rows)
    n_batches = np.int64(-(-count // lanes.width))
    found = run(map_rows, Mapped(prepare, static, lanes.width), arguments, filled, n_batches, mode=mode)
    return found if whole else jax.tree.map(lambda leaf: leaf[:count].copy(), found)


def run_each(
    prepare: Callable[..., Callable[[Array], Same]],
    static: Hashable,
    arguments: Nested,
    items: AnyArray,
    mode: Mode | None = None,
    done: Callable[[int], object] = lambda _: None,
    slots: int = _SLOTS,
) -> Same:
    """Apply ``prepare(static, *arguments)`` to each row of ``items``, and return NumPy arrays.

    A CPU takes a row at a time on every core. An accelerator takes as many at once as its memory allows. ``done``
    is told how many more rows are finished. One call takes ``slots`` rows, which should be many if they are quick.
    """

    width = 1

    def chunk(rows: AnyArray) -> Same:
        found: Same = run_rows(prepare, static, arguments, rows, Lanes(width, max(slots, width)), mode)
        done(len(rows))
        return found

    if runs_abreast() and len(items) > 1:
        fitting = widest_batch(map_rows, (Mapped(prepare, static, 1), arguments, items[:1], np.int64(1)))
        width = min(fitting, max(2 ** (len(items) - 1).bit_length(), slots))
        size = max(slots, width)
        parts = [chunk(items[at : at + size]) for at in range(0, len(items), size)]
    else:
        size = min(-(-len(items) // available_cores()), slots)
        parts = in_threads(chunk, (items[at : at + size] for at in range(0, len(items), size)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
