"""A plan joins programs to a panel's columns. A fit and a study run the same plan."""

import functools
from collections.abc import Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxpanel._arrays import Tensor, Tree, namespace
from jaxpanel._runtime import available_cores, run
from jaxpanel.data.expressions import Grids
from jaxpanel.data.rows import Recipe, filled
from jaxpanel.engine.bootstrap import Resampling, trace_bootstrap
from jaxpanel.engine.gmm import GMMProgram
from jaxpanel.engine.idle import idling, largest_serves_all, trimmed
from jaxpanel.engine.program import Estimate, Inputs, Program, Solved
from jaxpanel.engine.recipes import DataRecipe
from jaxpanel.engine.serial import lag_products, serial_statistics
from jaxpanel.inference.selection import choose
from jaxpanel.objectives.sample import equally_weighted


@dataclass(frozen=True)
class Plan:
    """The static part of an estimator on one shape of data: a candidate for each number of factors."""

    recipes: tuple[DataRecipe, ...]
    programs: tuple[Program, ...]
    sequential: bool = False
    relative: bool = False
    """Whether misfit is the likelihood ratio against the last candidate."""
    bootstrap: Resampling | None = None
    differences: Recipe | None = None
    """The differenced equations, if a study is to test their errors for serial correlation."""


class PlanInputs(NamedTuple):
    """The numbers that go with a plan."""

    programs: tuple[Inputs, ...]
    thresholds: Tensor


def misfits(plan: Plan, estimates: Sequence[Estimate | Solved]) -> Tensor:
    """Return the misfit by which each candidate is judged."""
    values = [2 * (e.criterion - estimates[-1].criterion) if plan.relative else e.misfit for e in estimates]
    return namespace(values[0]).stack(values)


def trace_plan(
    plan: Plan, inputs: PlanInputs, grids: Grids, solved: dict[Hashable, Solved]
) -> tuple[list[Hashable], Tensor]:
    """Solve every candidate inside a larger traced program. Return their keys in ``solved``, and the chosen index.

    ``solved`` holds the candidates so far on these data. Estimators share those, and the pilots, that they have in
    common.
    """
    keys: list[Hashable] = []
    for recipe, program, own in zip(plan.recipes, plan.programs, inputs.programs, strict=True):
        keys.append((recipe, program) if all(value is None for value in own) else object())
        if keys[-1] not in solved:
            solved[keys[-1]] = _solve(program, recipe.arrays(grids), own, solved, (recipe, program.pilot))
        if plan.bootstrap is not None or plan.differences is not None:
            plain = solved[keys[-1]]
            keys[-1] = (keys[-1], plan.bootstrap, plan.differences)
            finish = functools.partial(_with_tests, plan, program, recipe, own, grids, plain)
            solved[keys[-1]] = plain._replace(finish=finish)
    return keys, choose(misfits(plan, [solved[key] for key in keys]), inputs.thresholds, plan.sequential)


def _with_tests(
    plan: Plan, program: Program, recipe: DataRecipe, inputs: Inputs, grids: Grids, plain: Solved
) -> Estimate:
    estimate, arrays = plain.finish(), own_arrays(program, recipe.arrays(grids))
    if plan.differences is not None:
        assert isinstance(program, GMMProgram)
        rows, dates = filled(plan.differences.arrays(grids), False), cast(tuple[int, ...], plan.differences.periods)
        products, one_step = lag_products(rows, dates, (1, 2), estimate.beta), program.weighting == "one-step"
        statistics = serial_statistics(*products, estimate, one_step, equally_weighted(arrays).cluster_sums)
        estimate = estimate._replace(extras=estimate.extras | {"recorded": {"serial": statistics}})
    return estimate if plan.bootstrap is None else trace_bootstrap(program, arrays, inputs, estimate, plan.bootstrap)


def own_arrays(program: Program, arrays: Tree) -> Tree:
    """Return a program's arrays without its pilot's."""
    return arrays if program.pilot is None else arrays[0]


def run_plan(plan: Plan, inputs: PlanInputs, data: Sequence[Tree]) -> tuple[list[Estimate], int]:
    """Estimate every candidate from arrays on the host, compiling side by side. Return NumPy arrays."""
    programs, own, count = plan.programs, inputs.programs, len(data)
    if shared := len(set(plan.recipes)) == 1 and largest_serves_all(programs):
        programs, own = programs[-1:] * count, tuple(x._replace(in_use=np.int64(n)) for n, x in enumerate(own))
    jobs = ([estimate_once] * count, programs, data, own, [np.ones(len(jax.tree.leaves(data)[0]))] * count)
    # A shared program compiles once, for the first job, before several threads need it.
    ahead = int(shared or count == 1)
    estimates = list(map(run, *(job[:ahead] for job in jobs)))
    with ThreadPoolExecutor(available_cores()) as pool:
        estimates += list(pool.map(run, *(job[ahead:][::-1] for job in jobs)))[::-1]
    if shared:
        shapes = [program.model.shapes for program in plan.programs]
        estimates = [trimmed(estimate, shapes[-1], shape) for estimate, shape in zip(estimates, shapes, strict=True)]
    return estimates, int(choose(misfits(plan, estimates), inputs.thresholds, plan.sequential))


def estimate_once(program: Program, arrays: Tree, inputs: Inputs, weights: Tensor = None) -> Estimate:
    """Run one program, after its pilot if it has one. This is traceable."""
    if inputs.in_use is not None:
        program = idling(program, inputs.in_use)
    return _solve(program, arrays, inputs, {}, "pilot", weights).finish()


def _solve(
    program: Program,
    arrays: Tree,
    inputs: Inputs,
    solved: dict[Hashable, Solved],
    pilot_key: Any,
    weights: Tensor = None,
) -> Solved:
    if program.pilot is not None:
        arrays, pilot_arrays = arrays
        if pilot_key not in solved:
            solved[pilot_key] = Solved.of(estimate_once(program.pilot, pilot_arrays, Inputs(), weights))
        inputs = inputs._replace(anchor=solved[pilot_key].finish().beta)
    sample = equally_weighted(arrays, inputs.shared)
    return program.solve(sample if weights is None else sample._replace(weights=weights), inputs)
