"""The cells of a study: a design at one point of the grid, with its estimators set up on it."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from jaxpanel.errors import JaxpanelError, OptionError, warn
from jaxpanel.estimators.estimator import Estimator, panel_for, prepare
from jaxpanel.montecarlo.chunk import Arguments, Experiment
from jaxpanel.montecarlo.design import BuiltInDesign, Design, sampler_of
from jaxpanel.montecarlo.study import COLUMNS
from jaxpanel.programs.setup import Setup

Grid: TypeAlias = Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]]
DesignSource: TypeAlias = Design | Callable[..., Design]


@dataclass(frozen=True, eq=False)
class GridCell:
    """One design, ready to run."""

    design: Design
    experiment: Experiment
    arguments: Arguments
    facts: dict[str, Any]
    """All that turns the cell's records into tables, as plain data that a study folder stores."""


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
                    f"grid[{name!r}] must hold numbers or text, under a name that no column of a study has."
                )
    return points


def set_up_cell(
    source: DesignSource, point: dict[str, Any], estimators: Mapping[str, Estimator], seed: int
) -> GridCell:
    """Check every estimator against the cell's first draw, which fixes the layout, since ranks cannot be traced."""
    where = f" in the cell {point}" if point else ""
    design = _design_at(source, point)
    pilot, setups = design.sample(seed, 0), {}
    for name, estimator in estimators.items():
        try:
            setups[name] = prepare(estimator, panel_for(estimator, pilot))
        except JaxpanelError as error:
            raise type(error)(f"Estimator {name!r}, on the design's first draw{where}: {error}") from error
        for message in setups[name].candidates[0].warnings:
            if all(message in candidate.warnings for candidate in setups[name].candidates):
                warn(message)
        if len({candidate.names for candidate in setups[name].candidates}) > 1:
            raise OptionError(f"The coefficients of {name!r} depend on the number of factors. Fix it, with factors=.")
    sampler, numbers = sampler_of(design)
    return GridCell(
        design,
        Experiment(sampler, tuple(setup.plan for setup in setups.values()), batch_size=1),
        Arguments(numbers, tuple(setup.inputs for setup in setups.values()), np.array(seed, np.int64)),
        {"point": point, "truth": design.truth, "estimators": [_facts(name, setup) for name, setup in setups.items()]},
    )


def _design_at(source: DesignSource, point: dict[str, Any]) -> Design:
    if isinstance(source, BuiltInDesign):
        return dataclasses.replace(source, **point)  # type: ignore[type-var]
    if isinstance(source, Design) and not point:
        return source
    if isinstance(source, Design):
        raise OptionError(
            "A jp.Design has no parameters for a grid to vary. Pass a function that takes them and returns one."
        )
    if not callable(source) or not point:
        raise OptionError(
            f"design must be a jp.Design or one of jp.designs, called with its parameters; got {source!r}."
        )
    design = source(**point)
    if not isinstance(design, Design):
        raise OptionError(f"The design function must return a jp.Design, not a {type(design).__name__}.")
    return design


def _facts(name: str, setup: Setup) -> dict[str, Any]:
    return {
        "name": name,
        "parameters": list(setup.candidates[0].names),
        "n_factors": [candidate.n_factors for candidate in setup.candidates],
        "unit_effects": [
            None if candidate.n_factors is None else candidate.unit_effects for candidate in setup.candidates
        ],
        "j_df": [0 if setup.is_likelihood else int(candidate.df) for candidate in setup.candidates],
    }
