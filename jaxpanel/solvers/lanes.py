"""A while loop that, under vmap, stops paying for the lanes that have finished.

A batched loop runs every lane until the slowest ends, and the steps that a solve needs have a long tail. This one
runs in rounds of a few steps. Between rounds it gathers the unfinished lanes into narrow groups, and runs only as many
groups as they fill.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel._arrays import Nested, Same

_ROUNDS = {"cpu": (2, 128), "accelerator": (4, 16)}
"""The steps in a round, and about how many groups a full batch is cut into. A CPU wants a group to fit its cache."""
_NARROWEST = 8


def while_running(is_running: Callable[[Same], Array], advance: Callable[[Same], Same], state: Same) -> Same:
    """Apply ``advance`` while ``is_running``, as ``lax.while_loop`` does."""
    # The batching rule must gather each lane's data too, so the arrays that ``advance`` closes over become arguments.
    traced = jax.make_jaxpr(advance)(state)
    structure = jax.tree.structure(state)

    def step(data: list[Array], state: Same) -> Same:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(traced.jaxpr, data, *jax.tree.leaves(state)))

    @jax.custom_batching.custom_vmap
    def loop(data: list[Array], state: Same) -> Same:
        return lax.while_loop(is_running, lambda state: step(data, state), state)

    steps_in_round, n_groups = _ROUNDS.get(jax.default_backend(), _ROUNDS["accelerator"])

    def one_round(data: list[Array], state: Same) -> Same:
        _, state = lax.while_loop(
            lambda carry: (carry[0] < steps_in_round) & is_running(carry[1]),
            lambda carry: (carry[0] + 1, step(data, carry[1])),
            (0, state),
        )
        return state

    @loop.def_vmap
    def _(n_lanes: int, batched: Nested, data: list[Array], state: Same) -> tuple[Same, Nested]:
        state = jax.tree.map(lambda leaf, has: leaf if has else lax.broadcast(leaf, (n_lanes,)), state, batched[1])
        width = min(max(n_lanes // n_groups, _NARROWEST), n_lanes)
        run_group = jax.vmap(one_round, in_axes=([0 if has else None for has in batched[0]], 0))

        def sweep(state: Same) -> Same:
            running = jax.vmap(is_running)(state)
            order = jnp.argsort(~running, stable=True)

            def group(index: Array, state: Same) -> Same:
                # The last group may slide back over lanes that have had their round. More steps do them no harm.
                lanes = lax.dynamic_slice_in_dim(order, index * width, width)
                own = [array[lanes] if has else array for array, has in zip(data, batched[0], strict=True)]
                after = run_group(own, jax.tree.map(lambda leaf: leaf[lanes], state))
                return jax.tree.map(lambda leaf, new: leaf.at[lanes].set(new, unique_indices=True), state, after)

            return lax.fori_loop(0, -(-jnp.count_nonzero(running) // width), group, state)

        state = lax.while_loop(lambda state: jnp.any(jax.vmap(is_running)(state)), sweep, state)
        return state, jax.tree.map(lambda _: True, state)

    return loop([jnp.asarray(constant) for constant in traced.consts], state)
