"""Estimated factors under one normalisation, each unit's loadings, and a test of the factors."""

from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data import rank
from jaxpanel.data.equations import Equations
from jaxpanel.engine.program import Estimate
from jaxpanel.results.hypothesis import HypothesisTest


def describe_factors(equations: Equations, errors: np.ndarray, f: np.ndarray, unit_effects: bool) -> dict[str, Any]:
    """Return the ``factors`` and ``loadings`` of a result.

    The factors are orthogonal with mean square one (and mean zero beside unit effects), ordered by the second
    moment of their loadings, and positive where they are largest. A unit's loadings are the least-squares
    coefficients of its errors on the factors.

    Args:
        equations: The level equations.
        errors: Their (units, equations) errors.
        f: Any basis of the factors, NaN in the periods where they are not identified.
        unit_effects: Whether the model also has a constant factor.
    """
    f = np.vstack([f, np.full((errors.shape[1] - len(f), f.shape[1]), np.nan)])
    known, n_factors = np.isfinite(f).all(axis=1), f.shape[1]
    present, errors = equations.present[np.ix_(equations.used, known)], errors[np.ix_(equations.used, known)]
    factors, loadings = np.full(f.shape, np.nan), np.full((len(errors), n_factors), np.nan)
    if n_factors and known.sum() >= n_factors + unit_effects:
        basis = np.linalg.qr(np.column_stack([np.ones((known.sum(), int(unit_effects))), f[known]]))[0]
        basis *= np.sqrt(known.sum())
        grams = (present @ (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)).reshape(
            -1, *(basis.shape[1],) * 2
        )
        enough = np.linalg.eigvalsh(grams)[:, 0] > 1e-10
        fitted = np.linalg.solve(grams[enough], (errors[enough] @ basis)[..., None])[:, unit_effects:, 0]
        rotation = np.linalg.eigh(fitted.T @ fitted)[1][:, ::-1]
        rotated = basis[:, unit_effects:] @ rotation
        signs = np.sign(rotated[np.abs(rotated).argmax(axis=0), np.arange(n_factors)])
        factors[known], loadings[enough] = rotated * signs, fitted @ rotation * signs
    panel, columns = equations.panel, [f"f{number + 1}" for number in range(n_factors)]
    return {
        "factors": pd.DataFrame(factors, index=panel.periods[list(equations.dates)], columns=columns),
        "loadings": pd.DataFrame(loadings, index=panel.units[equations.used], columns=columns),
    }


def constant_effect_test(estimate: Estimate, identified: np.ndarray) -> HypothesisTest:
    """Return the Wald test of ``H'e = 0`` of Ahn, Lee and Schmidt (2006), section 3.3."""
    name, null = "Wald test of a constant effect", "some combination of the factors is constant in time"
    gaps = estimate.extras["restrictions"]
    keep = identified[: len(gaps)]
    gaps, cov = gaps[keep], estimate.extras["restrictions_cov"][np.ix_(keep, keep)]
    if not keep.any() or not np.isfinite(cov).all() or not rank.independent(cov).all():
        return HypothesisTest._unavailable(name, null, "the factors are too weakly identified")
    return HypothesisTest._chi_squared(name, null, gaps @ np.linalg.solve(cov, gaps), len(gaps))
