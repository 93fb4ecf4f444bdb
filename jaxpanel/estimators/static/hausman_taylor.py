"""The estimators of Hausman and Taylor (1981), Amemiya and MaCurdy (1986) and Breusch, Mizon and Schmidt (1989)."""

from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
import numpy as np

from jaxpanel.data.panel import Panel
from jaxpanel.engine.linear import cross, n_observations, pick, regress, squared_errors, two_stage
from jaxpanel.engine.sample import Sample, Transformation
from jaxpanel.errors import IdentificationError
from jaxpanel.estimators.estimator import AnyCovariance
from jaxpanel.estimators.option_texts import documented
from jaxpanel.estimators.static.random_effects import independent_regressors, quasi_demeaned
from jaxpanel.estimators.static.static_setup import StaticFit, StrictEstimator, strict_equations
from jaxpanel.formulas.rows import residuals
from jaxpanel.formulas.strict_sets import StrictSet
from jaxpanel.formulas.unit_means import deviations, unit_means
from jaxpanel.selection.setup import Setup
from jaxpanel.solvers import rank


def _hausman_taylor(sample: Sample, groups: StrictSet, within: tuple[int, ...]) -> Sample:
    """Apply the random-effects transformation, with the variance components of plm. ``within`` lists what varies."""
    rows, weights, n = sample.units, sample.weights, n_observations(sample)
    v = pick(deviations(rows.v, rows.has_v), within)
    slopes = regress(v, weights)
    sigma2_e = squared_errors(v, slopes, weights) / (n - sample.size)

    # The fixed effects, less what the time-invariant regressors explain of them, measure the unit effects.
    effects = residuals(pick(unit_means(rows.v, rows.has_v), within), slopes) * rows.has_v
    v = pick(rows.v, groups.z1 + groups.z2).at[:, :, 0].set(effects)
    z = rows.v[:, :, 1 + np.array(groups.z1 + groups.x1, dtype=int)]
    squares = squared_errors(v, two_stage(cross(z, v, weights), cross(z, z, weights)), weights)
    sigma2_u = jnp.maximum((squares - sample.size * sigma2_e) / n, 0.0)
    return quasi_demeaned(sample, sigma2_e, sigma2_u)


@documented("solver")
@dataclass(frozen=True, kw_only=True)
class HausmanTaylor(StrictEstimator):
    r"""Random effects in which some regressors may be correlated with the unit effect (Hausman and Taylor 1981).

    .. math:: y_{it} = x_{it}'\beta + \alpha_i + \varepsilon_{it}

    It is two-stage least squares after the random-effects transformation, and can estimate time-invariant regressors,
    which ``Within`` cannot. It assumes that every regressor is strictly exogenous, and that those outside
    ``correlated`` are uncorrelated with the unit effects.

    Example:
        >>> import jaxpanel as jp
        >>> model = jp.HausmanTaylor("lwage ~ exper + union + married + black + educ", correlated=["union", "educ"])
        >>> model.fit(jp.datasets.wages()).j_stat.df
        1
    """

    instrument_set: Literal["ht", "am", "bms"] = "ht"
    cov: AnyCovariance = "auto"

    def _set_up(self, panel: Panel) -> Setup:
        equations, groups = strict_equations(self, panel, complete_units=self.instrument_set != "ht")
        rows = equations.rows
        x = rows.v[:, :, 1:].reshape(-1, len(equations.names))
        if rank.rank(x[:, groups.z1 + groups.x1].T @ x[:, groups.z1 + groups.z2]) < len(groups.z1 + groups.z2):
            raise IdentificationError(
                "The variance components need a time-varying regressor outside correlated for each time-invariant "
                "one in it. Shorten correlated, or use ThreeSLS."
            )
        within = independent_regressors(deviations(rows.v, rows.has_v), equations)
        transformation = Transformation(_hausman_taylor, (groups, within))
        return StaticFit(self, equations, "instrumental variables", transformation, instrument_set=groups).set_up()
