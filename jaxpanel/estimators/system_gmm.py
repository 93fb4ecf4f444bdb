"""System GMM: Arellano and Bover (1995), and Blundell and Bond (1998)."""

from dataclasses import dataclass
from typing import ClassVar

from jaxpanel import _options
from jaxpanel.data.equations import Equations
from jaxpanel.data.expressions import date_of
from jaxpanel.data.instruments import Block
from jaxpanel.data.layout import Moment
from jaxpanel.errors import OptionError
from jaxpanel.estimators.dynamic import DynamicGMM
from jaxpanel.estimators.regressors import is_dummy


@dataclass(frozen=True, kw_only=True)
class SystemGMM(DynamicGMM):
    """Difference GMM together with the level equations, instrumented by lagged differences (Blundell and Bond 1998).

    It needs the variables' changes to be uncorrelated with the unit effects. As in xtabond2, a strictly exogenous
    regressor instruments the levels too, so it must be uncorrelated with them. See docs/estimators/dynamic-gmm.md.

    Example:
        >>> import jaxpanel as jp
        >>> list(jp.SystemGMM("lwage ~ L(lwage) + union").fit(jp.datasets.wages()).params.index)
        ['const', 'L1.lwage', 'union']
    """

    time_instruments: str = "both"

    _has_levels: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        _options.one_of("time_instruments", self.time_instruments, ("both", "level", "diff"))
        if self.time_instruments != "both" and not self.time_effects:
            raise OptionError("time_instruments places the period dummies, so it needs time_effects=True.")

    def _stacked(self, levels: Equations) -> Equations:
        return self._transformed(levels).replace(below=levels)

    def _instrumented(self, levels: Equations, blocks: list[Block]) -> Equations:
        blocks = [b._replace(equation=self.time_instruments) if is_dummy(b.variable) else b for b in blocks]
        top, moments = self._transformed(levels), []
        for block in blocks:
            upper = top.lay_out(self._transformed_blocks(levels, [block]), self.max_lags, self.collapse)
            lower = [
                Moment(f"{name} (level)", tuple((source, len(top.periods) + row) for source, row in cells), group)
                for name, cells, group in levels.lay_out(_level_blocks(block), self.max_lags, self.collapse)
            ]
            if block.kind == "iv" and upper and lower:  # one column over both kinds of equation
                upper, lower = [Moment(block.variable.name, upper[0].cells + lower[0].cells, block.group)], []
            moments += upper + lower
        return self._stacked(levels).with_moments(moments)


def _level_blocks(block: Block) -> list[Block]:
    """Return what a block gives the level equations."""
    if block.equation == "diff" or (block.equation == "both" and block.kind not in ("iv", "gmm")):
        return []
    if block.kind != "gmm":
        return [block]
    changes = block._replace(variable=block.variable.difference())
    if block.equation == "level":
        return [changes]
    # Given the transformed equations' moments, only the nearest valid difference adds anything.
    date = date_of(block.variable.expression)
    lag = -date if block.nearest is None else max(block.nearest - 1, -date)
    return [changes._replace(nearest=lag, farthest=lag)]
