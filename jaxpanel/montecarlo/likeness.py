"""Tell which draws a set-up would treat alike, without running it: that would take far longer than the estimate.

Beyond its size, a set-up reads three things from a panel: which cells are missing, the levels of its categories, and
which variables the others span. So a draw is summed up by marks of those variables, and by counts: of the units that
have each cell, and of those in which a variable with ties varies. Counts that are large enough are all alike. Where one
is small, everything may turn on which units it counts, and then those are part of the summary too.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxpanel.data.panel import Panel
from jaxpanel.estimators.estimator import Estimator, formula_variables
from jaxpanel.formulas.expressions import Call, Column, Expression, Grids, columns_of, date_of, evaluate, lagged
from jaxpanel.formulas.rows import Recipe, filled
from jaxpanel.montecarlo.design import grids_of
from jaxpanel.montecarlo.rank_marks import dated_marks, pooled_marks
from jaxpanel.programs.recipes import innermost
from jaxpanel.selection.setup import Candidate, Setup

_ENOUGH = 8
"""With so many units, a cell or a level no longer turns on any one of them."""


@dataclass(frozen=True)
class Likeness:
    """What to count in the draws of one design, for one estimator."""

    columns: tuple[str, ...]
    recipes: tuple[Recipe, ...]
    tied: tuple[Expression, ...]
    """The variables that have ties within a period."""
    categories: tuple[Expression, ...]
    ranked: tuple[Expression, ...]
    """The variables whose ranks are marked. None is, if all are continuous and the first draw had full rank: a draw
    that lacks it then fails, and is set up again."""
    clusters: tuple[str, ...]
    has_dated_instruments: bool
    may_need_whole_units: bool
    """False if the estimator used a unit of the first draw that lacks some equation."""

    @classmethod
    def of(cls, estimator: Estimator, setup: Setup, first: Panel) -> "Likeness":
        """Look at the first draw. The set-up may have dropped a variable, so the formula is read again."""
        recipes = {own: None for c in setup.candidates if isinstance(own := innermost(c.recipe), Recipe)}
        variables = [variable.expression for variable in formula_variables(estimator, first)]
        variables += [source.expression for own in recipes for source in own.sources]
        read = {name for candidate in setup.candidates for name in candidate.recipe.columns}
        columns = [name for name in first.columns if name in read or name in repr(estimator)]
        grids = grids_of({name: first[name] for name in first.columns})
        drawn = list(dict.fromkeys(x for x in variables if any(column.name in columns for column in columns_of(x))))
        undated = dict.fromkeys([*map(Column, columns), *(lagged(x, -date_of(x)) for x in drawn)])
        tied = [x for x in undated if (np.diff(np.sort(evaluate(x, grids), axis=0), axis=0) == 0).any()]
        # A category with one level in the first draw has no dummy to show it.
        single = [x for x in tied if len(_levels(np.asarray(evaluate(x, grids)))) == 1]
        ranked = tuple(drawn or undated)
        with np.errstate(invalid="ignore"):
            is_short = bool(ranked) and pooled_marks(np.stack([evaluate(x, grids) for x in ranked])[None]).any()
        return cls(
            tuple(columns),
            tuple(recipes),
            tuple(tied),
            tuple(dict.fromkeys([*single, *(x for variable in undated for x in _compared(variable))])),
            ranked if tied or is_short else (),
            (estimator.cluster,) if isinstance(estimator.cluster, str) else tuple(estimator.cluster or ()),
            any(isinstance(source.period, int) for recipe in recipes for source in recipe.sources),
            not any(_uses_a_partial_unit(candidate, grids) for candidate in setup.candidates),
        )

    def summaries(self, columns: dict[str, Float[np.ndarray, "draws units *periods"]]) -> list[bytes]:
        """Return something for each draw that is equal only between draws with the same set-up."""
        n_draws, n_units = next(iter(columns.values())).shape[:2]
        has_gaps = any(np.isnan(columns[name]).any() for name in self.columns)
        if not (has_gaps or self.ranked or self.clusters):
            return [b""] * n_draws
        grids = grids_of({name: stack.reshape(-1, *stack.shape[2:]) for name, stack in columns.items()})
        grids["unit"] = grids["unit"] % n_units

        def by_draw(array: np.ndarray) -> np.ndarray:
            return array.reshape(n_draws, n_units, *array.shape[1:])

        tied, labels = ([by_draw(np.asarray(evaluate(x, grids))) for x in xs] for xs in (self.tied, self.categories))
        clusters = [by_draw(grids[name]) for name in self.clusters]
        present = np.stack([by_draw(~np.isnan(grids[name])) for name in self.columns], axis=1)
        marks = []
        for recipe in self.recipes if has_gaps else ():
            rows = filled(recipe.arrays(grids), complete_units=False)
            marks.append((by_draw(np.asarray(rows.has_v)), by_draw(np.asarray(rows.has_z))))
        ranks = []
        with np.errstate(invalid="ignore"):
            if self.ranked:
                ranks.append(pooled_marks(np.stack([by_draw(np.asarray(evaluate(x, grids))) for x in self.ranked], 1)))
            if tied and self.has_dated_instruments:
                ranks.append(dated_marks(np.stack(tied, axis=1)))
        variation = [count.reshape(n_draws, -1) for grid in tied for count in self._variation(grid)]
        enough = _ENOUGH + present.shape[-1] * self.has_dated_instruments

        def summary(draw: int) -> bytes:
            exact, counts = [each[draw] for each in ranks], [(count[draw], enough) for count in variation]
            for grid in labels:
                levels = _levels(grid[draw])
                sizes = np.array([(grid[draw] == level).any(axis=1).sum() for level in levels])
                exact += [levels, levels[sizes == sizes.max(initial=0)]]  # The commonest may be the base.
                counts.append((sizes, _ENOUGH))
            exact += [np.array(len(_levels(grid[draw]))) for grid in clusters]
            if not present[draw].all():
                own = [(has_v[draw], has_z[draw]) for has_v, has_z in marks]
                used = [has_v for has_v, _ in own] or [present[draw].all(axis=0)]
                exact += [has.any(axis=1).sum(keepdims=True) for has in used]
                exact += [has.all(axis=1).sum(keepdims=True) for has in used if self.may_need_whole_units]
                counts += _presence(present[draw], own, [grid[draw] for grid in clusters])
            if any(((count > 0) & (count < most)).any() for count, most in counts):
                exact += [present[draw], *(grid[draw] for grid in tied)]
            parts = [*exact, *(np.minimum(count, most) for count, most in counts)]
            return hashlib.sha256(b"|".join(part.tobytes() for part in parts)).digest() if parts else b""

        return list(map(summary, range(n_draws)))

    def _variation(self, grid: Float[np.ndarray, "draws units periods"]) -> Iterator[np.ndarray]:
        """Count the units that differ from the others in a period, and those that change from one to the next."""
        with np.errstate(invalid="ignore"):
            for values in (grid, np.diff(grid, axis=2)):
                usual = [0.0, *(end.reduce(values, axis=1, keepdims=True) for end in (np.fmin, np.fmax))]
                apart = np.stack([np.abs(values - each) > 0 for each in usual])
                yield (apart if self.has_dated_instruments else apart.any(axis=3)).sum(axis=2).min(axis=0)


def _presence(
    present: np.ndarray, marks: list[tuple[np.ndarray, np.ndarray]], clusters: list[np.ndarray]
) -> Iterator[tuple[np.ndarray, int]]:
    """Count the units of one draw that have each cell, each with the count from which it is large enough."""
    whole = present.all(axis=0).astype(float)
    yield from ((present.sum(axis=1), _ENOUGH), (whole.T @ whole, _ENOUGH))
    for has_v, has_z in marks:
        enough = _ENOUGH + 2 * has_z.shape[1]  # An efficient weight needs twice as many units as instruments.
        yield has_v.T @ np.hstack([has_v, has_z]), enough
        for grid in clusters:  # A cluster that a period lacks counts as a rare event.
            labels = np.fmax.reduce(grid, axis=1)
            found = np.array([len(_levels(labels[has > 0])) for has in has_v.T])
            yield np.where(found == len(_levels(labels)), enough, found), enough


def _uses_a_partial_unit(candidate: Candidate, grids: Grids) -> bool:
    recipe = innermost(candidate.recipe)
    return isinstance(recipe, Recipe) and not filled(recipe.arrays(grids), False).has_v[candidate.used].all()


def _levels(values: np.ndarray) -> np.ndarray:
    return np.unique(values[~np.isnan(values)])


def _compared(variable: Expression) -> Iterator[Expression]:
    """Yield what the dummies within a variable compare with a level."""
    if isinstance(variable, Call):
        if variable.function == "equal":
            yield variable.arguments[0]
        for argument in variable.arguments:
            yield from _compared(argument)
