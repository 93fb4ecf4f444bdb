"""What the estimators of a user's own function share: its parameters, the columns it reads, and its checks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel import _options
from jaxpanel._arrays import Tree
from jaxpanel._runtime import float64
from jaxpanel.data.expressions import Grids
from jaxpanel.data.panel import Panel
from jaxpanel.engine.fingerprint import Fingerprinted, digest
from jaxpanel.engine.identification import Probe, generic_point, probe
from jaxpanel.engine.program import Estimate
from jaxpanel.errors import DataError, FunctionError, JaxpanelError, OptionError, listing, warn
from jaxpanel.estimators.base import Estimator
from jaxpanel.estimators.user_parameters import Parameters
from jaxpanel.objectives.models import Model, Params, Shapes, unflatten
from jaxpanel.objectives.sample import Sample
from jaxpanel.results.dropped import Dropped
from jaxpanel.solvers.damped import Newton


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

    def arrays(self, grids: Grids) -> Tree:
        return tuple(grids[name][:, 0] if self.cross_section else grids[name] for name in self.columns)


@dataclass(frozen=True)
class UserModel(Model):
    """A user's function of the parameters and one unit."""

    call: Fingerprinted
    """Takes the vector of parameters and a unit's (values, observed) pair for each column."""
    size: int
    missing: str

    @property
    def shapes(self) -> Shapes:
        return {"beta": (self.size,)}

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


@dataclass(frozen=True, eq=False)
class Bound:
    """A user's function, traced and checked against a panel."""

    call: Fingerprinted
    shape: tuple[int, ...]
    recipe: ColumnRecipe
    data: Tree
    used: np.ndarray
    nobs: int


