"""Turn the engine's arrays into a Result, with the errors and warnings that they call for."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data import rank
from jaxpanel.data.panel import Panel
from jaxpanel.engine import bootstrap
from jaxpanel.engine.gmm import GMMProgram
from jaxpanel.engine.identification import probe
from jaxpanel.engine.plan import Outcome, own_arrays
from jaxpanel.engine.program import Estimate
from jaxpanel.engine.setup import Candidate, Setup
from jaxpanel.errors import ConvergenceWarning, EstimationError, warn
from jaxpanel.inference.concerns import Roots
from jaxpanel.objectives.models import entry_names
from jaxpanel.results.bootstrap import collect
from jaxpanel.results.concerns import concerns
from jaxpanel.results.hypothesis import OVERIDENTIFIED, HypothesisTest
from jaxpanel.results.result import Result
from jaxpanel.results.selection import describe_selection
from jaxpanel.results.solved import SolvedProblem
from jaxpanel.solvers.status import Status


def report(name: str, panel: Panel, setup: Setup, outcome: Outcome) -> Result:
    """Describe the chosen candidate."""
    candidate, estimate = setup.candidates[outcome.chosen], outcome.estimates[outcome.chosen]
    program, status = candidate.program, Status(int(estimate.status))
    _raise_if_unusable(name, candidate, estimate, status, setup.remedy)
    selection, on_selection = describe_selection(setup, outcome) if setup.rule is not None else (None, [])
    for message in candidate.warnings:
        warn(message)
    if status != Status.CONVERGED:
        warn(f"{name} did not converge: {status.message}.", ConvergenceWarning)
    index = pd.Index(candidate.names)
    minima = _minima(candidate, estimate)
    j_stat = _j_test(candidate, estimate)
    details = candidate.describe(estimate)
    notes = [*details.pop("notes", ()), *on_selection, *candidate.notes]
    notes += _rival_notes(minima, float(estimate.criterion), program.pilot is not None)
    fields: dict[str, Any] = {"method": "maximum likelihood", "loglik": -float(estimate.criterion)}
    if isinstance(program, GMMProgram):
        fields = {"method": program.weighting, "tests": {"j": j_stat, **details.pop("tests", {})}}
    cov, arrays = estimate.cov, own_arrays(program, candidate.data)
    if setup.bootstrap is not None:
        draws = bootstrap.run_bootstrap(program, arrays, candidate.inputs, estimate, setup.bootstrap)
        fields["bootstrap"] = collect(draws, estimate, index, setup.bootstrap.seed)
        cov = bootstrap.covariance(draws, cov)
        notes.insert(0, fields["bootstrap"]._note())
        if j_stat.reason is None:
            fields["tests"]["j_chi_squared"] = j_stat
            fields["tests"]["j"] = j_stat = _bootstrap_j_test(j_stat, fields["bootstrap"].j_stats.to_numpy())
    tied = () if outcome.climb is None else outcome.climb.contenders(setup.inputs.limits)
    problem = _problem(panel, setup, outcome, outcome.chosen)
    problem = dataclasses.replace(problem, contenders=tuple(_problem(panel, setup, outcome, rung) for rung in tied))
    return Result(
        estimator=name,
        params=pd.Series(np.array(estimate.beta), index=index, name="parameter"),
        cov=pd.DataFrame(np.array(cov), index=index, columns=index),
        cov_type=program.cov if setup.bootstrap is None else "bootstrap",
        n_units=candidate.n_units,
        n_clusters=candidate.n_clusters,
        n_moments=candidate.n_moments,
        n_factors=candidate.n_factors,
        unit_effects=candidate.unit_effects,
        selection=selection,
        concerns=concerns(setup, outcome, j_stat, np.sqrt(np.diag(estimate.cov))),
        criterion=float(estimate.criterion),
        converged=status == Status.CONVERGED,
        status=status.message,
        minima=minima,
        j_stat=j_stat,
        notes=tuple(notes),
        sensitivity=_sensitivity(candidate, estimate, details.get("instruments") or _score_names(candidate)),
        _problem=problem,
        **fields | details,
    )


def _problem(panel: Panel, setup: Setup, outcome: Outcome, index: int) -> SolvedProblem:
    candidate, estimate = setup.candidates[index], outcome.estimates[index]
    return SolvedProblem(
        program=candidate.program,
        recipe=candidate.recipe,
        arrays=own_arrays(candidate.program, candidate.data),
        inputs=outcome.inputs[index],
        optimum=estimate.optimum,
        rival=_rivals(estimate),
        criterion=float(estimate.criterion),
        information=estimate.extras["information"],
        names=candidate.names,
        units=panel.units,
        used=candidate.used,
        n_moments=candidate.n_moments,
        n_identified=candidate.n_identified,
        roots=_roots(estimate, candidate.df),
    )


def _roots(estimate: Estimate, df: int) -> Roots | None:
    if (evidence := estimate.evidence) is None:
        return None
    examined = ~np.isnan(evidence.rival_misfits)
    slopes = np.vstack([estimate.beta, evidence.rivals[examined, : len(estimate.beta)]])
    return Roots(
        slopes, np.append(evidence.misfit, evidence.rival_misfits[examined]), np.sqrt(np.diag(estimate.cov)), df
    )


def _sensitivity(candidate: Candidate, estimate: Estimate, moments: list[str]) -> pd.DataFrame:
    unidentified = candidate.program.loose[: len(candidate.names), None]
    return pd.DataFrame(np.where(unidentified, np.nan, estimate.extras["sensitivity"]), list(candidate.names), moments)


def _score_names(candidate: Candidate) -> list[str]:
    nuisance = [
        name
        for block, shape in candidate.program.model.shapes.items()
        if block != "beta"
        for name in entry_names(block, shape)
    ]
    return [f"score({name})" for name in (*candidate.names, *nuisance)]


def _bootstrap_j_test(test: HypothesisTest, statistics: np.ndarray) -> HypothesisTest:
    name, pval = f"{test.name} (bootstrap p)", float(bootstrap.p_values(statistics, np.asarray(test.stat)))
    if np.isnan(pval):
        return HypothesisTest._unavailable(name, test.null, "the resamples hold too few units for the moments", test.df)
    return dataclasses.replace(test, name=name, pval=pval)


def _raise_if_unusable(
    name: str, candidate: Candidate, estimate: Estimate, status: Status, remedy: Callable[[], str] | None
) -> None:
    if candidate.explain is not None and status in (Status.NOT_FINITE, Status.SINGULAR_WEIGHT):
        candidate.explain(estimate)
    if status == Status.NOT_FINITE:
        raise EstimationError(f"{name} failed: {status.message}.")
    if status == Status.SINGULAR_WEIGHT:
        assert isinstance(candidate.program, GMMProgram)
        data = own_arrays(candidate.program, candidate.data)
        at = probe(
            candidate.program.model,
            data,
            estimate.extras["weighted_at"],
            candidate.program.centered,
        )
        found = int(rank.independent(at.covariance).sum()) if np.isfinite(at.covariance).all() else 0
        raise EstimationError(
            singular_weight(found, len(at.covariance), candidate.independent_parts, remedy and remedy())
        )


def singular_weight(found: int, n_moments: int, source: str, remedy: str | None, bound: bool = False) -> str:
    """Explain a moment covariance that cannot be inverted."""
    remedy = remedy or (
        'Set weighting="one-step", or use fewer moments (by max_lags or collapse, if the estimator has them), or drop '
        "periods that few units have."
    )
    return (
        f"The moments' covariance is singular: {n_moments:,} moments from {source} have rank "
        f"{'at most ' if bound else ''}{found:,}, so there is no efficient weight. {remedy}"
    )


def _j_test(candidate: Candidate, estimate: Estimate) -> HypothesisTest:
    is_scaled = isinstance(candidate.program, GMMProgram) and candidate.program.scaled_j
    name, null = "Scaled J" if is_scaled else "Hansen J", OVERIDENTIFIED
    if candidate.n_moments is None:
        return HypothesisTest._unavailable(name, null, "a likelihood has no overidentifying restrictions")
    df = candidate.df
    if df == 0:
        return HypothesisTest._unavailable(name, null, "the model is exactly identified", df)
    if not np.isfinite(estimate.misfit):
        reason = f"the covariance of {candidate.n_moments:,} moments from {candidate.independent_parts} is singular"
        reason = f"{candidate.independent_parts} are too few" if is_scaled else reason
        return HypothesisTest._unavailable(name, null, reason, df)
    return HypothesisTest._chi_squared(name, null, estimate.misfit, df)


def _minima(candidate: Candidate, estimate: Estimate) -> pd.DataFrame:
    found = estimate.minima
    rows = np.unique(found.representative[found.representative >= 0])
    rows = rows[np.argsort(found.criterion[rows], kind="stable")]
    facts = {"criterion": found.criterion[rows], "converged": found.status[rows] == Status.CONVERGED}
    return pd.concat(
        [pd.DataFrame(found.theta[rows, : len(candidate.names)], columns=list(candidate.names)), pd.DataFrame(facts)],
        axis=1,
    )


def _rivals(estimate: Estimate) -> np.ndarray:
    """Return the lowest of the other points at which a start ended, and any that were examined as rival roots.

    The estimate stands in for those that there are not.
    """
    found = estimate.minima
    others = (found.representative == np.arange(len(found.theta))) & (found.theta != estimate.theta).any(axis=1)
    lowest = found.theta[others][found.criterion[others].argmin()] if others.any() else estimate.theta
    if (evidence := estimate.evidence) is None:
        return np.asarray(lowest)
    return np.vstack([lowest, np.where(np.isnan(evidence.rival_misfits)[:, None], estimate.theta, evidence.rivals)])


def _rival_notes(minima: pd.DataFrame, criterion: float, anchored: bool) -> list[str]:
    if len(minima) < 2:
        return []
    lowest, second = minima.iloc[:2, -2]
    if anchored and lowest < criterion * (1 - 1e-6):
        note = (
            f"The estimate is the minimum reached from a consistent first estimate; its criterion is {criterion:.4g}. "
            f"There is a lower minimum elsewhere, of {lowest:.4g}; see result.minima."
        )
        warn(note)
        return [note]
    return [
        f"The starts reached {len(minima)} distinct points, the best two with criteria of {lowest:.4g} and "
        f"{second:.4g}; see result.minima."
    ]
