"""The pooled common correlated effects estimator: Pesaran (2006).

In ``y_it = x_it'b + a_i + l_i'f_t + e_it``, the period means of the outcome and the regressors stand in for the
factors. With M the projection off those means and a constant, over each unit's own periods,

    E[X_i'M (y_i - X_i b)] = 0.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Float

from jaxpanel._arrays import AnyArray, namespace
from jaxpanel.data.panel import Panel
from jaxpanel.engine.sample import Sample, Transformation
from jaxpanel.errors import IdentificationError
from jaxpanel.estimators.estimator import AnyCovariance
from jaxpanel.estimators.static.static_setup import StaticEstimator, StaticFit
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.regressors import full_rank, level_equations
from jaxpanel.formulas.rows import Rows, gram
from jaxpanel.programs.setup import Setup
from jaxpanel.solvers import rank

_NEGLIGIBLE = 1e-10


def _period_means(rows: Rows, weights: AnyArray) -> Float[AnyArray, "periods means"]:
    """Return a constant, and the means less their first values, which makes them far less collinear with it."""
    xp = namespace(rows.v)
    means = xp.tensordot(weights, rows.v, axes=1) / (weights @ rows.has_v)[:, None]
    return xp.concatenate([xp.ones((len(means), 1)), means - means[:1]], axis=1)


def _projected(rows: Rows, weights: AnyArray, kept: tuple[int, ...]) -> tuple[AnyArray, Float[AnyArray, " units"]]:
    """Return M times the outcome and the regressors, and the degrees of freedom that each unit loses."""
    xp = namespace(rows.v)
    basis = xp.linalg.qr(_period_means(rows, weights)[:, np.array(kept)])[0][None] * rows.has_v[:, :, None]
    products = basis.mT @ basis
    inverse = xp.linalg.pinv(products, rtol=_NEGLIGIBLE, hermitian=True)
    return rows.v - basis @ (inverse @ (basis.mT @ rows.v)), xp.round((inverse * products).sum(axis=(1, 2)))


def _net_of_means(sample: Sample, kept: tuple[int, ...]) -> Sample:
    v, lost = _projected(sample.units, sample.weights, kept)
    return sample.with_variables(v, n_absorbed=sample.weights @ lost)


@dataclass(frozen=True, kw_only=True)
class CCE(StaticEstimator):
    """The pooled common correlated effects estimator of Pesaran (2006).

    For ``y_it = x_it'b + a_i + l_i'f_t + e_it`` with strictly exogenous regressors that load on the same factors. It is
    least squares, with each unit's own coefficients on a constant and on the period means of the outcome and the
    regressors. The means absorb period effects, whatever ``time_effects`` says. See docs/estimators/cce.md.

    Args:
        cov: ``"nonparametric"`` is Pesaran's, and plm's, from the spread of the units' own estimates. ``"auto"`` takes
            it if every unit has the periods for that, and otherwise ``"robust"``.

    Example:
        >>> import jaxpanel as jp
        >>> jp.CCE("lwage ~ union").fit(jp.datasets.wages()).params.round(3).to_dict()
        {'union': 0.089}
    """

    cov: Literal[AnyCovariance, "nonparametric"] = "auto"  # type: ignore[assignment]

    def _set_up(self, panel: Panel) -> Setup:
        levels = level_equations(self.formula, panel, intercept=False, dummies=False)
        equations = full_rank(levels, gram(_net_on_host(levels)), "absorbed by the period means and the constant")
        kept, k = _distinct_means(equations), len(equations.names)
        v, lost = _projected(equations.rows, np.ones(panel.n_units), kept)
        spare = (equations.present.sum(axis=1) - lost)[equations.used]

        # A unit's own estimate has a variance only if it has two periods more than coefficients.
        x = v[equations.used, :, 1:] / np.sqrt(np.diag(gram(v))[1:] / len(spare))
        has_own_estimates = bool(np.linalg.eigvalsh(x.mT @ x).min() > _NEGLIGIBLE)
        if self.cov == "nonparametric" and not has_own_estimates:
            raise IdentificationError(
                'cov="nonparametric" needs an estimate from each unit alone, but some units have too few periods, or a '
                'regressor that does not vary. Set cov="robust".'
            )
        suits = has_own_estimates and spare.min() >= k + 2 and not self.small_sample
        transformation = Transformation(_net_of_means, (kept,))
        fit = StaticFit(self, equations, "pooled", transformation, _net_on_host, n_absorbed=int(lost.sum()))
        candidate = fit.set_up(cov="nonparametric" if suits else "robust").candidates[0]
        candidate = candidate.noting(
            "Each unit has its own loadings on the period means, which stand in for the factors."
        )
        if short := int((spare < 1).sum()):
            candidate = candidate.noting(f"{short:,} units have no more periods than loadings, and so add nothing.")
        return Setup((candidate,))


def _distinct_means(equations: Equations) -> tuple[int, ...]:
    """Return the columns of ``_period_means`` that the earlier ones do not span. They must leave some periods over."""
    means = _period_means(equations.rows, np.ones(equations.panel.n_units))
    size = np.append(1, np.abs(equations.rows.v).max(axis=(0, 1)))
    means = means * (np.abs(means).max(axis=0) > _NEGLIGIBLE * size)
    kept = tuple(np.flatnonzero(rank.independent(means.T @ means)).tolist())
    if len(kept) >= len(means):
        raise IdentificationError(
            f"CCE gives each unit a constant and a loading on {means.shape[1] - 1} period means, which fit all of its "
            f"{len(means)} periods. Use fewer regressors, or FIVU, which needs fewer periods."
        )
    return kept


def _net_on_host(equations: Equations) -> AnyArray:
    return _projected(equations.rows, np.ones(equations.panel.n_units), _distinct_means(equations))[0]
