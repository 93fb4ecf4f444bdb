"""Test results, and Wald tests of linear restrictions that are written as text."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from jaxpanel.data import rank
from jaxpanel.errors import FormulaError, suggestion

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

    @classmethod
    def _chi_squared(cls, name: str, null: str, stat: float, df: int) -> Self:
        return cls(name, null, float(stat), int(df), float(chdtrc(df, max(stat, 0.0))))

    @classmethod
    def _normal(cls, name: str, null: str, stat: float) -> Self:
        return cls(name, null, float(stat), None, float(2 * ndtr(-abs(stat))))

    @classmethod
    def _unavailable(cls, name: str, null: str, reason: str, df: int | None = None) -> Self:
        return cls(name, null, math.nan, df, math.nan, reason)

    def __repr__(self) -> str:
        if self.reason is not None:
            return f"{self.name}: not available, because {self.reason}"
        statistic = "z" if self.df is None else f"chi2({self.df})"
        return f"{self.name}: {statistic} = {self.stat:.3f}, p = {self.pval:.4f}"


def wald_test(restrictions: str | Sequence[str], params: pd.Series, cov: pd.DataFrame) -> HypothesisTest:
    """Test linear restrictions such as ``"a + b = 1, c = 0"``."""
    text = restrictions if isinstance(restrictions, str) else ", ".join(map(str, restrictions))
    matrix, values = linear_restrictions(text, list(params.index))
    involved = matrix.any(axis=0)
    matrix, block = matrix[:, involved], cov.to_numpy()[np.ix_(involved, involved)]
    if not np.isfinite(block).all():
        return HypothesisTest._unavailable("Wald test", text, "a coefficient in it has no standard error")
    if rank.rank(np.column_stack([matrix, values])) > rank.rank(matrix):
        raise FormulaError(f"The restrictions {text!r} contradict each other, or one names no coefficient.")
    gaps, variance = matrix @ params.to_numpy()[involved] - values, matrix @ block @ matrix.T
    keep = rank.independent(variance)
    if not keep.any():
        raise FormulaError(f"{text!r} restricts nothing.")
    scale = np.sqrt(np.diag(variance)[keep])
    gaps, variance = gaps[keep] / scale, variance[np.ix_(keep, keep)] / np.outer(scale, scale)
    return HypothesisTest._chi_squared("Wald test", text, gaps @ np.linalg.solve(variance, gaps), int(keep.sum()))


def linear_restrictions(text: str, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return R and r of the restrictions ``R @ params = r``."""
    from formulaic.utils.constraints import LinearConstraints

    # Names such as "L1.log(x)" and "a:b" would be read as operations, so placeholders stand in for them.
    known = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    plain = re.sub(
        rf"`({known})`|(?<![\w.])({known})(?![\w.(\[:])",
        lambda match: f" p{names.index(match[1] or match[2])}_ ",
        re.sub(r"(?<![\w.])([LF])\.", r"\g<1>1.", text),
    )
    plain = re.sub(r"(?<![\w.])\d+\.?\d*[eE][-+]?\d+", lambda match: np.format_float_positional(float(match[0])), plain)
    for word in re.findall(r"[^\W\d][\w.]*", plain):
        if not re.fullmatch(r"p\d+_", word):
            raise FormulaError(f"{word!r} in {text!r} is not a coefficient. {suggestion(word, names, 'coefficients')}")
    # "a = b = 0" is two restrictions.
    chains = [re.split("==?", part) for part in plain.replace(";", ",").split(",")]
    pairs = [f"{side} = {chain[-1]}" if len(chain) > 1 else side for chain in chains for side in chain[:-1] or chain]
    try:
        parsed = LinearConstraints.from_spec(", ".join(pairs), [f"p{i}_" for i in range(len(names))])
        matrix, values = np.array(parsed.constraint_matrix, float), np.array(parsed.constraint_values, float)
    except Exception as error:  # formulaic lets several built-in error types through
        raise FormulaError(f'Cannot read {text!r} as linear restrictions, such as "a + b = 1, c = 0".') from error
    if not matrix.any() or not np.isfinite(matrix).all():
        raise FormulaError(f"{text!r} restricts no coefficient.")
    return matrix, values
