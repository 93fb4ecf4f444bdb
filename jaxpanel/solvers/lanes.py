"""Loops whose length differs between the lanes of a batch, which ``vmap`` alone would run to the longest in every lane.

An accelerator runs the lanes abreast, and drops the finished ones as it goes. A CPU gains nothing from that, since one
lane's matrices already fill its vector units and its cache. It takes the lanes in turn.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel._arrays import Nested, Same, leading
from jaxpanel._devices import is_cpu
from jaxpanel._threads import new_setting

STEP_SCOPE = "solver_step"
"""Names the operations of a step in a profile."""
_STEPS_IN_ROUND = 4
"""An accelerator waits for the host at each test of a loop, so it takes this many steps between two."""
_NARROWING, _STAGES, _NARROWEST = 4, 3, 16
"""Each stage has a quarter of the lanes of the one before. Each is compiled, so they are few."""

as_accelerator = new_setting(False)
"""Within ``as_accelerator(True)``, a CPU runs the program that an accelerator would, so that it can be checked."""
_in_batch = ContextVar("in batch", default=False)


def runs_abreast() -> bool:
    """Whether the program is one for an accelerator."""
    return bool(as_accelerator.value) or not is_cpu()


def has_spare_lanes() -> bool:
    """Whether the program is one for an accelerator, and no batch fills its lanes yet."""
    return runs_abreast() and not _in_batch.get()


@contextlib.contextmanager
def batching() -> Iterator[None]:
    """Say that what is traced within this block is under ``vmap``."""
    token = _in_batch.set(True)
    try:
        yield
    finally:
        _in_batch.reset(token)


def lane_by_lane(work: Callable[[], Same]) -> Same:
    """Return ``work()``. In a batch on a CPU, each lane then runs its loops and branches for itself."""
    if not _in_batch.get() or runs_abreast():
        return work()
    # The batching rule must pick each lane's data, so the arrays that the function closes over become arguments.
    traced, shapes = jax.make_jaxpr(work, return_shape=True)()

    def alone(data: list[Array]) -> list[Array]:
        return list(jax.core.eval_jaxpr(traced.jaxpr, data))

    call = jax.custom_batching.custom_vmap(alone)

    @call.def_vmap
    def _(n_lanes: int, batched: Nested, data: list[Array]) -> tuple[list[Array], list[bool]]:
        results = lax.map(lambda lane: alone(_of_lanes(data, batched[0], lane)), jnp.arange(n_lanes))
        return results, [True] * len(results)

    return jax.tree.unflatten(jax.tree.structure(shapes), call(list(map(jnp.asarray, traced.consts))))


def while_running(is_running: Callable[[Same], Array], advance: Callable[[Same], Same], state: Same) -> Same:
    """Apply ``advance`` while ``is_running``, as ``lax.while_loop`` does."""
    traced, structure = jax.make_jaxpr(advance)(state), jax.tree.structure(state)

    def step(data: list[Array], state: Same) -> Same:
        with jax.named_scope(STEP_SCOPE):
            return jax.tree.unflatten(structure, jax.core.eval_jaxpr(traced.jaxpr, data, *jax.tree.leaves(state)))

    def alone(data: list[Array], state: Same) -> Same:
        return lax.while_loop(is_running, lambda state: step(data, state), state)

    loop = jax.custom_batching.custom_vmap(alone)

    @loop.def_vmap
    def _(n_lanes: int, batched: Nested, data: list[Array], state: Same) -> tuple[Same, Nested]:
        state = jax.tree.map(lambda leaf, has: leaf if has else lax.broadcast(leaf, (n_lanes,)), state, batched[1])
        if runs_abreast():
            state = _abreast(jax.vmap(is_running), step, data, batched[0], state, n_lanes)
        else:
            state = lax.map(
                lambda own: alone(_of_lanes(data, batched[0], own[0]), own[1]), (jnp.arange(n_lanes), state)
            )
        return state, jax.tree.map(lambda _: True, state)

    return loop(list(map(jnp.asarray, traced.consts)), state)


def _abreast(
    running: Callable[[Same], Array],
    step: Callable[[list[Array], Same], Same],
    data: list[Array],
    is_batched: Sequence[bool],
    state: Same,
    n_lanes: int,
) -> Same:
    """Step all the lanes at once, and move the unfinished ones to a narrower batch as soon as they fit."""
    step_all = jax.vmap(step, in_axes=([0 if has else None for has in is_batched], 0))

    def until(left: int, data: list[Array], state: Same) -> Same:
        def one_step(state: Same, _: Any) -> tuple[Same, None]:
            marks, new = running(state), step_all(data, state)
            return jax.tree.map(lambda new, old: jnp.where(leading(marks, new), new, old), new, state), None

        def one_round(state: Same) -> Same:
            return lax.scan(one_step, state, length=_STEPS_IN_ROUND)[0]

        return lax.while_loop(lambda state: running(state).sum() > left, one_round, state)

    widths = [width for stage in range(1, _STAGES) if (width := n_lanes // _NARROWING**stage) >= _NARROWEST]
    state = until([*widths, 0][0], data, state)
    for width, left in zip(widths, [*widths[1:], 0], strict=False):
        lanes = jnp.argsort(~running(state), stable=True)[:width]
        after = until(left, _of_lanes(data, is_batched, lanes), jax.tree.map(lambda leaf, at=lanes: leaf[at], state))
        state = jax.tree.map(lambda leaf, new, at=lanes: leaf.at[at].set(new, unique_indices=True), state, after)
    return state


def _of_lanes(data: list[Array], is_batched: Sequence[bool], lanes: Array) -> list[Array]:
    return [array[lanes] if has else array for array, has in zip(data, is_batched, strict=True)]
