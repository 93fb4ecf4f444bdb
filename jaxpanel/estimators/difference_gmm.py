"""Difference GMM: Arellano and Bond (1991), with the forward deviations of Arellano and Bover (1995)."""

from dataclasses import dataclass
from typing import ClassVar

from jaxpanel.data.equations import Equations
from jaxpanel.data.instruments import Block
from jaxpanel.errors import OptionError
from jaxpanel.estimators.dynamic import DynamicGMM


@dataclass(frozen=True, kw_only=True)
class DifferenceGMM(DynamicGMM):
    """GMM on first differences, for ``y_it = x_it'b + a_i + e_it`` (Arellano and Bond 1991).

    The instruments follow xtabond2: ``iv(x)`` for a strictly exogenous regressor, ``gmm(x, 1:)`` for a
    predetermined one, and ``gmm(x, 2:)`` for an endogenous one and for the outcome. The estimator is
    inconsistent if the errors hold a factor that varies over time. See docs/estimators/dynamic-gmm.md.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.DifferenceGMM("lwage ~ L(lwage) + union", time_effects=True).fit(jp.datasets.wages())
        >>> result.j_stat.df
        20
    """

    _has_levels: ClassVar[bool] = False

    @property
    def _has_classical_first_step(self) -> bool:
        return self.first_step == "instruments" and self.h > 1

    def _stacked(self, levels: Equations) -> Equations:
        return self._transformed(levels)

    def _instrumented(self, levels: Equations, blocks: list[Block]) -> Equations:
        if any(block.equation == "level" for block in blocks):
            raise OptionError("DifferenceGMM has no level equations for equation=level. Use SystemGMM.")
        return self._stacked(levels).instrumented(
            self._transformed_blocks(levels, blocks), self.max_lags, self.collapse
        )
