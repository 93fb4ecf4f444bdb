"""The outcome of a fit."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxpanel import _options
from jaxpanel.results import text
from jaxpanel.results.dropped import Dropped
from jaxpanel.results.hypothesis import HypothesisTest, wald_test

_SUMMARISED_TESTS = ("j", "ar1", "ar2", "constant_effect")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """What ``fit`` returns. It holds NumPy and pandas objects alone, and its names follow linearmodels.

    Attributes:
        estimator: The estimator's name.
        method: The weighting or the criterion, in words.
        formula: The formula; None for a user's own function.
        params: The coefficients.
        cov: Their covariance.
        cov_type: Which covariance that is.
        nobs: The number of (unit, period) observations that the equations use.
        n_units: The number of units that contribute.
        n_moments: The number of moments, after the redundant ones are dropped; None for a likelihood.
        criterion: N times the minimised criterion.
        loglik: The maximised log-likelihood; None for GMM.
        converged: Whether every solve that the estimate rests on reached a minimum.
        status: How the solve ended, with a remedy if it failed.
        minima: A row for each distinct point at which a start ended, lowest criterion first.
        j_stat: The test of the overidentifying restrictions.
        tests: Every test that the fit computed, by a short name.
        resids: The errors of the estimated equations, by unit and period. In a factor model they include the
            factor component. None for a user's own function.
        n_factors: The number of estimated factors; None if the model has no such part.
        factors: The factors, by period.
        loadings: Each unit's loadings.
        selection: A row for each number of factors that was tried; None if the number was given.
        instruments: The name of each moment.
        dropped: What was left out, and why.
        notes: What else a reader of the estimates should know.
    """

    estimator: str
    method: str
    formula: str | None
    params: pd.Series
    cov: pd.DataFrame
    cov_type: str
    nobs: int
    n_units: int
    n_moments: int | None = None
    criterion: float
    loglik: float | None = None
    converged: bool
    status: str
    minima: pd.DataFrame
    j_stat: HypothesisTest
    tests: dict[str, HypothesisTest] = field(default_factory=dict)
    resids: pd.Series | None = None
    n_factors: int | None = None
    factors: pd.DataFrame | None = None
    loadings: pd.DataFrame | None = None
    selection: pd.DataFrame | None = None
    instruments: list[str] = field(default_factory=list)
    dropped: Dropped = field(default_factory=Dropped)
    notes: tuple[str, ...] = ()

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(np.diag(self.cov)), index=self.params.index, name="std_error")

    @property
    def tstats(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return (self.params / self.std_errors).rename("tstat")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from the normal distribution."""
        return pd.Series(2 * ndtr(-np.abs(self.tstats.to_numpy())), index=self.params.index, name="pvalue")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return confidence intervals, in the columns ``lower`` and ``upper``."""
        half = ndtri(0.5 + _options.number("level", level, above=0, below=1) / 2) * self.std_errors
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each coefficient: estimate, std_error, tstat, pvalue, lower and upper."""
        columns = [self.params.rename("estimate"), self.std_errors, self.tstats, self.pvalues]
        return pd.concat([*columns, self.conf_int(level)], axis=1).rename_axis("parameter")

    def wald_test(self, restrictions: str | Sequence[str]) -> HypothesisTest:
        """Test linear restrictions, such as ``"L1.y + L2.y = 1"`` or ``"x = 0, w = 0"``."""
        return wald_test(restrictions, self.params, self.cov)

    def ar_test(self, order: int) -> HypothesisTest:
        """Return the test of Arellano and Bond (1991) for serial correlation in the differenced errors."""
        order = _options.count("order", order, 1)
        if f"ar{order}" in self.tests:
            return self.tests[f"ar{order}"]
        reason = f"it needs differenced equations, which {self.estimator} does not estimate"
        return serial_test(order, reason=too_short(order) if "ar1" in self.tests else reason)

    def summary(self) -> text.Text:
        """Return the coefficients, the tests and the notes as text."""
        facts = [f"Units: {self.n_units:,}", f"Observations: {self.nobs:,}"]
        if self.n_moments is not None:
            facts.append(f"Moments: {self.n_moments:,}")
        if self.n_factors is not None:
            facts.append(f"Factors: {self.n_factors}")
        if self.loglik is not None:
            facts.append(f"Log-likelihood: {self.loglik:.3f}")
        title = f"{self.estimator} ({self.method})" + (f": {self.formula}" if self.formula else "")
        header = ["", "Estimate", "Std. error", "z", "P>|z|", "[95%", "interval]"]
        rows = [
            [str(name), text.number(b), text.number(se), text.fixed(z, 2), text.fixed(p, 3), *map(text.number, ends)]
            for name, b, se, z, p, *ends in self.tidy().itertuples()
        ]
        tests = [repr(self.tests[key]) for key in _SUMMARISED_TESTS if key in self.tests]
        remarks = [f"Standard errors: {self.cov_type}", *tests, *self.notes, *self.dropped._lines(most=4)]
        lines = [title, "   ".join(facts)]
        if not self.converged:
            lines += textwrap.wrap(f"NOT CONVERGED: {self.status}.", 100)
        lines += text.table([[header], rows])
        for remark in remarks:
            lines += textwrap.wrap(remark, 100, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
        return text.Text("\n".join(lines))

    def __repr__(self) -> str:
        return str(self.summary())


def too_short(order: int) -> str:
    """Say why a serial correlation test of this order is out of reach."""
    return f"no unit has differenced errors {order} period{'s' if order > 1 else ''} apart; it needs more periods"


def serial_test(order: int, stat: float = np.nan, reason: str | None = None) -> HypothesisTest:
    """Wrap an Arellano-Bond statistic, or the reason why there is none."""
    name, null = (
        f"Arellano-Bond AR({order})",
        f"no serial correlation of order {order} in the differenced errors",
    )
    return HypothesisTest._unavailable(name, null, reason) if reason else HypothesisTest._normal(name, null, stat)
