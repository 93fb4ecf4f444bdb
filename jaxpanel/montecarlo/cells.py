"""The cells of a study: a design at one point of the grid, with its estimators set up on it."""

import dataclasses
import hashlib
import itertools
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxpanel._version import __version__
from jaxpanel.data.panel import Panel
from jaxpanel.errors import JaxpanelError, OptionError, warn
from jaxpanel.estimators.estimator import Estimator, panel_for, prepare
from jaxpanel.estimators.user.custom import Custom, PythonEstimator, TracedEstimator, own_estimator
from jaxpanel.montecarlo.design import BuiltInDesign, Design, Drawing, drawings_of, panel_of
from jaxpanel.montecarlo.entrant import Entrant
from jaxpanel.montecarlo.job import Job
from jaxpanel.montecarlo.line_up import EstimatorSource, Named, estimators_at, for_design
from jaxpanel.montecarlo.study import COLUMNS
from jaxpanel.montecarlo.truth import check_truth
from jaxpanel.montecarlo.uncompiled import Tests, Uncompiled
from jaxpanel.solvers.lanes import as_accelerator
from jaxpanel.tracing.python_code import digest_of_code

Grid: TypeAlias = Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]]
DesignSource: TypeAlias = Design | Callable[..., Design]


@dataclass(frozen=True, eq=False)
class GridCell:
    """One design, ready to run."""

    design: Design
    job: Job
    facts: dict[str, Any]
    """All that turns the cell's records into tables, as plain data that a study folder stores."""
    estimators: Named
    unread: list[str]
    """A warning for each function of the user's that passes over the last periods."""


def grid_points(grid: Grid | None) -> list[dict[str, Any]]:
    """Return the parameters of each cell. A dict of lists is crossed; a list of dicts is taken as it is."""
    if grid is None:
        return [{}]
    if isinstance(grid, Mapping):
        for name, values in grid.items():
            if isinstance(values, str) or np.ndim(values) != 1 or not len(values):
                raise OptionError(f"grid[{name!r}] must be a list of values, not {values!r}.")
        grid = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    if (
        not isinstance(grid, Sequence)
        or not grid
        or not all(isinstance(p, Mapping) and set(p) == set(grid[0]) for p in grid)
    ):
        raise OptionError("grid must be a dict of lists, or a list of dicts that all have the same keys.")
    points = [
        {name: value.item() if isinstance(value, np.generic) else value for name, value in p.items()} for p in grid
    ]
    for index, point in enumerate(points):
        if point in points[:index]:
            raise OptionError(f"The grid has the cell {point} twice.")
        for name, value in point.items():
            if name in COLUMNS or not isinstance(value, bool | int | float | str):
                raise OptionError(
                    f"grid[{name!r}] must hold numbers or text, under a name that the study's own columns lack."
                )
    return points


def set_up_cells(
    source: DesignSource,
    grid: Grid | None,
    estimators: EstimatorSource,
    tests: Tests,
    seed: int,
    adjusted: Callable[[Named], Named] = dict,
) -> list[GridCell]:
    """Check every design, and every estimator on it, after the estimators have been ``adjusted``."""
    points = grid_points(grid)
    line_ups = [adjusted(estimators_at(estimators, point)) for point in points]
    designs = [_design_at(source, own, bool(points[0])) for own in for_design(source, estimators, points)]
    parts = zip(points, designs, drawings_of(designs), line_ups, strict=True)
    cells = [_set_up_cell(*part, tests, seed) for part in parts]
    if len({max(cell.job.shapes.values(), key=len)[1:] for cell in cells}) > 1:
        for message in [message for cell in cells for message in cell.unread][:1]:
            warn(message)
    return cells


