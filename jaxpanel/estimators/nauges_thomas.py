"""The estimator of Nauges and Thomas (2003), as Hayakawa, Pesaran and Smith (2014) state it, eqs. 15-17."""

from dataclasses import dataclass

from jaxpanel.data.equations import Equations
from jaxpanel.errors import OptionError
from jaxpanel.estimators.quasi_difference import QuasiDifferencing


@dataclass(frozen=True, kw_only=True)
class NaugesThomas(QuasiDifferencing):
    """The GMM estimator of Nauges and Thomas (2003), for ``y_it = x_it'b + a_i + l_i'f_t + e_it``.

    First differences remove ``a_i``, and subtracting the differences just before removes the factors. With one
    factor the moments are ``E[z_is (Du_it - r_t Du_i,t-1)] = 0``, with the outcome as an instrument up to
    ``t - 3``. See docs/estimators/nauges-thomas.md.

    Example:
        >>> import jaxpanel as jp
        >>> jp.NaugesThomas("lwage ~ L(lwage) + union", factors=1).fit(jp.datasets.wages()).n_moments
        55
    """

    unit_effects: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.unit_effects:
            raise OptionError("NaugesThomas always has unit effects. For a model without them, use QuasiDifference.")
        if self.window is not None:
            raise OptionError("NaugesThomas always subtracts the periods just before, so it has no use for window.")

    @property
    def _window_is_open(self) -> bool:
        return False

    def _windows(self, dates: tuple[int, ...], n_effects: int) -> list[tuple[int, ...]]:
        windows = [tuple(range(date, date - n_effects - 1, -1)) for date in dates]
        return [window for window in windows if set(window) <= set(dates)]

    def _equations_for(self, levels: Equations, n_factors: int) -> tuple[Equations, Equations] | None:
        return self._windowed(levels, n_factors, self._blocks(levels, delay=n_factors + 1))

    def _pilot_equations(self, levels: Equations, n_factors: int) -> Equations:
        return levels.instrumented([block for block in self._blocks(levels) if block.kind != "iv"])
