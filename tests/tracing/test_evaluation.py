"""NumPy runs a trace as XLA does."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax

import jaxpanel as jp
from jaxpanel._runtime import run
from jaxpanel.formulas.rows import SLICE
from jaxpanel.selection import choosing
from jaxpanel.tracing import evaluation
from jaxpanel.tracing.evaluation import evaluate
from tests.firms import KEYS, firms


def indexing(_, a, i):
    return [
        *(a[i], a[:, i], a[i, :, i], a[i[:, None], i[None, :]], a[i[0]], a[::-2, 1:, -1]),
        *(a.at[i].get(mode=mode) for mode in ("clip", "fill")),
        *(a.at[i[1:3]].set(0.0), a.at[i].add(a[0]), a.at[:, i].add(1.0, mode="clip")),
        jax.vmap(lambda row, at: row[at])(a[:4], i),
        jax.vmap(lambda row, at: row.at[at].add(2.0), (1, 0), 1)(a[:, :4], i),
        jax.vmap(lambda at: lax.dynamic_slice(a, (at, i[1], at), (2, 2, 1)))(i),
        *(jnp.round(i / 2), lax.round(i / 2), jnp.argsort(a > 0, axis=1), jnp.sort(jnp.log(a), axis=0)),
        lax.dynamic_update_slice(a, a[:2, :2], (i[3], i[1], i[0])),
        lax.pad(a, 7.0, [(1, -2, 1), (-1, 0, 0), (0, 2, 2)]),
        *(jnp.tile(a, (2, 1, 1)), jnp.stack([a, -a], 2), *jnp.split(a, [2], 1), *jnp.unstack(a)),
        *(i // 2, lax.div(i, i[1] - 4), i % 3, a.argmax(1), a.min((0, 2)), jnp.select([a > 1, a < 0], [a, -a], 2.0)),
    ]


def algebra(_, a, i):
    square, tall = a[:, :, 0] @ a[:, :, 0].T, jnp.tile(a, (2000, 1, 1)) * jnp.arange(10_000)[:, None, None] / 1e4
    options = [
        {"left_side": side, "lower": lower, "transpose_a": flag} for side, lower, flag in np.eye(3, dtype=bool).tolist()
    ]
    return [
        *(jnp.einsum("abc,dbc->da", a, a), jnp.einsum("abc,abd->bcd", a, a), jnp.einsum("abc,abc->c", a, a)),
        *(tall @ a[0, 0], jnp.einsum("nb,nbc->nc", tall[:, :, 0], tall), jnp.einsum("c,nbc->nb", a[0, 0], tall)),
        *(tall[:, :, 0] @ np.eye(6, 40), tall[:, :, 1].T @ tall[:, :, 2]),
        *(jnp.linalg.cholesky(jnp.stack([square, -square])), jnp.linalg.qr(a[0], mode="r")),
        *(lax.linalg.triangular_solve(square, square.T + 1, **each) for each in options),
        jnp.linalg.solve(a[:, :3], a[:, 3:]),
        lax.while_loop(lambda state: state[0] < 5, lambda state: (state[0] + 1, state[1] * a), (i[1], a)),
        lax.scan(lambda total, row: (total * 0.5 + row**2, (total, row + 1)), a[0], a),
        lax.switch(i[3], [lambda: a, lambda: -a]),
    ]


@pytest.mark.parametrize("function", [indexing, algebra])
def test_each_operation(function, compilations):
    arguments = np.random.default_rng(0).normal(size=(5, 6, 3)), np.array([-2, 1, 3, 9])
    with jax.numpy_rank_promotion("allow"):
        ours = jax.tree.leaves(evaluate(function, None, *arguments))
        assert not compilations
        theirs = jax.tree.leaves(run(function, None, *arguments))
    for place, (one, other) in enumerate(zip(ours, theirs, strict=True)):
        np.testing.assert_allclose(one, other, rtol=1e-10, atol=1e-12, strict=True, err_msg=f"result {place}")


def test_what_numpy_cannot_run_is_compiled():
    assert evaluate(lambda _, x: jax.scipy.special.erf(x), None, np.array(1.0)) == pytest.approx(0.8427007929497149)


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def break_evaluator(monkeypatch, stage, error):
    if stage == "translating":
        monkeypatch.setattr(evaluation, "is_call", raising(error))
    else:
        monkeypatch.setitem(evaluation.OPERATIONS, "mul", raising(error))


@pytest.mark.parametrize("stage", ["translating", "running"])
def test_any_failure_of_the_evaluator_is_left_to_xla(stage, monkeypatch, compilations):
    break_evaluator(monkeypatch, stage, TypeError("a new JAX renamed a parameter"))
    found = evaluate(lambda _, x: 3 * x, None, np.array([0.1, 2.0]))
    np.testing.assert_array_equal(found, np.array([3 * 0.1, 6.0]), strict=True)
    assert compilations


@pytest.mark.parametrize("stage", ["translating", "running"])
@pytest.mark.parametrize("kind", [jp.DataError, MemoryError, KeyboardInterrupt])
def test_our_errors_exhaustion_and_interrupts_are_not_retried(kind, stage, monkeypatch, compilations):
    break_evaluator(monkeypatch, stage, kind("stop"))
    with pytest.raises(kind, match="stop"):
        evaluate(lambda _, x: 3 * x, None, np.ones(2))
    assert not compilations


def test_a_fault_of_the_function_itself_surfaces_once():
    with pytest.raises(ZeroDivisionError) as caught:
        evaluate(lambda _, x: x * (1 / 0), None, np.ones(2))
    assert caught.value.__context__ is None


def test_a_closed_form_fit_survives_a_broken_evaluator(wages, monkeypatch):
    model = jp.Within("lwage ~ union + married")
    expected = model.fit(wages)
    monkeypatch.setattr(evaluation, "_translated", lambda *_: (raising(KeyError("dimensions")), None))
    pd.testing.assert_frame_equal(model.fit(wages).tidy(), expected.tidy(), rtol=1e-8)


@pytest.mark.parametrize(
    ("model", "copies"),
    [
        (jp.SystemGMM("d ~ L(d) + w", time_effects=True, cluster="town", collapse=True), 1),
        (jp.Within("y ~ x + w", time_effects=True, weights="size"), 1),
        pytest.param(jp.SystemGMM("d ~ L(d) + w"), 2 * SLICE // 80, marks=pytest.mark.slow),
    ],
)
def test_a_closed_form_compiles_nothing_and_equals_the_compiled_fit(model, copies, compilations, monkeypatch):
    frame = pd.concat([firms(gaps=True).eval(f"firm = firm + {100 * copy}") for copy in range(copies)])
    result = model.fit(frame, **KEYS)
    assert not compilations
    monkeypatch.setattr(choosing, "evaluate", run)
    compiled = model.fit(frame, **KEYS)
    assert compilations
    pd.testing.assert_frame_equal(result.cov, compiled.cov, rtol=1e-8)
    pd.testing.assert_series_equal(result.params, compiled.params, rtol=1e-10)
    assert result.summary() == compiled.summary()
