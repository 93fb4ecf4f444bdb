"""Minimise a fitted criterion again, with coefficients held at each point of a grid."""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel._arrays import Tensor, Tree
from jaxpanel.engine.evidence import judge
from jaxpanel.engine.gmm import GMMProgram
from jaxpanel.engine.likelihood import LikelihoodProgram
from jaxpanel.engine.mapping import map_where
from jaxpanel.engine.program import Inputs, Optimum, Program
from jaxpanel.inference.gmm import kleibergen
from jaxpanel.inference.likelihood import inflation
from jaxpanel.objectives.gmm import Moments
from jaxpanel.objectives.likelihood import Likelihood
from jaxpanel.objectives.models import Shapes, flatten, size_of, unflatten
from jaxpanel.objectives.restricted import Restricted, Restriction, restrict_likelihood, restrict_moments
from jaxpanel.objectives.sample import Sample, equally_weighted
from jaxpanel.objectives.weighting import minimise_in_steps
from jaxpanel.solvers.multistart import lowest, representatives, solve_from, take

Weight: TypeAlias = Literal["own", "efficient", "robust", "scaled"]
"""The fit's last weight; an efficient one; a continuously updated one that assumes nothing of the errors; or the fit's
last weight, with the scaled misfit in place of the criterion."""


class Held(NamedTuple):
    """The minimum under one restriction."""

    criterion: Tensor
    k_stat: Tensor
    beta: Tensor
    status: Tensor


def restricted_solver(
    static: tuple[Program, Weight],
    arrays: Tree,
    inputs: Inputs,
    optimum: Optimum,
    rival: Array,
    basis: Array,
    free: Array,
) -> Callable[[Array], Held]:
    """Return the function from a restriction's origin to the minimum under it."""
    program, weight = static
    assert isinstance(program, GMMProgram | LikelihoodProgram)
    raw = equally_weighted(arrays, inputs.shared)
    narrowed = (
        inputs if inputs.bounds is None else inputs._replace(bounds=(inputs.bounds[0][free], inputs.bounds[1][free]))
    )
    # Far from the estimate many solves drift, so each gets a quarter of the fit's steps.
    solver = dataclasses.replace(program.solver, max_steps=-(-program.solver.max_steps // 4))
    minimise = dataclasses.replace(program, solver=solver).minimiser(narrowed)

    def starts(model: Restricted, searched: Shapes, sample: Sample, statistics: Tree) -> Array:
        """Start from the estimate and its rivals, and afresh from its slopes and those of the fit's own starts."""
        if size_of(searched) == 0:
            return jnp.zeros((1, 0))
        minima = [unflatten(theta, program.model.shapes) for theta in jnp.vstack([optimum.theta, rival])]
        betas = jnp.vstack([minima[0]["beta"], program.trial_slopes(sample, statistics, inputs)])[:, free]
        fresh = jax.vmap(lambda beta: flatten(model.complete(beta, statistics), searched))(betas)
        return jnp.vstack([*(flatten(params | {"beta": params["beta"][free]}, searched) for params in minima), fresh])

    if isinstance(program, LikelihoodProgram):
        likelihood = Likelihood.of(program.model, raw)
        size = likelihood.sample.size

        def maximise(origin: Array) -> Held:
            held, model = restrict_likelihood(likelihood, Restriction(origin, basis, free))
            points = starts(model, model.shapes, held.sample, held.statistics)
            problem = model.normalised(held.problem(), model.shapes)
            solutions = solve_from(minimise, problem, points, jnp.ones(len(points), dtype=bool))
            best = take(solutions, lowest(solutions))
            beta = model.lift_vector(best.params)[: len(origin)]
            criterion = size * best.value
            if weight == "scaled":
                ratio = program.model.discrepancy(unflatten(optimum.theta, program.model.shapes), likelihood.statistics)
                fall = 2 * (best.value + likelihood.mean(optimum.theta))
                criterion = size * (ratio + fall) / inflation(likelihood, optimum.theta)
            return Held(criterion, jnp.full((), jnp.nan), beta, best.status)

        return maximise

    moments = Moments.of(program.model, raw, program.centered)
    if weight == "robust":
        moments = dataclasses.replace(moments, assumed=None)
    if program.weighting == "one-step" and weight in ("own", "scaled"):
        root = program.first_root(moments, inputs)
    else:
        root = moments.efficient_root(optimum.weighted_at)
    weighting = "cue" if weight == "robust" or (program.weighting == "cue" and weight != "scaled") else "one-step"

    def solve(origin: Array) -> Held:
        held, model = restrict_moments(moments, Restriction(origin, basis, free))
        points = starts(model, held.model.searched, held.sample, held.statistics)
        steps = minimise_in_steps(held, weighting, root, points, minimise, anchored=False)
        theta, k_stat = model.lift_vector(steps.best.params), jnp.full((), jnp.nan)
        if weight == "robust":
            movable = program.interior(theta, inputs) | ~jnp.isin(jnp.arange(len(theta)), free)
            k_stat = kleibergen(moments, theta, steps.whitener, program.loose, movable)
        size = moments.sample.size
        criterion = size * steps.best.value
        if weight == "scaled":  # It weights each point in its own way, so any of the minima may have the least.
            reached = jax.vmap(model.lift_vector)(steps.solutions.params)
            movable = (jnp.arange(len(theta)) >= len(origin)) | jnp.isin(jnp.arange(len(theta)), free)
            distinct = representatives(steps.solutions, model.n_reported, steps.kept) == jnp.arange(len(reached))
            at = judge(moments, program.loose)
            criterion = jnp.nanmin(map_where(lambda point: at(point, movable).misfit, (reached,), distinct))
        return Held(criterion, size * k_stat, theta[: len(origin)], steps.status)

    return solve
