"""Fit several numbers of factors with one compiled program: that of a larger model, with its surplus effects idle."""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from jaxpanel._arrays import AnyArray
from jaxpanel.engine.estimate import Estimate, Inputs, Optimum
from jaxpanel.engine.model import Effects, MomentModel, size_of, unflatten
from jaxpanel.programs.likelihood_program import LikelihoodProgram
from jaxpanel.programs.program import Program


def can_share(programs: Sequence[Program]) -> bool:
    """Whether the programs differ in nothing but their effects, and a larger one can stand for a smaller."""
    last = programs[-1]
    return len(programs) > 1 and last.can_idle and all(each == _with(last, _effects(each)) for each in programs)


def serving(program: Program, programs: Sequence[Program], sizes: Sequence[int]) -> Program:
    """Return the program that stands for one of several. It has the first of ``sizes`` factors that is enough."""
    effects, own = list(map(_effects, programs)), _effects(program).n_factors
    n_factors = min(next((size for size in sizes if size >= own), own), max(each.n_factors for each in effects))
    return _with(program, Effects(n_factors, any(each.unit_effects for each in effects)))


def usually(program: Program, n_factors: int) -> Program:
    """Tell a program that stands for several how many factors are most often in use."""
    return _with(program, dataclasses.replace(_effects(program), usual=n_factors))


def switched(inputs: Inputs, program: Program) -> Inputs:
    """Return the inputs with which a larger program stands for this one."""
    return inputs._replace(in_use=in_use_of(program))


def in_use_of(program: Program) -> tuple[np.ndarray, np.ndarray]:
    """Return a program's number of factors, and one if it has unit effects."""
    effects = _effects(program)
    return np.array(effects.n_factors), np.array(float(effects.unit_effects))


def idling(program: Program, in_use: tuple[AnyArray, AnyArray]) -> Program:
    """Within a trace, return the program in which only the effects in use count."""
    return _with(program, dataclasses.replace(_effects(program), in_use=in_use[0], constant_in_use=in_use[1]))


def trimmed(estimate: Estimate, larger: Program, own: Program) -> Estimate:
    """Take the idle effects' parameters out of an estimate."""
    if larger == own:
        return estimate
    index = places_among(larger, own)
    byproducts = estimate.byproducts._replace(information=estimate.byproducts.information[np.ix_(index, index)])
    if isinstance(own, LikelihoodProgram):  # Its moments are its scores.
        byproducts = byproducts._replace(sensitivity=byproducts.sensitivity[:, index])
    return estimate._replace(
        optimum=Optimum(*(theta[index] for theta in estimate.optimum)),
        minima=estimate.minima._replace(theta=estimate.minima.theta[:, index]),
        byproducts=byproducts,
        evidence=estimate.evidence and estimate.evidence._replace(rivals=estimate.evidence.rivals[:, index]),
    )


def places_among(larger: Program, own: Program) -> np.ndarray:
    """Return where a program's parameters are among those of one that stands for it."""
    shapes = larger.objective.shapes
    places, kept = unflatten(np.arange(size_of(shapes)), shapes), []
    with_constant = _with(larger, Effects(_effects(own).n_factors, _effects(larger).unit_effects)).objective.shapes
    for name, shape in own.objective.shapes.items():
        ranges = tuple(slice(end - size, end) for end, size in zip(with_constant[name], shape, strict=True))
        kept.append(np.ravel(places[name][ranges]))
    return np.concatenate(kept)


def _effects(program: Program) -> Effects:
    return cast(MomentModel, program.objective.model).effects


def _with(program: Any, effects: Effects) -> Program:
    model = dataclasses.replace(program.objective.model, effects=effects)
    return dataclasses.replace(program, objective=dataclasses.replace(program.objective, model=model))
