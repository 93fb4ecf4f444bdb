"""``weighting="auto"``: two steps where the units can support an efficient weight, and otherwise one."""

import dataclasses
from typing import cast

import numpy as np

from jaxpanel.data import rank
from jaxpanel.data.equations import Equations
from jaxpanel.data.rows import Rows
from jaxpanel.engine.gmm import GMMProgram
from jaxpanel.engine.setup import Candidate, Setup
from jaxpanel.estimators.gmm_options import CROWDED

UNITS_PER_MOMENT = 3
"""The fewest units, or clusters, for each moment that an efficient weight is estimated from."""
_UNITS_PER_INSTRUMENT = 2
"""The same within one period."""


def shortage(equations: Equations, clusters: np.ndarray | None) -> str | None:
    """Say why the data cannot support an efficient weight for these moments, if they cannot."""
    cells, noun = equations.cells, "units" if clusters is None else "clusters"

    def count(marks: np.ndarray) -> int:
        return int(marks.sum()) if clusters is None else len(np.unique(clusters[marks]))

    if UNITS_PER_MOMENT * cells.n_moments > (total := count(equations.used)):
        return f"{total:,} {noun} are too few for {cells.n_moments:,} moments"
    if cells.pooling is None:
        for row, n_moments in enumerate(np.bincount(cells.equation)):
            if _UNITS_PER_INSTRUMENT * n_moments > (present := count(equations.present[:, row])):
                period = equations.panel.periods[equations.dates[row]]
                return f"the {present:,} {noun} of {period} are too few for its {n_moments:,} moments"
    if not rank.independent(_generic_covariance(equations)).all():
        return f"some instruments vary in too few {noun}"
    return None


def _generic_covariance(equations: Equations) -> np.ndarray:
    """Return the moments' covariance with random errors. It is singular if the instruments make every one so."""
    cells = equations.cells

    def total(rows: Rows, _: np.ndarray) -> np.ndarray:
        errors = rows.has_v * np.random.default_rng(0).normal(size=rows.has_v.shape)
        products = rows.z[:, cells.source] * errors[:, cells.equation]
        products = products if cells.pooling is None else products @ cells.pooling
        return np.asarray(products.T @ products)

    return np.asarray(equations.blocks.total(total))


def in_one_step(candidate: Candidate, reason: str) -> Candidate:
    """Return a two-step candidate with its first step alone, tested by the scaled J."""
    program = cast(GMMProgram, candidate.program)
    cov = "robust" if program.cov == "windmeijer" else program.cov
    return dataclasses.replace(
        candidate,
        program=dataclasses.replace(program, weighting="one-step", cov=cov, scaled_j=True),
        notes=(f"The weighting was chosen: one step, as an efficient weight would be unreliable ({reason}).",),
    )


def with_one_weighting(setup: Setup) -> Setup:
    """If any candidate takes one step, make all do so, since a published rule compares their J statistics."""
    is_short = [cast(GMMProgram, candidate.program).scaled_j for candidate in setup.candidates]
    if not any(is_short):
        return setup
    candidates = tuple(
        candidate if short else in_one_step(candidate, "the data are too few under another number of factors")
        for candidate, short in zip(setup.candidates, is_short, strict=True)
    )
    return dataclasses.replace(setup, candidates=candidates)


def with_warnings(candidate: Candidate, by_hansen_j: bool) -> Candidate:
    """Add the warnings that many moments call for when the user has chosen the weighting."""
    n_moments, n_units, warnings = candidate.n_moments or 0, candidate.n_units, list(candidate.warnings)
    if n_moments > CROWDED * n_units:
        warnings.append(
            f"There are {n_moments:,} moments for {n_units:,} units. So many moments bias the estimates and weaken "
            'the J test. Use fewer instruments, or weighting="auto", whose J keeps its power.'
        )
    if by_hansen_j and 2 * n_moments > n_units:
        warnings.append(
            f"With {n_moments:,} moments for {n_units:,} units, J has little power and the rule tends to choose too "
            'few factors, which biases the coefficients. Set factors="auto", which does not.'
        )
    return dataclasses.replace(candidate, warnings=tuple(warnings))
