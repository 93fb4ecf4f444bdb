"""Starts that a user's function computes from each sample."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel._arrays import ByUnit
from jaxpanel._runtime import float64
from jaxpanel.data.panel import Panel, is_cross_section
from jaxpanel.engine.estimate import Inputs
from jaxpanel.engine.objective import Objective
from jaxpanel.engine.sample import Sample, sample_of
from jaxpanel.errors import FunctionError, JaxpanelError, listing
from jaxpanel.estimators.user.parameters import Parameters, by_name
from jaxpanel.estimators.user.user_function import Unit, UserFunction
from jaxpanel.solvers.multistart import Schedule
from jaxpanel.tracing.evaluation import evaluate
from jaxpanel.tracing.fingerprint import Fingerprinted
from jaxpanel.tracing.guards import failure


@dataclass(frozen=True)
class OwnStarts:
    """The search of a program whose ``start`` is a function."""

    call: Fingerprinted
    """Takes every unit's (values, observed) pair for each column, and returns a row for each start."""

    def starts(self, objective: Objective, statistics: Sample, inputs: Inputs) -> tuple[Array, Schedule]:
        """Compute the starts. They replace the last rows of those of the inputs, which came from the first sample."""
        rows = self.call.function(statistics.units)
        rows = rows if inputs.bounds is None else jnp.clip(rows, *(limit[None, :] for limit in inputs.bounds))
        assert inputs.starts is not None
        rows = jnp.vstack([inputs.starts[: -len(rows)], rows])
        return rows, Schedule.plain(jnp.ones(len(rows), dtype=bool))


def layout_of(start: Callable[[Any], Any], panel: Panel) -> tuple[list[Any], list[str]]:
    """Return zeros in the form of each start that the function gives, and the columns that it reads."""
    columns, blank = list[str](), list[Any]()

    def zeros(value: Any) -> Any:
        is_level = isinstance(value, Mapping)
        return {key: zeros(own) for key, own in value.items()} if is_level else np.zeros(jnp.asarray(value).shape)

    def discover(pair: tuple[Array, Array]) -> None:
        def read(name: str) -> tuple[Array, Array]:
            panel[name]
            columns.extend({name} - set(columns))
            return pair

        blank.extend(map(zeros, _listed(start(Unit(read)))))

    try:
        with float64():
            jax.eval_shape(discover, _pair(panel))
    except JaxpanelError:
        raise
    except Exception as error:
        raise FunctionError(
            f"{failure('function given as start', error)} It is called as start(columns), where columns[name] has a "
            "row for each unit, and must be written with jax.numpy."
        ) from error
    return blank, columns


def own_starts(
    start: Callable[[Any], Any], columns: tuple[str, ...], parameters: Parameters, panel: Panel
) -> OwnStarts:
    """Trace the function, as one of these columns."""

    def call(units: ByUnit) -> Array:
        rows = (by_name(each) for each in _listed(start(Unit(lambda name: units[columns.index(name)]))))
        return jnp.stack([parameters.vector(row) for row in rows])

    with float64():
        return OwnStarts(Fingerprinted.of(call, (_pair(panel),) * len(columns)))


def computed(parameters: Parameters, search: OwnStarts, function: UserFunction, data: ByUnit) -> Parameters:
    """Give the parameters the starts of one sample."""
    rows = np.clip(evaluate(_on_sample, (search, function), data), *parameters.limits)
    if (is_broken := ~np.isfinite(rows).all(axis=0)).any():
        names = listing(list(np.array(parameters.all_names)[is_broken]))
        raise FunctionError(
            f"The function given as start has no finite value for {names}. Look for a division by zero."
        )
    return dataclasses.replace(parameters, computed=tuple(map(tuple, rows.tolist())))


def _on_sample(static: tuple[OwnStarts, UserFunction], data: ByUnit) -> Array:
    return jnp.asarray(static[0].call.function(static[1].prepare(sample_of(data)).units))


def _listed(starts: object) -> list[Mapping[str, Any]]:
    listed: list[Any] = list(starts) if isinstance(starts, list | tuple) else [starts]
    if not listed or not all(isinstance(each, Mapping) for each in listed):
        raise FunctionError(
            f"The function given as start must return a dict, or a list of dicts, not a {type(starts).__name__}."
        )
    return listed


def _pair(panel: Panel) -> tuple[jax.ShapeDtypeStruct, ...]:
    shape = (panel.n_units,) if is_cross_section(panel) else (panel.n_units, panel.n_periods)
    return jax.ShapeDtypeStruct(shape, jnp.float64), jax.ShapeDtypeStruct(shape, jnp.bool_)
