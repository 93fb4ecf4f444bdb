"""What the estimators of a user's own function share: its parameters, the columns it reads, and its checks."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpanel._arrays import ByUnit, Nested
from jaxpanel._runtime import float64
from jaxpanel.data.dropped import Dropped
from jaxpanel.data.panel import Panel, empty_units, is_cross_section, locate
from jaxpanel.engine.estimate import Estimate, Inputs
from jaxpanel.engine.fingerprint import Fingerprinted, digest
from jaxpanel.engine.model import Params, unflatten
from jaxpanel.engine.objective import Objective
from jaxpanel.engine.probes import Probe, generic_point, probe
from jaxpanel.engine.sample import Sample
from jaxpanel.errors import DataError, FunctionError, JaxpanelError, OptionError, listing, warn
from jaxpanel.estimators.estimator import Estimator
from jaxpanel.estimators.user.parameters import Parameters
from jaxpanel.formulas.expressions import Grids
from jaxpanel.programs.program import Program
from jaxpanel.programs.setup import Candidate, Details, Setup
from jaxpanel.solvers.damped import Newton

Masking: TypeAlias = Literal["error", "drop", "mask"]


class Unit:
    """One unit's data, as a moment function or a log-likelihood sees them.

    ``unit["y"]`` is a column: an array with an entry for each period, or a scalar in a cross-section.
    """

    def __init__(self, read: Callable[[str], tuple[Array, Array]]) -> None:
        self._read = read

    def __getitem__(self, name: str) -> Array:
        return self._read(name)[0]

    def observed(self, name: str) -> Array:
        """Mark where a column has a value. With ``missing="mask"``, the column holds zeros elsewhere."""
        return self._read(name)[1]


@dataclass(frozen=True)
class ColumnRecipe:
    """Hands the columns over as they are."""

    columns: tuple[str, ...]
    cross_section: bool

    def arrays(self, grids: Grids) -> ByUnit:
        return tuple(grids[name][:, 0] if self.cross_section else grids[name] for name in self.columns)


@dataclass(frozen=True)
class UserFunction:
    """A user's function of the parameters and one unit, and how it is given the data."""

    call: Fingerprinted
    """Takes the vector of parameters and a unit's (values, observed) pair for each column."""
    missing: Masking

    def require_unchanged(self) -> None:
        with float64():
            if self.call.has_changed:
                raise FunctionError(
                    "Your function, or a variable that it reads, has changed since this fit. Fit again."
                )

    def prepare(self, raw: Sample) -> Sample:
        seen = jnp.stack([~jnp.isnan(column).reshape(len(column), -1) for column in raw.units], axis=1)
        used = {
            "error": jnp.ones(len(seen), dtype=bool),
            "drop": seen.all(axis=(1, 2)),
            "mask": seen.any(axis=(1, 2)),
        }
        # A unit without weight borrows another's data, since zero times NaN would still be NaN.
        rows = jnp.where(used[self.missing], jnp.arange(len(seen)), jnp.argmax(used[self.missing]))
        columns = raw.units if self.missing == "error" else [column[rows] for column in raw.units]
        fill = 0.0 if self.missing == "mask" else jnp.nan
        units = tuple((jnp.where(jnp.isnan(column), fill, column), ~jnp.isnan(column)) for column in columns)
        return raw._replace(units=units, weights=jnp.where(used[self.missing], raw.weights, 0.0))


@dataclass(frozen=True, kw_only=True)
class UserEstimator(Estimator):
    """The options of an estimator that is built on a user's function."""

    start: Mapping[str, ArrayLike] | Sequence[Mapping[str, ArrayLike]]
    bounds: Mapping[str, tuple[ArrayLike | None, ArrayLike | None]] | None = None
    missing: Masking = "error"

    def __post_init__(self) -> None:
        super().__post_init__()
        parameters = Parameters.of(self.start, self.bounds)
        vars(self).update(start=parameters.frozen_start, bounds=parameters.frozen_bounds)
        if self.bounds is not None and not isinstance(self.solver, Newton | None):
            raise OptionError("bounds are served by L-BFGS-B and Newton steps. Leave solver out, or use jp.Newton().")


