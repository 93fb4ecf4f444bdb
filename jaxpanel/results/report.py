"""Turn the engine's arrays into a Result, with the errors and warnings that they call for."""

import dataclasses

import numpy as np
import pandas as pd

from jaxpanel._devices import current_name
from jaxpanel._tuning import TUNED
from jaxpanel.data.panel import Panel
from jaxpanel.engine.estimate import Estimate, Status
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import entry_names
from jaxpanel.engine.probes import probe
from jaxpanel.errors import ConvergenceWarning, EstimationError, listing, warn
from jaxpanel.formulas.binding import CONSTANT
from jaxpanel.inference.delta import covariance_root, joint_test
from jaxpanel.inference.overidentification import DIFFERENCE_IN_HANSEN, covariance_test, j_test, keyed_subset_tests
from jaxpanel.inference.percentiles import bootstrap_covariance, bootstrap_j_test
from jaxpanel.inference.ratio_evidence import RatioEvidence
from jaxpanel.inference.scaled_set import Roots
from jaxpanel.programs.gmm_program import GMMProgram
from jaxpanel.programs.resampling import run_bootstrap
from jaxpanel.programs.solved import SolvedProblem
from jaxpanel.programs.solving import own_arrays
from jaxpanel.programs.subset_tests import linearised_subset_tests
from jaxpanel.results.bootstrap import bootstrap_note, collect
from jaxpanel.results.result import Result
from jaxpanel.selection.caveats import FEW_CLUSTERS, Concern, caveats_of
from jaxpanel.selection.choice_table import describe_selection
from jaxpanel.selection.choosing import ChosenFit
from jaxpanel.selection.concern_texts import concerns
from jaxpanel.selection.concerns import Evidence, is_close
from jaxpanel.selection.ratio_standings import contenders_of, ratios_of, standings_of
from jaxpanel.selection.ratio_texts import ratio_concerns
from jaxpanel.selection.setup import Candidate, Setup
from jaxpanel.solvers import rank


