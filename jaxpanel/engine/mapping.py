"""Apply a traced function to many items, in one compiled loop whatever their number."""

from collections.abc import Callable, Hashable
from typing import Any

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


def if_wanted(wanted: AnyArray | bool, work: Callable[..., Same]) -> Same:
    """Return ``work()``, or zeros like it."""
    if wanted is True:
        return work()
    work = jax.jit(work, inline=True)  # traced once, for its shapes and for the branch
    return lax.cond(wanted, work, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(work)))


def map_batches(function: Callable[[Array], Same], width: int, count: Array, slots: int) -> Same:
    """Stack ``function(i)`` for ``count`` batches of ``width``, in an output with room for ``slots`` batches."""

    def batch(index: Array) -> Same:
        if width == 1 and not runs_abreast():  # An accelerator runs the same search at every width.
            return jax.tree.map(lambda leaf: leaf[None], function(index))
        with batching():
            return jax.vmap(function)(index * width + jnp.arange(width))

    return jax.tree.map(lambda leaf: leaf.reshape(slots * width, *leaf.shape[2:]), _map_first(batch, count, slots))


def run_each(
    prepare: Callable[..., Callable[[Array], Same]],
    static: Hashable,
    arguments: Nested,
    items: AnyArray,
    mode: Mode | None = None,
    done: Callable[[int], object] = lambda _: None,
) -> Same:
    """Apply ``prepare(static, *arguments)`` to each row of ``items``, and return NumPy arrays.

    A CPU takes a row at a time on every core. An accelerator takes as many at once as its memory allows. ``done``
    is told how many more rows are finished.
    """

    def call(rows: AnyArray, width: int) -> tuple[Any, ...]:
        padded = np.pad(rows, [(0, max(_SLOTS, width) - len(rows))] + [(0, 0)] * (rows.ndim - 1), mode="edge")
        return (prepare, static, width), arguments, padded, np.int64(-(-len(rows) // width))

    def chunk(rows: AnyArray) -> Same:
        found = run(_chunk, *call(rows, width), mode=mode)
        done(len(rows))
        return jax.tree.map(lambda leaf: leaf[: len(rows)], found)

    if runs_abreast() and len(items) > 1:
        width = min(widest_batch(_chunk, call(items[:1], 1)), max(2 ** (len(items) - 1).bit_length(), _SLOTS))
        size = max(_SLOTS, width)
        parts = [chunk(items[at : at + size]) for at in range(0, len(items), size)]
    else:
        width, size = 1, min(-(-len(items) // available_cores()), _SLOTS)
        run(_chunk, *call(items[:1], 1)[:-1], np.int64(0), mode=mode)  # This compiles before several threads need it.
        parts = in_threads(chunk, (items[at : at + size] for at in range(0, len(items), size)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _chunk(static: tuple[Any, Hashable, int], arguments: Nested, items: Array, count: Array) -> Nested:
    prepare, own, width = static

    def work() -> Nested:
        function = prepare(own, *arguments)
        return map_batches(lambda index: function(items[index]), width, count, len(items) // width)

    return if_wanted(count > 0, work)
