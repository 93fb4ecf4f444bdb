"""Any estimator that a user can compute, so that it runs in a study beside the built-in ones."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxpanel._devices import on_device
from jaxpanel._runtime import float64, run
from jaxpanel.data.frames import UnitKey
from jaxpanel.data.panel import Panel, has_row
from jaxpanel.engine.estimate import Status
from jaxpanel.engine.model import entry_names
from jaxpanel.errors import EstimationError, FunctionError, JaxpanelError, OptionError, listing
from jaxpanel.estimators.estimator import Estimator, Where, panel_for
from jaxpanel.estimators.option_texts import documented
from jaxpanel.estimators.user.parameters import by_name
from jaxpanel.formulas.expressions import Grids
from jaxpanel.inference.hypothesis import OVERIDENTIFIED, unavailable_test
from jaxpanel.results.coefficients import of_errors
from jaxpanel.results.result import Result
from jaxpanel.tracing.fingerprint import Fingerprinted
from jaxpanel.tracing.guards import check_function, failure

_NOUN = "function of Custom"
_FOR_RANDOMNESS = "Use jax.random with a fixed key, or set traced=False."


@documented()
@dataclass(frozen=True, kw_only=True)
class Custom(Estimator):
    r"""An estimator that you compute yourself, so that it can run in a study beside the others.

    .. math:: \hat\theta = h(w_1, \dots, w_N)

    Here :math:`h` is your function of all the units' data. Nothing is assumed of it, and its standard errors are the
    ones that it returns.

    Args:
        function: Returns a dict from each coefficient's name to its estimate, or to a tuple of the estimate and its
            standard error. An estimate may be an array, whose entries are named ``b[0]``, ``b[1]`` and so on.
        traced: If true, the function is written with ``jax.numpy`` and compiled with the rest of a study. It takes a
            dict of columns, each of shape (units, periods) with NaN where missing. If false, it is any Python function
            of a ``Panel``, and a study calls it for each replication, from several threads at once.

    Example:
        >>> import jaxpanel as jp
        >>> def within(columns):
        ...     x = columns["union"] - columns["union"].mean(axis=1, keepdims=True)
        ...     return {"union": (x * columns["lwage"]).sum() / (x * x).sum()}
        >>> jp.Custom(within).fit(jp.datasets.wages()).params.round(3).to_dict()
        {'union': 0.075}
    """

    function: Callable[[Any], Mapping[str, Any]] = field(kw_only=False)
    traced: bool = True
    # The function gives its own standard errors, so these are not options here.
    cov: Any = field(default="auto", init=False, repr=False)
    cluster: None = field(default=None, init=False, repr=False)
    solver: None = field(default=None, init=False, repr=False)
    bootstrap_draws: int = field(default=999, init=False, repr=False)
    bootstrap_seed: int = field(default=0, init=False, repr=False)
    weights: None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.function):
            raise OptionError(f"Custom takes a function that returns a dict of estimates, not {self.function!r}.")

    def fit(
        self,
        data: Panel | pd.DataFrame,
        *,
        unit: UnitKey = None,
        time: Hashable = None,
        where: Where = None,
        device: Any = None,
    ) -> Result:
        """Call the function on a panel.

        Args:
            data: A ``Panel``, or a data frame with a row for each unit and period.
            unit: The frame's unit column, or a list of them. Leave it out for a ``Panel``, or a frame with a (unit,
                time) MultiIndex.
            time: The frame's time column, likewise.
            where: A condition that picks whole units, such as ``"black == 1"``, or a boolean Series.
            device: ``"cpu"``, ``"gpu"`` or a JAX device, for a traced function.

        Returns:
            A ``Result``. It knows no covariance between two coefficients, so it cannot test them jointly.

        Example:
            >>> import jaxpanel as jp
            >>> model = jp.Custom(lambda panel: {"mean": panel["lwage"].mean()}, traced=False)
            >>> model.fit(jp.datasets.wages()).params.round(3).to_dict()
            {'mean': 1.649}
        """
        panel = panel_for(self, data, unit, time, where)
        with on_device(device):
            own = own_estimator(self, panel)
            beta, std_error = own.on(panel)
        if not np.isfinite(beta).all():
            raise EstimationError(
                f"The {_NOUN} gives no finite estimate of {listing(list(np.array(own.names)[~np.isfinite(beta)]))}. "
                "Look for missing values, which it gets as NaN, or a division by zero."
            )
        if (std_error < 0).any():
            raise FunctionError(f"The {_NOUN} gives {own.names[np.nanargmin(std_error)]} a negative standard error.")
        fit, read = of_errors(own.names, beta, std_error), own.columns if isinstance(own, TracedEstimator) else ()
        present = np.any([~np.isnan(panel[name]) for name in read], axis=0) if read else has_row(panel)
        return Result(
            estimator="Custom",
            method="own function",
            formula=None,
            params=fit.params,
            cov=fit.cov,
            cov_type="the function's own" if np.isfinite(std_error).any() else "none",
            nobs=int(present.sum()),
            n_units=int(present.any(axis=1).sum()),
            criterion=np.nan,
            converged=True,
            status=Status.CONVERGED.message,
            minima=pd.DataFrame(columns=[*own.names, "criterion", "converged"]),
            j_stat=unavailable_test("Hansen J", OVERIDENTIFIED, "Custom has no moments"),
        )

    def _set_up(self, panel: Panel) -> NoReturn:
        raise OptionError("Custom has no criterion to minimise. Use GMM, MaximumLikelihood or LeastSquares.")


@dataclass(frozen=True)
class TracedEstimator:
    """A traced function of some columns, which returns the vectors of the estimates and of their errors."""

    call: Fingerprinted
    columns: tuple[str, ...]
    names: tuple[str, ...]

    def within_trace(self, grids: Grids) -> tuple[Array, Array]:
        return tuple(self.call.function(tuple(grids[name] for name in self.columns)))

    def on(self, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        return tuple(run(TracedEstimator.within_trace, self, {name: panel[name] for name in self.columns}))


@dataclass(frozen=True, eq=False)
class PythonEstimator:
    """Any function of a panel, with the coefficients that it is to return."""

    function: Callable[[Panel], Any]
    names: tuple[str, ...]
    first: tuple[Panel, np.ndarray, np.ndarray] | None = None
    """What it gave on the panel that it was set up on."""

    def on(self, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        """Call it. The coefficients that it leaves out are NaN."""
        if self.first is not None and panel is self.first[0]:
            return self.first[1:]
        found = _entries(self.function(panel), np)
        return tuple(np.array([found.get(name, (np.nan, np.nan)) for name in self.names], dtype=float).T)


def own_estimator(custom: Custom, panel: Panel) -> TracedEstimator | PythonEstimator:
    """Call or trace the function once, to check it and to learn its coefficients."""
    try:
        if custom.traced:
            return _traced(custom.function, panel)
        found = _entries(custom.function(panel), np)
        beta, std_error = np.array(list(found.values()), dtype=float).T
        return PythonEstimator(custom.function, tuple(found), (panel, beta, std_error))
    except JaxpanelError:
        raise
    except Exception as error:
        hint = (
            "It takes a dict of (units, periods) arrays, and must be written with jax.numpy. For any other Python, set "
            "traced=False, and it gets a Panel."
            if custom.traced
            else 'It takes a Panel: panel["y"] is a (units, periods) array, and panel.to_frame() a data frame.'
        )
        raise FunctionError(f"{failure(_NOUN, error)} {hint}") from error


class _Columns(Mapping[str, Array]):
    def __init__(self, names: list[str], read: Callable[[str], Array]) -> None:
        self._names, self._read = names, read

    def __getitem__(self, name: str) -> Array:
        return self._read(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def _traced(function: Callable[[Any], Any], panel: Panel) -> TracedEstimator:
    available, columns, names = list(panel.columns), list[str](), list[str]()

    def discover(grid: Array) -> None:
        def read(name: str) -> Array:
            panel[name]
            columns.extend({name} - set(columns))
            return grid

        names.extend(_entries(function(_Columns(available, read)), jnp))

    def call(grids: tuple[Array, ...]) -> tuple[Array, ...]:
        found = _entries(function(_Columns(available, lambda name: grids[columns.index(name)])), jnp)
        return tuple(map(jnp.stack, zip(*found.values(), strict=True)))

    with float64():
        grid = jax.ShapeDtypeStruct((panel.n_units, panel.n_periods), jnp.float64)
        jax.eval_shape(discover, grid)
        traced = Fingerprinted.of(call, (grid,) * len(columns))
    check_function(_NOUN, traced, _FOR_RANDOMNESS, (tuple(panel[name] for name in columns),))
    return TracedEstimator(traced, tuple(columns), tuple(names))


def _entries(returned: object, xp: Any) -> dict[str, tuple[Any, Any]]:
    """Return the estimate and the standard error of each number, by its name."""
    if not isinstance(returned, Mapping | pd.Series) or not len(returned):
        raise FunctionError(
            f'The {_NOUN} must return a dict, such as {{"x": slope}} or {{"x": (slope, error)}}, but it returned '
            f"{'an empty one' if isinstance(returned, Mapping) else f'a {type(returned).__name__}'}."
        )
    entries: dict[str, tuple[Any, Any]] = {}
    for name, value in by_name(dict(returned)).items():
        pair = value if isinstance(value, tuple) else (value, None)
        parts = [xp.asarray(part, dtype=float) for part in pair if part is not None]
        if len(pair) != 2 or pair[0] is None or parts[0].shape != parts[-1].shape:
            raise FunctionError(f"{name!r} must be an estimate, or a tuple of it and a standard error of its shape.")
        estimate, error = parts[0].ravel(), parts[1].ravel() if parts[1:] else xp.full(parts[0].size, np.nan)
        entries |= zip(entry_names(name, parts[0].shape), zip(estimate, error, strict=True), strict=True)
    return entries