def report(name: str, panel: Panel, setup: Setup, choice: ChosenFit) -> Result:
    """Describe the chosen candidate."""
    candidate, estimate = setup.candidates[choice.chosen], choice.estimates[choice.chosen]
    program, status, index = candidate.program, Status(int(estimate.status)), pd.Index(candidate.names)
    _raise_if_unusable(name, candidate, estimate, status)
    selection, on_selection = describe_selection(setup, choice) if setup.rule is not None else (None, [])
    for message in candidate.warnings:
        warn(message)
    if status != Status.CONVERGED:
        warn(f"{name} did not converge: {status.message}.", ConvergenceWarning)
    is_recentred = program.to_given is not None and setup.bootstrap is None
    root = covariance_root(program.basis, estimate.cov) if is_recentred else None
    details, estimate = candidate.description.details(estimate), program.reported(estimate)
    minima, problem = _minima(candidate, estimate), _problem(panel, setup, choice, choice.chosen)
    gmm = program if isinstance(program, GMMProgram) else None
    is_homoskedastic = isinstance(program.objective, InstrumentedMoments) and program.objective.homoskedastic
    is_scaled = gmm is not None and (gmm.scaled_j or (problem.is_weighted and is_homoskedastic))
    j_stat = j_test(estimate.misfit, candidate.n_moments, candidate.df, is_scaled, candidate.independent_parts)
    if setup.is_covariance_model:
        j_stat = covariance_test(estimate.misfit, candidate.df, program.cov != "classical")
    tests = {"j": j_stat, **details.tests} if gmm or setup.is_covariance_model else dict(details.tests)
    notes = [*details.notes, *on_selection, *candidate.notes]
    notes += _rival_notes(minima, float(estimate.criterion), program.pilot is not None)
    if (negative := np.diag(estimate.cov) < 0).any():  # Only two-way clustering subtracts.
        estimate = estimate._replace(cov=np.where(negative[:, None] | negative, np.nan, estimate.cov))
        notes.append(f"Two-way clustering gives {listing(list(index[negative]))} a negative variance, and so no error.")
        warn(notes[-1])
    cov, bootstrap = estimate.cov, None
    if setup.bootstrap is not None:
        draws = run_bootstrap(program, own_arrays(program, candidate.data), candidate.inputs, estimate, setup.bootstrap)
        cov, bootstrap = bootstrap_covariance(draws, cov), collect(draws, estimate, index, setup.bootstrap.seed)
        notes.insert(0, bootstrap_note(bootstrap))
        if gmm and j_stat.reason is None:
            tests["j_chi_squared"] = j_stat
            tests["j"] = j_stat = bootstrap_j_test(j_stat, bootstrap.j_stats.to_numpy())
    tied = contenders_of(setup, choice) if setup.is_covariance_model or not choice.climb else choice.climb.contenders()
    contenders = tuple(_problem(panel, setup, choice, rung) for rung in tied)
    problem = dataclasses.replace(problem, contenders=contenders, subsets=tuple(details.subsets.items()))
    if details.added:
        tests |= keyed_subset_tests(linearised_subset_tests(problem, details.subsets))
        notes[:0] = [f"{tests[DIFFERENCE_IN_HANSEN + group]!r}" for group in details.added]
    if setup.is_covariance_model:
        problem = dataclasses.replace(problem, standings=standings_of(setup, choice, [choice.chosen, *tied]))
    method = details.method or (gmm.weighting if gmm else "maximum likelihood")
    params = pd.Series(np.array(estimate.beta), index=index, name="parameter")
    if details.formula is not None:
        tests["model"] = joint_test(
            "Wald test of the model", params, cov, [n for n in index if n != CONSTANT.name], root
        )
    if setup.is_covariance_model:
        found = (*ratio_concerns(setup, choice, j_stat, details), *details.concerns)
    else:
        found = (*concerns(setup, choice, j_stat), *details.concerns)
    if problem.is_clustered_two_ways and (count := candidate.n_clusters or 0) < TUNED.few_clusters:
        text = (
            f"One way of clustering has only {count} clusters, so these standard errors are noisy and often too "
            "small. Show those that are clustered by unit as well."
        )
        found += (Concern(text, FEW_CLUSTERS),)
    plain = tuple(map(str.__str__, found))
    fields = vars(dataclasses.replace(details, method=method, tests=tests, notes=tuple(notes), concerns=plain))
    del fields["subsets"], fields["added"]
    return Result(
        estimator=name,
        params=params,
        cov=pd.DataFrame(np.array(cov), index=index, columns=index),
        cov_type=program.cov if bootstrap is None else "bootstrap",
        n_units=candidate.n_units,
        n_clusters=candidate.n_clusters,
        n_moments=candidate.n_moments,
        n_factors=candidate.n_factors,
        unit_effects=candidate.unit_effects,
        selection=selection,
        criterion=float(estimate.criterion),
        loglik=None if gmm or estimate.byproducts.residuals is not None else -float(estimate.criterion),
        converged=status == Status.CONVERGED,
        status=status.message,
        minima=minima,
        j_stat=j_stat,
        sensitivity=_sensitivity(candidate, estimate, details.instruments or _score_names(candidate)),
        bootstrap=bootstrap,
        caveats=caveats_of(found),
        _problem=problem,
        _cov_root=root,
        _factor_path=fields.pop("factor_path"),
        **fields,
    )


def _problem(panel: Panel, setup: Setup, choice: ChosenFit, index: int) -> SolvedProblem:
    candidate, estimate = setup.candidates[index], choice.estimates[index]
    residuals = estimate.byproducts.residuals
    return SolvedProblem(
        program=candidate.program,
        recipe=candidate.recipe,
        arrays=own_arrays(candidate.program, candidate.data),
        inputs=choice.inputs[index],
        optimum=estimate.optimum,
        rival=_rivals(estimate),
        criterion=float(estimate.criterion),
        information=estimate.byproducts.information,
        names=candidate.names,
        units=panel.units,
        used=candidate.used,
        n_moments=candidate.n_moments,
        n_identified=candidate.n_identified,
        roots=_examined_minima(estimate, candidate.df),
        ratios=ratios_of(setup, choice, index) if setup.is_covariance_model else None,
        n_residuals=None if residuals is None else int(np.isfinite(residuals).sum()),
        device=current_name(),
    )


