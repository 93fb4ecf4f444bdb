"""How strongly the instruments of difference or system GMM move each regressor that is not its own instrument."""

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from jaxpanel.data.clusters import cluster_sums
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.rows import Rows, gram
from jaxpanel.inference.overidentification import linear_minimum
from jaxpanel.solvers import rank


def instrument_strength(equations: Equations, coupling: np.ndarray, clusters: np.ndarray | None) -> pd.DataFrame | None:
    """Return the table of ``first_stage``, or None if every regressor is an instrument.

    Each statistic is Hansen's J for the regression of one regressor on others: on those that are instruments, or for
    the conditional F on all the rest (compare Sanderson and Windmeijer 2016). If that J does not reject, the
    instruments say nothing of the regressor beyond what they say of those others.
    """
    zx = equations.moment_products[:, 1:]
    xx = equations.host.total(lambda rows, own: gram(rows.v[..., 1:] * np.sqrt(own)[:, None, None]))
    plain = equations.instrument_products(np.eye(len(coupling)))
    size = np.sqrt(np.diag(plain))[:, None]
    explained = (zx / size).T @ np.linalg.lstsq(plain / size / size.T, zx / size)[0]
    is_own = np.diag(explained) > (1 - 1e-8) * np.diag(xx)
    if is_own.all():
        return None

    first_weight, every = equations.instrument_products(coupling), np.arange(len(xx))
    regressions = {(at, tuple(every[rest])) for at in every[~is_own] for rest in (is_own, every != at)}
    count = len(np.unique(clusters[equations.used])) if clusters is not None else int(equations.used.sum())
    tests = {}
    for at, others in regressions:
        products, combination = zx[:, [at, *others]], np.eye(len(xx))[at]
        combination[list(others)] = -linear_minimum(products, first_weight)[1]
        covariance, df = _covariance(equations, combination, clusters), len(zx) - len(others)
        stat = (
            linear_minimum(products, covariance)[0]
            if count > len(zx) and rank.independent(covariance).all()
            else np.nan
        )
        # J cannot pass the number of clusters, so with many moments it is far from chi-squared. Hotelling's F is not.
        f_stat = stat / max(count - stat, 1e-12) * (count - df) / df
        tests[at, others] = f_stat, df, fdtrc(df, count - df, f_stat)

    rows = []
    for at in every[~is_own]:
        left = np.eye(len(xx))[at]
        left[is_own] = -np.linalg.lstsq(xx[np.ix_(is_own, is_own)], xx[is_own, at])[0]
        alone, (conditional, _, pval) = (tests[at, tuple(every[rest])] for rest in (is_own, every != at))
        rows.append((left @ explained @ left / (left @ xx @ left), *alone, conditional, pval))
    columns = ["partial_rsquared", "f_stat", "df", "pval", "conditional_f", "conditional_pval"]
    return pd.DataFrame(rows, pd.Index(equations.names)[~is_own], columns)


def _covariance(equations: Equations, combination: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    """Return the covariance of the sum of the instruments times a combination of the regressors."""
    cells = equations.cells

    def moments(rows: Rows, own: np.ndarray) -> np.ndarray:
        errors = own[:, None] * np.einsum("ntk,k->nt", rows.v[..., 1:], combination)
        products = rows.z[:, cells.source] * errors[:, cells.equation]
        return np.asarray(products if cells.pooling is None else products @ cells.pooling)

    if clusters is None:
        return np.asarray(equations.host.total(lambda rows, own: gram(moments(rows, own))))
    return gram(cluster_sums(np.concatenate(list(equations.host.map_weighted(moments))), clusters))
