"""Collinearity as rounding affects it: in how the data were stored, and in a variable that lies far from zero."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpanel.data.panel import Panel
from jaxpanel.formulas.binding import CONSTANT, Variable
from jaxpanel.formulas.expressions import Call, Expression, Number, columns_of, evaluate
from jaxpanel.formulas.grids import of_some_units

_MARGIN = 25.0
"""What is left of a variable counts as rounding up to this many times the variance of one rounding."""


def rounding_noise(expressions: Sequence[Expression], panel: Panel) -> np.ndarray:
    """Return the mean square below which what is left of each expression may be the rounding of its columns."""
    grids, random = of_some_units(expressions, panel), np.random.default_rng(0)
    steps = {name: _rounding_step(grid) for name, grid in grids.items()}
    if not any(np.any(step) for step in steps.values()):
        return np.zeros(len(expressions))
    shaken = {name: grid + steps[name] * random.uniform(-0.5, 0.5, grid.shape) for name, grid in grids.items()}

    def noise(expression: Expression) -> float:
        if _compares(expression):
            return 0.0
        with np.errstate(invalid="ignore"):
            gaps = np.asarray(evaluate(expression, shaken) - evaluate(expression, grids))
        return float(np.mean(gaps[np.isfinite(gaps)] ** 2)) if np.isfinite(gaps).any() else 0.0

    return _MARGIN * np.array(list(map(functools.cache(noise), expressions)))


def _compares(expression: Expression) -> bool:
    inner = getattr(expression, "arguments", [expression.argument] if hasattr(expression, "argument") else [])
    return getattr(expression, "function", "").startswith(("equal", "not_", "less", "greater")) or any(
        map(_compares, inner)
    )


def _rounding_step(grid: np.ndarray) -> np.ndarray | float:
    """Return the step to which values were rounded, as in single precision or a text file, or zero if they are exact.

    Values of fewer than five digits count as exact, since a rate such as 7.5 may well be.
    """
    values = grid[np.isfinite(grid) & (grid != 0)][:1000]
    if not len(values) or ((values % 1 == 0).all() and np.abs(values).max() <= 2**24):
        return 0.0
    size, magnitude = np.sqrt(np.mean(values**2)), 10 ** np.floor(np.log10(np.abs(values)))

    def fits(step: np.ndarray | float) -> bool:
        return bool((np.abs(values / step - np.round(values / step)) <= 1e-14 * np.abs(values / step)).all())

    with np.errstate(all="ignore"):
        single = np.abs(grid) * 2.0**-23
        decimals = next((places for places in range(10) if fits(10.0**-places)), None)
        digits = next((count for count in range(1, 10) if fits(10 * magnitude * 10.0**-count)), None)
        if digits is not None and digits < 5:
            return 0.0
        steps = [single] if np.allclose(values.astype(np.float32), values, rtol=1e-14, atol=0) else []
        if decimals and 1e-11 * size < 10.0**-decimals <= 1e-4 * size:
            steps.append(np.fmax(10.0**-decimals, single * (size * 2.0**-23 < 100 * 10.0**-decimals)))
        if digits is not None and decimals != 0:  # Stata and R print single precision to 7, 8 or 9 digits.
            steps.append(np.fmax(np.abs(grid) * 3 * 10.0**-digits, single))
        return np.nan_to_num(functools.reduce(np.fmax, steps)) if steps else 0.0


class Shift(NamedTuple):
    """A multiple of one regressor that was taken from another."""

    name: str
    other: Variable
    multiple: float


def recentred(
    regressors: Sequence[Variable], panel: Panel, dates: Sequence[int], has_constant: bool
) -> tuple[list[Variable], tuple[Shift, ...]]:
    """Take from a regressor such as the square of the year what the constant and the lower powers explain of it.

    That changes no fit, and keeps cross-products from losing the little that is left. Nothing changes unless they
    would all but lose some regressor, and then its lower terms are recentred too. ``has_constant`` says that a constant
    is in the model, or is absorbed.
    """
    attempt = functools.partial(_recentred, regressors, panel, dates, has_constant)
    return attempt(1e-4) if attempt(1e-9)[1] else (list(regressors), ())


@np.errstate(invalid="ignore")
def _recentred(
    regressors: Sequence[Variable], panel: Panel, dates: Sequence[int], has_constant: bool, share: float
) -> tuple[list[Variable], tuple[Shift, ...]]:
    """Recentre each regressor of which less than this share would be left."""
    grids = of_some_units([x.expression for x in regressors], panel)
    if not grids:
        return list(regressors), ()
    cells = np.all([np.isfinite(evaluate(x.expression, grids)[:, list(dates)]) for x in regressors], axis=0)
    changed, shifts = list[Variable](), list[Shift]()
    values = {CONSTANT: np.ones(cells.sum())} if has_constant else {}
    for regressor in regressors:
        own = np.asarray(evaluate(regressor.expression, grids))[:, list(dates)][cells]
        reads, zeros = set(columns_of(regressor.expression)), np.flatnonzero(own == 0)
        # Its lower terms read no other column, and in an interaction they are zero outside its category.
        lower = [
            x
            for x in (values if ((own != 0) & (own != 1)).any() else ())
            if not values[x][zeros].any() and reads >= set(columns_of(x.expression))
        ]
        if reads and lower and len(own) - len(zeros) > 2 * len(lower):
            basis = np.column_stack([values[x] for x in lower])
            lengths = np.maximum(np.linalg.norm(basis, axis=0), 1e-300)
            multiples = np.linalg.lstsq(basis / lengths, own, rcond=1e-13)[0] / lengths
            left, expression = own - basis @ multiples, regressor.expression
            taken = [Shift(regressor.name, *pair) for pair in zip(lower, multiples.tolist(), strict=True) if pair[1]]
            for _, other, multiple in taken:
                expression = Call("subtract", (expression, Call("multiply", (Number(multiple), other.expression))))
            size, whole = np.mean(left**2), np.mean(own**2)
            if 1e-20 * whole < size < share * whole and size > rounding_noise([expression], panel)[0]:
                regressor, own, shifts = Variable(regressor.name, expression), left, shifts + taken
        changed.append(regressor)
        values[regressor] = own
    return changed, tuple(shifts)


def to_given(names: Sequence[str], shifts: Sequence[Shift]) -> np.ndarray:
    """Return the matrix that turns the coefficients of the recentred regressors into those of the given ones."""
    matrix = np.eye(len(names))
    for name, (other, _), multiple in shifts:
        if name in names and other in names:
            matrix[:, names.index(name)] -= multiple * matrix[:, names.index(other)]
    return matrix
