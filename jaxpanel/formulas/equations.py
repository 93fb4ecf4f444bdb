"""Set a formula's equations up on one panel, and check them, before anything is traced."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from jaxpanel._arrays import AnyArray, leading, weighted_products
from jaxpanel.data.panel import SELECTED, Panel, selected_cells
from jaxpanel.errors import DataError, IdentificationError, OptionError, listing
from jaxpanel.formulas.binding import Variable, require_defined
from jaxpanel.formulas.expressions import Column, Expression
from jaxpanel.formulas.grids import cell_index, cells_observed, is_time_invariant, periods_observed
from jaxpanel.formulas.host_arrays import HostArrays
from jaxpanel.formulas.instruments import Instrument
from jaxpanel.formulas.layout import Cells, Moment, Source, Structure, TooManyMoments, index_cells, lay_out, require_few
from jaxpanel.formulas.overlap import collinear_where_observed
from jaxpanel.formulas.precision import Shift, rounding_noise
from jaxpanel.formulas.products import CrossProducts, sum_products
from jaxpanel.formulas.rows import (
    Recipe,
    Rows,
    both_ways,
    couple,
    gram,
    is_pooled_heavily,
    residuals,
    sum_cell_products,
    sum_coupled,
)
from jaxpanel.solvers import rank


def selection(panel: Panel) -> list[Variable]:
    """Return the variable that is missing in the cells that ``where`` leaves out, if there are any."""
    return [] if selected_cells(panel) is None else [Variable("where", Column(SELECTED))]


def both_selected(panel: Panel) -> list[Variable]:
    """Return what a difference requires if both of its periods must be selected."""
    return [variable.lag(lag) for variable in selection(panel) for lag in (0, 1)]


@dataclass(frozen=True, eq=False)
class Equations:
    """A formula's equations on one panel: the periods that have data, the regressors and the moments."""

    panel: Panel
    outcome: Variable
    regressors: tuple[Variable, ...]
    periods: tuple[int, ...] | tuple[tuple[int, ...], ...]
    demean: bool = False
    """Whether each period's mean is taken out, as period intercepts would."""
    complete_units: bool = False
    """Whether a unit needs every cell."""
    moments: tuple[Moment, ...] = ()
    removed: tuple[tuple[str, str], ...] = ()
    """The regressors and instruments that were dropped, each with the reason."""
    sources: tuple[Source, ...] = ()
    """What ``z`` holds in a model without moments."""
    included: np.ndarray | None = None
    """Marks the units to describe, if not all. It restricts the arrays on the host, and not the recipe."""
    below: "Equations | None" = None
    """Further equations stacked under these: the levels of system GMM."""
    auxiliary: tuple[Variable, ...] = ()
    """Other variables that each equation needs, and that have no coefficient."""
    required: tuple[Expression, ...] = ()
    """What else a cell must have to give an equation: the mark of ``where``, say."""
    shifts: tuple[Shift, ...] = ()
    """How the regressors were recentred."""
    bases: tuple[str, ...] = ()
    """The regressors that give way without a word if some are redundant, from the last to the first."""

    @classmethod
    def of(
        cls,
        panel: Panel,
        outcome: Variable,
        regressors: Sequence[Variable],
        demean: bool = False,
        auxiliary: Sequence[Variable] = (),
        required: Sequence[Variable] | None = None,
    ) -> Self:
        """Make an equation of each period in which some unit has every variable.

        Those that are ``required`` must only be present. By default they are the panel's ``selection``.
        """
        if not regressors:
            raise OptionError("The formula has no regressor to estimate.")
        variables = [outcome, *regressors, *auxiliary]
        required = selection(panel) if required is None else required
        present = np.ones((panel.n_units, panel.n_periods), dtype=bool, order="F")
        for _, expression in required:
            present &= cells_observed(expression, panel)
        require_defined(variables, panel, present)
        for name, expression in variables:
            present &= cells_observed(expression, panel)
            if not present.any():
                raise DataError(
                    f"No observation is left once {listing([name, *(x.name for x in required)])} is required. The "
                    f"panel has {panel.n_periods} period(s), {panel.periods[0]} to {panel.periods[-1]}: use shorter "
                    "lags or more periods, and check for gaps and missing values. If the periods are unevenly spaced, "
                    "set consecutive=True."
                )
        periods = tuple(np.flatnonzero(present.any(axis=0)).tolist())
        return cls(
            panel,
            outcome,
            tuple(regressors),
            periods,
            demean,
            auxiliary=tuple(auxiliary),
            required=tuple(x.expression for x in required),
        )

    @property
    def dates(self) -> tuple[int, ...]:
        """Each equation's position on the calendar."""
        own = tuple(period if isinstance(period, int) else period[0] for period in self.periods)
        return own if self.below is None else own + self.below.dates

    @property
    def names(self) -> tuple[str, ...]:
        """The coefficients' names."""
        return tuple(regressor.name for regressor in self.regressors)

    @functools.cached_property
    def _indexed(self) -> tuple[tuple[Source, ...], Cells]:
        return index_cells(self.moments)

    @property
    def cells(self) -> Cells:
        return self._indexed[1]

    @functools.cached_property
    def recipe(self) -> Recipe:
        terms = tuple(variable.expression for variable in (self.outcome, *self.regressors))
        sources = self._indexed[0] if self.moments else self.sources
        spans = tuple((x, len(periods_observed(x, self.panel))) for x, period in sources if period == "mean")
        auxiliary = tuple(variable.expression for variable in self.auxiliary)
        return Recipe(
            terms, self.periods, sources, self.below.recipe if self.below else None, spans, auxiliary, self.required
        )

    @property
    def structure(self) -> Structure:
        """The shape of the equations, without their data or names."""
        dates = tuple(date - self.dates[0] for date in self.dates)
        return Structure(len(self.regressors), dates, self.cells, self.demean, self.complete_units)

    @functools.cached_property
    def host(self) -> HostArrays:
        return HostArrays(self.panel, self.recipe, self.demean, self.complete_units, self.included)

    @property
    def rows(self) -> Rows:
        """Every unit's arrays at once. Where the units may be many, go through ``host``."""
        return self.host.rows

    @property
    def present(self) -> np.ndarray:
        """Marks the usable cells of the (units, equations) table."""
        return self.host.present

    @functools.cached_property
    def used(self) -> np.ndarray:
        """Marks the units that contribute."""
        return np.asarray(self.present.any(axis=1))

    @functools.cached_property
    def has_gaps(self) -> bool:
        """Whether some unit that contributes lacks an equation."""
        return bool((np.count_nonzero(self.present, axis=0) < self.used.sum()).any())

    @functools.cached_property
    def gram(self) -> np.ndarray:
        """The cross-products of the outcome and the regressors, over all the equations."""
        return np.asarray(self.host.total(lambda rows, _: gram(rows.v)))

    def errors(self, beta: np.ndarray) -> np.ndarray:
        """Return the (units, equations) table of ``y - x'beta``, zero where unusable."""
        table, done = np.empty(self.present.shape), 0
        for part in self.host.map(lambda rows: residuals(rows.v, beta)):
            table[done : done + len(part)] = part
            done += len(part)
        return table

    def replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def levels_of(self, other: "Equations") -> Self:
        """Restrict these equations to the units that ``other`` uses."""
        if other is self:
            return self
        return self.replace(included=other.used, complete_units=other.complete_units, moments=())

    def transformed(
        self, transform: Callable[[Variable], Variable], required: Sequence[Variable] | None = None
    ) -> "Equations":
        """Return the equations with every variable transformed, under the same names."""
        outcome, *others = (
            Variable(x.name, transform(x).expression) for x in (self.outcome, *self.regressors, *self.auxiliary)
        )
        regressors, auxiliary = others[: len(self.regressors)], others[len(self.regressors) :]
        equations = Equations.of(self.panel, outcome, regressors, self.demean, auxiliary, required)
        return equations.replace(removed=self.removed, shifts=self.shifts)

    def differenced(self, required: Sequence[Variable] | None = None) -> "Equations":
        """Return the equations in first differences."""
        return self.transformed(Variable.difference, required)

    def instrumented(
        self,
        instruments: Sequence[Instrument],
        max_lags: int | None = None,
        collapse: bool = False,
        shared: bool = False,
    ) -> Self:
        """Add the moments that the instruments give."""
        try:
            return self.with_moments(self.lay_out(instruments, max_lags, collapse, shared))
        except TooManyMoments as error:
            for fewer in () if shared else (4, 3, 2):
                with contextlib.suppress(TooManyMoments):
                    self.lay_out(instruments, fewer, collapse)
                    raise OptionError(str(error).replace("max_lags", f"max_lags={fewer}")) from None
            raise

    def lay_out(
        self, instruments: Sequence[Instrument], max_lags: int | None, collapse: bool, shared: bool = False
    ) -> list[Moment]:
        """Return the moments that the instruments give. See ``layout.lay_out`` for the options."""
        require_defined([instrument.variable for instrument in instruments], self.panel)
        for kind, (name, expression), *_ in instruments:
            if kind == "invariant" and not is_time_invariant(expression, self.panel):
                raise OptionError(
                    f"The instrument {name} varies over time, so say how to use it: iv({name}), "
                    f"gmm({name}, 1:), every({name}), mean({name}), first({name}) or last({name})."
                )

        seen = functools.cache(functools.partial(periods_observed, panel=self.panel))
        return lay_out(instruments, self.dates, self.panel.periods, seen, max_lags, collapse, shared)

    def with_moments(self, moments: Sequence[Moment]) -> Self:
        """Attach the moments, each once."""
        moments = list({moment.cells: moment for moment in reversed(moments)}.values())[::-1]
        require_few(len(moments), sum(len(moment.cells) for moment in moments))
        if not moments:
            raise IdentificationError(
                f"No instrument is available in a panel of {self.panel.n_periods} period(s). "
                "The model needs more periods, or nearer lags as instruments."
            )
        return self.replace(moments=tuple(moments))

    def instrument_products(self, coupling: np.ndarray) -> np.ndarray:
        """Return the sum over units of ``Z'HZ``."""
        if is_pooled_heavily(self.cells):
            return np.asarray(self.host.total(functools.partial(sum_coupled, cells=self.cells, coupling=coupling), 256))
        return np.asarray(couple(self._cell_products, self.cells, coupling))

    @functools.cached_property
    def _cell_products(self) -> np.ndarray:
        return np.asarray(self.host.total(functools.partial(sum_cell_products, cells=self.cells)))

    def without_hidden_collinearity(self) -> Self:
        """Drop the moments that only missing values keep from being collinear, and then the plainly redundant ones."""
        hidden = collinear_where_observed(self.host, self.cells)
        reasons = np.where(hidden, "instrument is collinear with earlier ones wherever they are observed", "")
        return self._without(reasons).without_redundant_moments()

    def _without(self, reasons: np.ndarray) -> Self:
        """Drop each moment whose reason is not empty."""
        pairs = list(zip(self.moments, reasons.tolist(), strict=True))
        removed = [(moment.name, reason) for moment, reason in pairs if reason]
        kept = tuple(moment for moment, reason in pairs if not reason)
        return self.replace(moments=kept, removed=(*self.removed, *removed)) if removed else self

    def without_redundant_moments(self, coupling: np.ndarray | None = None) -> Self:
        """Drop each moment whose instrument the earlier ones span. ``coupling`` is H, by default the identity."""
        sources, cells = self._indexed
        noise = rounding_noise([source.expression for source in sources], self.panel)[list(cells.source)]
        noise = np.bincount(cells.moment, noise * self.present.sum(axis=0)[list(cells.equation)])
        blocks, grams = self._instrument_blocks(coupling)
        back = np.argsort(np.concatenate(blocks))
        keep = rank.independent_in_blocks(grams, [noise[block] for block in blocks])[back]
        squares = np.concatenate(list(map(np.diag, grams)))[back]
        if not keep.any():
            raise IdentificationError("Every instrument is zero, missing or absorbed by the period intercepts.")
        empty = "instrument is zero, missing or absorbed by the period intercepts"
        return self._without(np.select([keep, squares > 0], ["", "instrument is collinear with earlier ones"], empty))

    def _instrument_blocks(self, coupling: np.ndarray | None) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return the moments in each diagonal block of ``Z'HZ``, and the blocks: if possible, one for each equation."""
        source, equation = np.array(self.cells.source), np.array(self.cells.equation)
        if coupling is not None or self.cells.pooling is not None:
            coupling = np.eye(len(self.dates)) if coupling is None else coupling
            return [np.arange(self.cells.n_moments)], [self.instrument_products(coupling)]
        blocks = [np.flatnonzero(equation == row) for row in np.unique(equation)]
        if self.host.is_balanced:
            return blocks, [np.asarray(both_ways(self.products.zz, source[block].tolist())) for block in blocks]

        def total(rows: Rows, weights: np.ndarray) -> list[np.ndarray]:
            parts = ((weights * rows.has_v[:, equation[block[0]]], rows.z[:, source[block]]) for block in blocks)
            return [np.asarray(weighted_products(own, z, z)) for own, z in parts]

        return blocks, self.host.total(total)

    def redundant_regressors(
        self, order: Sequence[int] | None = None, gram: np.ndarray | None = None
    ) -> dict[int, bool]:
        """Find the regressors that those before them in ``order`` span; True where one is zero throughout.

        ``gram`` stands in for the equations' own, if an estimator transforms them.
        """
        order = list(range(len(self.regressors)) if order is None else order)
        columns = [1 + index for index in order] + [0]
        gram = (self.gram if gram is None else gram)[np.ix_(columns, columns)]
        keep = rank.independent(gram, rounding_noise(self.recipe.terms, self.panel)[columns] * self.present.sum())
        if not keep[-1]:
            twins = keep[:-1] & (gram[-1, :-1] ** 2 >= (1 - 1e-10) * gram[-1, -1] * np.diag(gram)[:-1])
            cause = "is an exact combination of the regressors"
            if gram[-1, -1] == 0:
                cause = "does not vary"
            elif twins.any():
                twin, rows = self.names[order[twins.argmax()]], self.present.sum()
                cause = f"equals the regressor {twin}, up to scale, in all {rows:,} rows"
            raise IdentificationError(
                f"The outcome {self.outcome.name} {cause}, so the model has no error to fit. Change the regressors."
            )
        return {index: bool(gram[i, i] == 0) for i, index in enumerate(order) if not keep[i]}

    @functools.cached_property
    def products(self) -> CrossProducts:
        """The sums over units of the cross-products."""
        return CrossProducts(*self.host.total(sum_products))

    @functools.cached_property
    def standardised_products(self) -> CrossProducts:
        """The cross-products with every variable scaled to size one, as a rank check needs."""
        sums = self.products
        shape = sums.zv.shape[1:]
        v = np.sqrt(np.diag(sums.vv.reshape(np.prod(shape), -1)).reshape(-1, shape[-1]).mean(axis=0))
        z = np.sqrt(np.diag(sums.zz))
        v, z = np.where(v > 0, v, 1.0), np.where(z > 0, z, 1.0)
        return CrossProducts(
            zv=sums.zv / leading(z, sums.zv) / v,
            zz=sums.zz / np.outer(z, z),
            vv=sums.vv / v / v.reshape(-1, *(1,) * len(shape)),
            share=sums.share / self.used.sum(),
        )

    @functools.cached_property
    def moment_products(self) -> np.ndarray:
        """The sums over units of each moment's instrument times the outcome and the regressors."""
        sums = self.host.total(
            lambda rows, weights: weighted_products(weights, rows.z, rows.v.reshape(len(weights), -1))
        )
        chosen = np.reshape(sums, (len(sums), len(self.dates), -1))[self.cells.source, self.cells.equation]
        return chosen if self.cells.pooling is None else self.cells.pooling.T @ chosen

    def by_observation(self, values: AnyArray, name: str) -> pd.Series:
        """Label the usable cells of a (units, equations) array by unit and period."""
        return pd.Series(
            values[self.present], index=cell_index(self.panel, self.present, self.dates), name=name, copy=False
        )
