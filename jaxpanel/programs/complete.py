"""Data with no missing value may allow a quicker program, with the same results."""

import dataclasses

import jax
import numpy as np

from jaxpanel._arrays import ByUnit
from jaxpanel.formulas.rows import SLICE, Deferred
from jaxpanel.programs.program import Program


def presuming_complete(program: Program) -> Program:
    """Return the program that is right for such data alone."""
    return dataclasses.replace(program, objective=program.objective.for_complete_units())


def quickest(program: Program, arrays: ByUnit) -> Program:
    """Return the program to run on these arrays of the host."""
    quicker = presuming_complete(program)
    return quicker if quicker != program and is_complete(arrays) else program


def is_complete(arrays: ByUnit) -> bool:
    """Whether no cell of the host's arrays is missing."""
    if isinstance(arrays, Deferred):
        starts = range(0, len(jax.tree.leaves(arrays)[0]), SLICE)
        parts = (jax.tree.map(lambda leaf, at=at: leaf[at : at + SLICE], arrays.stored) for at in starts)
        return all(is_complete(arrays.build(part)) for part in parts)
    leaves = jax.tree.leaves(arrays, is_leaf=lambda leaf: isinstance(leaf, Deferred))
    return all(is_complete(leaf) if isinstance(leaf, Deferred) else not np.isnan(leaf).any() for leaf in leaves)
