"""The estimators of Hausman and Taylor (1981), Amemiya and MaCurdy (1986) and Breusch, Mizon and Schmidt (1989)."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxpanel import _options
from jaxpanel.data import rank
from jaxpanel.data.equations import Equations
from jaxpanel.data.rows import residuals
from jaxpanel.data.within import deviations, unit_means
from jaxpanel.errors import IdentificationError
from jaxpanel.estimators.random_effects import independent_regressors, quasi_demeaned
from jaxpanel.estimators.strict_options import StrictEstimator
from jaxpanel.objectives.linear import n_observations, pick, products, regress, sum_of_squares, two_stage
from jaxpanel.objectives.sample import Sample
from jaxpanel.objectives.strict import StrictModel


@dataclass(frozen=True)
class HausmanTaylorModel(StrictModel):
    """Two-stage least squares after the random-effects transformation, with the variance components of plm."""

    within: tuple[int, ...]
    """The regressors of the within regression."""

    @property
    def complete_units(self) -> bool:
        return self.instrument_set.name != "ht"

    def transform(self, sample: Sample) -> Sample:
        rows, weights, groups, n = sample.units, sample.weights, self.instrument_set, n_observations(sample)
        v = pick(deviations(rows.v, rows.has_v), self.within)
        slopes = regress(v, weights)
        sigma2_e = sum_of_squares(v, slopes, weights) / (n - sample.size)

        # The fixed effects, less what the time-invariant regressors explain of them, measure the unit effects.
        effects = residuals(pick(unit_means(rows.v, rows.has_v), self.within), slopes) * rows.has_v
        v = pick(rows.v, groups.z1 + groups.z2).at[:, :, 0].set(effects)
        z = rows.v[:, :, 1 + np.array(groups.z1 + groups.x1, dtype=int)]
        squares = sum_of_squares(v, two_stage(products(z, v, weights), products(z, z, weights)), weights)
        sigma2_u = jnp.maximum((squares - sample.size * sigma2_e) / n, 0.0)
        return quasi_demeaned(super().transform(sample), sigma2_e, sigma2_u)


@dataclass(frozen=True, kw_only=True)
class HausmanTaylor(StrictEstimator):
    """Random effects in which the regressors in ``correlated`` may depend on the unit effect.

    It can estimate time-invariant regressors, which Within cannot. See docs/estimators/static.md.

    Example:
        >>> import jaxpanel as jp
        >>> model = jp.HausmanTaylor("lwage ~ exper + union + married + black + educ", correlated=["union", "educ"])
        >>> model.fit(jp.datasets.wages()).j_stat.df
        1
    """

    instrument_set: str = "ht"

    _method: ClassVar[str] = "instrumental variables"

    def __post_init__(self) -> None:
        super().__post_init__()
        _options.one_of("instrument_set", self.instrument_set, ("ht", "am", "bms"))

    @property
    def _needs_complete_units(self) -> bool:
        return self.instrument_set != "ht"

    def _model(self, equations: Equations) -> HausmanTaylorModel:
        groups, rows = self._instrument_set(equations), equations.rows
        x = rows.v[:, :, 1:].reshape(-1, len(equations.names))
        if rank.rank(x[:, groups.z1 + groups.x1].T @ x[:, groups.z1 + groups.z2]) < len(groups.z1 + groups.z2):
            raise IdentificationError(
                "The variance components need a time-varying regressor outside correlated for each time-invariant "
                "one in it. Shorten correlated, or use ThreeSLS."
            )
        return HausmanTaylorModel(
            len(equations.names), groups, independent_regressors(deviations(rows.v, rows.has_v), equations)
        )
