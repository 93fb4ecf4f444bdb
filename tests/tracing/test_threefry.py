"""A draw with the generator's rounds written out has the numbers that ``jax.random`` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

import jaxpanel as jp
from jaxpanel.compiling.interpreter import equations
from jaxpanel.tracing.threefry import unrolled


def draw(key):
    keys = random.split(key, 10)
    return {
        "bits": random.bits(keys[0], (7, 3, 5), np.uint64),
        "narrow": random.bits(keys[1], (9,), np.uint32),
        "uniform": random.uniform(keys[2], (1001,)),
        "whole": random.randint(keys[3], (4, 6), 0, 1000),
        "scalar": random.bits(keys[4], (), np.uint64),
        "mapped": jax.vmap(lambda key: random.uniform(key, (5,)))(random.split(keys[5], 3)),
        "looped": lax.scan(lambda _, key: (None, random.uniform(key, (5,))), None, random.split(keys[6], 3))[1],
        "chosen": lax.cond(random.bernoulli(keys[7]), lambda: random.uniform(keys[8], (5,)), lambda: jnp.zeros(5)),
        "shuffled": random.permutation(keys[9], 20),
    }


@pytest.mark.parametrize(("kind", "partitionable"), [("threefry2x32", True), ("threefry2x32", False), ("rbg", True)])
def test_every_bit_is_the_same(kind, partitionable):
    with jax.enable_x64(True), jax.threefry_partitionable(partitionable):
        ours, theirs = jax.jit(lambda key: (unrolled(lambda: draw(key)), draw(key)))(random.key(2**40 + 3, impl=kind))
    jax.tree.map(np.testing.assert_array_equal, ours, theirs)


def test_a_design_is_drawn_without_the_loop_and_gives_its_own_numbers():
    def columns(key):
        return {"y": random.normal(key, (30, 4)), "x": random.t(random.fold_in(key, 1), 5, (30, 4))}

    with jax.enable_x64(True):
        key = random.fold_in(random.key(5), 2)
        traced, expected = jax.make_jaxpr(lambda: unrolled(lambda: random.normal(key, (30, 4))))(), columns(key)
    assert "random_bits" not in {equation.primitive.name for equation in equations(traced)}
    panel = jp.Design(columns, truth={}).sample(seed=5, replication=2)
    for name, values in expected.items():
        np.testing.assert_allclose(panel[name], values, rtol=1e-13)