@dataclass(frozen=True, kw_only=True)
class UserEstimator(Estimator):
    """An estimator built on a user's function."""

    start: Any
    bounds: Any = None
    missing: str = "error"
    _parameters: Parameters = field(init=False, repr=False)

    _fits_cross_sections: ClassVar[bool] = True
    _noun: ClassVar[str]

    def __post_init__(self) -> None:
        super().__post_init__()
        _options.one_of("missing", self.missing, ("error", "drop", "mask"))
        self._set("_parameters", Parameters.of(self.start, self.bounds))
        self._set("start", self._parameters.frozen_start)
        self._set("bounds", self._parameters.frozen_bounds)
        if self.bounds is not None and not isinstance(self._solver, Newton):
            raise OptionError("bounds are served by L-BFGS-B and Newton steps. Leave solver out, or use jp.Newton().")

    def _bind(self, function: Callable[[Params, Unit], Any], panel: Panel) -> Bound:
        """Trace the function to learn which columns it reads, and check those."""
        shapes, shape = self._parameters.shapes, () if panel._cross_section else (panel.n_periods,)
        columns: list[str] = []

        def call(theta: Array, unit: Tree, discover: bool = False) -> Array:
            def read(name: str) -> tuple[Array, Array]:
                if discover and name not in columns:
                    panel[name]
                    columns.append(name)
                return unit[0 if discover else columns.index(name)]

            return self._as_array(function(unflatten(theta, shapes), Unit(read)))

        with float64():
            theta = jax.ShapeDtypeStruct((self._parameters.size,), jnp.float64)
            pair = (jax.ShapeDtypeStruct(shape, jnp.float64), jax.ShapeDtypeStruct(shape, jnp.bool_))
            try:
                returned = jax.eval_shape(lambda theta, unit: call(theta, unit, True), theta, (pair,))
            except JaxpanelError:
                raise
            except Exception as error:
                raise FunctionError(self._explain(error, shape)) from error
            if not columns:
                raise FunctionError(
                    f'The {self._noun} reads no data. Take columns from its second argument: unit["y"].'
                )
            arguments = (theta, (pair,) * len(columns))
            fingerprint = Fingerprinted(call, digest(call, *arguments), arguments)
        recipe = ColumnRecipe(tuple(columns), panel._cross_section)
        used, nobs = self._usable_units(columns, panel)
        return Bound(fingerprint, returned.shape, recipe, recipe.arrays({c: panel[c] for c in columns}), used, nobs)

    def _as_array(self, value: object) -> Array:
        parts = list(value) if isinstance(value, list | tuple) else [value]
        arrays = [jnp.asarray(part) for part in parts if isinstance(part, jax.Array | np.ndarray | int | float)]
        if len(arrays) < len(parts) or not sum(array.size for array in arrays) or any(map(jnp.iscomplexobj, arrays)):
            found = f"an array of shape {arrays[0].shape}" if len(arrays) == 1 else f"a {type(value).__name__}"
            raise FunctionError(f"The {self._noun} must return an array of real numbers, but it returned {found}.")
        arrays = [array.astype(float) for array in arrays]
        return jnp.concatenate([array.ravel() for array in arrays]) if isinstance(value, list | tuple) else arrays[0]

    def _explain(self, error: Exception, shape: tuple[int, ...]) -> str:
        hint = f"It is called as f(params, unit) for one unit, and each column has shape {shape}."
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            hint = "Write it with jax.numpy, not numpy or math, and with jnp.where in place of if or a boolean index."
        elif isinstance(error, KeyError):
            hint = f"The parameters in start are: {listing(list(self._parameters.shapes), 30)}."
        return f"The {self._noun} failed with {type(error).__name__}: {str(error).partition(chr(10))[0]} {hint}"

    def _usable_units(self, columns: list[str], panel: Panel) -> tuple[np.ndarray, int]:
        absent = np.stack([np.isnan(panel[name]) for name in columns])
        if self.missing == "error" and absent.any():
            first = int(absent.any(axis=(1, 2)).argmax())
            raise DataError(
                f'Column {columns[first]!r} is missing at {panel._locate(absent[first])}. Set missing="drop" to '
                f'leave those units out, or missing="mask" to get zeros, with unit.observed({columns[first]!r}).'
            )
        used = ~np.asarray(absent.all(axis=(0, 2)) if self.missing == "mask" else absent.any(axis=(0, 2)))
        if not used.any():
            raise DataError(
                f'No unit has every value of {listing(columns)}. Keep fewer periods, or use missing="mask".'
            )
        return used, int((~absent[:, used].all(axis=0)).sum())

    def _probes(self, model: UserModel, bound: Bound, panel: Panel) -> list[Probe]:
        """Evaluate the function at the first start and at generic points near it, where it is finite."""
        start = self._parameters.starts[0]
        first = probe(model, bound.data, start)
        if not first.finite.all():
            units = list(panel.units[~first.finite & bound.used])
            raise FunctionError(
                f"The {self._noun} is not finite at the start for {panel.unit or 'row'} {listing(units)}. Look for "
                "overflow, a division by zero or the log of zero, and choose another start."
            )
        # A step that moves the moments by about their spread is generic, yet too short to overflow.
        with np.errstate(all="ignore"):
            reach = np.nansum(first.jacobian**2 / np.diag(first.covariance)[:, None], axis=0) ** -0.5
        step = 0.3 * np.fmin(reach, np.maximum(np.abs(start), 1.0))
        lower, upper = self._parameters.limits
        points = [start + step * generic_point(len(start), seed) for seed in range(3)]
        points = [np.clip(point, (lower + start) / 2, (upper + start) / 2) for point in points]
        probes = [first, *(probe(model, bound.data, point) for point in points)]
        probes = [p for p in probes if np.isfinite(p.covariance).all() and np.isfinite(p.jacobian).all()]
        if not probes:
            raise FunctionError(
                f"The derivatives of the {self._noun} are not finite near the start. Choose another start."
            )
        return probes

    def _describe(self, bound: Bound, panel: Panel, estimate: Estimate, removed: Mapping[str, str]) -> dict[str, Any]:
        lower, upper = self._parameters.limits
        names = self._parameters.names
        notes = []
        if held := [
            name for name, low, b, high in zip(names, lower, estimate.beta, upper, strict=True) if not low < b < high
        ]:
            notes.append(
                f"The estimate of {listing(held)} is on its bound, where the usual standard errors and tests fail."
            )
            warn(notes[0])
        units = dict.fromkeys(panel.units[~bound.used], "missing values") | dict.fromkeys(panel._empty_units, "no data")
        return {"formula": None, "nobs": bound.nobs, "dropped": Dropped(units, dict(removed)), "notes": notes}
