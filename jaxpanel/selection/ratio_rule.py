"""The one rule of ``FactorML``. A fit and a study judge by this code, under NumPy and JAX alike.

One statistic chooses the effects and tests a value of a coefficient: the scaled likelihood ratio, less a penalty for
each degree of freedom, and less its own minimum over every rung and parameter. A fit has a concern if its model is
rejected, if its solution is improper, or if that statistic leaves room for a value far outside the usual interval.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxpanel._arrays import AnyArray
from jaxpanel._tuning import TUNED
from jaxpanel.inference.ratio_evidence import RatioEvidence
from jaxpanel.selection.concerns import is_selective
from jaxpanel.selection.ladder import Climb, Standing


class RatioFlags(NamedTuple):
    """Which concerns one rung's estimate raises, beside the test of its model."""

    on_bound: Bool[AnyArray, ""]
    unit_root: Bool[AnyArray, ""]
    far: Bool[AnyArray, " slopes"]
    selective: AnyArray | bool

    @property
    def doubts_interval(self) -> AnyArray:
        return self.on_bound | self.unit_root | self.far.any()

    @property
    def any(self) -> AnyArray:
        return self.doubts_interval | self.selective


def weigh_ratio(evidence: RatioEvidence) -> RatioFlags:
    """Judge the evidence on one estimate."""
    total, std_error = evidence.persistence
    return RatioFlags(
        on_bound=evidence.bound_errors.any() | evidence.bound_effect,
        unit_root=abs(total) + TUNED.interval * std_error >= 1,
        far=evidence.far_rise < TUNED.plausible[0],
        selective=is_selective(evidence.gaps),
    )


class RatioClimb(Climb):
    """A climb by the statistic alone. The first rung's scale serves every rung, so that their ratios compare."""

    def _scores(self, draws: np.ndarray, is_first: np.ndarray, found: Standing) -> tuple[AnyArray, AnyArray]:
        self.inflation[draws[is_first]] = np.nan_to_num(np.asarray(found.inflation)[is_first], nan=1.0)
        return (found.misfit / self.inflation[draws],) * 2

    def preferred(self) -> np.ndarray:
        return self.least()

    def gaps(self) -> np.ndarray:
        """Return the statistic at each rung's own estimate. It is negative for a better rung that did not converge."""
        penalised = self.score - self.setup.thresholds
        return np.asarray(penalised - np.take_along_axis(penalised, self.best()[..., None], axis=-1))

    def reaching(self) -> np.ndarray:
        """Mark each slope of another rung whose plausible values reach far outside the chosen rung's interval."""
        best, room = self.best(), TUNED.plausible[1] - self.gaps()[..., None]
        own, error = (np.take_along_axis(x, best[..., None, None], axis=-2) for x in (self.slopes, self.std_errors))
        with np.errstate(invalid="ignore"):
            is_near = np.abs(self.slopes - own) + np.sqrt(room) * self.std_errors <= TUNED.far * TUNED.interval * error
        return np.asarray((room > 0) & ~is_near & (self._rungs != best[..., None])[..., None])

    def is_in_doubt(self) -> np.ndarray:
        return np.asarray(self.reaching().any(axis=(-2, -1)))

    def within(self, limit: float) -> list[int]:
        """For one draw, return the other rungs whose statistic is below a limit."""
        return [rung for rung in np.flatnonzero(self.gaps() < limit).tolist() if rung != self.best()]