def _set_up_cell(
    point: dict[str, Any],
    design: Design,
    drawing: Drawing,
    estimators: Mapping[str, Estimator],
    tests: Tests,
    seed: int,
) -> GridCell:
    """The cell's first draw names the coefficients."""
    columns, is_built_in = drawing.sampler.drawn(drawing.numbers, seed, 0), isinstance(design, BuiltInDesign)
    pilot, entrants = panel_of(columns), []
    for name, estimator in estimators.items():
        try:
            entrants.append(_entered(name, estimator, pilot, keeps_cov=bool(tests), may_vary=not is_built_in))
        except JaxpanelError as error:
            where = f" in the cell {point}" if point else ""
            raise type(error)(f"Estimator {name!r}, on the design's first draw{where}: {error}") from error
    names = tuple(entrant.facts["parameters"] for entrant in entrants)
    if not is_built_in:
        check_truth(design.truth, point, [name for own in names for name in own])
    functions = {place: entrant.function for place, entrant in enumerate(entrants) if entrant.function}
    job = Job(
        drawing.sampler,
        drawing.numbers,
        np.array(seed, np.int64),
        {name: array.shape for name, array in columns.items()},
        tuple(entrant.compiled for entrant in entrants),
        Uncompiled(estimators if tests else {}, names, functions, tests, point, design.truth),
        as_accelerator.value,
    )
    digests = [drawing.digest, *(entrant.digest for entrant in entrants), *map(digest_of_code, tests.values())]
    facts = {
        "point": point,
        "truth": design.truth,
        "estimators": [entrant.facts for entrant in entrants],
        "tests": list(tests),
        "code": {
            "versions": [__version__, jax.__version__, *sys.version_info[:2]],
            "digest": hashlib.sha256(" ".join(digests).encode()).hexdigest(),
        },
    }
    unread = [
        f"In the cell {point}, estimator {name!r} makes no use of the last {count} period(s). Take the number of "
        "periods from the data, or give estimators as a function of the cell."
        for name, entrant in zip(estimators, entrants, strict=True)
        if isinstance(own := entrant.compiled, Entrant) and (count := own.first.setup.candidates[0].unread_periods)
    ]
    return GridCell(design, job, facts, estimators, unread)


class _Entered(NamedTuple):
    """One estimator of a cell, as it runs and as a folder describes it."""

    facts: dict[str, Any]
    digest: str
    compiled: Entrant | TracedEstimator | None = None
    function: PythonEstimator | None = None


def _entered(name: str, estimator: Estimator, pilot: Panel, keeps_cov: bool, may_vary: bool) -> _Entered:
    if isinstance(estimator, Custom):
        own = own_estimator(estimator, pilot)
        facts = {"name": name, "parameters": list(own.names), "is_custom": True}
        if isinstance(own, TracedEstimator):
            return _Entered(facts, own.call.digest, compiled=own)
        return _Entered(facts, digest_of_code(own.function), function=dataclasses.replace(own, first=None))
    setup = prepare(estimator, panel_for(estimator, pilot))
    for message in setup.candidates[0].warnings:
        if all(message in candidate.warnings for candidate in setup.candidates):
            warn(message)
    if len({candidate.names for candidate in setup.candidates}) > 1:
        raise OptionError(f"The coefficients of {name!r} depend on the number of factors. Set factors to a number.")
    facts = {"name": name, "parameters": list(setup.candidates[0].names)}
    digest = setup.candidates[0].program.objective.digest
    return _Entered(facts, digest, Entrant.of(estimator, setup, pilot, keeps_cov, may_vary))


def _design_at(source: DesignSource, point: dict[str, Any], has_grid: bool) -> Design:
    if isinstance(source, BuiltInDesign):
        return dataclasses.replace(source, **point)  # type: ignore[type-var]
    if isinstance(source, Design) and not point:
        return source
    if isinstance(source, Design):
        raise OptionError(
            "A jp.Design has no parameters for a grid to vary. Pass a function that takes them and returns one."
        )
    if not callable(source) or not has_grid:
        raise OptionError(
            f"design must be a jp.Design or one of jp.designs, called with its parameters; got {source!r}."
        )
    design = source(**point)
    if not isinstance(design, Design):
        raise OptionError(f"The design function must return a jp.Design, not a {type(design).__name__}.")
    return design
