"""A plan joins programs to a panel's columns. A fit and a study run the same plan."""

import functools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import numpy as np

from jaxpanel._arrays import Tensor, Tree, namespace
from jaxpanel._runtime import available_cores, float64
from jaxpanel.data.expressions import Grids
from jaxpanel.engine.program import Estimate, Inputs, Program
from jaxpanel.inference.selection import choose
from jaxpanel.objectives.sample import equally_weighted


class DataRecipe(Protocol):
    """A hashable rule that builds a program's arrays from columns, under NumPy and JAX alike."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""

    def arrays(self, grids: Grids) -> Tree:
        """Return arrays whose leading axis runs over units, NaN where missing."""


@dataclass(frozen=True)
class Plan:
    """The static part of an estimator on one shape of data: a candidate for each number of factors."""

    recipes: tuple[DataRecipe, ...]
    programs: tuple[Program, ...]
    sequential: bool = False
    relative: bool = False
    """Whether misfit is measured from the last candidate's, as a likelihood ratio is."""


class PlanInputs(NamedTuple):
    """The numbers that go with a plan."""

    programs: tuple[Inputs, ...]
    thresholds: Tensor


def misfits(plan: Plan, estimates: Sequence[Estimate]) -> Tensor:
    """Return the misfit by which each candidate is judged."""
    values = namespace(estimates[0].misfit).stack([estimate.misfit for estimate in estimates])
    return values - values[-1] if plan.relative else values


def trace_plan(plan: Plan, inputs: PlanInputs, grids: Grids) -> tuple[list[Estimate], Tensor]:
    """Estimate every candidate inside a larger traced program. Return the estimates and the chosen index."""
    estimates = [
        _estimate(program, recipe.arrays(grids), own)
        for recipe, program, own in zip(plan.recipes, plan.programs, inputs.programs, strict=True)
    ]
    return estimates, choose(misfits(plan, estimates), inputs.thresholds, plan.sequential)


def run_plan(plan: Plan, inputs: PlanInputs, data: Sequence[Tree]) -> tuple[list[Estimate], int]:
    """Estimate every candidate from arrays on the host, compiling side by side. Return NumPy arrays."""

    def run(program: Program, arrays: Tree, own: Inputs) -> Estimate:
        with float64():
            return jax.tree.map(np.asarray, _compiled(program, arrays, own))

    jobs = (plan.programs, data, inputs.programs)
    if len(data) == 1:
        estimates = list(map(run, *jobs))
    else:
        with ThreadPoolExecutor(available_cores()) as pool:
            estimates = list(pool.map(run, *(job[::-1] for job in jobs)))[::-1]
    return estimates, int(choose(misfits(plan, estimates), inputs.thresholds, plan.sequential))


def _estimate(program: Program, arrays: Tree, inputs: Inputs) -> Estimate:
    return program(equally_weighted(arrays), inputs)


_compiled = functools.partial(jax.jit, static_argnums=0)(_estimate)
