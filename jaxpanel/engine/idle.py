"""Fit several numbers of factors with one compiled program: that of the largest, with its last factors idle."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpanel._arrays import Tensor
from jaxpanel.engine.program import Estimate, Program
from jaxpanel.objectives.models import Shapes, size_of, unflatten


def largest_serves_all(programs: Sequence[Program]) -> bool:
    """Whether the programs are for 0, 1, 2, ... factors, and differ in nothing else."""
    largest = programs[-1]
    return (
        len(programs) > 1
        and largest.model.can_idle_factors
        and all(program == _with(largest, n_factors=count) for count, program in enumerate(programs))
    )


def idling(program: Program, in_use: Tensor) -> Program:
    """Within a trace, return the program in which only the first factors count."""
    return _with(program, in_use=in_use)


def trimmed(estimate: Estimate, largest: Shapes, own: Shapes) -> Estimate:
    """On the host, take the idle factors' parameters out of an estimate."""
    places = unflatten(np.arange(size_of(largest)), largest)
    kept = np.concatenate([np.ravel(places[name][tuple(map(slice, shape))]) for name, shape in own.items()])
    extras = estimate.extras | {"information": estimate.extras["information"][np.ix_(kept, kept)]}
    if "weighted_at" in extras:
        extras["weighted_at"] = extras["weighted_at"][kept]
    else:  # A likelihood's moments are its scores.
        extras["sensitivity"] = extras["sensitivity"][:, kept]
    minima = estimate.minima._replace(theta=estimate.minima.theta[:, kept])
    return estimate._replace(theta=estimate.theta[kept], minima=minima, extras=extras)


def _with(program: Any, **changes: Any) -> Program:
    changed: Program = dataclasses.replace(program, model=dataclasses.replace(program.model, **changes))
    return changed