def _examined_minima(estimate: Estimate, df: int) -> Roots | None:
    if not isinstance(evidence := estimate.evidence, Evidence):
        return None
    examined = ~np.isnan(evidence.rival_misfits)
    found, k = estimate.minima, len(estimate.beta)
    is_near = (found.representative == np.arange(len(found.theta))) & (found.criterion != estimate.criterion)
    is_near &= (
        evidence.rival_ratios is not None and estimate.criterion > 0 and is_close(found.criterion / estimate.criterion)
    )
    slopes = np.vstack([estimate.beta, evidence.rivals[examined, :k], found.theta[is_near, :k]])
    misfits = np.concatenate([[evidence.misfit], evidence.rival_misfits[examined], np.full(is_near.sum(), np.inf)])
    return Roots(slopes, misfits, np.sqrt(np.diag(estimate.cov)), df, np.isinf(misfits))


def _sensitivity(candidate: Candidate, estimate: Estimate, moments: list[str]) -> pd.DataFrame:
    unidentified = candidate.program.loose[: len(candidate.names), None]
    return pd.DataFrame(np.where(unidentified, np.nan, estimate.byproducts.sensitivity), list(candidate.names), moments)


def _score_names(candidate: Candidate) -> list[str]:
    nuisance = [
        name
        for block, shape in candidate.program.objective.shapes.items()
        if block != "beta"
        for name in entry_names(block, shape)
    ]
    return [f"score({name})" for name in (*candidate.names, *nuisance)]


def _raise_if_unusable(name: str, candidate: Candidate, estimate: Estimate, status: Status) -> None:
    program, sigma = candidate.program, estimate.byproducts.first_stage.sigma
    if status in (Status.NOT_FINITE, Status.SINGULAR_WEIGHT) and sigma is not None and np.isfinite(sigma).all():
        raise EstimationError(
            f"The estimate of Sigma is indefinite or singular (least eigenvalue {np.linalg.eigvalsh(sigma)[0]:.3g}), "
            "so it cannot weight the errors. Pairwise covariances from an unbalanced panel often are, and so is any "
            'estimate from too few units. Keep a balanced panel, set sigma="random-effects", or use '
            "RandomEffects or Within."
        )
    if status == Status.NOT_FINITE:
        raise EstimationError(f"{name} failed: {status.message}.")
    if status == Status.SINGULAR_WEIGHT:
        assert isinstance(program, GMMProgram)
        data, at = own_arrays(program, candidate.data), estimate.optimum.weighted_at
        covariance = probe(program.objective, data, at, program.centered).covariance
        found = int(rank.independent(covariance).sum()) if np.isfinite(covariance).all() else 0
        raise SingularWeight(len(covariance), candidate.independent_parts, f"{found:,}")


class SingularWeight(Exception):
    """The moments' covariance cannot be inverted. The estimator catches this, and adds advice that works."""

    def __init__(self, n_moments: int, source: str, found: str) -> None:
        facts = f"{n_moments:,} moments from {source} have rank {found}"
        super().__init__(f"The moments' covariance is singular: {facts}, so there is no efficient weight.")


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
    """Return the lowest of the other points at which a start ended, and any that were examined as rival minima.

    The estimate stands in for those that there are not.
    """
    found = estimate.minima
    others = (found.representative == np.arange(len(found.theta))) & (found.theta != estimate.optimum.theta).any(axis=1)
    lowest = found.theta[others][found.criterion[others].argmin()] if others.any() else estimate.optimum.theta
    if not isinstance(evidence := estimate.evidence, Evidence | RatioEvidence):
        return np.asarray(lowest)
    if isinstance(evidence, RatioEvidence):
        return np.where(np.isnan(evidence.rivals), estimate.optimum.theta, evidence.rivals)
    return np.vstack(
        [lowest, np.where(np.isnan(evidence.rival_misfits)[:, None], estimate.optimum.theta, evidence.rivals)]
    )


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
