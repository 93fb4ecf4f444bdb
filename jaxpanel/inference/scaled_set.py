"""The p-values of the scaled set. docs/default-fit.md describes it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc

from jaxpanel._arrays import AnyArray
from jaxpanel._tuning import TUNED


class Roots(NamedTuple):
    """An estimate, the rivals that were examined and any other close minima, for the scaled set.

    Released pickles fix the name of this class.
    """

    slopes: np.ndarray
    """A row for each, the estimate first."""
    misfits: np.ndarray
    std_errors: np.ndarray
    """The standard errors of the estimate."""
    df: int
    is_close: np.ndarray | None = None
    """Marks the minima that the fit's own criterion hardly tells from the estimate. Those stand as it does."""

    def pvalues(self, distances: Float[np.ndarray, "minima values"], misfits: AnyArray, at_minima: float) -> np.ndarray:
        """Return the p-value of each value, given its distances from the minima in standard errors, and its misfit.

        ``at_minima`` is the least misfit at the minima's own values. It can exceed their misfits, since they
        minimise another criterion. So a value also stands within the usual interval of a minimum that is not rejected.
        """
        standing = np.where(
            False if self.is_close is None else self.is_close, 1.0, self._of(self.misfits, self.misfits[0])
        )
        near_a_minimum = np.minimum(standing[:, None], chdtrc(1, distances**2)).max(axis=0)
        return np.asarray(np.fmax(self._of(misfits, np.fmax(at_minima, self.misfits[0])), near_a_minimum))

    def _of(self, misfits: AnyArray, at_estimate: float) -> np.ndarray:
        """Test misfits with one coefficient held.

        As with Stock and Wright's S, this presumes nothing of its identification. Unlike S, it also accepts what fits
        nearly as well as the estimate, so that a set does not shrink to nothing as the model nears rejection.
        """
        rises = np.maximum(misfits - at_estimate, 0) / TUNED.widening
        return np.asarray(np.maximum(chdtrc(self.df + 1, misfits), chdtrc(1, rises)))
