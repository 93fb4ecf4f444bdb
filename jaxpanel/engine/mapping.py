"""Apply a traced function to many items, in one compiled loop whatever their number."""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel._arrays import AnyArray, Nested, Same
from jaxpanel._runtime import Mode, available_cores, run

_SLOTS = 32


def map_first(function: Callable[[Array], Same], count: Array, slots: int) -> Same:
    """Stack ``function(i)`` for i below ``count``. The rest of the fixed-size output is zero."""
    function = jax.jit(function, inline=True)  # traced once, for its shapes and for the loop
    shapes = jax.eval_shape(function, count)
    blank = jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape), leaf.dtype), shapes)

    def store(index: Array, outputs: Same) -> Same:
        return jax.tree.map(lambda output, leaf: output.at[index].set(leaf), outputs, function(index))

    return lax.fori_loop(jnp.zeros_like(count), count, store, blank)


def map_where(function: Callable[..., Same], rows: tuple[Nested, ...], wanted: Array) -> Same:
    """Apply a function to the wanted rows of its arguments, in one compiled loop. The other rows get NaN."""
    function, rows = jax.jit(function, inline=True), jax.tree.map(jnp.asarray, rows)  # traced once
    shapes = jax.eval_shape(function, *(array[0] for array in rows))
    order = jnp.argsort(~wanted, stable=True)

    def store(place: Array, outputs: Same) -> Same:
        found = function(*(array[order[place]] for array in rows))
        return jax.tree.map(lambda output, leaf: output.at[order[place]].set(leaf), outputs, found)

    blank = jax.tree.map(lambda leaf: jnp.full((len(wanted), *leaf.shape), jnp.nan), shapes)
    return lax.fori_loop(0, wanted.sum(), store, blank)


def run_each(
    prepare: Callable[..., Callable[[Array], Same]],
    static: Hashable,
    arguments: Nested,
    items: AnyArray,
    mode: Mode | None = None,
) -> Same:
    """Apply ``prepare(static, *arguments)`` to each row of ``items``, on every core. Return NumPy arrays."""

    def chunk(rows: AnyArray) -> Same:
        padded = np.zeros((_SLOTS, *items.shape[1:]), items.dtype)
        padded[: len(rows)] = rows
        outputs = run(_chunk, (prepare, static), arguments, padded, np.int64(len(rows)), mode=mode)
        return jax.tree.map(lambda leaf: leaf[: len(rows)], outputs)

    # The first item compiles the loop before several threads need it.
    first = chunk(items[:1])
    with ThreadPoolExecutor(available_cores()) as pool:
        rest = pool.map(chunk, (items[at : at + _SLOTS] for at in range(1, len(items), _SLOTS)))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), first, *rest)


def _chunk(static: tuple[Any, Hashable], arguments: Nested, items: Array, count: Array) -> Nested:
    function = static[0](static[1], *arguments)
    return map_first(lambda index: function(items[index]), count, _SLOTS)
