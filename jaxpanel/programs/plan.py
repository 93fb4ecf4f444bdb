"""A plan joins programs to a panel's columns. A fit and a study run the same plan."""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpanel._arrays import AnyArray, ByUnit, namespace
from jaxpanel._devices import in_threads
from jaxpanel._runtime import run
from jaxpanel.engine.estimate import Byproducts, Estimate, Inputs
from jaxpanel.engine.padding import padded, unpadded
from jaxpanel.engine.sample import sample_of
from jaxpanel.formulas.expressions import Grids
from jaxpanel.formulas.rows import Recipe, filled
from jaxpanel.inference.concerns import Critical
from jaxpanel.inference.selection import choose
from jaxpanel.inference.serial import homoskedastic_statistics, lag_products, serial_statistics
from jaxpanel.programs.complete import has_gaps, is_complete, presuming_complete
from jaxpanel.programs.families import solve_together
from jaxpanel.programs.gmm_program import GMMProgram
from jaxpanel.programs.idle import can_share, idling, serving, switched, trimmed
from jaxpanel.programs.ladder import Climb, Fit, Limits, Rungs, climb_on_host, trace_climb
from jaxpanel.programs.program import Program, Solved
from jaxpanel.programs.recipes import DataRecipe, innermost
from jaxpanel.programs.resampling import Resampling, trace_bootstrap
from jaxpanel.tracing.evaluation import evaluate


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
    rungs: Rungs | None = None
    """The candidates as a ladder, if they are to be climbed and not all solved."""
    general: "Plan | None" = None
    """If the programs presume that no cell is missing: the plan for any data."""

    def suited_to(self, data: Sequence[ByUnit]) -> "Plan":
        """Return the quickest plan for the candidates' arrays."""
        programs = tuple(map(presuming_complete, self.programs))
        if programs == self.programs or not all(map(is_complete, dict(zip(self.recipes, data, strict=True)).values())):
            return self
        return dataclasses.replace(self, programs=programs, general=self)


class PlanInputs(NamedTuple):
    """The numbers that go with a plan."""

    programs: tuple[Inputs, ...]
    thresholds: Float[AnyArray, " candidates"]
    critical: Critical

    @property
    def limits(self) -> Limits:
        return Limits(self.thresholds, self.critical)


class Traced(NamedTuple):
    """What running a plan gives within a study's trace."""

    keys: list[Hashable]
    """Each candidate's key in the dictionary of those that have been solved."""
    chosen: Int[AnyArray, ""]
    in_doubt: AnyArray | np.bool_
    """Whether a ladder's choice of rung raises a concern."""
    undecided: AnyArray
    """Whether a rule had no criterion to choose by."""
    unsuited: AnyArray | bool
    """Whether the draw needs the general plan."""


class Outcome(NamedTuple):
    """What running a plan gives in a fit."""

    estimates: dict[int, Estimate]
    """By candidate, in order. A ladder leaves out the rungs that it did not reach."""
    inputs: dict[int, Inputs]
    """The inputs with which each was estimated."""
    chosen: int
    climb: Climb | None


def misfits(plan: Plan, estimates: Sequence[Estimate | Solved]) -> AnyArray:
    """Return the misfit by which each candidate is judged."""
    values = [2 * (e.criterion - estimates[-1].criterion) if plan.relative else e.misfit for e in estimates]
    return namespace(values[0]).stack(values)


