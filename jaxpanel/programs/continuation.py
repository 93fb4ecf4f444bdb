"""Follow a restricted minimum out from the estimate and back, in case the solves from the usual starts missed it."""

from collections.abc import Callable

import numpy as np

from jaxpanel.engine.estimate import Status
from jaxpanel.engine.restriction import RestrictedMinimum

_STAGES = 5
"""The fewest solves on the way from the estimate to the farthest restriction."""


def followed(
    solve: Callable[[np.ndarray, np.ndarray], RestrictedMinimum],
    origins: np.ndarray,
    found: RestrictedMinimum,
    centre: np.ndarray,
    estimate: np.ndarray,
) -> RestrictedMinimum:
    """Solve under each restriction again, from the minimum under its neighbour, and keep the lower.

    ``solve`` takes an origin and a start. The origins lie on one line through ``centre``, which is that of the
    restriction that the estimate meets.
    """
    best, offsets = RestrictedMinimum(*map(np.array, found)), origins - centre
    positions = offsets @ offsets[np.abs(offsets).sum(axis=1).argmax()]

    def visit(index: int, start: np.ndarray) -> np.ndarray:
        _keep_lower(best, index, solve(origins[index], start))
        return np.asarray(best.theta[index]) if best.status[index] < Status.NOT_FINITE else start

    for side in (positions, -positions):
        ray, start = [index for index in np.argsort(side) if side[index] > 0], estimate
        for share in np.linspace(0, 1, max(_STAGES - len(ray), 0) + 2)[1:-1] if ray else ():
            stage = solve(centre + share * offsets[ray[0]], start)
            start = np.asarray(stage.theta) if stage.status < Status.NOT_FINITE else start
        for index in [*ray, *ray[-2::-1]]:
            start = visit(index, start)
    return best


def from_neighbours(
    solve: Callable[[np.ndarray, np.ndarray], RestrictedMinimum],
    origins: np.ndarray,
    found: RestrictedMinimum,
    neighbours: np.ndarray,
) -> RestrictedMinimum:
    """Do the same from minima that are already known: a few rows of every parameter for each origin."""
    best = RestrictedMinimum(*map(np.array, found))
    for index, starts in enumerate(neighbours):
        for start in starts:
            _keep_lower(best, index, solve(origins[index], start))
    return best


def _keep_lower(best: RestrictedMinimum, index: int, new: RestrictedMinimum) -> None:
    gain = np.nan_to_num(best.criterion[index], nan=np.inf) - new.criterion
    tolerance = 1e-7 * np.abs(new.criterion)
    mends = new.status == Status.CONVERGED and best.status[index] != Status.CONVERGED
    if new.status < Status.NOT_FINITE and gain > (-tolerance if mends else tolerance):
        for field, value in zip(best, new, strict=True):
            field[index] = value  # type: ignore[index]
