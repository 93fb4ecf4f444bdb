"""The pooled common correlated effects estimator: Pesaran (2006).

In ``y_it = x_it'b + a_i + l_i'f_t + e_it``, the period means of the outcome and the regressors stand in for the
factors. With M the projection off those means and a constant, over each unit's own periods,

    E[X_i'M (y_i - X_i b)] = 0.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Literal, cast

import numpy as np
from jaxtyping import Float

from jaxpanel._arrays import AnyArray, namespace
from jaxpanel.data.panel import Panel, unit_weights
from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.model import Effects
from jaxpanel.engine.sample import Sample, Surveyed, Transformation, prepared, sample_of
from jaxpanel.errors import IdentificationError, warn
from jaxpanel.estimators.estimator import AnyCovariance, clusters_of
from jaxpanel.estimators.factor.loadings import factors_and_loadings
from jaxpanel.estimators.option_texts import documented
from jaxpanel.estimators.static.static_setup import AbsorbingFit, StaticEstimator
from jaxpanel.estimators.treatments import treatment_advice, with_treatment_advice
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.grids import is_common
from jaxpanel.formulas.regressors import full_rank, level_equations
from jaxpanel.formulas.rows import Rows, gram
from jaxpanel.formulas.unit_means import deviations, dummy_products
from jaxpanel.inference.gap_test import gap_statistic
from jaxpanel.selection.caveats import on_selective_gaps
from jaxpanel.selection.concerns import is_selective
from jaxpanel.selection.setup import Details, Setup
from jaxpanel.solvers import rank
from jaxpanel.tracing.evaluation import evaluate

_NEGLIGIBLE = 1e-10
_MOST_GAP = 0.5
"""The standard errors by which adjusting the means may move an estimate without a warning."""


def _period_means(rows: Rows, weights: AnyArray, adjusted: bool) -> Float[AnyArray, "periods means"]:
    """Return a constant, and the means less their first values, which makes them far less collinear with it.

    The auxiliary variables are the regressors that all units share. If ``adjusted``, the means are the period effects
    of a two-way fit, which differ only if the panel is unbalanced.
    """
    xp = namespace(rows.v)
    v = rows.v if rows.w is None else xp.concatenate([rows.v, rows.w], axis=2)
    if adjusted:
        inverse = xp.linalg.pinv(dummy_products(rows.has_v, weights), rtol=_NEGLIGIBLE, hermitian=True)
        means = inverse @ xp.tensordot(weights, deviations(v, rows.has_v), axes=1)
    else:
        means = xp.tensordot(weights, v, axes=1) / (weights @ rows.has_v)[:, None]
    return xp.concatenate([xp.ones((len(means), 1)), means - means[:1]], axis=1)


def _projected(
    rows: Rows, weights: AnyArray, kept: tuple[int, ...], adjusted: bool
) -> tuple[AnyArray, Float[AnyArray, " units"]]:
    """Return M times the outcome and the regressors, and the degrees of freedom that each unit loses."""
    xp = namespace(rows.v)
    basis = xp.linalg.qr(_period_means(rows, weights, adjusted)[:, np.array(kept)])[0][None] * rows.has_v[:, :, None]
    # Gram and Schmidt's method, twice over for accuracy. A factorisation for each unit would be far slower on a GPU.
    done: list[AnyArray] = []
    for column in xp.moveaxis(basis, 2, 0):
        for earlier in done * 2:
            column = column - earlier * (earlier * column).sum(axis=1, keepdims=True)
        counts = (square := (column**2).sum(axis=1, keepdims=True)) > _NEGLIGIBLE
        done.append(counts * column / xp.sqrt(xp.where(counts, square, 1.0)))
    basis = xp.stack(done, axis=2)
    return rows.v - basis @ (basis.mT @ rows.v), xp.round((basis**2).sum(axis=(1, 2)))


def _net_of_means(sample: Sample, kept: tuple[int, ...], adjusted: bool) -> Sample:
    v, lost = _projected(sample.units, sample.weights, kept, adjusted)
    return sample.with_variables(v, n_absorbed=sample.weights @ lost)


@documented("solver")
@dataclass(frozen=True, kw_only=True)
class CCE(StaticEstimator):
    r"""The pooled common correlated effects estimator of Pesaran (2006).

    The model has unit effects beside the common factors:

    .. math:: y_{it} = x_{it}'\beta + \alpha_i + \lambda_i' f_t + \varepsilon_{it}

    It is least squares in which each unit has its own constant, and its own coefficients on the period means of the
    outcome and the regressors. Those means stand in for the factors, and absorb period effects whatever
    ``time_effects`` says.

    It assumes that the regressors are strictly exogenous and load on the same factors. With a lag of the outcome it is
    biased in a short panel.

    Args:
        adjusted_means: In an unbalanced panel, take the units' own levels out of the period means, so that these do not
            move as units come and go. Pesaran and plm do not, and a fit warns when that matters.
        cov: The standard errors. ``"nonparametric"`` is Pesaran's, from the spread of the units' own estimates. It
            is plm's too if the panel is balanced. ``"auto"`` takes it if every unit has enough periods, and otherwise
            ``"robust"``, which is clustered by unit.

    Example:
        >>> import jaxpanel as jp
        >>> jp.CCE("lwage ~ union").fit(jp.datasets.wages()).params.round(3).to_dict()
        {'union': 0.089}
    """

    adjusted_means: bool = False
    cov: Literal[AnyCovariance, "nonparametric"] = "auto"  # type: ignore[assignment]

    def _set_up(self, panel: Panel) -> Setup:
        levels = level_equations(self.formula, panel, intercept=False, dummies=False)
        net = functools.partial(_net_on_host, adjusted=self.adjusted_means)
        equations = full_rank(levels, gram(net(levels)), "absorbed by each unit's constant and loadings")
        if common := tuple(x for x in levels.regressors if is_common(x.expression, panel)):
            equations = equations.replace(auxiliary=common)
        kept, k = _distinct_means(equations, self.adjusted_means), len(equations.names)
        v, lost = _projected(equations.rows, unit_weights(panel), kept, self.adjusted_means)
        spare = (equations.present.sum(axis=1) - lost)[equations.used]

        x = v[equations.used, :, 1:] / np.sqrt(np.diag(gram(v))[1:] / len(spare))
        has_own_estimates = bool(np.linalg.eigvalsh(x.mT @ x).min() > _NEGLIGIBLE)
        if self.cov == "nonparametric" and not has_own_estimates:
            raise IdentificationError(
                'cov="nonparametric" needs an estimate from each unit alone, but some units have too few periods, or a '
                'regressor that does not vary. Set cov="robust".'
            )
        # A unit's own estimate has a variance only if it has two periods more than coefficients.
        suits = (
            has_own_estimates and spare.min() >= k + 2 and not self.small_sample and not isinstance(self.cluster, tuple)
        )
        transformation = Transformation(_net_of_means, (kept, self.adjusted_means))
        fit = _CCEFit(
            self, equations, "pooled", transformation, net, n_absorbed=int(lost.sum()), n_short=int((spare < 1).sum())
        )
        setup = fit.set_up(cov="nonparametric" if suits else "robust")
        candidate = with_treatment_advice(setup.candidates[0], treatment_advice(equations), has_factors=True)
        return dataclasses.replace(setup, candidates=(candidate,))


@dataclass(frozen=True, eq=False)
class _CCEFit(AbsorbingFit):
    n_short: int = 0

    def details(self, estimate: Estimate) -> Details:
        equations, adjusted = self.equations, cast(CCE, self.options).adjusted_means
        kept, weights = list(_distinct_means(equations, adjusted)[1:]), unit_weights(equations.panel)

        def means(_: Estimate, copies: np.ndarray) -> np.ndarray:
            return np.asarray(_period_means(equations.rows, copies * weights, adjusted))[:, kept]

        path = means(estimate, np.ones(len(weights)))
        factors, loadings = factors_and_loadings(
            equations, equations.errors(np.asarray(estimate.beta)), path, Effects(len(kept), True)
        )
        notes = ["Each unit has its own loadings on the period means, which stand in for the factors."]
        notes += [f"{self.n_short:,} units have no more periods than loadings, and so add nothing."] * bool(
            self.n_short
        )
        if not adjusted and not equations.present[equations.used].all():
            products = gram(_net_on_host(equations, adjusted=True) * np.sqrt(weights)[:, None, None])
            other = np.linalg.solve(products[1:, 1:], products[1:, 0])
            if (gaps := np.abs(other - estimate.beta) / np.sqrt(np.diag(estimate.cov))).max() > _MOST_GAP:
                notes.append(
                    "The period means move as units come and go, which biases the estimates. Set adjusted_means=True, "
                    f"which gives {equations.names[gaps.argmax()]} = {other[gaps.argmax()]:.4g}."
                )
                warn(notes[-1])
        details = super().details(estimate)
        details = dataclasses.replace(details, factors=factors, loadings=loadings, factor_path=means)
        if equations.has_gaps:
            data = Surveyed(equations.host.data, clusters_of(self.options, equations.panel), weights)
            if is_selective(z := evaluate(_gap_statistic, adjusted, data, estimate.beta)):
                remedy = "Use FIVU" + ", or set adjusted_means=True, which allows for the unit effects" * (not adjusted)
                details = dataclasses.replace(details, concerns=(*details.concerns, on_selective_gaps(z, f"{remedy}.")))
        return dataclasses.replace(details, notes=(*details.notes, *notes))


def _gap_statistic(adjusted: bool, data: Surveyed, beta: AnyArray) -> AnyArray:
    return gap_statistic(prepared(sample_of(data), demean=True, complete_units=False), beta, adjusted)


def _distinct_means(equations: Equations, adjusted: bool) -> tuple[int, ...]:
    """Return the columns of ``_period_means`` that the earlier ones do not span. They must leave some periods over."""
    rows = equations.rows
    means = _period_means(rows, unit_weights(equations.panel), adjusted)
    size = np.concatenate([[1], *(np.abs(array).max(axis=(0, 1)) for array in (rows.v, rows.w) if array is not None)])
    means = means * (np.abs(means).max(axis=0) > _NEGLIGIBLE * size)
    kept = tuple(np.flatnonzero(rank.independent(means.T @ means)).tolist())
    if len(kept) >= len(means):
        raise IdentificationError(
            f"CCE gives each unit a constant and a loading on {means.shape[1] - 1} period means, which fit all of its "
            f"{len(means)} periods. Remove any period dummies, which it does not need. Otherwise use fewer regressors, "
            "or FIVU, which needs fewer periods."
        )
    if len(kept) == 1:
        raise IdentificationError(
            "The period means do not vary, so CCE cannot see the factors. Give it data that are not demeaned."
        )
    return kept


def _net_on_host(equations: Equations, adjusted: bool) -> AnyArray:
    return _projected(equations.rows, unit_weights(equations.panel), _distinct_means(equations, adjusted), adjusted)[0]
