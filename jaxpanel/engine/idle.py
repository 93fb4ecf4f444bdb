"""Fit several numbers of factors with one compiled program: that of a larger model, with its surplus effects idle."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpanel.engine.program import Estimate, Inputs, Program
from jaxpanel.objectives.models import size_of, unflatten


def can_share(programs: Sequence[Program]) -> bool:
    """Whether the programs differ in nothing but their effects, and a larger one can stand for a smaller."""
    last = programs[-1]
    return (
        len(programs) > 1
        and last.model.can_idle_factors
        and all(program == _with(last, **_effects(program)) for program in programs)
    )


def serving(program: Program, programs: Sequence[Program], least: int) -> Program:
    """Return the program that stands for one of several: it has at least ``least`` factors, if any of them has."""
    most = {name: max(_effects(other)[name] for other in programs) for name in _effects(program)}
    return _with(program, **most | {"n_factors": max(_effects(program)["n_factors"], min(least, most["n_factors"]))})


def switched(inputs: Inputs, program: Program) -> Inputs:
    """Return the inputs with which a larger program stands for this one."""
    effects = _effects(program)
    constant = np.float64(effects["unit_effects"]) if "unit_effects" in effects else None
    return inputs._replace(in_use=np.int64(effects["n_factors"]), constant_in_use=constant)


def idling(program: Program, inputs: Inputs) -> Program:
    """Within a trace, return the program in which only the effects in use count."""
    constant = {} if inputs.constant_in_use is None else {"constant_in_use": inputs.constant_in_use}
    return _with(program, in_use=inputs.in_use, **constant)


def trimmed(estimate: Estimate, larger: Program, own: Program) -> Estimate:
    """Take the idle effects' parameters out of an estimate."""
    if larger == own:
        return estimate
    shapes = larger.model.shapes
    places, kept = unflatten(np.arange(size_of(shapes)), shapes), []
    # Each block lists what belongs to the unit effects first, and then what belongs to each factor.
    with_constant = _with(larger, n_factors=_effects(own)["n_factors"]).model.shapes
    for name, shape in own.model.shapes.items():
        ranges = tuple(slice(end - size, end) for end, size in zip(with_constant[name], shape, strict=True))
        kept.append(np.ravel(places[name][ranges]))
    index = np.concatenate(kept)
    extras = dict(estimate.extras)
    if "information" in extras:
        extras["information"] = extras["information"][np.ix_(index, index)]
    if "weighted_at" in extras:
        extras["weighted_at"] = extras["weighted_at"][index]
    elif "sensitivity" in extras:  # A likelihood's moments are its scores.
        extras["sensitivity"] = extras["sensitivity"][:, index]
    minima = estimate.minima._replace(theta=estimate.minima.theta[:, index])
    evidence = estimate.evidence and estimate.evidence._replace(rivals=estimate.evidence.rivals[:, index])
    return estimate._replace(theta=estimate.theta[index], minima=minima, extras=extras, evidence=evidence)


def _effects(program: Program) -> dict[str, Any]:
    return {
        name: getattr(program.model, name) for name in ("n_factors", "unit_effects") if hasattr(program.model, name)
    }


def _with(program: Any, **changes: Any) -> Program:
    changed: Program = dataclasses.replace(program, model=dataclasses.replace(program.model, **changes))
    return changed