def trace_plan(plan: Plan, inputs: PlanInputs, grids: Grids, solved: dict[Hashable, Solved]) -> Traced:
    """Solve the candidates inside a larger traced program, and choose among them.

    ``solved`` holds the candidates so far on these data. Estimators share those, and the pilots, that they have in
    common.
    """
    candidates = list(zip(plan.recipes, plan.programs, inputs.programs, strict=True))
    keys: list[Hashable] = []
    climb = None
    if plan.rungs is not None:
        climb, estimates = _trace_ladder(plan, plan.rungs, inputs, grids)
        keys += [object() for _ in estimates]
        solved.update(zip(keys, map(Solved.of, estimates), strict=True))
    elif _is_family(plan, inputs):
        for index in range(len(candidates)):
            keys.append((plan.recipes, plan.programs, index))
        if keys[0] not in solved:
            solved.update(zip(keys, _trace_family(plan, inputs, grids), strict=True))
    else:
        for recipe, program, own in candidates:
            keys.append((recipe, program) if all(value is None for value in own) else object())
            if keys[-1] not in solved:
                own = own._replace(in_study=True)
                solved[keys[-1]] = _solve(program, recipe.arrays(grids), own, solved, (recipe, program.pilot))
    if plan.bootstrap is not None or plan.differences is not None or plan.programs[0].to_given is not None:
        for index, (recipe, program, own) in enumerate(candidates):
            plain, keys[index] = solved[keys[index]], (keys[index], plan.bootstrap, plan.differences)
            finish = functools.partial(_with_tests, plan, program, recipe, own, grids, plain)
            solved[keys[index]] = plain._replace(finish=finish)
    if climb is None:
        scores = misfits(plan, [solved[key] for key in keys])
        chosen, in_doubt = choose(scores, inputs.thresholds, plan.sequential), jnp.bool_(False)
    else:
        scores, chosen = climb.score, climb.best(inputs.limits)
        in_doubt = jnp.asarray(climb.is_in_doubt(inputs.limits))
    unsuited = plan.general is not None and has_gaps([recipe.arrays(grids) for recipe in dict.fromkeys(plan.recipes)])
    return Traced(keys, chosen, in_doubt, (len(keys) > 1) & jnp.isnan(scores).all(), unsuited)


def _is_family(plan: Plan, inputs: PlanInputs) -> bool:
    """Whether the candidates differ only in their numbers of factors, and one program can solve them at no cost."""
    is_plain = plan.bootstrap is None and plan.programs[0].to_given is None and not jax.tree.leaves(inputs.programs)
    return is_plain and plan.programs[0].objective.idle_cost == "none" and _can_share(plan)


def _trace_family(plan: Plan, inputs: PlanInputs, grids: Grids) -> list[Solved]:
    (server, *_), numbers = _servers(plan, inputs, (len(plan.programs),))
    sample = sample_of(plan.recipes[0].arrays(grids))

    def solve(own: Inputs) -> Solved:
        assert own.in_use is not None
        return idling(server, own.in_use).solve(sample, own._replace(in_study=True))

    return solve_together(solve, numbers)


def _can_share(plan: Plan) -> bool:
    return len(set(plan.recipes)) == 1 and can_share(plan.programs)


def _trace_ladder(plan: Plan, rungs: Rungs, inputs: PlanInputs, grids: Grids) -> tuple[Climb, list[Estimate]]:
    sizes = {"full": (1,), "unusual": (1, 3), "none": (len(plan.programs),)}  # A third factor is seldom tried.
    servers, numbers = _servers(plan, inputs, sizes[plan.programs[-1].objective.idle_cost])

    def group(first: int, stop: int) -> tuple[range, Fit]:
        arrays, usual = plan.recipes[first].arrays(grids), max(rungs.heights[first] // 2, 1)
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *numbers[first:stop])

        def fit(rung: AnyArray, neighbours: AnyArray, thorough: AnyArray) -> Estimate:
            own = jax.tree.map(lambda leaf: leaf[rung - first], stacked)
            own = _visiting(servers[first], own, neighbours, thorough)._replace(in_study=True)
            program = servers[first] if own.in_use is None else idling(servers[first], own.in_use, usual)
            estimate = _solve(program, arrays, own, {}, "pilot").finish()
            # What the loop does not carry, a study never computes.
            return estimate._replace(byproducts=cast(Byproducts, None))

        return range(first, stop), fit

    edges = [0, *(at for at in range(1, len(servers)) if servers[at] != servers[at - 1]), len(servers)]
    groups = [group(*ends) for ends in itertools.pairwise(edges)]
    climb, estimates = trace_climb(rungs, groups, inputs.limits)
    return climb, list(map(trimmed, estimates, servers, plan.programs))


def _servers(plan: Plan, inputs: PlanInputs, sizes: Sequence[int]) -> tuple[Sequence[Program], Sequence[Inputs]]:
    """Return the program that runs for each candidate, and its inputs. ``sizes`` is that of ``serving``."""
    if not _can_share(plan):
        return plan.programs, inputs.programs
    servers = [serving(program, plan.programs, sizes) for program in plan.programs]
    return servers, list(map(switched, inputs.programs, plan.programs))


