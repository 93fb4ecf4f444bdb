"""Minimise a fitted criterion again, with coefficients held at each point of a grid."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel._arrays import ByUnit, Nested
from jaxpanel.engine import restriction
from jaxpanel.engine.criteria import Likelihood, Moments
from jaxpanel.engine.estimate import Inputs, Optimum
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.mapping import map_where
from jaxpanel.engine.model import flatten, size_of, unflatten
from jaxpanel.engine.objective import Objective
from jaxpanel.engine.restriction import RestrictedMinimum, RestrictedModel, Restriction, Weight
from jaxpanel.engine.sample import sample_of
from jaxpanel.engine.weighting import Weighting, minimise_in_steps
from jaxpanel.inference.linearised import kleibergen
from jaxpanel.inference.scaled_j import judge
from jaxpanel.inference.scaled_ratio import inflation
from jaxpanel.programs.gmm_program import GMMProgram
from jaxpanel.programs.likelihood_program import LikelihoodProgram
from jaxpanel.programs.program import Program
from jaxpanel.solvers.multistart import Schedule, lowest, representatives, solve_from, take


def restricted_solver(
    static: tuple[Program, Weight],
    arrays: ByUnit,
    inputs: Inputs,
    optimum: Optimum,
    rival: Array,
    free: Array,
) -> Callable[[Array], RestrictedMinimum]:
    """Return the function from a restriction to the minimum under it.

    A row holds its origin and its basis. Then comes every parameter of a point that is to be the only start, or NaN for
    the usual starts. Last is the best point so far under that restriction, or NaN. Its scaled J is known already.
    """
    program, weight = static
    assert isinstance(program, GMMProgram | LikelihoodProgram)
    raw, (fitted, weighted_at) = sample_of(arrays, inputs.sigma), map(jnp.asarray, optimum)
    k = program.objective.n_reported
    ends = np.cumsum([k, k * len(free), len(fitted)]).tolist()
    narrowed = inputs._replace(bounds=jax.tree.map(lambda limit: jnp.append(limit[free], limit[k:]), inputs.bounds))
    # Far from the estimate many solves drift, so each gets a quarter of the fit's steps.
    solver = dataclasses.replace(program.solver, max_steps=-(-program.solver.max_steps // 4))
    minimise = dataclasses.replace(program, solver=solver).minimiser(narrowed)

    def starts(objective: Objective, statistics: Nested, warm: Array) -> tuple[Array, Array]:
        """Start from the estimate and its rivals, and afresh from its slopes and those of the fit's own starts.

        Return the starts, and which of them run.
        """
        if size_of(searched := objective.searched) == 0:
            return jnp.zeros((1, 0)), jnp.ones(1, dtype=bool)
        is_cold = jnp.isnan(warm[0])
        minima = [
            unflatten(at, program.objective.shapes) for at in jnp.vstack([jnp.where(is_cold, fitted, warm), rival])
        ]
        betas = jnp.vstack([minima[0]["beta"], program.trial_slopes(statistics, inputs)[:, :k]])[:, free]
        fresh = jax.vmap(lambda beta: flatten(minima[0] | objective.model.start(beta, statistics), searched))(betas)
        points = jnp.vstack([*(flatten(params | {"beta": params["beta"][free]}, searched) for params in minima), fresh])
        is_repeat = jnp.tril((points[:, None] == points[None]).all(axis=2), -1).any(axis=1)
        return points, is_cold & ~is_repeat | (jnp.arange(len(points)) == 0)

    if isinstance(program, LikelihoodProgram):
        likelihood = Likelihood.of(program.objective, raw)
        size = likelihood.sample.size

        def maximise(item: Array) -> RestrictedMinimum:
            origin, basis, warm, _ = jnp.split(item, ends)
            model = RestrictedModel(program.objective.model, Restriction(origin, basis.reshape(k, len(free)), free))
            held = restriction.restrict_likelihood(likelihood, model)
            points, active = starts(held.objective, held.statistics, warm)
            problem = held.objective.normalised(held.problem(), model.shapes)
            solutions = solve_from(minimise, problem, points, active)
            best = take(solutions, lowest(solutions))
            theta = model.lift_vector(best.params)
            criterion = size * best.value
            if weight == "scaled":
                ratio = program.objective.discrepancy(
                    unflatten(fitted, program.objective.shapes), likelihood.statistics
                )
                fall = 2 * (best.value + likelihood.mean(fitted))
                criterion = size * (ratio + fall) / inflation(likelihood, fitted)
            return RestrictedMinimum(criterion, jnp.full((), jnp.nan), theta[: len(origin)], best.status, theta)

        return maximise

    moments = Moments.of(program.objective, raw, program.centered)
    if weight == "robust" or (weight == "efficient" and moments.is_inefficient):
        moments = dataclasses.replace(moments, assumed=None, for_tests=True)
    if weight == "scaled":  # Under another weight, the minimum with the least scaled J can vanish along the grid.
        assert isinstance(program.objective, InstrumentedMoments)
        root = program.objective.judging_root(moments.sample)(unflatten(fitted, program.objective.shapes))
    elif program.weighting == "one-step" and weight == "own":
        root = program.first_root(moments, inputs)
    else:
        root = moments.efficient_root(weighted_at)
    weighting: Weighting = (
        "cue" if weight == "robust" or (program.weighting == "cue" and weight == "own") else "one-step"
    )

    def solve(item: Array) -> RestrictedMinimum:
        origin, basis, warm, incumbent = jnp.split(item, ends)
        model = RestrictedModel(program.objective.model, Restriction(origin, basis.reshape(k, len(free)), free))
        held = restriction.restrict_moments(moments, model)
        points, active = starts(held.objective, held.statistics, warm)
        resumed = jnp.concatenate([warm[free], warm[len(origin) :]])
        steps = minimise_in_steps(
            held, weighting, root, points, minimise, False, Schedule.plain(active), resumed=resumed
        )
        theta, k_stat = model.lift_vector(steps.best.params), jnp.full((), jnp.nan)
        if weight == "robust":
            movable = program.interior(theta, inputs) | ~jnp.isin(jnp.arange(len(theta)), free)
            k_stat = kleibergen(moments, theta, steps.whitener, program.loose, movable)
        size = moments.sample.size
        criterion = size * steps.best.value
        if weight == "scaled":  # It weights each point in its own way, so any of the minima may have the least.
            reached = jax.vmap(model.lift_vector)(steps.solutions.params)
            movable = (jnp.arange(len(theta)) >= len(origin)) | jnp.isin(jnp.arange(len(theta)), free)
            distinct = representatives(steps.solutions, len(free), steps.kept) == jnp.arange(len(reached))
            distinct &= ~jnp.isclose(steps.solutions.value, jnp.sum((root @ moments.mean(incumbent)) ** 2), 1e-7, 0.0)
            at = judge(moments, program.loose)
            misfits = map_where(lambda point: at(point, movable).misfit, (reached,), distinct)
            criterion, theta = jnp.nanmin(misfits), reached[jnp.nanargmin(misfits)]
        return RestrictedMinimum(criterion, size * k_stat, theta[: len(origin)], steps.status, theta)

    return solve
