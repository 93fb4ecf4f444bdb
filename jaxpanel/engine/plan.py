"""A plan joins programs to a panel's columns. A fit and a study run the same plan."""

from collections.abc import Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxpanel._arrays import Tensor, Tree, namespace
from jaxpanel._runtime import available_cores, run
from jaxpanel.data.expressions import Grids
from jaxpanel.engine.program import Estimate, Inputs, Program, Solved
from jaxpanel.engine.recipes import DataRecipe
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
    return keys, choose(misfits(plan, [solved[key] for key in keys]), inputs.thresholds, plan.sequential)


def run_plan(plan: Plan, inputs: PlanInputs, data: Sequence[Tree]) -> tuple[list[Estimate], int]:
    """Estimate every candidate from arrays on the host, compiling side by side. Return NumPy arrays."""
    jobs = ([_estimate] * len(data), plan.programs, data, inputs.programs)
    if len(data) == 1:
        estimates = list(map(run, *jobs))
    else:
        with ThreadPoolExecutor(available_cores()) as pool:
            estimates = list(pool.map(run, *(job[::-1] for job in jobs)))[::-1]
    return estimates, int(choose(misfits(plan, estimates), inputs.thresholds, plan.sequential))


def _estimate(program: Program, arrays: Tree, inputs: Inputs) -> Estimate:
    return _solve(program, arrays, inputs, {}, "pilot").finish()


def _solve(program: Program, arrays: Tree, inputs: Inputs, solved: dict[Hashable, Solved], pilot_key: Any) -> Solved:
    if program.pilot is not None:
        arrays, pilot_arrays = arrays
        if pilot_key not in solved:
            solved[pilot_key] = Solved.of(_estimate(program.pilot, pilot_arrays, Inputs()))
        inputs = inputs._replace(anchor=solved[pilot_key].finish().beta)
    return program.solve(equally_weighted(arrays, inputs.shared), inputs)
