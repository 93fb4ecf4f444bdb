"""Which variables make up a unit's vector in ``FactorML``, and whether the units can support so many."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpanel._arrays import ByUnit
from jaxpanel._runtime import run
from jaxpanel._tuning import TUNED
from jaxpanel.engine.gap_patterns import room_for
from jaxpanel.engine.incomplete import JITTER, Observed
from jaxpanel.engine.normal import NormalObjective
from jaxpanel.engine.sample import sample_of
from jaxpanel.errors import IdentificationError, OptionError, listing
from jaxpanel.estimators.factor.factor_ml_model import UNCORRELATED
from jaxpanel.formulas.binding import Variable
from jaxpanel.formulas.copies import copy_of
from jaxpanel.formulas.equations import Equations, selection
from jaxpanel.formulas.expressions import Call, date_of, differenced, lagged
from jaxpanel.formulas.grids import is_time_invariant
from jaxpanel.formulas.instruments import Role
from jaxpanel.formulas.layout import Source

_SPANNED = 100 * JITTER
"""A variable is redundant if those before it leave no more than this share of its variance."""


class Vector(NamedTuple):
    """The variables that the equations read, in the order of their depth. ``FactorMLModel`` explains the fields."""

    equations: Equations
    """The level equations, with the variables as their sources."""
    names: tuple[str, ...]
    places: tuple[tuple[int, ...], ...]
    depths: tuple[int, ...]
    lags: tuple[int, ...]
    carried: float

    @property
    def reads(self) -> np.ndarray:
        """Marks the variables that each equation reads."""
        return np.asarray((np.array(self.places)[:, :, None] == np.arange(len(self.names))).any(axis=0))


def vector_of(levels: Equations, roles: Sequence[Role], uncorrelated: Sequence[bool]) -> Vector:
    """List each variable once for each date at which an equation reads it."""
    panel, dates, found = levels.panel, np.array(levels.dates), dict[Source, tuple[int, str]]()

    def add(variable: Variable, wait: int | None, is_uncorrelated: bool = False) -> list[Source]:
        """``wait`` is the number of periods after which a value is clear of the errors; None if it always is."""
        lag = date_of(variable.expression)
        if variable != levels.outcome and is_time_invariant(variable.expression, panel):
            if wait is not None:
                raise OptionError(
                    f"{variable.name} is time-invariant, so it can be neither predetermined nor endogenous."
                )
            found[source := Source(variable.expression, "any")] = UNCORRELATED if is_uncorrelated else 0, variable.name
            return [source] * len(dates)
        if is_uncorrelated:
            raise OptionError(
                f"uncorrelated is for time-invariant regressors, but {variable.name} varies over time. Leave it out of "
                "that list, and it is taken as strictly exogenous."
            )
        if wait is not None and wait > 1:
            raise OptionError(f"{variable.name} may hold later errors, which FactorML cannot allow for. Use FIVU.")
        name, expression = variable.lag(-lag)
        for date in levels.dates:
            entry = 0 if wait is None else int((dates < date + wait).sum()), f"{name}[{panel.periods[date - lag]}]"
            source = Source(expression, date - lag)
            found[source] = max(entry, found.get(source, entry))
        return [Source(expression, date - lag) for date in levels.dates]

    rows = [add(levels.outcome, 1)]
    rows += [
        add(x, _wait(x, role, levels), z) for x, role, z in zip(levels.regressors, roles, uncorrelated, strict=True)
    ]
    order = sorted(found, key=lambda source: found[source][0])
    depths, names = zip(*map(found.__getitem__, order), strict=True)
    equations = levels.replace(sources=tuple(order), auxiliary=tuple(selection(panel)))
    return Vector(equations, names, tuple(tuple(map(order.index, row)) for row in rows), depths, *_lags(levels))


def _wait(regressor: Variable, role: Role, levels: Equations) -> int | None:
    if role.nearest is None:
        return None
    lag = date_of(regressor.expression) - date_of(role.variable.expression)
    if lagged(role.variable.expression, lag) != regressor.expression:
        copy = copy_of(regressor, role.variable, levels.panel)
        lag = copy.lag if copy else 0
    return role.nearest - lag


def _lags(levels: Equations) -> tuple[tuple[int, ...], float]:
    """Return the regressors that are lags of the outcome, or of the level that it differences, and ``carried``."""

    def lags_of(own: Variable) -> tuple[int, ...]:
        def is_lag(x: Variable) -> bool:
            copy, lag = copy_of(x, own, levels.panel), date_of(x.expression) - date_of(own.expression)
            return bool(copy and copy.is_plain) or x.expression == lagged(own.expression, lag)

        return tuple(at for at, x in enumerate(levels.regressors) if is_lag(x))

    outcome = levels.outcome.expression
    is_difference = isinstance(outcome, Call) and outcome == differenced(level := outcome.arguments[0])
    if is_difference and (found := lags_of(Variable("level", level))):
        return found, 1.0
    return lags_of(levels.outcome), 0.0


@dataclass(frozen=True, eq=False)
class Support:
    """How many units have which variables."""

    vector: Vector
    values: np.ndarray
    has: np.ndarray
    used: np.ndarray

    @classmethod
    def of(cls, vector: Vector, observed: Observed) -> "Support":
        values, has = np.asarray(observed.values)[:, 1:], np.asarray(observed.has)[:, 1:] > 0
        used = np.asarray(has.any(axis=1))
        return cls(vector, values[used], has[used], used)

    @property
    def n_patterns(self) -> int:
        """Room for the patterns of missing values; zero if there are none."""
        return 0 if self.has.all() else room_for(self.has, len(self.used))

    @property
    def thinnest(self) -> int:
        """The fewest units that have some pair of the variables."""
        marks = self.has.astype(float)
        return int((marks.T @ marks).min())

    def independent(self, objective: NormalObjective) -> tuple[bool, ...]:
        """Mark the variables that those before them do not span. Refuse if only a lack of units makes one seem so."""
        whole = self.values[self.has.all(axis=1)]
        root = _root(whole) if len(whole) > 1 else None
        if not self.has.all() and (root is None or _is_spanned(root).any()):
            root, settled = run(_unrestricted_root, objective, self.vector.equations.host.data)
            if not settled and len(whole) >= TUNED.units_per_instrument * len(root):
                raise IdentificationError(self._nearly_spanned(_root(whole)))
            root = root if settled and self.thinnest else None
        if root is None or self._lacks_units(root):
            raise IdentificationError(
                f"The likelihood has no maximum: {self.facts}. It needs their whole covariance matrix. {self.remedy}"
            )
        for place in np.intersect1d(np.flatnonzero(_is_spanned(root)), self.vector.places[0]):
            raise IdentificationError(
                f"{self.vector.names[place]} does not vary, or follows exactly from the earlier outcomes and the "
                "regressors, so that period has no error. Leave it out with where, or use FIVU."
            )
        return tuple((~_is_spanned(root)).tolist())

    def _nearly_spanned(self, root: np.ndarray) -> str:
        names = listing([self.vector.names[place] for place in np.flatnonzero(_is_spanned(root))])
        return (
            f"The likelihood has no maximum. In the units with no missing value, other variables determine {names} "
            "exactly, as when a category is rare or seldom changes. Merge such categories, leave that regressor out, "
            "or keep only the units with no missing value."
        )

    def _lacks_units(self, root: np.ndarray) -> bool:
        """Whether some exact relation among the variables could be made to fit any data with so few units."""
        is_spanned, weights = _is_spanned(root), np.abs(np.linalg.inv(root / np.linalg.norm(root, axis=1)[:, None]))
        involved = (weights > 1e-3 * np.diag(weights)[:, None]) & ~is_spanned[None, :] | np.eye(len(root), dtype=bool)
        return any(self.has[:, marks].all(axis=1).sum() <= marks.sum() for marks in involved[is_spanned])

    @property
    def facts(self) -> str:
        """Set the variables beside the units."""
        variables = f"the outcome and the regressors make {self.has.shape[1]} variables over the periods"
        if self.has.all():
            return f"{variables}, for {len(self.has):,} units"
        return f"{variables}, but only {self.has.all(axis=1).sum():,} units have all, and {self.thinnest:,} some pair"

    @property
    def remedy(self) -> str:
        """Name the run of equations with the most observations among those that have enough complete units."""
        levels, reads, runs = self.vector.equations, self.vector.reads, []
        for first in range(len(reads)):
            for stop in range(first + 3, len(reads) + 1):
                marks = reads[first:stop].any(axis=0)
                if self.has[:, marks].all(axis=1).sum() >= TUNED.units_per_instrument * marks.sum():
                    runs.append((int(levels.present[:, first:stop].sum()), first, stop - 1))
        if not runs:
            return "Use fewer regressors, or FIVU with max_lags."
        (_, first, last), time = max(runs), levels.panel.time
        first, last = (levels.panel.periods[levels.dates[at]] for at in (first, last))
        if isinstance(first, int | np.integer) and str(time).isidentifier():
            return f'Fit it with where="{time} >= {first} & {time} <= {last}", or use fewer regressors, or FIVU.'
        return f"Keep the equations of {time} {first} to {last} with where, or use fewer regressors, or FIVU."


def _root(values: np.ndarray) -> np.ndarray:
    deviations = values - values[:1]  # One that does not vary is then exactly zero.
    moments = np.atleast_2d(np.cov(deviations.T, bias=True))
    return np.linalg.cholesky(moments + JITTER * np.diag(np.where(np.diag(moments) > 0, np.diag(moments), 1.0)))


def _is_spanned(root: np.ndarray) -> np.ndarray:
    squares = (root**2).sum(axis=1)
    return np.asarray((np.diag(root) ** 2 < _SPANNED * squares) | np.isclose(squares, JITTER, rtol=1e-2, atol=0))


def _unrestricted_root(objective: NormalObjective, arrays: ByUnit) -> tuple[Array, Array | bool]:
    found = objective.summarise(objective.prepare(sample_of(arrays)))
    return found.root[1:, 1:], found.settled
