"""The equations of difference and system GMM: transformed ones, with any level equations below them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class Stacking:
    """Which equations are transformed, how, and what the first step assumes about their errors."""

    n_transformed: int
    transformation: Literal["fd", "fod"]
    h: int
    """As in xtabond2: 1 for the identity, 2 for no covariance between the two kinds of equation, 3 for all."""
    has_constant: bool

    def coupling(self, dates: tuple[int, ...]) -> np.ndarray:
        """Return H: the covariance of the stacked errors if the level errors were white noise, with no unit effect."""
        if self.h == 1:
            return np.eye(len(dates))
        own, levels = np.array(dates[: self.n_transformed])[:, None], np.array(dates[self.n_transformed :])[:, None]
        calendar = np.arange(min(dates) - 1, max(dates) + 1)[None, :]
        operator = 1.0 * (calendar == own) - (calendar == own - 1)
        if self.transformation == "fod":
            later = max(dates) + 1 - own
            operator = np.sqrt(later / (later + 1)) * ((calendar == own - 1) - (calendar >= own) / later)
        operator = np.vstack([operator, calendar == levels])
        is_level = np.arange(len(dates)) >= self.n_transformed
        return operator @ operator.T * (np.equal.outer(is_level, is_level) | (self.h == 3))

    @property
    def variance_ratio(self) -> float:
        """The variance of a transformed error, in units of the matrix that the first step assumes."""
        return 2.0 if self.transformation == "fd" and self.h > 1 else 1.0
