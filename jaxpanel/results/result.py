"""The outcome of a fit."""

import os
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from jaxpanel import _options
from jaxpanel._writing import write_atomically
from jaxpanel.data.dropped import Dropped
from jaxpanel.data.facts import SampleFacts
from jaxpanel.data.frames import UnitKey
from jaxpanel.data.panel import Panel
from jaxpanel.errors import DataError, JaxpanelError, OptionError, warn
from jaxpanel.formulas.prediction import FormulaFacts, by_row, coefficients_of, linear_prediction, panel_like
from jaxpanel.inference.delta import joint_test
from jaxpanel.inference.dependence import cd_test
from jaxpanel.inference.factor_serial import SERIAL, factor_serial_test
from jaxpanel.inference.hypothesis import HypothesisTest, unavailable_test
from jaxpanel.inference.long_run import long_run_effects
from jaxpanel.inference.overidentification import DIFFERENCE_IN_HANSEN, syr_test
from jaxpanel.inference.serial import serial_test, too_short
from jaxpanel.programs.subset_tests import linearised_subset_tests
from jaxpanel.results import storage, text
from jaxpanel.results.bootstrap import Bootstrap, bootstrap_margins, bootstrap_p_values
from jaxpanel.results.coefficients import Coefficients
from jaxpanel.results.contrast import contrast_by_influence
from jaxpanel.results.origin import Origin
from jaxpanel.results.refitting import Refitting, solved_problem
from jaxpanel.results.summary import summarise

