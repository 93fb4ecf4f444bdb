"""Climb the ladder of ``factors="auto"``, for many draws at once.

The rungs are unit effects, one factor, unit effects and one factor, two factors, and so on. Each gets a brief search,
until a whole factor more than the best so far has been tried, and the best or a higher rung is not rejected. The best
then gets a thorough search, which also starts from the slopes of its neighbours.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpanel._arrays import AnyArray
from jaxpanel._tuning import TUNED
from jaxpanel.engine.estimate import Status
from jaxpanel.selection.rules import choose
from jaxpanel.selection.setup import Setup

_UNTRIED, _BRIEF, _THOROUGH = 0, 1, 2


class Visits(NamedTuple):
    """What to solve next: a candidate for each of some draws. The fields with a default are those of a ladder."""

    draws: Int[np.ndarray, " visits"]
    candidates: Int[np.ndarray, " visits"]
    neighbours: Float[np.ndarray, "visits 2 slopes"] | None = None
    """The slopes of the rungs below and above, NaN where unknown."""
    thorough: Bool[np.ndarray, " visits"] | None = None


class Standing(NamedTuple):
    """What a choice reads of each visit's estimate. The fields with a default are those that a ladder needs."""

    criterion: Float[AnyArray, "*visits"]
    misfit: Float[AnyArray, "*visits"]
    status: Int[AnyArray, "*visits"] | None = None
    slopes: Float[AnyArray, "*visits slopes"] | None = None
    std_errors: Float[AnyArray, "*visits slopes"] | None = None
    inflation: Float[AnyArray, "*visits"] | None = None


