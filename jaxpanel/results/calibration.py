"""The calibrated test of one value: its statistic on the data, and on draws from the restricted fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxpanel._devices import on_named
from jaxpanel._runtime import one_blas_thread
from jaxpanel._tuning import TUNED
from jaxpanel.engine.estimate import Status
from jaxpanel.engine.restriction import RestrictedMinimum
from jaxpanel.programs.held_ratios import BATCH, HeldRatios, Standings
from jaxpanel.programs.solved import Advance, SolvedProblem
from jaxpanel.results.targets import Target

_IN_THE_TAIL = 5
"""There are enough draws for so many to lie beyond the critical value."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """The test of one coefficient. Each of ``solvers`` minimises one rung at some values of it."""

    rungs: list[SolvedProblem]
    standings: Standings
    target: Target
    solvers: list[Callable[[np.ndarray], RestrictedMinimum]]

    def statistics(self, values: np.ndarray) -> tuple[np.ndarray, list[RestrictedMinimum]]:
        """Return the statistic for each rung and value, and the minima behind it."""
        held = [solve(values) for solve in self.solvers]
        rises = np.array([2 * (own.criterion - rung.criterion) for own, rung in zip(held, self.rungs, strict=True)])
        # A combination takes the largest scale of its coefficients.
        scale = self.standings.rise_scale[self.target.involved(self.rungs[0])].max()
        statistics = self.standings.gaps[:, None] + rises / scale
        if self.target.combination is not None:  # A coefficient's own grid ends at this limit.
            pairs = zip(held, self.rungs, strict=True)
            statistics[np.array([r.ratios and r.ratios.is_explosive(np.asarray(own.theta)) for own, r in pairs])] = 1e6
        return np.where(np.isnan(statistics), np.inf, statistics), held

    def draws(self, landmarks: np.ndarray, level: float, advance: Advance) -> np.ndarray:
        """Return a row of the statistic's draws for the estimate, and for some landmarks on each side.

        Those are taken from the outside in, up to the first whose own draws reach its statistic: an end of the set is
        near there.
        """
        values = np.union1d(landmarks, estimate := self.target.estimate(self.rungs[0]))
        statistics, held = self.statistics(values)
        least, centre = statistics.min(axis=0), int(np.searchsorted(values, estimate))
        least[centre] = 0.0
        rows, seeds = [], range(max(math.ceil(_IN_THE_TAIL / (1 - level) / BATCH - 1e-6), 1))
        for inwards in (range(centre), [centre], range(len(values) - 1, centre, -1)):
            for at in (at for at in inwards if least[at] < TUNED.most_critical):
                minima, own = [np.asarray(rung.theta[at]) for rung in held], int(statistics[:, at].argmin())
                rows.append(np.concatenate([self.batch(minima, own, seed) for seed in seeds]))
                if rows[-1].max() >= least[at]:
                    break
            advance(1 / 3)
        return np.array(rows)

    def batch(self, minima: list[np.ndarray], own: int, seed: int) -> np.ndarray:
        """Repeat the search and the choice of rung on normal samples from the restricted fit of the rung ``own``."""
        standings, random = self.standings, np.random.default_rng(seed)
        rungs: list[HeldRatios] = [rung.ratios for rung in self.rungs if rung.ratios]
        size, k = max(standings.n_units, len(rungs[0].root) + 2), len(self.rungs[0].names)
        varies = np.array([False, *rungs[0].own.objective.model.independent])

        def score(rung: int, samples: np.ndarray, is_held: bool) -> np.ndarray:
            movable = self.target.movable(self.rungs[0], minima[rung]) if is_held else np.eye(k)
            known = np.tile(minima[rung], (len(samples), 1, 1))
            value = rungs[rung].lowest(roots, samples, known, movable, TUNED.likelihood_starts)[:, 0]
            return np.asarray(size * value / standings.bartlett - standings.penalties[rung])

        with one_blas_thread, on_named(self.rungs[0].device):
            roots = rungs[own].implied_root(minima[own]) @ _whitened_roots(random, size, varies)
            free = np.array([score(rung, np.arange(BATCH), False) for rung in range(len(rungs))])
            held = np.full(BATCH, np.inf)
            for rung in sorted(range(len(rungs)), key=lambda rung: rung != own):
                if len(samples := np.flatnonzero(~(free[rung] >= held))):  # A restriction cannot mend the others.
                    held[samples] = np.fmin(held[samples], score(rung, samples, True))
        # The data's statistic has a scale that is estimated, which with few clusters adds to its spread.
        df = (standings.n_clusters or size) - 1
        return np.asarray((held - np.fmin(held, np.fmin.reduce(free))) * df / random.chisquare(df, BATCH))

    def curve(self, values: np.ndarray, draws: np.ndarray) -> pd.DataFrame:
        """Test each value. Its p-value is the largest that any row of draws gives, or the chi-squared."""
        statistics, held = self.statistics(values)
        best, stat = statistics.argmin(axis=0), np.maximum(statistics.min(axis=0), 0.0)
        beyond = (~(draws[:, :, None] < stat)).sum(axis=1).max(axis=0)
        pval = np.maximum((beyond > 0) * (beyond + 0.5) / (draws.shape[1] + 1), chdtrc(1, stat))
        converged = np.choose(best, [own.status == Status.CONVERGED for own in held])
        index = pd.Index(values, name=self.target.name)
        return pd.DataFrame({"stat": stat, "pval": pval, "converged": converged}, index)


def calibration_of(problem: SolvedProblem, target: Target, advance: Advance = lambda _: None) -> Calibration:
    """Return the test of one of a fit's coefficients."""
    assert problem.standings is not None
    rungs = [problem, *problem.contenders]
    solvers = [target.refining(rung, "own", lambda count: advance(count / len(rungs))) for rung in rungs]
    return Calibration(rungs, problem.standings, target, solvers)


def _whitened_roots(random: np.random.Generator, size: int, varies: np.ndarray) -> np.ndarray:
    """Draw the Cholesky factors of the covariances of standard normal samples (Bartlett 1933)."""
    (places,) = varies.nonzero()
    own = np.tril(random.normal(size=(BATCH, len(places), len(places))), -1)
    order = np.arange(len(places))
    own[:, order, order] = np.sqrt(random.chisquare(size - 1 - order, own.shape[:2]))
    roots = np.tile(np.eye(len(varies)), (BATCH, 1, 1))
    roots[:, places[:, None], places] = own / np.sqrt(size)
    return roots