_UNKNOWN = SampleFacts()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Refitting):
    """What ``fit`` returns. Its attributes are NumPy and pandas objects, and their names follow linearmodels.

    Attributes:
        estimator: The estimator's name.
        method: The weighting or the criterion, in words.
        formula: The formula; None for a user's own function.
        params: The coefficients.
        cov: Their covariance.
        cov_type: Which covariance that is.
        nobs: The number of (unit, period) observations that the equations use.
        n_units: The number of units that contribute.
        n_clusters: The number of clusters; None if the units are the clusters.
        df_resid: The residual degrees of freedom of a static estimator or of ``LeastSquares``.
        df_inference: The degrees of freedom of the t distribution behind ``pvalues``; None for the normal.
        n_moments: The number of moments, after the redundant ones are dropped; None for a likelihood.
        criterion: N times the minimised criterion.
        loglik: The maximised log-likelihood; None for GMM and least squares.
        converged: Whether every solve that the estimate rests on reached a minimum.
        status: How the solve ended, with a remedy if it failed.
        concerns: The reasons not to trust the intervals as they stand, each with what to do next. Empty if none.
        caveats: The same reasons for the reader of a paper, as the notes of a table give them.
        minima: A row for each distinct point at which a start ended, lowest criterion first.
        j_stat: The test of the overidentifying restrictions; for ``FactorML``, its likelihood ratio against an
            unrestricted covariance.
        tests: Every test that the fit computed, by a short name.
        resids: The errors of the estimated equations, by unit and period. In a factor model they include the factors
            and any unit effects; for the errors net of those, subtract ``fitted_values`` and ``effects`` from the
            outcome. None for a user's own function, unless ``LeastSquares`` has one residual for each period.
        n_factors: The number of estimated factors; None if the model has no such part.
        unit_effects: Whether the model has unit effects; None if the release that stored the result did not say.
        factors: The factors, by period.
        loadings: Each unit's loadings.
        selection: A row for each model that a rule tried, with its slopes under ``factors="auto"``; None if the number
            of factors was given.
        variance_components: ``sigma2_e``, ``sigma2_u`` and the mean ``theta`` of a random-effects model.
        sigma: The covariance of a unit's errors by which the estimator weighted.
        instruments: The name of each moment.
        dropped: What was left out, and why.
        notes: What else a reader of the estimates should know.
        outcome: The outcome's name; None for a user's own function.
        time_effects: Whether the model has period intercepts.
        time_dummies: The coefficients that ``time_effects`` added.
        sensitivity: How each coefficient (row) moves with the mean of each moment (column), as in Andrews, Gentzkow and
            Shapiro (2017). A likelihood's moments are its scores.
        bootstrap: The draws of ``cov="bootstrap"``.
        fitted_values: ``x'b`` in levels, by unit and period, for the rows that the fit rests on.
        effects: For those rows, the sum of the unit effects, period effects and factors that ``x'b`` leaves out.
        rsquared: A static estimator's R-squared, in the transformed rows that it fits.
        rsquared_within: The share of the outcome's variance within units that a static estimator's ``x'b`` explains.
        first_stage: After two-stage least squares, difference GMM or system GMM, the strength of the instruments for
            each regressor that is not one itself.
        instrument_groups: The number of moments that each term of the instruments gives.
        terms: How the formula expanded.
        sample: The periods, the calendar and the options that describe the sample.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.Within("lwage ~ union + married").fit(jp.datasets.wages())
        >>> result.nobs, result.params.round(3).to_dict()
        (4360, {'union': 0.07, 'married': 0.242})
    """

    estimator: str
    method: str
    formula: str | None
    cov_type: str
    nobs: int
    n_units: int
    n_clusters: int | None = None
    df_resid: int | None = None
    n_moments: int | None = None
    criterion: float
    loglik: float | None = None
    converged: bool
    status: str
    j_stat: HypothesisTest
    tests: dict[str, HypothesisTest] = field(default_factory=dict)
    resids: pd.Series | None = None
    n_factors: int | None = None
    factors: pd.DataFrame | None = None
    loadings: pd.DataFrame | None = None
    selection: pd.DataFrame | None = None
    variance_components: dict[str, float] | None = None
    sigma: pd.DataFrame | None = None
    instruments: list[str] = field(default_factory=list)
    dropped: Dropped = field(default_factory=Dropped)
    notes: tuple[str, ...] = ()
    outcome: str | None = None
    time_effects: bool = False
    time_dummies: tuple[str, ...] = ()
    sensitivity: pd.DataFrame | None = None
    bootstrap: Bootstrap | None = None
    unit_effects: bool | None = None
    # A result that an earlier release pickled takes these from the class, so none has a default_factory.
    fitted_values: pd.Series | None = None
    effects: pd.Series | None = None
    rsquared: float | None = None
    rsquared_within: float | None = None
    first_stage: pd.DataFrame | None = None
    instrument_groups: dict[str, int] | None = None
    terms: FormulaFacts | None = None
    sample: SampleFacts = _UNKNOWN

    def _p_values(self) -> np.ndarray:
        return super()._p_values() if self.bootstrap is None else bootstrap_p_values(self.bootstrap, self.params)

    def _margins(self, level: float) -> np.ndarray:
        return super()._margins(level) if self.bootstrap is None else bootstrap_margins(self.bootstrap, level)

    def long_run(self) -> Coefficients:
        """Estimate each regressor's long-run effect: the sum of its lags, over one less the sum of the outcome's.

        Returns:
            ``Coefficients``, with standard errors by the delta method. They repeat the fit's concerns.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.DifferenceGMM("lwage ~ L(lwage) + union", collapse=True).fit(jp.datasets.wages())
            >>> result.long_run().std_errors.round(3).to_dict()
            {'union': 0.362}
        """
        for name, words in self.terms.hand_made.items() if self.terms else ():
            raise OptionError(f"{name} holds {words}. For long-run effects, write it in the formula with L().")
        return self.transform(long_run_effects(self.params, self.outcome, self.time_dummies))

    def robustness(self) -> "dict[str, Result]":
        """Fit the model again in the ways that a referee asks for, changing one thing at a time.

        The refits have at most 3 and 2 lags of each instrument, and lack the first and the last period. A factor model
        keeps its effects in those, and is also fitted on the rungs just below and above. A refit that fails is left
        out, with a warning.

        Returns:
            A dict of results by label, with this one first. Give it to ``compare`` or ``plot.coefficients``.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.DifferenceGMM("lwage ~ L(lwage) + union").fit(jp.datasets.wages())
            >>> list(result.robustness())
            ['As fitted', '3 lags', '2 lags', 'Without first period', 'Without last period']
        """
        if self.formula is None:
            raise OptionError("robustness needs a formula. For your own function, fit each variant yourself.")
        return self._made_by.refits(self)

    @property
    def _made_by(self) -> Origin:
        if self._origin is None:
            raise JaxpanelError("This result was stored without its data. Fit the model again to get this.")
        return self._origin

    @property
    def _incidental(self) -> Sequence[str]:
        terms = self.terms.coefficients if self.terms else {}
        pattern = rf"C\({re.escape(str(self.sample.time))}(, [^()]*)?\)"
        return [*self.time_dummies, *(x for term, own in terms.items() if re.fullmatch(pattern, term) for x in own)]

    def _rival_fit(self) -> Coefficients:
        return cast(Coefficients, self._made_by.difference_gmm())

    def _contrast(self, other: Coefficients, names: list[str], gaps: np.ndarray) -> HypothesisTest | None:
        if not isinstance(other, Result):
            return None
        if {self.cov_type, other.cov_type} == {"classical"} and self._is_same_sample(other):
            return None
        if not (self._has_objective and other._has_objective):
            return None
        try:
            problems = self._solved, solved_problem(other)
        except JaxpanelError:
            warn(
                "One fit has no data, so this test needs the other to be efficient. Fit both again to do without that."
            )
            return None
        return contrast_by_influence(*problems, names, gaps)

    def _is_same_sample(self, other: "Result") -> bool:
        own, theirs = self.fitted_values, other.fitted_values
        return self.n_units == other.n_units if own is None or theirs is None else own.index.equals(theirs.index)

    def predict(
        self, data: Panel | pd.DataFrame | None = None, *, unit: UnitKey = None, time: Hashable = None
    ) -> pd.Series:
        """Compute ``x'b`` for each row, without the unit effects, period effects or factors.

        Args:
            data: A Panel or a data frame, whose index the result then has. By default, the ``fitted_values``.
            unit: The frame's unit column, if it is not the fit's.
            time: Its time column, likewise.

        Returns:
            A Series. It is NaN where a regressor or one of its lags is missing.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.Within("lwage ~ union + married").fit(jp.datasets.wages())
            >>> result.predict(jp.datasets.wages()).round(3).tolist()[:3]
            [0.0, 0.07, 0.0]
        """
        if self.formula is None or self.terms is None:
            reason = (
                "it has no formula" if self.formula is None else "an earlier release stored it. Fit the model again"
            )
            raise OptionError(f"This result cannot predict, because {reason}.")
        if data is None:
            return self.fitted_values
        panel = panel_like(data, unit, time, self.sample)
        grid = linear_prediction(self.formula, panel, self.params, self.terms, self.sample, self.time_dummies)
        return by_row(panel, grid, data).rename("prediction")

    def joint_test(self, term: str | Sequence[str]) -> HypothesisTest:
        """Test that all the coefficients of a term are zero.

        Args:
            term: A term of the formula, such as ``"C(region)"`` or ``"i.region"``; ``"time_effects"``; a coefficient,
                or a wildcard such as ``"yr*"``; or a list of these.

        Returns:
            A test, with the attributes ``stat``, ``df`` and ``pval``. If it does not apply, its ``reason`` says why.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.Within("lwage ~ union + married").fit(jp.datasets.wages())
            >>> result.joint_test(["union", "married"]).df
            2
        """
        terms = _options.names("term", term)
        known = dict.fromkeys(["time_effects", f"C({self.sample.time})"], self.time_dummies)
        known |= {term: own for term, own in self.terms.coefficients.items() if own} if self.terms else {}
        chosen = [name for each in terms for name in coefficients_of(each, known, list(self.params.index))]
        return joint_test(
            f"Wald test of {', '.join(terms)}",
            self.params,
            self.cov.to_numpy(),
            list(dict.fromkeys(chosen)),
            self._cov_root,
        )

    def ar_test(self, order: int) -> HypothesisTest:
        """Test for serial correlation.

        After difference or system GMM it is the test of Arellano and Bond (1991), of the differenced errors. After a
        factor model it tests the errors themselves, net of the unit effects and factors.

        Args:
            order: The lag. If the model is right, order 1 rejects after difference or system GMM, and order 2 does not.
                After a factor model neither does.

        Returns:
            A test, with the attributes ``stat``, ``df`` and ``pval``. If it does not apply, its ``reason`` says why.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.DifferenceGMM("lwage ~ L(lwage) + union", collapse=True).fit(jp.datasets.wages())
            >>> round(result.ar_test(2).pval, 2)
            0.0
        """
        order = _options.count("order", order, 1)
        if f"ar{order}" in self.tests:
            return self.tests[f"ar{order}"]
        if f"{SERIAL}1" in self.tests:
            return self.tests.get(f"{SERIAL}{order}") or factor_serial_test(order, np.nan, False)
        reason = f"it needs differenced equations, which {self.estimator} does not estimate"
        return serial_test(order, reason=too_short(order) if "ar1" in self.tests else reason)

    def difference_in_hansen(self) -> pd.DataFrame:
        """Test each group of instruments, given that the others are valid.

        A factor model also tests each regressor's role: its later values as instruments, and its current one.

        Returns:
            A data frame with a row for each group, and the columns ``stat``, ``df``, ``pval`` and ``reason``.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.DifferenceGMM("lwage ~ L(lwage) + union", collapse=True).fit(jp.datasets.wages())
            >>> list(result.difference_in_hansen().index)
            ['gmm(lwage)', 'iv(union)']
        """
        tests = {
            key.removeprefix(DIFFERENCE_IN_HANSEN): test
            for key, test in self.tests.items()
            if key.startswith(DIFFERENCE_IN_HANSEN)
        }
        if not tests and self.instrument_groups and (self.n_factors is not None or self.formula is None):
            tests = linearised_subset_tests(self._solved, dict(self._solved.subsets))
        if not tests:
            raise OptionError(
                f"{self.estimator} has no groups of instruments. Use FIVU, DifferenceGMM or SystemGMM, "
                "or have your own function return a dict of moments."
            )
        rows = [(test.stat, test.df, test.pval, test.reason) for test in tests.values()]
        return pd.DataFrame(rows, index=pd.Index(tests, name="group"), columns=["stat", "df", "pval", "reason"])

    def syr_test(self) -> HypothesisTest:
        """Return the test for a factor structure of Sarafidis, Yamagata and Robertson (2009).

        It is a difference-in-Hansen test of the outcome's lags. Fit the model with ``time_effects=True``, or shocks
        that hit all units alike will reject too.

        Returns:
            A test, with the attributes ``stat``, ``df`` and ``pval``. If it does not apply, its ``reason`` says why.

        Example:
            >>> import jaxpanel as jp
            >>> model = jp.DifferenceGMM("lwage ~ L(lwage) + union", predetermined=["union"], time_effects=True)
            >>> round(model.fit(jp.datasets.wages()).syr_test().pval, 2)
            0.01
        """
        reason = f"it needs difference or system GMM, not {self.estimator}"
        return self.tests.get("syr") or syr_test(unavailable_test("", "", reason))

    def cd_test(self) -> HypothesisTest:
        """Test for cross-sectional dependence in the residuals (Pesaran 2004).

        Period intercepts take out the average correlation that it looks for, so use it on a fit without them.

        Returns:
            A test, with the attributes ``stat``, ``df`` and ``pval``. If it does not apply, its ``reason`` says why.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.Within("lwage ~ union + married").fit(jp.datasets.wages())
            >>> result.cd_test().pval < 0.01
            True
        """
        return cd_test(self.resids, self.estimator)

    def to_json(self) -> str:
        """Encode every attribute. The data are left out, so ``influence`` and the like need a new fit.

        Returns:
            JSON text, which names its format and version.

        Example:
            >>> import json
            >>> import jaxpanel as jp
            >>> result = jp.Within("lwage ~ union + married").fit(jp.datasets.wages())
            >>> json.loads(result.to_json())["nobs"]
            4360
        """
        return storage.to_json(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as JSON, for ``load_result`` to read in this and every later release.

        Args:
            path: The file. If writing fails, an earlier file of that name is left as it was.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.Within("lwage ~ union + married").fit(jp.datasets.wages())
            >>> result.save("within.json")
        """
        write_atomically(path, self.to_json().encode())

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.tidy().set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    @property
    def __maketables_depvar__(self) -> str:
        return self.outcome or self.estimator

    __maketables_default_stat_keys__: ClassVar[list[str]] = ["N", "n_units"]
    __maketables_stat_labels__: ClassVar[dict[str, str]] = {
        "n_units": "Units",
        "n_moments": "Moments",
        "n_factors": "Factors",
        "j": "J",
        "j_pval": "J p-value",
    }

    def __maketables_stat__(self, key: str) -> object:
        tests = {} if self.j_stat.reason else {"j": self.j_stat.stat, "j_pval": self.j_stat.pval}
        counts = {name: getattr(self, name) for name in ("n_units", "n_clusters", "n_moments", "n_factors")}
        counts |= {"r2": self.rsquared, "r2_within": self.rsquared_within}
        return ({"N": self.nobs, "ll": self.loglik, "se_type": self.cov_type} | counts | tests).get(key)

    def summary(self) -> text.Text:
        """Describe the sample, the coefficients, the tests, the notes and the concerns.

        Returns:
            Text, which a notebook shows as HTML.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.Within("lwage ~ union + married").fit(jp.datasets.wages())
            >>> print(result.summary().splitlines()[0])
            Within (least squares): lwage ~ union + married
        """
        return summarise(self)

    @property
    def _has_objective(self) -> bool:
        return self.estimator != "Custom"

    def _repr_html_(self) -> str:
        return str(cast(Any, self.summary())._repr_html_())


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read what ``result.save(path)`` or ``jaxpanel fit --format json`` wrote.

    Args:
        path: The file.

    Returns:
        The ``Result``, without its data.

    Example:
        >>> import jaxpanel as jp
        >>> jp.Within("lwage ~ union + married").fit(jp.datasets.wages()).save("within.json")
        >>> jp.load_result("within.json").nobs
        4360
    """
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}.") from error
    result: Result = storage.from_json(content, str(path), Result)
    return result


def period_dummies(result: Result) -> Sequence[str]:
    """Return the coefficients of the period dummies, whether ``time_effects`` or the formula added them."""
    return result._incidental
