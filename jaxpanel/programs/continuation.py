"""Pass restricted minima on to their neighbours, in case the solves from the usual starts missed them."""

from collections.abc import Callable
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from jaxpanel.engine.estimate import Status
from jaxpanel.engine.restriction import RestrictedMinimum

Solve: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], RestrictedMinimum]
"""Takes a row for each solve: of origins with their bases, of starts, and of the best points so far under those."""
_STAGES = 5
"""The fewest solves on the way from the estimate to the farthest restriction."""


def unsolved(count: int, n_slopes: int, n_parameters: int) -> RestrictedMinimum:
    """Return rows that any solve improves on."""
    blank, status = np.full(count, np.nan), np.full(count, Status.SKIPPED.value, dtype=np.int32)
    beta, theta = (np.full((count, size), np.nan) for size in (n_slopes, n_parameters))
    return RestrictedMinimum(blank, blank.copy(), beta, status, theta)


def followed(
    solve: Solve,
    origins: np.ndarray,
    found: RestrictedMinimum,
    centre: np.ndarray,
    estimate: np.ndarray,
    least_gain: float,
) -> RestrictedMinimum:
    """Solve under each restriction again from its neighbours' minima, for as long as that finds lower ones.

    The origins lie on one line, or a gentle curve, through ``centre``, whose restriction the estimate meets.
    A minimum is passed on only if it is lower by the share ``least_gain``.
    """
    best, offsets = RestrictedMinimum(*map(np.array, found)), origins - centre
    positions = offsets @ offsets[np.abs(offsets).sum(axis=1).argmax()]
    pairs = list[tuple[int, int]]()
    for side in (positions, -positions):
        if ray := [index for index in np.argsort(side) if side[index] > 0]:
            start = estimate[None]
            for share in np.linspace(0, 1, max(_STAGES - len(ray), 0) + 2)[1:-1]:
                stage = solve(centre + share * offsets[ray[:1]], start, np.full_like(start, np.nan))
                start = np.asarray(stage.theta) if stage.status[0] < Status.NOT_FINITE else start
            _improve(solve, origins, best, ray[:1], start)
            # Under another criterion than the fit's, the estimate need not be the lowest minimum at the centre.
            ray = [*np.flatnonzero(positions == 0), *ray]
            pairs += [*pairwise(ray), *pairwise(ray[::-1])]
    changed = set(np.flatnonzero(best.status < Status.NOT_FINITE).tolist())
    for _ in range(2 * len(origins)):  # That is enough for a minimum to travel out and back.
        if not (due := [pair for pair in pairs if pair[0] in changed]):
            break
        sources, targets = map(list, zip(*due, strict=True))
        changed = _improve(solve, origins, best, targets, np.asarray(best.theta)[sources], least_gain)
    return best


def from_neighbours(
    solve: Solve, origins: np.ndarray, found: RestrictedMinimum, neighbours: np.ndarray
) -> RestrictedMinimum:
    """Solve again from minima that are already known: a few rows of every parameter for each origin."""
    best, targets = RestrictedMinimum(*map(np.array, found)), np.repeat(np.arange(len(origins)), neighbours.shape[1])
    _improve(solve, origins, best, targets.tolist(), neighbours.reshape(len(targets), -1))
    return best


def _improve(
    solve: Solve,
    origins: np.ndarray,
    best: RestrictedMinimum,
    targets: list[int],
    starts: np.ndarray,
    least_gain: float = 0.0,
) -> set[int]:
    """Solve under some restrictions from these starts, keep what is lower, and return where that was."""
    new, changed = solve(origins[targets], starts, np.asarray(best.theta)[targets]), set()
    for row, index in enumerate(targets):
        gain = np.nan_to_num(best.criterion[index], nan=np.inf) - new.criterion[row]
        tolerance = 1e-7 * np.abs(new.criterion[row])
        mends = new.status[row] == Status.CONVERGED and best.status[index] != Status.CONVERGED
        if new.status[row] < Status.NOT_FINITE and gain > (-tolerance if mends else tolerance):
            changed |= set() if least_gain and gain < least_gain * new.criterion[row] else {index}
            for field, values in zip(best, new, strict=True):
                field[index] = values[row]  # type: ignore[index]
    return changed
