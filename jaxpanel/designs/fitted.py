"""A design made from a fitted model, whose draws resemble the user's own data."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from jaxtyping import Float

from jaxpanel import _options
from jaxpanel._arrays import AnyArray, Nested
from jaxpanel._runtime import float64
from jaxpanel.data.panel import Panel, as_panel
from jaxpanel.errors import DataError, OptionError
from jaxpanel.estimators.estimator import Estimator, traits_of
from jaxpanel.formulas.binding import CONSTANT, Variable, bind_formula, column_names
from jaxpanel.formulas.expressions import Call, Column, Expression, columns_of, evaluate
from jaxpanel.formulas.grids import grid_of
from jaxpanel.montecarlo.design import Design, Sampler
from jaxpanel.tracing.fingerprint import Fingerprinted


class _Model(NamedTuple):
    column: str
    logged: bool
    regressors: tuple[Expression, ...]
    n_units: int


class _Population(NamedTuple):
    columns: Mapping[str, AnyArray]
    beta: Float[AnyArray, " slopes"]
    effects: Float[AnyArray, "units periods"]
    """The fitted effects. They are NaN where a unit has no equation, since the fit gives no error there."""
    errors: Float[AnyArray, "units periods"]


class Fitted(Design):
    """Panels like the one given, in which the fitted coefficients are the truth.

    A draw resamples whole units, with their regressors, gaps, initial values and fitted effects. It gives each
    idiosyncratic residual a random sign, and builds the outcome again period by period. So the errors keep their
    sizes and have no serial correlation, and every regressor but the outcome's lags is strictly exogenous with
    respect to them.

    Args:
        estimator: The model to fit. Its outcome must be a column, or the ``log`` of one.
        data: A Panel, or a frame with a (unit, time) MultiIndex. The draws have its numeric columns.
        n_units: The number of units in a draw, if not that of the data.

    Example:
        >>> import jaxpanel as jp
        >>> design = jp.designs.Fitted(jp.Within("lwage ~ union + married"), jp.datasets.wages())
        >>> list(design.truth)
        ['union', 'married']
    """

    def __init__(self, estimator: Estimator, data: Panel | pd.DataFrame, *, n_units: int | None = None) -> None:
        if not isinstance(estimator, Estimator) or (formula := traits_of(estimator).formula) is None:
            raise OptionError(f'Fitted takes an estimator with a formula, such as jp.FIVU("y ~ x"), not {estimator!r}.')
        panel = as_panel(data, None, None, allow_cross_section=False)
        outcome, regressors = bind_formula(formula, panel)
        column, columns = _outcome_column(outcome, regressors), _numeric_columns(panel, [outcome, *regressors])
        n_units = panel.n_units if n_units is None else _options.count("n_units", n_units, 2)
        result = estimator.fit(panel)
        if not result.converged:
            raise OptionError(f"The model to simulate from did not converge: {result.status}.")

        regressors = [r for r in regressors if r.name in result.params.index and r != CONSTANT]
        self._truth = {r.name: float(result.params[r.name]) for r in regressors}
        residuals = grid_of(outcome.expression, panel) - sum(
            self._truth[r.name] * grid_of(r.expression, panel) for r in regressors
        )
        factors = pd.DataFrame(index=panel.periods) if result.factors is None else result.factors
        paths = factors.reindex(panel.periods).fillna(0.0).to_numpy(dtype=float)
        if result.unit_effects or result.n_factors is None:
            paths = np.column_stack([np.ones(panel.n_periods), paths])
        effects, errors = _split(residuals, paths, result.time_effects)
        logged = isinstance(outcome.expression, Call)
        self._model = _Model(column, logged, tuple(r.expression for r in regressors), n_units)
        self._population = _Population(columns, np.array(list(self._truth.values())), effects, errors)

    def draw(self, key: Array) -> Mapping[str, AnyArray]:
        with float64():
            return _draw(self._model, self._population, key)

    def _sampler(self) -> tuple[Sampler, Nested]:
        return Sampler(Fingerprinted(functools.partial(_draw, self._model), repr(self._model))), self._population


def _draw(model: _Model, population: _Population, key: Array) -> dict[str, Array]:
    unit_key, sign_key = jax.random.split(key)
    units = jax.random.randint(unit_key, (model.n_units,), 0, len(population.effects))
    columns, effects, errors = jax.tree.map(
        lambda grid: jnp.asarray(grid)[units], (population.columns, population.effects, population.errors)
    )
    shocks = effects + errors * jax.random.rademacher(sign_key, errors.shape, dtype=float)

    def fill(period: Array, outcome: Array) -> Array:
        value = shocks[:, period]
        for beta, regressor in zip(population.beta, model.regressors, strict=True):
            value += beta * evaluate(regressor, columns | {model.column: outcome})[:, period]
        value = jnp.exp(value) if model.logged else value
        return outcome.at[:, period].set(jnp.where(jnp.isnan(shocks[:, period]), outcome[:, period], value))

    return dict(columns | {model.column: lax.fori_loop(0, errors.shape[1], fill, columns[model.column])})


def _split(residuals: np.ndarray, paths: np.ndarray, time_effects: bool) -> tuple[np.ndarray, np.ndarray]:
    """Split the residuals into what period intercepts and each unit's loadings on ``paths`` fit, and the rest."""
    present = np.isfinite(residuals)
    bases = present[:, :, None] * paths
    hats = bases @ np.linalg.pinv(bases) if paths.size else np.zeros((len(present), len(paths), len(paths)))
    residual_makers = present[:, :, None] * np.eye(len(paths)) - hats
    errors = np.einsum("its,is->it", residual_makers, np.where(present, residuals, 0.0))
    if time_effects:
        intercepts = np.linalg.lstsq(residual_makers.sum(axis=0), errors.sum(axis=0), rcond=1e-10)[0]
        errors -= residual_makers @ intercepts
    # Fitting the loadings takes a share of each error's variance, equal to its leverage.
    kept = np.einsum("itt->it", residual_makers)
    return residuals - errors, np.where(kept > 1e-10, errors / np.sqrt(np.maximum(kept, 1e-10)), 0.0)


def _outcome_column(outcome: Variable, regressors: list[Variable]) -> str:
    match outcome.expression:
        case Column(name, 0) | Call("log", (Column(name, 0),)):
            for regressor in regressors:
                if any(column.name == name and column.lag < 1 for column in columns_of(regressor.expression)):
                    raise OptionError(
                        f"Cannot simulate {name}, because {regressor.name} needs it first. Lag that term."
                    )
            return name
    raise OptionError(f"Cannot simulate the outcome {outcome.name}. Compute it as a column first.")


def _numeric_columns(panel: Panel, variables: list[Variable]) -> dict[str, np.ndarray]:
    """Return the columns that a draw can carry, which must include those of the formula."""
    columns, needed = {}, column_names(variable.expression for variable in variables)
    for name in dict.fromkeys([*panel.columns, str(panel.time), *needed]):
        try:
            if name in ("unit", "time"):
                raise DataError(f"A design numbers its own units and periods. Rename the column {name!r}.")
            columns[name] = panel[name]
        except DataError:
            if name in needed:
                raise
    return columns
