"""Estimates with a covariance, and the inference that needs no more."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from jaxpanel import _options
from jaxpanel._arrays import AnyArray
from jaxpanel.errors import JaxpanelError, OptionError, listing
from jaxpanel.formulas.binding import CONSTANT
from jaxpanel.inference.delta import OfCoefficients, as_vector_function, propagated, value_and_jacobian, wald_test
from jaxpanel.inference.hausman import contrast_test
from jaxpanel.inference.hypothesis import HypothesisTest
from jaxpanel.results import text
from jaxpanel.results.confidence_set import ConfidenceSet
from jaxpanel.selection.caveats import caveats_of, recommended_test


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Coefficients:
    """Estimates with their covariance: what ``transform`` and ``long_run`` return, and the base of ``Result``.

    Attributes:
        params: The estimates.
        cov: Their covariance.
        df_inference: The degrees of freedom of the t distribution behind ``pvalues``; None for the normal.
        concerns: The reasons not to trust the intervals as they stand, each with what to do next. Empty if none.
        caveats: The same reasons for the reader of a paper, as the notes of a table give them.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.DifferenceGMM("lwage ~ L(lwage) + union", collapse=True).fit(jp.datasets.wages())
        >>> result.long_run().params.round(3).to_dict()
        {'union': -0.352}
    """

    params: pd.Series
    cov: pd.DataFrame
    df_inference: int | None = None
    _cov_root: np.ndarray | None = None
    """A root of ``cov``, where that is all but singular because a regressor lies far from zero."""
    concerns: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()
    _source: "tuple[Coefficients, OfCoefficients] | None" = None
    """What these were transformed from, and by which function."""

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_source": None}  # The function may be a lambda.

    def _set_for(self, name: str, test: str, level: float) -> ConfidenceSet:
        fit, steps = self, list[Any]()
        while fit._source is not None:
            fit, function = fit._source
            steps.insert(0, as_vector_function(function, list(fit.params.index)))
        if not hasattr(fit, "confidence_set"):
            raise JaxpanelError("These estimates were stored without their fit. Fit the model again to get the sets.")

        def value(coefficients: Any) -> dict[str, Any]:
            vector = functools.reduce(lambda vector, step: step(vector), steps, coefficients[:])
            return {name: vector[self.params.index.get_loc(name)]}

        return cast(ConfidenceSet, fit.confidence_set(value, test, level))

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
        """Two-sided p-values."""
        return pd.Series(self._p_values(), index=self.params.index, name="pvalue")

    def _p_values(self) -> np.ndarray:
        below = -np.abs(self.tstats.to_numpy())
        return np.asarray(2 * (ndtr(below) if self.df_inference is None else stdtr(self.df_inference, below)))

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Compute confidence intervals.

        Args:
            level: The confidence level.

        Returns:
            A data frame with a row for each coefficient, and the columns ``lower`` and ``upper``.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.Within("lwage ~ union + married").fit(jp.datasets.wages())
            >>> result.conf_int(0.9).loc["union"].round(3).to_dict()
            {'lower': 0.029, 'upper': 0.111}
        """
        half = self._margins(_options.number("level", level, above=0, below=1))
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def _margins(self, level: float) -> np.ndarray:
        upper = 0.5 + level / 2
        critical = ndtri(upper) if self.df_inference is None else stdtrit(self.df_inference, upper)
        return np.asarray(critical * self.std_errors)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Gather the estimates in a data frame.

        Args:
            level: The confidence level.

        Returns:
            A row for each coefficient, with the columns ``estimate``, ``std_error``, ``tstat``, ``pvalue``, ``lower``
            and ``upper``.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.Within("lwage ~ union + married").fit(jp.datasets.wages())
            >>> result.tidy()["std_error"].round(3).to_dict()
            {'union': 0.025, 'married': 0.022}
        """
        columns = [self.params.rename("estimate"), self.std_errors, self.tstats, self.pvalues]
        return pd.concat([*columns, self.conf_int(level)], axis=1).rename_axis("parameter")

    def transform(self, function: OfCoefficients) -> "Coefficients":
        """Estimate a function of the coefficients, with a covariance by the delta method.

        Args:
            function: A JAX function of the coefficients by name, which returns a number, an array or a dict of them. Or
                text such as ``"x / (1 - L1.y)"``, or a dict of such texts.

        Returns:
            ``Coefficients``, with ``params``, ``std_errors``, ``conf_int`` and ``wald_test``. They repeat the fit's
            concerns, and ``compare(sets=True)`` shows their sets.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.Within("lwage ~ union + married").fit(jp.datasets.wages())
            >>> result.transform({"premium": "exp(union) - 1"}).params.round(3).to_dict()
            {'premium': 0.073}
        """
        values, jacobian = value_and_jacobian(function, self.params)
        cov = pd.DataFrame(propagated(jacobian, self.cov.to_numpy()), index=values.index, columns=values.index)
        return Coefficients(
            params=values,
            cov=cov,
            df_inference=self.df_inference,
            concerns=self.concerns,
            caveats=self.caveats,
            _source=(self, function),
        )

    def wald_test(self, restrictions: str | Sequence[str] | Callable[[Any], Any]) -> HypothesisTest:
        """Test linear or nonlinear restrictions on the coefficients.

        Args:
            restrictions: Text such as ``"L1.y + L2.y = 1"`` or ``"x * w = 1, z = 0"``. Or a JAX function of the
                coefficients by name, which is zero under the null.

        Returns:
            A test, with the attributes ``stat``, ``df`` and ``pval``. If it does not apply, its ``reason`` says why.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.Within("lwage ~ union + married").fit(jp.datasets.wages())
            >>> round(result.wald_test("union = married").stat, 1)
            26.9
        """
        return wald_test(self.params, self.cov.to_numpy(), restrictions, self._cov_root)

    def hausman_test(
        self, efficient: "Coefficients | None" = None, coefficients: Sequence[str] | None = None
    ) -> HypothesisTest:
        """Test that this estimate and another differ only by chance (Hausman 1978).

        The covariance of the difference comes from each unit's influence on the two fits. So neither need be efficient,
        and the test allows for heteroskedasticity, clusters and samples that differ. Where both fits have
        ``cov="classical"`` and the same rows, or one has no data, it is the difference of their covariances, which
        needs the other fit to be efficient.

        Args:
            efficient: The other fit, which assumes more. After a factor model, the default is difference GMM with the
                same formula, roles and sample.
            coefficients: Those to compare. By default, all that both fits have, but the constant and period dummies.

        Returns:
            A test, with the attributes ``stat``, ``df`` and ``pval``. If it does not apply, its ``reason`` says why.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.Within("lwage ~ union + married").fit(jp.datasets.wages())
            >>> random = jp.RandomEffects("lwage ~ union + married").fit(jp.datasets.wages())
            >>> result.hausman_test(random).df
            2
        """
        other = self._rival_fit() if efficient is None else efficient
        if not isinstance(other, Coefficients):
            raise OptionError(f"hausman_test takes another fit, not a {type(other).__name__}.")
        common = [name for name in self.params.index if name in other.params.index]
        incidental = {CONSTANT.name, *self._incidental, *other._incidental}
        names = list(_options.names("coefficients", coefficients)) or [x for x in common if x not in incidental]
        if not names or not set(names) <= set(common):
            raise OptionError(f"Compare coefficients that both fits have. Those are: {listing(common, 30) or 'none'}.")
        gaps = (self.params - other.params)[names].to_numpy()
        return self._contrast(other, names, gaps) or contrast_test(
            gaps, (self.cov - other.cov).loc[names, names].to_numpy()
        )

    @property
    def _incidental(self) -> Sequence[str]:
        return ()

    def _rival_fit(self) -> "Coefficients":
        raise OptionError("Give the fit to compare with. Only a factor model with its data has a default.")

    def _contrast(self, other: "Coefficients", names: list[str], gaps: np.ndarray) -> HypothesisTest | None:
        """Return the test from the units' influence, where that is known and called for."""
        return None

    def summary(self) -> text.Text:
        """Lay the estimates out as a table.

        Returns:
            The text.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.Within("lwage ~ union + married").fit(jp.datasets.wages())
            >>> text = result.transform("union - married").summary()
        """
        remarks = [f"CONCERN: {concern}" for concern in self.concerns]
        if self._source is not None and recommended_test(self.concerns):
            remarks.append(
                "These intervals are no better than the fit's. For the sets, use jp.compare(..., sets=True)."
            )
        lines = [line for remark in remarks for line in text.wrapped(remark, 100)]
        return text.Text("\n".join([coefficient_table(self), *lines]))

    def __repr__(self) -> str:
        return str(self.summary())


