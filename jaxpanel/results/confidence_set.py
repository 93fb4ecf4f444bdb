"""A confidence set for one coefficient."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxpanel.results import text


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConfidenceSet:
    """The values of a coefficient or a combination that a test does not reject. ``value in`` asks about one.

    Attributes:
        name: The coefficient or the function.
        test: The test that was inverted.
        level: The confidence level.
        intervals: The set's pieces, as (lower, upper). An end is infinite if the farthest value tried is accepted.
        curve: The ``stat``, its ``pval`` and whether the solve ``converged``, at each value of the grid.
        advice: If the set is unbounded, a further assumption that might narrow it, with the model that makes it.
    """

    name: str
    test: str
    level: float
    intervals: tuple[tuple[float, float], ...]
    curve: pd.DataFrame
    advice: str | None = None

    @property
    def empty(self) -> bool:
        """Whether every value is rejected. For S, that rejects the model."""
        return not self.intervals

    @property
    def bounded(self) -> bool:
        """Whether every end is finite."""
        return bool(np.isfinite(self.intervals).all())

    @property
    def disjoint(self) -> bool:
        """Whether the set has several pieces."""
        return len(self.intervals) > 1

    def __contains__(self, value: float) -> bool:
        return any(lower <= value <= upper for lower, upper in self.intervals)

    def __repr__(self) -> str:
        pieces = " and ".join(f"[{text.number(lower)}, {text.number(upper)}]" for lower, upper in self.intervals)
        kinds = [word for word, applies in (("unbounded", not self.bounded), ("disjoint", self.disjoint)) if applies]
        shape = f" ({' and '.join(kinds)})" if kinds else ""
        if (self.empty or not self.bounded) and len(tried := self.curve.index):
            shape += f"; the values tried run from {tried.min():.3g} to {tried.max():.3g}"
        title = f"{100 * self.level:g}% {self.test} set for {self.name}"
        return f"{title}: {pieces or 'empty; every value is rejected'}{shape}" + f". {self.advice}" * bool(self.advice)
