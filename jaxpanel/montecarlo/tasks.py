"""What a study compiles: one program that draws the panels, and one for each model that some draw calls for."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxpanel._arrays import AnyArray, ByUnit, Nested
from jaxpanel.engine.estimate import Estimate, Inputs
from jaxpanel.engine.sample import sample_of
from jaxpanel.estimators.user.custom import TracedEstimator
from jaxpanel.formulas.expressions import Grids
from jaxpanel.formulas.rows import Recipe, filled
from jaxpanel.inference.ratio_evidence import RatioEvidence
from jaxpanel.inference.serial import homoskedastic_statistics, lag_products, serial_statistics
from jaxpanel.montecarlo.design import Sampler, grids_of
from jaxpanel.montecarlo.record import Record
from jaxpanel.programs.gmm_program import GMMProgram
from jaxpanel.programs.idle import trimmed
from jaxpanel.programs.program import Program
from jaxpanel.programs.recipes import DataRecipe, innermost
from jaxpanel.programs.resampling import Resampling, trace_bootstrap
from jaxpanel.programs.solving import estimate_once, own_arrays
from jaxpanel.selection.choosing import standing_of, visiting
from jaxpanel.selection.concerns import Critical, Evidence, weigh
from jaxpanel.selection.evidence import FactorExaminer
from jaxpanel.selection.ladder import Standing
from jaxpanel.selection.ratio_rule import weigh_ratio
from jaxpanel.solvers import linalg


class Finish(NamedTuple):
    """What is left to do for a candidate once it is chosen."""

    program: Program
    """The candidate's own program, for which a larger one may have stood."""
    bootstrap: Resampling | None
    differences: Recipe | None
    """The differenced equations, if their errors are to be tested for serial correlation."""


class Task(NamedTuple):
    """All that the compiled solve of one model depends on. What it does not return is never computed."""

    recipe: DataRecipe
    program: Program
    records: bool = True
    """Whether the task gives a record, and not only what a rule chooses by."""
    n_slopes: int | None = None
    """On a ladder, how many slopes the rungs share."""
    keeps_cov: bool = False
    finish: Finish | None = None


class Row(NamedTuple):
    """What differs between the solves of one call."""

    draw: AnyArray
    neighbours: AnyArray | None = None
    thorough: AnyArray | None = None
    anchor: AnyArray | None = None


def drawer(sampler: Sampler, numbers: Nested, seed: AnyArray) -> Callable[[Array], dict[str, Array]]:
    """Return the function from a replication's number to its columns."""
    return lambda replication: sampler.columns(numbers, seed, replication)


def solver(task: Task, columns: Grids, inputs: Inputs, critical: Critical) -> Callable[[Row], Nested]:
    """Return the function that solves the model on one of the drawn panels, and gives its standing and its record."""
    program = task.program
    if isinstance(program.examiner, FactorExaminer):
        program = dataclasses.replace(program, examiner=dataclasses.replace(program.examiner, exhaustive=False))

    def solve(row: Row) -> tuple[Standing, Record | None]:
        grids = _grids(columns, row)
        arrays, own = task.recipe.arrays(grids), visiting(program, inputs, row.neighbours, row.thorough)
        estimate = estimate_once(program, arrays, own._replace(anchor=row.anchor, runs_often=True))
        standing = standing_of(estimate, task.n_slopes)
        if (finish := task.finish) is not None:
            estimate = trimmed(estimate, task.program, finish.program)
            estimate = _finished(finish, task.recipe, grids, arrays, inputs._replace(in_use=None), estimate)
        return standing, _record(estimate, critical, task.keeps_cov) if task.records else None

    return solve


def pilot(task: Task, columns: Grids) -> Callable[[Row], AnyArray]:
    """Return the function that gives the slopes of a pilot, which several estimators may share."""
    return lambda row: estimate_once(task.program, task.recipe.arrays(_grids(columns, row))[1], Inputs()).beta


def own_function(estimator: TracedEstimator, columns: Grids) -> Callable[[Row], Record]:
    """Return the function that applies a user's own estimator."""
    return lambda row: Record.of_own(*estimator.within_trace(_grids(columns, row)))


def _grids(columns: Grids, row: Row) -> Grids:
    return grids_of(
        {name: lax.dynamic_index_in_dim(stack, row.draw, keepdims=False) for name, stack in columns.items()}
    )


def _finished(
    finish: Finish, recipe: DataRecipe, grids: Grids, arrays: ByUnit, inputs: Inputs, estimate: Estimate
) -> Estimate:
    program, arrays = finish.program, own_arrays(finish.program, arrays)
    if finish.differences is not None:
        assert isinstance(program, GMMProgram)
        rows, dates = filled(finish.differences.arrays(grids), False), cast(tuple[int, ...], finish.differences.periods)
        sample, one_step = program.objective.prepare(sample_of(arrays)), program.weighting == "one-step"
        if one_step and program.cov == "classical":
            own = cast(tuple[int, ...], cast(Recipe, innermost(recipe)).periods)
            statistics = homoskedastic_statistics(rows, dates, sample.units, own, program.objective, (1, 2), estimate)
        else:
            products = lag_products(rows, dates, (1, 2), estimate.beta, sample.sampling)
            statistics = serial_statistics(*products, estimate, one_step, sample.cluster_sums)
        estimate = estimate._replace(serial=statistics)
    estimate = program.reported(estimate)
    if finish.bootstrap is None:
        return estimate
    return trace_bootstrap(program, arrays, inputs, estimate, finish.bootstrap)


def _record(e: Estimate, critical: Critical, keeps_cov: bool) -> Record:
    flags: Any = weigh(e.evidence, critical) if isinstance(e.evidence, Evidence) else e.evidence
    flags = weigh_ratio(flags) if isinstance(flags, RatioEvidence) else flags
    return Record(
        *(e.beta, jnp.sqrt(linalg.diagonal(e.cov)), e.criterion, e.misfit, e.status),
        concern=None if flags is None else flags.any,
        serial=e.serial,
        margins=e.margins,
        j_pval=e.j_pval,
        cov=e.cov if keeps_cov else None,
    )
