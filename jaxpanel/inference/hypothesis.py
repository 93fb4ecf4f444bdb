"""The outcome of a test."""

import math
from dataclasses import dataclass

from scipy.special import chdtrc, ndtr

from jaxpanel._arrays import AnyArray

OVERIDENTIFIED = "the overidentifying restrictions hold"


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A test. If it does not apply, ``stat`` and ``pval`` are NaN and ``reason`` says why.

    Attributes:
        name: What the test is called.
        null: The hypothesis that it tests.
        stat: The statistic.
        df: The degrees of freedom of a chi-squared statistic; None for a standard normal one.
        pval: The p-value.
        reason: Why the test does not apply; None if it does.
    """

    name: str
    null: str
    stat: float
    df: int | None
    pval: float
    reason: str | None = None

    def __repr__(self) -> str:
        if self.reason is not None:
            return f"{self.name}: not available, because {self.reason}"
        statistic = "z" if self.df is None else f"chi2({self.df})"
        return f"{self.name}: {statistic} = {self.stat:.3f}, p = {self.pval:.4f}"


def chi_squared_test(name: str, null: str, stat: float | AnyArray, df: int) -> HypothesisTest:
    return HypothesisTest(name, null, float(stat), int(df), float(chdtrc(df, max(float(stat), 0.0))))


def normal_test(name: str, null: str, stat: float) -> HypothesisTest:
    return HypothesisTest(name, null, float(stat), None, float(2 * ndtr(-abs(stat))))


def unavailable_test(name: str, null: str, reason: str, df: int | None = None) -> HypothesisTest:
    return HypothesisTest(name, null, math.nan, df, math.nan, reason)
