"""Estimated factors under one normalisation, each unit's loadings, and the regressors that the factors absorb."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxpanel._tuning import TUNED
from jaxpanel.engine.estimate import Estimate, Status
from jaxpanel.engine.model import Effects
from jaxpanel.errors import listing
from jaxpanel.estimators.description import details_of
from jaxpanel.estimators.effects import in_levels, of_factors
from jaxpanel.estimators.estimator import Estimator, clusters_of
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.instruments import reads
from jaxpanel.inference.factor_serial import SERIAL, factor_serial_tests, period_shifts
from jaxpanel.inference.hypothesis import HypothesisTest
from jaxpanel.selection.caveats import Concern
from jaxpanel.selection.setup import Details


def factors_and_loadings(
    equations: Equations, errors: np.ndarray, f: np.ndarray, effects: Effects
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the ``factors`` and ``loadings`` of a result.

    The factors are orthogonal with mean square one (and mean zero beside unit effects), ordered by the second
    moment of their loadings, and positive where they are largest. A unit's loadings are the least-squares
    coefficients of its errors on the factors.

    Args:
        equations: The level equations.
        errors: The errors of those equations at the estimate.
        f: Any basis of the factors, NaN in the periods where they are not identified.
        effects: The model's effects, which say whether a constant stands beside the factors.
    """
    unit_effects = effects.unit_effects
    known, n_factors = np.isfinite(f).all(axis=1), f.shape[1]
    present = equations.present
    if not (known.all() and equations.used.all()):
        present, errors = present[np.ix_(equations.used, known)], errors[np.ix_(equations.used, known)]
    factors, loadings = np.full(f.shape, np.nan), np.full((len(errors), n_factors), np.nan)
    if n_factors and known.sum() >= n_factors + unit_effects:
        basis = np.linalg.qr(np.column_stack([np.ones((known.sum(), int(unit_effects))), f[known]]))[0]
        basis *= np.sqrt(known.sum())
        fitted = _regressed(errors, present, basis)[:, unit_effects:]
        fitted = fitted[enough := ~np.isnan(fitted[:, 0])]
        rotation = np.linalg.eigh(fitted.T @ fitted)[1][:, ::-1]
        rotated = basis[:, unit_effects:] @ rotation
        signs = np.sign(rotated[np.abs(rotated).argmax(axis=0), np.arange(n_factors)])
        factors[known], loadings[enough] = rotated * signs, fitted @ rotation * signs
    panel, columns = equations.panel, [f"f{number + 1}" for number in range(n_factors)]
    return (
        pd.DataFrame(factors, index=panel.periods[list(equations.dates)], columns=columns),
        pd.DataFrame(loadings, index=panel.units[equations.used], columns=columns),
    )


def _regressed(errors: np.ndarray, present: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return each unit's coefficients on orthogonal columns of mean square one, or NaN if it has too few periods."""
    fitted, partial = errors @ basis / len(basis), np.flatnonzero(~present.all(axis=1))
    squares = basis[:, :, None] * basis[:, None, :] / len(basis)
    grams = np.tensordot(present[partial], squares, axes=1)
    enough = np.linalg.eigvalsh(grams)[:, 0] > 1e-10 / len(basis)
    fitted[partial[enough]] = np.linalg.solve(grams[enough], fitted[partial[enough], :, None])[..., 0]
    fitted[partial[~enough]] = np.nan
    return np.asarray(fitted)


def factor_details(
    options: Estimator,
    equations: Equations,
    levels: Equations,
    estimate: Estimate,
    path: Callable[[Estimate], np.ndarray],
    effects: Effects,
) -> Details:
    """Return a factor model's details. ``path`` gives a basis of an estimate's factors, by level equation."""
    used = levels.levels_of(equations)
    beta, f = np.asarray(estimate.beta), _by_equation(path(estimate), len(used.dates))
    every_effect = np.hstack([np.ones((len(f), int(effects.unit_effects))), f])
    errors, shifts = used.errors(beta), period_shifts(used, beta, every_effect)
    resids = used.by_observation(errors, "residual")
    factors, loadings = factors_and_loadings(
        used, errors - shifts * used.present if shifts.any() else errors, f, effects
    )
    del errors  # A large panel has room for few such tables.
    parts, total = in_levels(used, used, beta), of_factors(used, factors, loadings, effects.unit_effects, shifts)
    tests = factor_serial_tests(used, estimate, every_effect, shifts, clusters_of(options, used.panel))
    concerns = () if estimate.status == Status.CONVERGED else _absorbed(used, beta)
    details = details_of(options, equations, used, parts, total, resids)
    return dataclasses.replace(
        details,
        factors=factors,
        loadings=loadings,
        factor_path=lambda estimate, _: path(estimate),
        concerns=concerns,
        tests=tests,
        notes=(*details.notes, *_on_serial_correlation(tests[f"{SERIAL}1"], used)),
    )


def _by_equation(f: np.ndarray, n_equations: int) -> np.ndarray:
    """Add NaN for the last periods, if the factors lack them."""
    return np.vstack([f, np.full((n_equations - len(f), f.shape[1]), np.nan)])


def _on_serial_correlation(test: HypothesisTest, equations: Equations) -> list[str]:
    is_dynamic = any(reads(x.expression, equations.outcome.expression) for x in equations.regressors)
    note = (
        "The errors seem serially correlated. That biases a model with lags of the outcome, and can pass for a factor. "
        "Try another lag of the outcome and of the regressors."
    )
    return [note] * (is_dynamic and test.pval < TUNED.level)


def _absorbed(equations: Equations, beta: np.ndarray) -> tuple[str, ...]:
    """Name the regressors whose terms have grown without bound, which only the factors can offset."""
    sizes = np.sqrt(np.diag(equations.gram))
    names = [equations.names[index] for index in np.flatnonzero(np.abs(beta) * sizes[1:] > TUNED.runaway * sizes[0])]
    if not names:
        return ()
    text = (
        f"The factors absorb {listing(names)}, so the estimate runs towards infinity and more steps will not help. "
        "Remove any such regressor that hardly varies within units. Otherwise, try fewer factors or other instruments."
    )
    return (Concern(text, "the factors absorb a regressor"),)