@dataclass(frozen=True, eq=False)
class Climb:
    """What is known of each draw's rungs. The numbers are NaN for a rung that has not been tried."""

    setup: Setup
    visits: Int[np.ndarray, "*draws rungs"]
    failed: Bool[np.ndarray, "*draws rungs"]
    """Marks the rungs whose thorough search did not converge."""
    score: Float[np.ndarray, "*draws rungs"]
    """What the rule penalises: the scaled J, or minus twice the log-likelihood over ``inflation``."""
    misfit: Float[np.ndarray, "*draws rungs"]
    slopes: Float[np.ndarray, "*draws rungs slopes"]
    std_errors: Float[np.ndarray, "*draws rungs slopes"]
    inflation: Float[np.ndarray, "*draws"]
    """By how much a likelihood's scores are scaled down. The first rung sets it, so that all share one scale."""

    @classmethod
    def begin(cls, setup: Setup, n_draws: int) -> "Climb":
        shape = n_draws, len(setup.candidates)
        by_rung, by_slope = np.full((2, *shape), np.nan), np.full((2, *shape, setup.n_slopes), np.nan)
        untried = np.full(shape, _UNTRIED), np.zeros(shape, dtype=bool)
        return cls(setup, *untried, by_rung[0], by_rung[1], by_slope[0], by_slope[1], np.ones(n_draws))

    def of_draw(self, draw: int) -> "Climb":
        """Return one draw's climb."""
        return type(self)(self.setup, *(array[draw] for array in list(vars(self).values())[1:]))

    def next_visits(self) -> Visits:
        """Return the lowest rung that is due a visit, for each draw that has one."""
        best, heights, untried = self.best(), self.setup.heights, self.visits == _UNTRIED
        height = heights[best][:, None]
        one_stands = ((heights >= height) & self._stands).any(axis=1, keepdims=True)
        in_reach = untried & ((heights <= height + 2) | ~one_stands)
        is_final = (self._rungs == best[:, None]) & (self.visits == _BRIEF) & ~in_reach.any(axis=1, keepdims=True)
        (draws,) = (due := in_reach | is_final).any(axis=1).nonzero()
        rungs, slopes = due[draws].argmax(axis=1), np.pad(self.slopes, ((0, 0), (1, 1), (0, 0)), constant_values=np.nan)
        return Visits(draws, rungs, slopes[draws[:, None], rungs[:, None] + [0, 2]], ~untried[draws, rungs])

    def record(self, visits: Visits, found: Standing) -> None:
        """Take in what some visits gave."""
        place, is_first = (visits.draws, visits.candidates), ~self.visits[visits.draws].any(axis=1)
        self.visits[place] += 1
        self.failed[place] = (self.visits[place] == _THOROUGH) & (found.status != Status.CONVERGED)
        self.score[place], self.misfit[place] = self._scores(visits.draws, is_first, found)
        self.slopes[place], self.std_errors[place] = found.slopes, found.std_errors

    def _scores(self, draws: np.ndarray, is_first: np.ndarray, found: Standing) -> tuple[AnyArray, AnyArray]:
        """Return the visits' scores and misfits, and keep the scale of each that is its draw's first."""
        self.inflation[draws[is_first]] = np.fmin(np.asarray(found.inflation)[is_first], TUNED.most_inflation)
        return 2 * found.criterion / self.inflation[draws] if self.setup.is_likelihood else found.misfit, found.misfit

    def least(self, among: np.ndarray | bool = True) -> np.ndarray:
        """Return the rung with the least penalised score."""
        return choose(np.where(among, self.score, np.nan), self.setup.thresholds, sequential=False)

    def preferred(self) -> np.ndarray:
        """Return the ``least`` rung, unless its slopes contradict the best simpler factor model that is not rejected.

        A spare factor leaves the slopes weakly identified, so when one wins by chance they can be far off.
        """
        least, thresholds = self.least(), self.setup.thresholds
        simpler = (self._rungs < least[..., None]) & (self.setup.heights > 1) & self._stands
        rung = self.least(among=simpler)
        gap = _at(self.score, rung) - _at(self.score, least)
        is_close = gap < TUNED.decisive * (thresholds[rung] - thresholds[least])
        contradicts = _row(self._differing(rung), least).any(axis=(-2, -1))
        return np.where(simpler.any(axis=-1) & is_close & contradicts, rung, least)

    def best(self) -> np.ndarray:
        """Return the preferred rung; or, if that did not converge, the next best that is not rejected."""
        preferred, sound = self.preferred(), ~self.failed & self._stands
        return np.where(_at(self.failed, preferred) & sound.any(axis=-1), self.least(among=sound), preferred)

    def ties(self) -> np.ndarray:
        """Mark the rungs that a slightly different penalty would prefer, and that the data do not firmly reject."""
        best, thresholds = self.best(), self.setup.thresholds
        penalties = thresholds - thresholds[best][..., None]
        is_tied = self.score - _at(self.score, best)[..., None] - penalties < TUNED.tie * np.abs(penalties)
        return np.asarray(is_tied & (self.misfit <= self.setup.critical.second_test))

    def near_ties(self) -> np.ndarray:
        """Mark each slope of the tied rungs that differs from the best's."""
        return np.asarray(self.ties()[..., None] & self._differing(self.best()))

    def simpler(self) -> np.ndarray:
        """Mark each slope of a lower rung that is not rejected, where its interval reaches well beyond the best's.

        More effects should cost precision. Where they add it and are not needed, a weak factor is fitting noise.
        """
        best = self.best()
        farthest = np.abs(self.slopes - _row(self.slopes, best)) + TUNED.interval * self.std_errors
        reaches = farthest > TUNED.reach * TUNED.interval * _row(self.std_errors, best)
        return np.asarray(((self._rungs < best[..., None]) & self._stands)[..., None] & reaches)

    def is_in_doubt(self) -> np.ndarray:
        """Whether the choice of rung raises a concern."""
        return np.asarray((self.near_ties() | self.simpler()).any(axis=(-2, -1)))

    def contenders(self) -> list[int]:
        """For one draw, return the other rungs that a confidence set should allow for."""
        return np.flatnonzero(self.ties() | self.simpler().any(axis=-1)).tolist()

    @property
    def _rungs(self) -> np.ndarray:
        return np.arange(self.score.shape[-1])

    @property
    def _stands(self) -> np.ndarray:
        """Marks the rungs that were tried and are not rejected."""
        return np.asarray(self.misfit <= self.setup.critical.model)

    def _differing(self, rung: np.ndarray) -> np.ndarray:
        """Mark each rung's slopes that lie outside the interval of the given one."""
        return np.asarray(np.abs(self.slopes - _row(self.slopes, rung)) > TUNED.interval * _row(self.std_errors, rung))


def _at(by_rung: np.ndarray, rung: np.ndarray) -> np.ndarray:
    return np.take_along_axis(by_rung, rung[..., None], axis=-1)[..., 0]


def _row(by_slope: np.ndarray, rung: np.ndarray) -> np.ndarray:
    return np.take_along_axis(by_slope, rung[..., None, None], axis=-2)
