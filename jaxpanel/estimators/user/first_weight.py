"""Which of a user's moments are redundant, and the first step's weight for the rest."""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

from jaxpanel.engine.probes import Probe
from jaxpanel.errors import EstimationError
from jaxpanel.solvers import rank

_WIDEST = 1e4
"""A moment this many times as large as another outweighs it by 1e8, and so is met all but exactly."""


class MomentRanks(NamedTuple):
    """What a few evaluations of the moments show."""

    gram: np.ndarray
    """The second moments of all the moments."""
    keep: np.ndarray
    """Marks the moments that the earlier ones do not span."""
    whitener: np.ndarray
    """A root of the inverse of the kept moments' second moments."""
    jacobian: np.ndarray
    """The Jacobian of the moments that are kept, after ``whitener``."""

    @classmethod
    def of(cls, probes: list[Probe]) -> Self:
        # A moment is redundant only if the same combination of the others gives it at every point.
        gram = np.mean([probe.covariance for probe in probes], axis=0)
        keep = rank.independent(gram)
        whitener = solve_triangular(np.linalg.cholesky(gram[np.ix_(keep, keep)]), np.eye(keep.sum()), lower=True)
        return cls(gram, keep, whitener, max((whitener @ probe.jacobian[keep] for probe in probes), key=rank.rank))

    @property
    def counts(self) -> tuple[int, int]:
        """The number of moments that are kept, and of parameters that they identify."""
        return int(self.keep.sum()), rank.rank(self.jacobian)

    @property
    def sizes(self) -> np.ndarray:
        """The root mean square of each moment that is kept."""
        return np.asarray(np.sqrt(np.diag(self.gram)[self.keep]))

    @property
    def is_uneven(self) -> bool:
        """Whether there are spare moments, and they differ so much in size that the identity weight needs care."""
        return len(self.sizes) > self.counts[1] and bool(self.sizes.max() > _WIDEST * self.sizes.min())


def restricted(whitener: np.ndarray, ranks: MomentRanks, is_identity: bool) -> np.ndarray:
    """Return a root of the user's weight for the moments that are kept, in a form that rounding does not defeat."""
    keep, gram = ranks.keep, ranks.gram
    jacobian = solve_triangular(ranks.whitener, ranks.jacobian, lower=True)
    if is_identity:
        root = np.diag(_tempered(ranks.sizes, jacobian) / ranks.sizes)
    else:
        spanning = np.linalg.solve(gram[np.ix_(keep, keep)], gram[keep]).T if not keep.all() else np.eye(len(keep))
        root = np.linalg.qr(whitener @ spanning).R
    count = ranks.counts[1]
    if ranks.is_uneven and _condition(root @ jacobian, count) > max(1e7, _WIDEST * _condition(ranks.jacobian, count)):
        raise EstimationError(
            f"The moments range in size from {ranks.sizes.min():.2g} to {ranks.sizes.max():.2g}, so under the first "
            "step's weight the small ones are lost in rounding. Rescale the large variables, or set "
            'weighting="iterated", which does not depend on their units.'
        )
    return root


def _tempered(sizes: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """Shrink the moments that dwarf the least one that the estimate rests on. That changes its eighth digit at most.

    The largest moments are met exactly, whatever their weights, until one conflicts with those above it.
    """
    order, scaled, is_wide = np.argsort(-sizes), jacobian / sizes[:, None], sizes.max() > _WIDEST * sizes.min()
    ranks = [rank.rank(scaled[order[:count]]) for count in range(len(sizes) + 1)] if is_wide else [0]
    last, tempered = ranks.index(ranks[-1]) - 1, sizes.copy()
    anchor = order[last]
    for place in reversed(range(last)):
        moment = order[place]
        tempered[moment] = tempered[anchor] * min(sizes[moment] / sizes[anchor], _WIDEST)
        if ranks[place + 1] == ranks[place]:
            anchor = moment
    return tempered


def _condition(jacobian: np.ndarray, count: int) -> float:
    length = np.linalg.norm(jacobian, axis=0)
    values = np.linalg.svd(jacobian / np.where(length > 0, length, 1.0), compute_uv=False)
    return float(values[0] / max(values[count - 1], 1e-300))
