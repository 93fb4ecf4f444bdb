"""A plan joins programs to a panel's columns. A fit and a study run the same plan."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax.numpy as jnp

from jaxpanel._arrays import Tensor, Tree, namespace
from jaxpanel._runtime import available_cores, run
from jaxpanel.data.expressions import Grids
from jaxpanel.engine.program import Estimate, Inputs, Program
from jaxpanel.inference.selection import choose
from jaxpanel.objectives.sample import InClusters, equally_weighted


class DataRecipe(Protocol):
    """A hashable rule that builds a program's arrays from columns, under NumPy and JAX alike."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""

    def arrays(self, grids: Grids) -> Tree:
        """Return arrays whose leading axis runs over units, NaN where missing."""


@dataclass(frozen=True)
class Piloted:
    """The arrays of a program, and those of its pilot."""

    own: DataRecipe
    pilot: DataRecipe

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.own.columns + self.pilot.columns))

    def arrays(self, grids: Grids) -> Tree:
        return self.own.arrays(grids), self.pilot.arrays(grids)


@dataclass(frozen=True)
class Clustered:
    """A program's arrays, with the clusters that a column gives. On the host, ``cluster_codes`` numbers them."""

    own: DataRecipe
    column: str

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.own.columns, self.column)

    def arrays(self, grids: Grids) -> Tree:
        labels = jnp.nanmax(grids[self.column], axis=1)
        return InClusters(self.own.arrays(grids), jnp.searchsorted(jnp.sort(labels), labels))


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


def misfits(plan: Plan, estimates: Sequence[Estimate]) -> Tensor:
    """Return the misfit by which each candidate is judged."""
    values = [2 * (e.criterion - estimates[-1].criterion) if plan.relative else e.misfit for e in estimates]
    return namespace(values[0]).stack(values)


def trace_plan(plan: Plan, inputs: PlanInputs, grids: Grids) -> tuple[list[Estimate], Tensor]:
    """Estimate every candidate inside a larger traced program. Return the estimates and the chosen index."""
    estimates = [
        _estimate(program, recipe.arrays(grids), own)
        for recipe, program, own in zip(plan.recipes, plan.programs, inputs.programs, strict=True)
    ]
    return estimates, choose(misfits(plan, estimates), inputs.thresholds, plan.sequential)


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
    if program.pilot is not None:
        arrays, pilot_arrays = arrays
        inputs = inputs._replace(anchor=_estimate(program.pilot, pilot_arrays, Inputs()).beta)
    return program(equally_weighted(arrays, inputs.shared), inputs)
