"""Random effects: Swamy and Arora's variance components, in the form of Baltagi and Chang for unbalanced panels."""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel._arrays import AnyArray
from jaxpanel.data.panel import Panel
from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.linear import cross, n_observations, pick, regress, squared_errors
from jaxpanel.engine.sample import Sample, Transformation
from jaxpanel.errors import IdentificationError
from jaxpanel.estimators.estimator import Traits, clusters_of
from jaxpanel.estimators.option_texts import documented
from jaxpanel.estimators.static.static_setup import StaticEstimator, StaticFit, static_equations
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.regressors import snapped
from jaxpanel.formulas.unit_means import deviations, unit_means
from jaxpanel.inference.hausman import hausman_tests
from jaxpanel.selection.setup import Details, Setup
from jaxpanel.solvers import linalg, rank


def _swamy_arora(sample: Sample, within: tuple[int, ...], between: tuple[int, ...], harmonic: bool = False) -> Sample:
    """Estimate the variance components from the within and between regressions on these regressors.

    If ``harmonic``, the units count alike in the between regression, which takes the harmonic mean of their lengths.
    """
    rows, weights, n = sample.units, sample.weights, n_observations(sample)
    # A coefficient costs one copy of the lightest unit, so that whole-number weights act as repeated units do.
    cost = 1.0 if sample.sampling is None else jnp.min(sample.sampling, where=weights > 0, initial=jnp.inf)
    v = pick(deviations(rows.v, rows.has_v), within)
    sigma2_e = squared_errors(v, regress(v, weights), weights) / (n - sample.size - cost * len(within))

    means, lengths = pick(unit_means(rows.v, rows.has_v), between), rows.has_v.sum(axis=1)
    if harmonic:
        variance = squared_errors(means, regress(means, weights), weights) / (sample.size - cost * len(between))
        sigma2_u = variance - sigma2_e * (weights @ (1 / linalg.positive(lengths))) / sample.size
        return quasi_demeaned(sample, sigma2_e, jnp.maximum(sigma2_u, 0.0))
    squares = squared_errors(means, regress(means, weights * lengths), weights * lengths)
    once, twice = (cross(means, means, weights * lengths**power)[1:, 1:] for power in (1, 2))
    trace = jnp.trace(linalg.solve(linalg.cholesky(once), twice))
    sigma2_u = jnp.maximum((squares - (sample.size - cost * len(between)) * sigma2_e) / (n - cost * trace), 0.0)
    return quasi_demeaned(sample, sigma2_e, sigma2_u)


def quasi_demeaned(sample: Sample, sigma2_e: Array, sigma2_u: Array) -> Sample:
    """Return ``v_it - theta_i mean(v_i)``, where ``theta_i = 1 - sqrt(s2e / (s2e + T_i s2u))``."""
    rows = sample.units
    theta = 1 - jnp.sqrt(sigma2_e / (sigma2_e + rows.has_v.sum(axis=1) * sigma2_u))
    components = sigma2_e, sigma2_u, sample.weights @ theta / sample.size
    return sample.with_variables(deviations(rows.v, rows.has_v, theta[:, None, None]), components=components)


@documented("solver")
@dataclass(frozen=True, kw_only=True)
class RandomEffects(StaticEstimator):
    r"""The random-effects estimator, with the variance components of Swamy and Arora (1972).

    .. math:: y_{it} = x_{it}'\beta + \alpha_i + \varepsilon_{it}

    It is least squares once a share of each unit's means is taken out. It assumes that the regressors are strictly
    exogenous, and uncorrelated with the unit effects. The result's ``tests["hausman"]`` and ``tests["hausman_robust"]``
    test that against ``Within``.

    Args:
        small_sample: If true, scale the clustered covariance as plm's ``"sss"`` does. ``"stata"`` follows xtreg, also
            in the variance components, and so it may be set with any ``cov``. On an unbalanced panel those rest on the
            harmonic mean of the units' lengths. Otherwise they are Baltagi and Chang's (1994), as in plm, and in xtreg
            with its option ``sa``.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.RandomEffects("lwage ~ union + married").fit(jp.datasets.wages())
        >>> result.tests["hausman_robust"].df
        2
    """

    def _traits(self) -> Traits:
        is_unscaled = self.small_sample == "stata" and self.cov in ("classical", "bootstrap")
        return super()._traits()._replace(small_sample=not is_unscaled and self.small_sample)

    def _set_up(self, panel: Panel) -> Setup:
        equations = static_equations(self, panel)
        v, present = equations.rows.v, equations.rows.has_v
        within, between = (independent_regressors(f(v, present), equations) for f in (deviations, unit_means))
        n_units = equations.used.sum()
        if present.sum() <= n_units + len(within) or n_units <= len(between):
            raise IdentificationError(
                "There are too few units, or too few with several periods, to estimate the variance components. "
                "Use PooledOLS or Within."
            )
        transformation = Transformation(_swamy_arora, (within, between, self.small_sample == "stata"))
        return _RandomEffectsFit(self, equations, "Swamy-Arora", transformation, varying=within).set_up()


@dataclass(frozen=True, eq=False)
class _RandomEffectsFit(StaticFit):
    varying: tuple[int, ...] = ()

    def regression_rows(self, estimate: Estimate) -> tuple[AnyArray, AnyArray]:
        rows, (sigma2_e, sigma2_u, _) = self.equations.rows, np.asarray(estimate.byproducts.first_stage.components)
        theta = 1 - np.sqrt(sigma2_e / (sigma2_e + rows.has_v.sum(axis=1) * sigma2_u))
        return deviations(rows.v, rows.has_v, theta[:, None, None]), rows.has_v

    def details(self, estimate: Estimate) -> Details:
        tests = hausman_tests(self.equations, estimate, self.varying, clusters_of(self.options, self.equations.panel))
        return dataclasses.replace(super().details(estimate), tests=tests)


def independent_regressors(transformed: AnyArray, equations: Equations) -> tuple[int, ...]:
    """Return the regressors that a transformation leaves independent."""
    x = snapped(transformed, equations.rows.v).reshape(-1, transformed.shape[-1])[:, 1:]
    return tuple(np.flatnonzero(rank.independent(x.T @ x)).tolist())
