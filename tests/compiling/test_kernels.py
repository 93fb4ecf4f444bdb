"""A packed program gives what the plain one does, and XLA compiles it as few kernels."""

import itertools

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
import scipy.linalg
from jax import lax

from jaxpanel._runtime import compiled, float64, run
from jaxpanel.compiling import kernels
from jaxpanel.compiling.steps import listed

RNG = np.random.default_rng(0)
SQUARES = (lambda a: a @ a.mT)(RNG.normal(size=(3, 7, 20)))


def call(function, *arguments):
    return function(*arguments)


def padded_out(value):
    """Add enough small steps for a kernel."""
    for _ in range(5):
        value = (value + 1) - 1
    return value


def packed(function, *arguments):
    return run(call, function, *arguments, mode="study")


def test_small_matrices_are_factored_as_numpy_does():
    def factors(stack):
        spoiled = padded_out(stack) + np.triu(np.ones((1, 7, 7)), 1)  # Only the lower triangle counts.
        cases = spoiled, spoiled[0], spoiled[0, :1, :1], spoiled[0] * (1 - 2 * np.diag(np.arange(7) == 3))
        return [lax.linalg.cholesky(case, symmetrize_input=False) for case in cases]

    *found, indefinite = packed(factors, SQUARES)
    for factor, matrix in zip(found, (SQUARES, SQUARES[0], SQUARES[0, :1, :1]), strict=True):
        np.testing.assert_allclose(factor, np.linalg.cholesky(matrix), atol=1e-13)
    np.testing.assert_array_equal(np.isnan(indefinite), np.tri(7, dtype=bool))


def test_every_kind_of_triangular_system_is_solved_as_scipy_does():
    kinds, right = list(itertools.product((True, False), repeat=3)), RNG.normal(size=(3, 7, 5))

    def solved(a, b):
        return [
            lax.linalg.triangular_solve(a, b if left else b.mT, left_side=left, lower=lower, transpose_a=turned)
            for left, lower, turned in kinds
        ]

    for (left, lower, turned), found in zip(kinds, packed(solved, SQUARES, right), strict=True):
        for a, b, own in zip(SQUARES, right, found, strict=True):
            expected = scipy.linalg.solve_triangular(a, b, lower=lower, trans=int(turned == left))
            np.testing.assert_allclose(own if left else own.T, expected, atol=1e-13)


def awkward(a, x, nothing):
    """Mix what a kernel can hold with what it cannot."""
    halved = jax.vmap(lambda v: lax.while_loop(lambda s: s[0] > 0.1, lambda s: (s[0] / 2, s[1] + 1), (v, 0)))(x**2)
    unneeded = padded_out(jnp.concatenate([jnp.sort(x), x])[len(x) :])  # XLA finds that the sort's result goes unread.
    branch = lax.cond(x[0] > 0, lambda: jnp.sort(padded_out(x)), lambda: padded_out(x).at[2].add(1.0))
    large = padded_out(jnp.tile(a, (20, 30)))
    running = lax.scan(lambda total, row: (total + row, total @ row), x, a, reverse=True)
    turned = padded_out(x * 1j).imag + padded_out(nothing).sum() + jnp.diagonal(a) + jnp.linalg.eigvalsh(a)
    sums = padded_out(large).sum(axis=0), padded_out(large)[:32, :128] @ large[:128, :128]
    drawn = padded_out(jax.random.normal(jax.random.key(1), (7,)))
    rows = padded_out(large.T @ large)[np.arange(0, 200, 9)]
    return halved, unneeded, branch, rows, running, turned, sums, drawn, x


def test_a_packed_program_gives_what_the_plain_one_does():
    arguments = SQUARES[0], RNG.normal(size=7), np.zeros((0, 2))
    found, expected = packed(awkward, *arguments), run(call, awkward, *arguments)
    for own, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-12, strict=True)


@pytest.mark.skipif(jaxlib.__version__ not in kernels.TRIED, reason="this release of JAX is not packed")
def test_a_loop_of_small_factorisations_is_one_kernel():
    def loop(a):
        return lax.fori_loop(0, 5, lambda _, a: a + jnp.linalg.cholesky(a @ a.T), a)

    with float64():
        text = compiled(call, "study").lower(loop, SQUARES[0]).as_text()
    assert text.count("xla_cpu_small_call") == 1
    assert "lapack" not in text


def test_repeated_and_unused_steps_are_dropped_but_effects_are_kept():
    def work(x):
        jnp.cos(x)
        for _ in range(2):
            jax.debug.callback(print, x)
        return jnp.sin(x + np.ones(3)) * jax.jit(jnp.sin)(x + np.ones(3))

    steps = listed(jax.make_jaxpr(work)(np.zeros(3)), [np.zeros(3)]).steps
    assert [step.equation.primitive.name for step in steps] == ["debug_callback"] * 2 + ["add", "sin", "mul"]