def _visiting(program: Program, inputs: Inputs, neighbours: AnyArray, thorough: AnyArray) -> Inputs:
    """Return a rung's inputs for one visit. The coefficients that its neighbours lack start at zero."""
    extra = program.objective.n_reported - neighbours.shape[1]
    return inputs._replace(neighbours=namespace(neighbours).pad(neighbours, ((0, 0), (0, extra))), thorough=thorough)


def _with_tests(
    plan: Plan, program: Program, recipe: DataRecipe, inputs: Inputs, grids: Grids, plain: Solved
) -> Estimate:
    estimate, arrays = plain.finish(), own_arrays(program, recipe.arrays(grids))
    if plan.differences is not None:
        assert isinstance(program, GMMProgram)
        rows, dates = filled(plan.differences.arrays(grids), False), cast(tuple[int, ...], plan.differences.periods)
        sample, one_step = program.objective.prepare(sample_of(arrays)), program.weighting == "one-step"
        if one_step and program.cov == "classical":
            own = cast(tuple[int, ...], cast(Recipe, innermost(recipe)).periods)
            statistics = homoskedastic_statistics(rows, dates, sample.units, own, program.objective, (1, 2), estimate)
        else:
            products = lag_products(rows, dates, (1, 2), estimate.beta, sample.sampling)
            statistics = serial_statistics(*products, estimate, one_step, sample.cluster_sums)
        estimate = estimate._replace(serial=statistics)
    estimate = program.reported(estimate)
    return estimate if plan.bootstrap is None else trace_bootstrap(program, arrays, inputs, estimate, plan.bootstrap)


def own_arrays(program: Program, arrays: ByUnit) -> ByUnit:
    """Return a program's arrays without its pilot's."""
    return arrays if program.pilot is None else arrays[0]


def run_plan(plan: Plan, inputs: PlanInputs, data: Sequence[ByUnit]) -> Outcome:
    """Estimate the candidates from arrays on the host, and choose among them. Return NumPy arrays."""
    plan = plan.suited_to(data)
    # Compiling is most of a fit, but few ladders are climbed beyond two factors.
    servers, numbers = _servers(plan, inputs, sizes=(len(plan.programs) if plan.rungs is None else 2,))
    used = dict(enumerate(inputs.programs))

    def fit(rung: AnyArray | int, *visit: AnyArray) -> Estimate:
        index = int(rung)
        own, (arrays, weights) = numbers[index], padded(servers[index], data[index])
        if visit:
            own, used[index] = (_visiting(servers[index], each, *visit) for each in (own, used[index]))
        runner = evaluate if servers[index].is_closed_form else run
        estimate = unpadded(runner(estimate_once, servers[index], arrays, own, weights), weights)
        return trimmed(estimate, servers[index], plan.programs[index])

    if plan.rungs is not None:
        climb, by_rung = climb_on_host(plan.rungs, fit, inputs.limits)
        return Outcome(by_rung, used, int(climb.best(inputs.limits)), climb)
    # A shared program compiles once, for the first job, before several threads need it. Others compile side by side.
    ahead = int(len(set(servers)) == 1)
    estimates = list(map(fit, range(ahead)))
    estimates += in_threads(fit, range(ahead, len(data))[::-1])[::-1]
    chosen = int(choose(misfits(plan, estimates), inputs.thresholds, plan.sequential))
    return Outcome(dict(enumerate(estimates)), used, chosen, None)


def estimate_once(program: Program, arrays: ByUnit, inputs: Inputs, weights: AnyArray | None = None) -> Estimate:
    """Run one program, after its pilot if it has one. This is traceable."""
    if inputs.in_use is not None:
        program = idling(program, inputs.in_use)
    return _solve(program, arrays, inputs, {}, "pilot", weights).finish()


def _solve(
    program: Program,
    arrays: ByUnit,
    inputs: Inputs,
    solved: dict[Hashable, Solved],
    pilot_key: Any,
    weights: AnyArray | None = None,
) -> Solved:
    if program.pilot is not None:
        arrays, pilot_arrays = arrays
        if pilot_key not in solved:
            own = Inputs(neighbours=inputs.neighbours, thorough=inputs.thorough)
            solved[pilot_key] = Solved.of(estimate_once(program.pilot, pilot_arrays, own, weights))
        inputs = inputs._replace(anchor=solved[pilot_key].finish().beta)
    sample = sample_of(arrays, inputs.sigma)
    return program.solve(sample if weights is None else sample.with_copies(weights), inputs)