def of_errors(names: Sequence[str], beta: AnyArray, std_error: AnyArray, cov: Any = None) -> Coefficients:
    """Label estimates. Without ``cov``, their covariances with each other are unknown."""
    index = pd.Index(names)
    cov = np.where(np.eye(len(index), dtype=bool), np.diag(std_error**2), np.nan) if cov is None else cov
    return Coefficients(params=pd.Series(beta, index, name="parameter"), cov=pd.DataFrame(cov, index, index))


def caveats_in(fit: Coefficients) -> tuple[str, ...]:
    """Return a fit's caveats. Those of a result that was stored without them follow from its concerns."""
    return fit.caveats or caveats_of(fit.concerns)


def set_for(fit: Coefficients, name: str, test: str, level: float) -> ConfidenceSet:
    """Return a coefficient's set. The fit keeps it, since a table and its plot ask for the same ones."""
    known = vars(fit).setdefault("_sets", {})
    if (name, test, level) not in known:
        known[name, test, level] = fit._set_for(name, test, level)
    return cast(ConfidenceSet, known[name, test, level])


def coefficient_table(fit: Coefficients) -> str:
    header, *rows = coefficient_rows(fit)
    return "\n".join(text.table([[header], rows]))


def coefficient_rows(fit: Coefficients) -> list[list[str]]:
    """Return the header and the rows of the table of coefficients."""
    letter = "z" if fit.df_inference is None else "t"
    header = ["", "Estimate", "Std. error", letter, f"P>|{letter}|", "[95%", "interval]"]
    rows = [
        [str(name), text.number(b), text.number(se), text.fixed(z, 2), text.fixed(p, 3), *map(text.number, ends)]
        for name, b, se, z, p, *ends in fit.tidy().itertuples()
    ]
    return [header, *rows]
