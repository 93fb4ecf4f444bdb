"""Maximise a covariance model's likelihood with coefficients held, on the data or on draws.

The compiled unit is one solve from one start, for any rung and any second moments. So a profile, a ratio test and
the Monte Carlo study of a calibrated set share one small program.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpanel._arrays import ByUnit
from jaxpanel._runtime import run
from jaxpanel._tuning import TUNED
from jaxpanel.engine.estimate import Status
from jaxpanel.engine.mapping import run_each
from jaxpanel.engine.normal import Discrepancy
from jaxpanel.engine.restriction import RestrictedMinimum
from jaxpanel.engine.sample import sample_of
from jaxpanel.programs.continuation import Solve
from jaxpanel.programs.idle import idling, in_use_of, places_among
from jaxpanel.programs.normal_program import NormalProgram
from jaxpanel.solvers.bfgs import BFGS

BATCH = 100
"""The number of samples whose second moments are searched at a time."""
_SOLVER = BFGS(max_steps=300, tol=1e-6)
_ROWS = 256
_RESTARTS, _SETTLED = 3, 0.1
"""A ratio has settled once a whole new solve lowers it by less than this."""
_EM_TOLERANCE = 3e-4
"""The error in a ratio is about N times the square of this."""
_HOPELESS = 10
"""A search takes the gaps as filled, and so overstates a ratio, but not this many times."""


class Standings(NamedTuple):
    """What a fit knows that the calibrated statistic needs. The rungs are the chosen one, and then its contenders."""

    gaps: Float[np.ndarray, " rungs"]
    """The statistic at each rung's own estimate."""
    penalties: Float[np.ndarray, " rungs"]
    rise_scale: Float[np.ndarray, " slopes"]
    n_units: int
    """How many complete units would have as many cells."""
    n_clusters: int | None
    bartlett: float
    """The scale that the first rung's ratio would have in a normal sample of that size."""


