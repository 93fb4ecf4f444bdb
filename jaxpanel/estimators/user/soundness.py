"""Whether the derivatives of a user's function exist, and whether they account for its changes."""

import dataclasses
from typing import NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxpanel._arrays import ByUnit, Nested
from jaxpanel._runtime import run
from jaxpanel.engine.padding import padded
from jaxpanel.engine.probes import generic_point
from jaxpanel.engine.sample import sample_of
from jaxpanel.errors import FunctionError, JaxpanelError, listing
from jaxpanel.estimators.user.user_function import UserFunction
from jaxpanel.tracing.derivatives import Differentiation, unexplained_change
from jaxpanel.tracing.guards import failure

_MISSED = 0.03
"""The share of a function's change that its derivative may miss. At kinks it misses under 1%."""
_MOST_UNITS = 2000


def differentiable(
    noun: str, function: UserFunction, data: ByUnit, start: np.ndarray, labels: pd.Index, used: np.ndarray
) -> UserFunction:
    """Return the function with the first mode of differentiation that gives finite derivatives at the start."""
    errors, broken = [], None
    for mode in get_args(Differentiation):
        tried = dataclasses.replace(function, differentiation=mode)
        try:
            has_value, has_slopes = (marks[: len(used)] for marks in run(_finite, tried, padded(tried, data)[0], start))
        except JaxpanelError:
            raise
        except Exception as error:
            errors.append(error)
            continue
        if (undefined := ~has_value & used).any():
            raise FunctionError(
                f"The {noun} is not finite at the start for {labels.name} {listing(list(labels[undefined]))}. Look for "
                "overflow, a division by zero, the log of zero or an index past the end, and choose another start."
            )
        if not (broken := ~has_slopes & used).any():
            return tried
    if broken is None:
        raise FunctionError(
            f"{failure(f'derivative of the {noun}', errors[0])} The solver needs two derivatives. Write an inner loop "
            "with jax.lax.while_loop or jax.lax.scan, and a rule of your own with jax.custom_jvp or "
            "jax.lax.custom_root. Code outside JAX, as behind a callback, has no derivative."
        ) from errors[0]
    raise FunctionError(
        f"The derivatives of the {noun} are not finite at the start for {labels.name} {listing(list(labels[broken]))}. "
        "Look for an infinity, such as an outermost cutpoint, and put a large number in its place. Or look for the "
        "root or a power of zero, and choose another start. If jnp.where guards such a case, guard its input too: "
        "jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0.0)."
    )


def _finite(function: UserFunction, data: ByUnit, theta: Array) -> tuple[Array, Array]:
    """Mark the units at which the function is finite, and those at which its first two derivatives are."""

    def of_unit(unit: Nested) -> tuple[Array, Array]:
        def total(theta: Array) -> Array:
            return function({"beta": theta}, unit).sum()

        values, changes = jax.jvp(lambda at: (total(at), jax.grad(total)(at)), (theta,), (generic_point(len(theta)),))
        return jnp.isfinite(values[0]), jnp.isfinite(values[1].sum() + changes[0] + changes[1].sum())

    return function.prepare(sample_of(data)).map(of_unit)


class Jump(NamedTuple):
    """A change in a function that its derivative misses."""

    parameter: int
    output: int
    is_systematic: bool
    """Whether its mean over the units differs from zero by more than chance."""
    is_step: bool
    """Whether the derivative accounts for too little of the change, and not for too much."""


def jump(function: UserFunction, data: ByUnit, theta: np.ndarray, steps: np.ndarray, per_moment: bool) -> Jump | None:
    """Move each parameter in turn by its entry in each row of ``steps``, and return the clearest jump, if any."""
    moves = np.concatenate([np.diag(row) for row in steps])
    stride = -(-len(data[0]) // _MOST_UNITS)
    some = jax.tree.map(lambda column: column[::stride], data)
    mean, error, size, change = run(_missed, (function, per_moment), *padded((function, _missed), some), theta, moves)
    with np.errstate(all="ignore"):
        is_missed = size > _MISSED * change + 1e-9 * change.max(axis=0)
        is_systematic = is_missed & (np.abs(mean) > np.maximum(_MISSED * change, 3 * error))
        move, output = np.unravel_index(
            np.argmax(is_missed * size / (size + change + 1e-300) + is_systematic), size.shape
        )
    is_step = bool(size[move, output] <= 1.01 * change[move, output])
    return Jump(int(move) % len(theta), int(output), bool(is_systematic.any()), is_step) if is_missed.any() else None


def _missed(
    static: tuple[UserFunction, bool], data: ByUnit, weights: Array, theta: Array, moves: Array
) -> tuple[Array, ...]:
    """For each move and output: the mean missed change, its standard error, its mean size, and that of the change."""
    function, per_moment = static
    sample = function.prepare(sample_of(data).with_copies(weights))

    def of_unit(move: Array, unit: Nested) -> tuple[Array, ...]:
        missed, change = unexplained_change(lambda at: function({"beta": at}, unit).ravel(), theta, move)
        missed, change = (missed, change) if per_moment else (missed.sum(keepdims=True), change.sum(keepdims=True))
        return missed, missed**2, jnp.abs(missed), change

    mean, square, size, change = jax.lax.map(lambda move: sample.mean(lambda unit: of_unit(move, unit)), moves)
    return mean, jnp.sqrt(jnp.maximum(square - mean**2, 0.0) / sample.size), size, change
