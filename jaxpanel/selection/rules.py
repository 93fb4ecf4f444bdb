"""Rules that choose the number of factors.

Each candidate has a misfit, which is J or a likelihood ratio. A rule turns its degrees of freedom into a threshold.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import chdtri

from jaxpanel import _options
from jaxpanel._tuning import TUNED

BySize: TypeAlias = float | Callable[[int, int], float]


@dataclass(frozen=True)
class InformationCriterion(_options.Options):
    """A rule for ``factors``: the number that minimises J less a penalty for each of its degrees of freedom.

    Args:
        penalty: A positive number, or a function of the numbers of units and of periods that returns one.

    Example:
        >>> import math
        >>> import jaxpanel as jp
        >>> rule = jp.InformationCriterion(penalty=lambda n_units, n_periods: math.log(n_units))
        >>> model = jp.FIVU("y ~ L(y) + x", factors=rule)
    """

    penalty: BySize

    def __post_init__(self) -> None:
        if not callable(self.penalty):
            _options.number("penalty", self.penalty, above=0)


@dataclass(frozen=True)
class SequentialTest(_options.Options):
    """A rule for ``factors``: the smallest number that a chi-squared test does not reject.

    Args:
        level: The level of each test, or a function of the numbers of units and of periods that returns it.

    Example:
        >>> import jaxpanel as jp
        >>> model = jp.FIVU("y ~ L(y) + x", factors=jp.SequentialTest(level=0.05))
    """

    level: BySize

    def __post_init__(self) -> None:
        if not callable(self.level):
            _options.number("level", self.level, above=0, below=1)


@dataclass(frozen=True)
class Ladder:
    """``factors="auto"``: an information criterion over rungs of ever more effects, climbed as far as is useful."""

    share: float = 1.0
    """The share of the usual penalty that this estimator's factors bear."""
    least: float | None = None
    """The least penalty, if it is not that share of the usual least."""


def _robertson_sarafidis(n_units: int, n_periods: int) -> float:
    return 0.75 * math.log(n_units) / n_periods**0.3


Rule: TypeAlias = InformationCriterion | SequentialTest

RULES: dict[str, Rule] = {
    # Robertson and Sarafidis (2015), eq. 3.21 and section 5.
    "bic-rs": InformationCriterion(_robertson_sarafidis),
    # Ahn, Lee and Schmidt (2006), section 4. Their levels pass one half only in samples of 20 units or so.
    "aic": InformationCriterion(2.0),
    "bic1": InformationCriterion(lambda n, t: 0.75 * math.log(n) / math.log(t)),
    "bic2": InformationCriterion(lambda n, t: 0.75 * math.log(n) / math.log(5)),
    "j1": SequentialTest(lambda n, t: min(2 * t / n, 0.5)),
    "j2": SequentialTest(lambda n, t: min(10 / n, 0.5)),
}
LIKELIHOOD_RULES: dict[str, Rule] = {
    "bic": InformationCriterion(lambda n_units, _: math.log(n_units)),
    "aic": RULES["aic"],
    "sequential": RULES["j2"],
}


def thresholds_of(rule: Rule | Ladder, df: np.ndarray, n_units: int, n_periods: int) -> np.ndarray:
    """Return the penalty, or the critical value, for each candidate's degrees of freedom."""
    if isinstance(rule, InformationCriterion):
        return _options.number("penalty", _evaluate(rule.penalty, n_units, n_periods), above=0) * df
    if isinstance(rule, SequentialTest):
        level = _options.number("level", _evaluate(rule.level, n_units, n_periods), above=0, below=1)
        return np.where(df > 0, chdtri(np.maximum(df, 1), level), np.inf)
    least = rule.least or rule.share * TUNED.least_penalty
    return max(rule.share * _robertson_sarafidis(n_units, n_periods), least) * df


def choose(misfit: np.ndarray, thresholds: np.ndarray, sequential: bool) -> np.ndarray:
    """Return the index of the chosen candidate along the last axis. One whose misfit is NaN loses to any other."""
    excess = np.where(np.isnan(misfit), np.inf, misfit - thresholds)
    if not sequential:
        return np.asarray(excess.argmin(axis=-1))
    return np.asarray(((excess <= 0) | (np.arange(len(thresholds)) == len(thresholds) - 1)).argmax(axis=-1))


def _evaluate(schedule: BySize, n_units: int, n_periods: int) -> float:
    return schedule(n_units, n_periods) if callable(schedule) else schedule
