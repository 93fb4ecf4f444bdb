"""Compare what a user's function does with what was declared of it, and with the data that it is given."""

import math
from collections.abc import Collection, Sequence

import jax
import numpy as np
from jax import Array

from jaxpanel._arrays import ByUnit
from jaxpanel._runtime import float64
from jaxpanel.compiling.interpreter import equations
from jaxpanel.data.panel import Panel
from jaxpanel.engine.probes import generic_point
from jaxpanel.errors import OptionError, listing
from jaxpanel.estimators.user.parameters import Parameters
from jaxpanel.estimators.user.user_function import UserFunction
from jaxpanel.tracing.evaluation import evaluate

_SOME = 32
_FAR = 30.0
"""A column whose mean is this many times its spread is worth centring."""


def some_units(data: ByUnit, used: np.ndarray) -> ByUnit:
    """Return the (values, observed) pairs of a few units, spread over those that are used."""
    rows = np.flatnonzero(used)[np.linspace(0, used.sum() - 1, _SOME).astype(int)]
    return tuple((np.nan_to_num(column[rows]), ~np.isnan(column[rows])) for column in data)


def _values(function: UserFunction, theta: Array, units: ByUnit) -> Array:
    return jax.vmap(lambda unit: function.call.function(theta, unit).ravel())(units)


def require_linear(noun: str, function: UserFunction, parameters: Parameters, units: ByUnit, degree: int) -> None:
    """Refuse ``linear`` unless the function is a polynomial of this degree in those parameters, taken together."""
    if not parameters.exact:
        return
    start, step = parameters.starts[0], np.zeros(parameters.size)
    step[list(parameters.exact)] = generic_point(len(parameters.exact))
    near = start + 0.01 * generic_point(len(start), 1) * (np.abs(start) + 0.1)
    near = np.clip(near, *((limit + start) / 2 for limit in parameters.limits))
    values = np.array([evaluate(_values, function, near + count * step, units) for count in range(degree + 2)])
    if not (np.abs(np.diff(values, degree + 1, axis=0)) <= 1e-9 * np.abs(values).max(axis=(0, 1))).all():
        raise OptionError(
            f"The {noun} is not {('linear', 'quadratic')[degree - 1]} in {listing(parameters.linear)}, so those cannot "
            "be solved for exactly. List in linear only parameters that multiply the data or others that are not "
            "listed: of a product such as g * f, list one."
        )


def unread_periods(function: UserFunction, theta: np.ndarray, units: ByUnit) -> int:
    """Count the last periods whose data make no difference to the function."""
    with float64():  # On made-up data, a loop might never end.
        if units[0][0].ndim < 2 or any(step.primitive.name == "while" for step in equations(function.call.trace())):
            return 0
    own, length = evaluate(_values, function, theta, units), units[0][0].shape[1]
    for count in range(length):
        is_late = np.arange(length) >= length - 1 - count
        # This changes a dummy, and the sign of most other values.
        changed = tuple(
            (np.where(is_late, 1 - values - math.pi * ~np.isin(values, (0, 1)), values), seen | is_late)
            for values, seen in units
        )
        if not np.array_equal(evaluate(_values, function, theta, changed), own):
            return count
    return 0


def on_unasked_gaps(panel: Panel, columns: Sequence[str], asked: Collection[str], used: np.ndarray) -> str | None:
    """Say which masked values the function cannot tell from zeros, if there are any."""
    absent = {name: np.isnan(panel[name][used]) for name in columns}
    known = np.any([absent[name] for name in asked], axis=0)
    if not (counts := {name: count for name in columns if (count := int((absent[name] & ~known).sum()))}):
        return None
    return (
        f'With missing="mask", the function takes {max(counts.values()):,} missing value(s) of {listing(list(counts))} '
        f'for zeros, since it never asks if they were observed. Multiply by unit.observed("{next(iter(counts))}"), '
        'or set missing="drop". If zeros are what you mean, put them in the data.'
    )


def centring_advice(panel: Panel, columns: Sequence[str]) -> str | None:
    """Name a column that lies so far from zero that rounding may confuse its powers with a constant."""
    for name in columns:
        mean, spread = np.nanmean(panel[name]), np.nanstd(panel[name])
        if abs(mean) > _FAR * spread > 1e-9 * abs(mean):
            return (
                f"The cause may be rounding: the mean of {name} is {abs(mean) / spread:,.0f} times its spread, so its "
                f'powers are hard to tell from a constant. First centre it, as in unit["{name}"] - {mean:.6g}.'
            )
    return None