@dataclass(frozen=True, eq=False)
class HeldRatios:
    """One rung of a fit, ready to be solved again."""

    own: NormalProgram
    server: NormalProgram
    """The program that stands for it and for the fit's other rungs."""
    root: Float[np.ndarray, "variables variables"]
    """The root of the unrestricted second moments."""
    size: float
    criterion: float
    """The criterion of the unrestricted fit."""
    most_persistence: float
    """A minimum whose lags sum to more, in size, gives way to another, or to one that is held at this limit."""

    def lowest(
        self,
        roots: Float[np.ndarray, "samples variables variables"],
        samples: Int[np.ndarray, " searches"],
        known: Float[np.ndarray, "searches known parameters"],
        movable: Float[np.ndarray, "*searches slopes slopes"],
        n_fresh: int | np.ndarray,
    ) -> np.ndarray:
        """Return a row for each search: its least discrepancy, its status and its parameters.

        A search starts from its ``known`` points that are not NaN, and from ``n_fresh`` of the model's own. It moves
        the coefficients of the first known point only along the span of the projection ``movable``.
        """
        fresh = np.arange(np.max(n_fresh))
        kinds = np.append(np.full(known.shape[1], -1), fresh)
        starts = self._widened(known[:, np.append(np.arange(known.shape[1]), 0 * fresh)])
        wanted = np.isfinite(starts).all(axis=2) & (kinds < np.reshape(n_fresh, (-1, 1)))
        wanted[:, 0] = True
        searches, places = wanted.nonzero()
        movable = np.broadcast_to(movable, (len(known), *movable.shape[-2:])).reshape(len(known), -1)
        items = np.column_stack([samples[searches], kinds[places], movable[searches], starts[wanted]])
        arguments = roots[np.arange(BATCH) % len(roots)], in_use_of(self.own)
        found = np.full((*wanted.shape, 2 + starts.shape[2]), np.nan)
        found[wanted] = run_each(_from_start, self._static, arguments, items, "study", slots=_ROWS)
        values = np.where(found[:, :, 1] < Status.NOT_FINITE, found[:, :, 0], np.inf)
        values += 1e-8 * (found[:, :, 1] != Status.CONVERGED) + 1e3 * self.is_explosive(found[:, :, 2:])
        return self._narrowed(found[np.arange(len(found)), values.argmin(axis=1)])

    def on_data(self, minima: np.ndarray, free: np.ndarray, done: Callable[[int], object]) -> Solve:
        """Return the search on the unrestricted moments. Its usual starts are the ``minima`` and the model's own."""
        k, model = self.own.objective.n_reported, self.own.objective.model
        minima = minima[np.sort(np.unique(minima, axis=0, return_index=True)[1])]

        def solve(rows: np.ndarray, warm: np.ndarray, _: np.ndarray) -> RestrictedMinimum:
            origins, bases = rows[:, :k], rows[:, k:].reshape(len(rows), k, len(free))
            is_cold, known = np.isnan(warm[:, 0]), np.tile(minima, (len(origins), 1, 1))
            known[~is_cold], known[~is_cold, 0] = np.nan, warm[~is_cold]
            known[:, :, :k] = origins[:, None, :] + known[:, :, free] @ bases.mT
            movable = bases @ np.linalg.pinv(bases)
            found = self._settled(known, movable, is_cold * self._static.n_starts)
            is_beyond, paths = self.is_explosive(found[:, 2:]), movable @ np.isin(np.arange(k), model.lags)
            found[is_beyond & ~is_cold, 1] = Status.SKIPPED
            if (is_beyond := is_beyond & is_cold & ((paths**2).sum(axis=1) > 1e-9)).any():
                paths, totals = paths[is_beyond], model.persistence(starts := found[is_beyond, 2:])
                steps = paths / (paths**2).sum(axis=1, keepdims=True)
                starts[:, :k] += (np.sign(totals) * (self.most_persistence - 1e-9) - totals)[:, None] * steps
                held = movable[is_beyond] - paths[:, :, None] * steps[:, None, :]
                found[is_beyond] = self._settled(starts[:, None], held, 2)
            done(len(origins))
            return self._minima(found)

        return solve

    def _settled(self, known: np.ndarray, movable: np.ndarray, n_fresh: int | np.ndarray) -> np.ndarray:
        """Search the data, and restart what did not converge. A ratio may settle while the factors drift on."""
        samples = np.zeros(len(known), dtype=int)
        found = self.lowest(self.root[None], samples, known, movable, n_fresh)
        for _ in range(_RESTARTS):
            if (again := np.isin(found[:, 1], [Status.MAX_STEPS, Status.STALLED])).any():
                new = self.lowest(self.root[None], samples[again], found[again, None, 2:], movable[again], 0)
                new[self.size * (found[again, 0] - new[:, 0]) < _SETTLED, 1] = Status.CONVERGED
                found[again] = new
        return found

    def finished(self, arrays: ByUnit, found: RestrictedMinimum, bases: np.ndarray, best: float) -> RestrictedMinimum:
        """If there are gaps, go on by EM from what the search found, unless that is hopeless beside the ``best``."""
        if not self.own.objective.n_patterns:
            return found
        rows = np.column_stack([2 * (found.criterion - self.criterion) / self.size, found.status, found.theta])
        wanted = (found.criterion - self.criterion < _HOPELESS * (best - self.criterion + TUNED.most_critical)) | (
            len(rows) == 1
        )
        if wanted.any():
            movable = (bases @ np.linalg.pinv(bases)).reshape(len(rows), -1)
            items = np.hstack([movable, self._widened(rows[:, 2:])])[wanted]
            ended = run_each(_by_em, self._static, (arrays, self.root, in_use_of(self.own)), items, "default")
            rows[wanted] = self._narrowed(np.asarray(ended))
        return self._minima(rows)

    def _minima(self, rows: np.ndarray) -> RestrictedMinimum:
        criterion, theta = self.criterion + self.size * rows[:, 0] / 2, rows[:, 2:]
        beta = theta[:, : self.own.objective.n_reported]
        return RestrictedMinimum(criterion, np.full(len(rows), np.nan), beta, rows[:, 1].astype(int), theta)

    def is_explosive(self, thetas: np.ndarray) -> np.ndarray:
        """Mark the points, along the last axis, that are beyond ``most_persistence``."""
        return np.asarray(np.abs(self.own.objective.model.persistence(thetas)) > self.most_persistence)

    def implied_root(self, theta: np.ndarray) -> np.ndarray:
        """Return the root of the second moments that the model implies, with the rest of it fitted to the data."""
        return np.asarray(run(_implied_root, self._static, self.root, in_use_of(self.own), self._widened(theta)))

    @property
    def natural_sizes(self) -> np.ndarray:
        """The coefficients with which each regressor's term would vary as much as the outcome."""
        terms = np.asarray(self.own.objective.model.terms(cast(Array, self.root[1:, 1:])))
        spreads = np.sqrt((terms**2).sum(axis=(1, 2)))
        return np.asarray(spreads[0] / spreads[1:])

    @functools.cached_property
    def _static(self) -> NormalProgram:
        return NormalProgram(self.server.objective, "robust", _SOLVER, max(self.server.n_starts, 2))

    @functools.cached_property
    def _places(self) -> np.ndarray:
        return places_among(self.server, self.own)

    def _widened(self, thetas: np.ndarray) -> np.ndarray:
        wide = np.zeros((*thetas.shape[:-1], len(places_among(self.server, self.server))))
        wide[..., self._places] = thetas
        return wide

    def _narrowed(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(rows[:, np.append([0, 1], 2 + self._places)])


def _rung(program: NormalProgram, in_use: tuple[Array, Array]) -> NormalProgram:
    return cast(NormalProgram, idling(program, in_use))


def _from_start(program: NormalProgram, roots: Array, in_use: tuple[Array, Array]) -> Callable[[Array], Array]:
    """Return the function from a sample's number, a kind of start, ``movable`` and a point to a row of ``lowest``."""
    rung, k = _rung(program, in_use), program.objective.n_reported

    def solve(item: Array) -> Array:
        (sample, kind), movable, theta = item[:2].astype(int), item[2 : 2 + k * k].reshape(k, k), item[2 + k * k :]
        problem = Discrepancy.of(rung.objective.model, roots[sample], movable)
        slopes = problem.model.slopes(problem.terms, rung.n_starts)[kind]
        # The restriction may leave the slopes much alike, so the starts take turns with the two kinds of factors.
        fresh = problem.start(theta[:k] + movable @ (slopes - theta[:k]), kind % 2 == 1)
        found = rung.minimum(problem, jnp.where(kind < 0, theta, fresh))
        return jnp.hstack([found.value, found.status, found.params])

    return solve


def _by_em(
    program: NormalProgram, arrays: ByUnit, root: Array, in_use: tuple[Array, Array]
) -> Callable[[Array], Array]:
    """Return the function that finishes a solve by EM."""
    rung, k = _rung(program, in_use), program.objective.n_reported
    data = rung.objective.summarise(rung.objective.prepare(sample_of(arrays)), root)

    def solve(item: Array) -> Array:
        movable, start = item[: k * k].reshape(k, k), item[k * k :]
        found = rung.objective.climb(data, rung.minimum, start, movable, _EM_TOLERANCE).solution
        return jnp.hstack([found.value, found.status, found.params])

    return solve


def _implied_root(program: NormalProgram, root: Array, in_use: tuple[Array, Array], theta: Array) -> Array:
    return root @ Discrepancy.of(_rung(program, in_use).objective.model, root).to_implied(theta)