@dataclass(frozen=True, eq=False)
class BoundFunction:
    """A user's function, traced and checked against a panel."""

    noun: str
    """What messages call it."""
    function: UserFunction
    parameters: Parameters
    panel: Panel
    shape: tuple[int, ...]
    """That of what it returns."""
    recipe: ColumnRecipe
    data: ByUnit
    used: np.ndarray
    nobs: int
    moments: Mapping[str, bool] = field(default_factory=dict)
    """Whether each is kept, by its name."""

    def probes(self, objective: Objective) -> list[Probe]:
        """Evaluate the function at the first start and at generic points near it, where it is finite."""
        start = self.parameters.starts[0]
        first = probe(objective, self.data, start)
        if not first.finite.all():
            units = list(self.panel.units[~first.finite & self.used])
            raise FunctionError(
                f"The {self.noun} is not finite at the start for {self.panel.unit or 'row'} {listing(units)}. Look for "
                "overflow, a division by zero or the log of zero, and choose another start."
            )
        # A step that moves the moments by about their spread is generic, yet too short to overflow.
        with np.errstate(all="ignore"):
            reach = np.nansum(first.jacobian**2 / np.diag(first.covariance)[:, None], axis=0) ** -0.5
        step = 0.3 * np.fmin(reach, np.maximum(np.abs(start), 1.0))
        lower, upper = self.parameters.limits
        points = [start + step * generic_point(len(start), seed) for seed in range(3)]
        points = [np.clip(point, (lower + start) / 2, (upper + start) / 2) for point in points]
        probes = [first, *(probe(objective, self.data, point) for point in points)]
        probes = [p for p in probes if np.isfinite(p.covariance).all() and np.isfinite(p.jacobian).all()]
        if not probes:
            raise FunctionError(
                f"The derivatives of the {self.noun} are not finite near the start. Choose another start."
            )
        return probes

    def set_up(self, program: Program, n_identified: int, whitener: np.ndarray | None = None) -> Setup:
        """Return the one candidate."""
        parameters = self.parameters
        candidate = Candidate(
            recipe=self.recipe,
            data=self.data,
            program=program,
            inputs=Inputs(parameters.starts, whitener, None if parameters.frozen_bounds is None else parameters.limits),
            names=parameters.names,
            used=self.used,
            n_identified=n_identified,
            n_moments=sum(self.moments.values()) or None,
            description=self,
            refuses_gaps=self.function.missing == "error",
        )
        return Setup((candidate,))

    def details(self, estimate: Estimate) -> Details:
        (lower, upper), beta, notes = self.parameters.limits, estimate.beta, []
        if held := list(itertools.compress(self.parameters.names, ~((lower < beta) & (beta < upper)))):
            notes = [
                f"The estimate of {listing(held)} is on its bound, where the usual standard errors and tests fail."
            ]
            warn(notes[0])
        units = dict.fromkeys(self.panel.units[~self.used], "missing values")
        units |= dict.fromkeys(empty_units(self.panel), "no data")
        removed = {
            name: "moment is zero or collinear with earlier ones" for name, kept in self.moments.items() if not kept
        }
        kept = [name for name in self.moments if name not in removed]
        return Details(nobs=self.nobs, dropped=Dropped(units, removed), instruments=kept, notes=tuple(notes))


def bind(options: UserEstimator, noun: str, function: Callable[[Params, Unit], Any], panel: Panel) -> BoundFunction:
    """Trace the function to learn which columns it reads, and check those."""
    parameters = Parameters.of(options.start, options.bounds)
    shapes, shape = parameters.shapes, () if is_cross_section(panel) else (panel.n_periods,)
    columns: list[str] = []

    def call(theta: Array, unit: Nested, discover: bool = False) -> Array:
        def read(name: str) -> tuple[Array, Array]:
            if discover and name not in columns:
                panel[name]
                columns.append(name)
            return unit[0 if discover else columns.index(name)]

        return _as_array(noun, function(unflatten(theta, shapes), Unit(read)))

    with float64():
        theta = jax.ShapeDtypeStruct((parameters.size,), jnp.float64)
        pair = (jax.ShapeDtypeStruct(shape, jnp.float64), jax.ShapeDtypeStruct(shape, jnp.bool_))
        try:
            returned = jax.eval_shape(lambda theta, unit: call(theta, unit, True), theta, (pair,))
        except JaxpanelError:
            raise
        except Exception as error:
            raise FunctionError(_explain(noun, parameters, error, shape)) from error
        if not columns:
            raise FunctionError(f'The {noun} reads no data. Take columns from its second argument: unit["y"].')
        arguments = (theta, (pair,) * len(columns))
        fingerprint = Fingerprinted(call, digest(call, *arguments), arguments)
    recipe = ColumnRecipe(tuple(columns), is_cross_section(panel))
    used, nobs = _usable_units(options.missing, columns, panel)
    call_on_units, data = UserFunction(fingerprint, options.missing), recipe.arrays({c: panel[c] for c in columns})
    return BoundFunction(noun, call_on_units, parameters, panel, returned.shape, recipe, data, used, nobs)


def _as_array(noun: str, value: object) -> Array:
    parts = list(value) if isinstance(value, list | tuple) else [value]
    arrays = [jnp.asarray(part) for part in parts if isinstance(part, jax.Array | np.ndarray | int | float)]
    if len(arrays) < len(parts) or not sum(array.size for array in arrays) or any(map(jnp.iscomplexobj, arrays)):
        found = f"an array of shape {arrays[0].shape}" if len(arrays) == 1 else f"a {type(value).__name__}"
        raise FunctionError(f"The {noun} must return an array of real numbers, but it returned {found}.")
    arrays = [array.astype(float) for array in arrays]
    return jnp.concatenate([array.ravel() for array in arrays]) if isinstance(value, list | tuple) else arrays[0]


def _explain(noun: str, parameters: Parameters, error: Exception, shape: tuple[int, ...]) -> str:
    hint = f"It is called as f(params, unit) for one unit, and each column has shape {shape}."
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        hint = "Write it with jax.numpy, not numpy or math, and with jnp.where in place of if or a boolean index."
    elif isinstance(error, KeyError):
        hint = f"The parameters in start are: {listing(list(parameters.shapes), 30)}."
    return f"The {noun} failed with {type(error).__name__}: {str(error).partition(chr(10))[0]} {hint}"


def _usable_units(missing: Masking, columns: list[str], panel: Panel) -> tuple[np.ndarray, int]:
    absent = np.stack([np.isnan(panel[name]) for name in columns])
    if missing == "error" and absent.any():
        first = int(absent.any(axis=(1, 2)).argmax())
        raise DataError(
            f'Column {columns[first]!r} is missing at {locate(panel, absent[first])}. Set missing="drop" to '
            f'leave those units out, or missing="mask" to get zeros, with unit.observed({columns[first]!r}).'
        )
    used = ~np.asarray(absent.all(axis=(0, 2)) if missing == "mask" else absent.any(axis=(0, 2)))
    if not used.any():
        raise DataError(f'No unit has every value of {listing(columns)}. Keep fewer periods, or use missing="mask".')
    return used, int((~absent[:, used].all(axis=0)).sum())
