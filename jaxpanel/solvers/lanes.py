"""A while loop that, under vmap, stops paying for the lanes that have finished.

A batched loop runs every lane until the slowest ends, and the steps that a solve needs have a long tail. This one
runs in rounds of a few steps. Between rounds it gathers the unfinished lanes into narrow blocks, and runs only as many
blocks as they fill.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel._arrays import Tree

_ROUNDS = {"cpu": (2, 128), "accelerator": (4, 16)}
"""The steps in a round, and about how many blocks a full batch is cut into. A CPU wants a block to fit its cache."""
_NARROWEST = 8


def while_running(is_running: Callable[[Tree], Array], advance: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply ``advance`` while ``is_running``, as ``lax.while_loop`` does."""
    # The batching rule must gather each lane's data too, so the arrays that ``advance`` closes over become arguments.
    traced = jax.make_jaxpr(advance)(state)
    structure = jax.tree.structure(state)

    def step(data: list[Array], state: Tree) -> Tree:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(traced.jaxpr, data, *jax.tree.leaves(state)))

    @jax.custom_batching.custom_vmap
    def loop(data: list[Array], state: Tree) -> Tree:
        return lax.while_loop(is_running, lambda state: step(data, state), state)

    steps_in_round, n_blocks = _ROUNDS.get(jax.default_backend(), _ROUNDS["accelerator"])

    def one_round(data: list[Array], state: Tree) -> Tree:
        _, state = lax.while_loop(
            lambda carry: (carry[0] < steps_in_round) & is_running(carry[1]),
            lambda carry: (carry[0] + 1, step(data, carry[1])),
            (0, state),
        )
        return state

    @loop.def_vmap
    def _(n_lanes: int, batched: Tree, data: list[Array], state: Tree) -> tuple[Tree, Tree]:
        state = jax.tree.map(lambda leaf, has: leaf if has else lax.broadcast(leaf, (n_lanes,)), state, batched[1])
        width = min(max(n_lanes // n_blocks, _NARROWEST), n_lanes)
        run_block = jax.vmap(one_round, in_axes=([0 if has else None for has in batched[0]], 0))

        def sweep(state: Tree) -> Tree:
            running = jax.vmap(is_running)(state)
            order = jnp.argsort(~running, stable=True)

            def block(index: Array, state: Tree) -> Tree:
                # The last block may slide back over lanes that have had their round. More steps do them no harm.
                lanes = lax.dynamic_slice_in_dim(order, index * width, width)
                own = [array[lanes] if has else array for array, has in zip(data, batched[0], strict=True)]
                after = run_block(own, jax.tree.map(lambda leaf: leaf[lanes], state))
                return jax.tree.map(lambda leaf, new: leaf.at[lanes].set(new, unique_indices=True), state, after)

            return lax.fori_loop(0, -(-jnp.count_nonzero(running) // width), block, state)

        state = lax.while_loop(lambda state: jnp.any(jax.vmap(is_running)(state)), sweep, state)
        return state, jax.tree.map(lambda _: True, state)

    return loop([jnp.asarray(constant) for constant in traced.consts], state)
