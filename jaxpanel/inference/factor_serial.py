"""Test a factor model's own errors for serial correlation. docs/inference.md states the statistic.

It is a sum over units of ``u'A u``, where u holds the effects. A is the matrix nearest to the one that pairs errors so
many periods apart, among those that annihilate the unit's rows of F and have a zero diagonal. So the loadings drop out,
and so do the errors' variances, however they differ. Estimating F then has no effect to first order.
"""

import numpy as np
from jaxtyping import Float

from jaxpanel.data.clusters import cluster_sums
from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.gap_patterns import pattern_code
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.rows import Rows, residuals
from jaxpanel.inference.hypothesis import HypothesisTest, normal_test, unavailable_test
from jaxpanel.solvers import rank

ORDERS = (1, 2)
SERIAL = "serial"
"""With the order, this is each test's key in ``tests``."""
_NEGLIGIBLE = 1e-9


def annihilators(has: Float[np.ndarray, "units periods"], f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the projection off F for each pattern of periods, and the number of each unit's pattern.

    A period whose factors are NaN counts as missing.
    """
    has = has * np.isfinite(f).all(axis=1)
    _, first, places = np.unique(pattern_code(has), return_index=True, return_inverse=True)
    rows = has[first, :, None] * np.nan_to_num(f)
    fitted = rows @ np.linalg.pinv(rows, rtol=_NEGLIGIBLE) if f.shape[1] else 0.0
    return has[first, :, None] * np.eye(len(f)) - fitted, places


def period_shifts(equations: Equations, beta: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Return the period effects that the errors still hold, as they do if units come and go by their loadings."""
    if not (equations.demean and equations.has_gaps):
        return np.zeros(len(f))

    def total(rows: Rows, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        projections, places = annihilators(np.asarray(rows.has_v), f)
        sums = cluster_sums(weights[:, None] * residuals(rows.v, beta), places)
        return np.tensordot(np.bincount(places, weights), projections, 1), np.einsum("pst,pt->s", projections, sums)

    return np.asarray(np.linalg.lstsq(*equations.host.total(total), rcond=_NEGLIGIBLE)[0])


def factor_serial_tests(
    equations: Equations, estimate: Estimate, f: np.ndarray, shifts: np.ndarray, clusters: np.ndarray | None
) -> dict[str, HypothesisTest]:
    """Return the test of each of ``ORDERS``. ``f`` holds every effect, the constant one too."""
    beta, apart = np.asarray(estimate.beta), np.abs(np.subtract.outer(equations.dates, equations.dates))

    def of_slice(rows: Rows, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        projections, places = annihilators(np.asarray(rows.has_v), f)
        errors, forms, slopes = residuals(rows.v, beta) - shifts, [], []
        to_diagonal = np.linalg.pinv(projections**2, rtol=_NEGLIGIBLE, hermitian=True)
        for order in ORDERS:
            pairs = projections @ (1.0 * (apart == order)) @ projections
            variances = np.einsum("pst,ptt->ps", to_diagonal, pairs)
            matrices = pairs - (projections * variances[:, None]) @ projections
            matrices[np.abs(matrices).max(axis=(1, 2)) < 1e-6] = 0.0
            paired = errors @ matrices[0] if len(matrices) == 1 else np.einsum("nst,nt->ns", matrices[places], errors)
            forms.append(weights * np.einsum("nt,nt->n", paired, errors))
            slopes.append(-2 * np.einsum("nt,ntk->k", weights[:, None] * paired, rows.v[:, :, 1:]))
        return np.column_stack(forms), np.array(slopes)

    parts, slopes = zip(*equations.host.map_weighted(of_slice), strict=True)
    forms, scores = np.concatenate(parts), np.asarray(estimate.byproducts.scores)
    if rank.rank(forms) < forms.any(axis=0).sum():  # With few periods, the later order is the first test again.
        forms[:, 1:] = 0.0
    spreads = np.sqrt((cluster_sums(forms + scores @ np.sum(slopes, axis=0).T, clusters) ** 2).sum(axis=0))
    return {
        f"{SERIAL}{order}": factor_serial_test(order, own.sum() / spread if own.any() else np.nan, own.any())
        for order, own, spread in zip(ORDERS, forms.T, spreads, strict=True)
    }


def factor_serial_test(order: int, stat: float, is_testable: bool | np.bool_) -> HypothesisTest:
    """Wrap a statistic, or say why there is none."""
    name = f"Serial correlation of order {order}, net of the effects"
    null = "the errors are serially uncorrelated, apart from the unit effects and factors"
    if order not in ORDERS:
        return unavailable_test(name, null, "a factor model has this test for orders 1 and 2")
    if not is_testable:
        return unavailable_test(name, null, "no unit has enough periods beyond those that its effects fit")
    return normal_test(name, null, stat) if np.isfinite(stat) else unavailable_test(name, null, "the fit failed")
