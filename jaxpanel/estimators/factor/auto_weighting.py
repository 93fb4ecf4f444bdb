"""``weighting="auto"``: two steps where the units can support an efficient weight, and otherwise one."""

import dataclasses
from collections.abc import Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel._tuning import TUNED
from jaxpanel.engine.model import size_of, unflatten
from jaxpanel.engine.own_loadings import OwnLoadings
from jaxpanel.engine.probes import generic_point
from jaxpanel.errors import EstimationError
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.rows import SLICE, Rows
from jaxpanel.programs.gmm_program import GMMProgram
from jaxpanel.results.report import SingularWeight
from jaxpanel.selection.choice_table import undecidable
from jaxpanel.selection.rules import Ladder, Rule
from jaxpanel.selection.setup import Candidate, Setup
from jaxpanel.solvers import rank
from jaxpanel.tracing.evaluation import evaluate


def shortage(equations: Equations, projected: OwnLoadings | None, clusters: np.ndarray | None) -> str | None:
    """Say why the data cannot support an efficient weight for these moments, if they cannot.

    Where the errors are ``projected``, a unit with few periods adds less, so the answer depends on the effects.
    """
    cells, noun = equations.cells, "units" if clusters is None else "clusters"

    def count(marks: np.ndarray) -> int:
        return int(marks.sum()) if clusters is None else len(np.unique(clusters[marks]))

    if TUNED.units_per_moment * cells.n_moments > (total := count(equations.used)):
        return f"{total:,} {noun} are too few for {cells.n_moments:,} moments"
    if cells.pooling is None:
        for row, n_moments in enumerate(np.bincount(cells.equation)):
            if TUNED.units_per_instrument * n_moments > (present := count(equations.present[:, row])):
                period = equations.panel.periods[equations.dates[row]]
                return f"the {present:,} {noun} of {period} are too few for its {n_moments:,} moments"
    if not (_can_be_weighted(equations) if projected is None else _can_weight_projected(equations, projected)):
        return f"some instruments vary in too few {noun}"
    return None


def _can_be_weighted(equations: Equations) -> bool:
    """Whether the moments' covariance is regular with random errors. If it is not, no errors make it so."""
    cells, host = equations.cells, equations.host

    def total(rows: Rows, *_: object) -> np.ndarray:
        errors = rows.has_v * np.random.default_rng(0).normal(size=rows.has_v.shape)
        products = rows.z[:, cells.source] * errors[:, cells.equation]
        products = products if cells.pooling is None else products @ cells.pooling
        return np.asarray(products.T @ products)

    if equations.panel.n_units > SLICE:  # Further units only add to it, so a wide margin in the first ones settles it.
        squares = np.bincount(cells.moment, np.diag(equations.products.zz)[list(cells.source)])
        if rank.is_regular(total(host.first_slice), 1e3 * rank.REDUNDANT * squares):
            return True
    return bool(rank.independent(host.total(total)).all())


def _can_weight_projected(equations: Equations, objective: OwnLoadings) -> bool:
    theta = generic_point(size_of(objective.shapes))

    def total(rows: Rows, *_: object) -> np.ndarray:
        noise = rows.has_v[:, :, None] * np.random.default_rng(0).normal(size=rows.v.shape)
        columns = evaluate(_uncentred_columns, objective, theta, objective.with_constant(rows._replace(v=noise)))
        return np.asarray(columns @ columns.T)

    return bool(rank.independent(equations.host.total(total)).all())


def _uncentred_columns(objective: OwnLoadings, theta: Array, rows: Rows) -> Array:
    params = unflatten(theta, objective.shapes)
    return objective.moment_columns(params | {"g": 0 * params["g"]}, rows, jnp.ones(len(rows.v)))


def with_chosen_weighting(setup: Setup, shortages: Sequence[str | None]) -> Setup:
    """Leave a two-step candidate with its first step alone, tested by the scaled J, if it has a shortage."""
    if any(shortages) and not isinstance(setup.rule, Ladder):  # A paper's rule compares J statistics of one kind.
        shortages = [reason or "the data are too few under another number of factors" for reason in shortages]
    candidates = []
    for candidate, reason in zip(setup.candidates, shortages, strict=True):
        program, chosen = (
            cast(GMMProgram, candidate.program),
            "two steps, since the data can support an efficient weight",
        )
        if reason:
            cov = "robust" if program.cov == "windmeijer" else program.cov
            program = dataclasses.replace(program, weighting="one-step", cov=cov, scaled_j=True)
            chosen = f"one step, as an efficient weight would be unreliable ({reason})"
        notes = (f"The weighting was chosen: {chosen}.", *candidate.notes)
        candidates.append(dataclasses.replace(candidate, program=program, notes=notes))
    return dataclasses.replace(setup, candidates=tuple(candidates))


def with_given_weighting(setup: Setup, one_step: bool, centered: bool) -> Setup:
    """Refuse the weighting that the user chose if the moments are too many for it, and warn if they nearly are."""
    first, by_hansen_j = setup.candidates[0], isinstance(setup.rule, Rule)
    if (n_moments := first.n_moments or 0) > first.n_units - centered:
        if not one_step:
            raise SingularWeight(n_moments, f"{first.n_units:,} units", f"at most {first.n_units - centered:,}")
        if by_hansen_j and len(setup.candidates) > 1 and all(c.n_moments == n_moments for c in setup.candidates):
            raise EstimationError(undecidable(by_scaled_j=False))
    return dataclasses.replace(setup, candidates=tuple(_with_warnings(c, by_hansen_j) for c in setup.candidates))


def _with_warnings(candidate: Candidate, by_hansen_j: bool) -> Candidate:
    n_moments, n_units = candidate.n_moments or 0, candidate.n_units
    if n_moments > TUNED.crowded * n_units:
        candidate = candidate.warning(
            f"There are {n_moments:,} moments for {n_units:,} units. So many moments bias the estimates and weaken "
            'the J test. Use fewer instruments, or weighting="auto", whose J keeps its power.'
        )
    if by_hansen_j and 2 * n_moments > n_units:
        return candidate.warning(
            f"With {n_moments:,} moments for {n_units:,} units, J has little power and the rule tends to choose too "
            'few factors, which biases the coefficients. Set factors="auto", which does not.'
        )
    return candidate
