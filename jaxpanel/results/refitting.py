"""The methods of a result that go back to the data: to differentiate the estimate, or to minimise again."""

import dataclasses
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxpanel import _options
from jaxpanel.engine.estimate import Estimate
from jaxpanel.errors import JaxpanelError
from jaxpanel.inference.delta import OfCoefficients
from jaxpanel.inference.hypothesis import HypothesisTest
from jaxpanel.programs.solved import NUDGE, SolvedProblem
from jaxpanel.results.coefficients import Coefficients
from jaxpanel.results.confidence_set import ConfidenceSet
from jaxpanel.results.identification import Identification, identification
from jaxpanel.results.inversion import invert, profile
from jaxpanel.results.origin import Origin
from jaxpanel.results.restriction_tests import TITLES, Hypothesis, TestName, restriction_test
from jaxpanel.results.targets import Target, target_of


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Refitting(Coefficients):
    """Coefficients, with the problem that they solve."""

    minima: pd.DataFrame
    _problem: SolvedProblem | bytes | None = None
    _factor_path: Callable[[Estimate, np.ndarray], np.ndarray] | None = None
    _origin: Origin | None = None
    _narrowing: str | None = None
    """An assumption that might narrow an unbounded set, in words."""

    def __getstate__(self) -> dict[str, Any]:
        # The problem is internal, so it travels sealed: the result opens even in a release that cannot read it.
        import cloudpickle

        try:
            sealed = cloudpickle.dumps(self._problem) if isinstance(self._problem, SolvedProblem) else self._problem
        except (pickle.PicklingError, TypeError):  # A user's function may hold anything.
            sealed = None
        # The factor path and the origin are left out, since they hold the whole panel.
        return super().__getstate__() | {"_problem": sealed, "_factor_path": None, "_origin": None}

    @property
    def _has_objective(self) -> bool:
        return True

    @property
    def _solved(self) -> SolvedProblem:
        problem = self._problem
        message = "This result was stored without its data, or by another release. Fit the model again to get this."
        if not self._has_objective:
            message = "Custom has no objective to solve again. Write the estimator as GMM to get this."
        if isinstance(problem, bytes):
            try:
                problem = self.__dict__["_problem"] = pickle.loads(problem)
            except Exception as error:
                raise JaxpanelError(message) from error
        if not isinstance(problem, SolvedProblem):
            raise JaxpanelError(message)
        return problem

    @property
    def influence(self) -> pd.DataFrame:
        """The derivative of each coefficient in each unit's weight, through every weighting step.

        Leaving a unit out changes the coefficients by about minus its row.
        """
        problem = self._solved
        return pd.DataFrame(problem.influence, index=problem.units[problem.used], columns=self.params.index, copy=True)

    def influential(self, name: str, n: int = 10) -> pd.DataFrame:
        """Find the units that move a coefficient most.

        Args:
            name: The coefficient.
            n: How many units to list.

        Returns:
            A data frame with a row for each. Its columns are the ``influence``, the same ``in_std_errors``, the
            ``estimate_without`` the unit to first order, and the unit's ``variance_share``.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.Within("lwage ~ union + married").fit(jp.datasets.wages())
            >>> result.influential("union", n=3).index.tolist()
            [1653, 3017, 3440]
        """
        index, n = self._solved.position(name), _options.count("n", n, 1)
        influence = self.influence.iloc[:, index]
        columns = {
            "influence": influence,
            "in_std_errors": influence / self.std_errors.iloc[index],
            "estimate_without": self.params.iloc[index] - influence,
            "variance_share": influence**2 / (influence**2).sum(),
        }
        return pd.DataFrame(columns).sort_values("variance_share", ascending=False, kind="stable").head(n)

    def distance_test(self, restrictions: Hypothesis) -> HypothesisTest:
        """Test linear restrictions by the rise in the efficient GMM criterion (Newey and West 1987).

        Args:
            restrictions: Linear restrictions, such as ``"L1.y = 0.95"``, ``"x + w = 1, z = 0"`` or ``{"L1.y": 0.95}``.

        Returns:
            A test, with the attributes ``stat``, ``df`` and ``pval``. If it does not apply, its ``reason`` says why.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.DifferenceGMM("lwage ~ L(lwage) + union", collapse=True).fit(jp.datasets.wages())
            >>> round(result.distance_test("union = 0").pval, 2)
            0.07
        """
        return restriction_test(self._solved, "distance", restrictions)

    def lr_test(self, restrictions: Hypothesis) -> HypothesisTest:
        """Test linear restrictions by twice the fall in the log-likelihood, which must be correctly specified.

        Args:
            restrictions: Linear restrictions, such as ``"L1.y = 0.95"``, ``"x + w = 1, z = 0"`` or ``{"L1.y": 0.95}``.

        Returns:
            A test, with the attributes ``stat``, ``df`` and ``pval``. If it does not apply, its ``reason`` says why.

        Example:
            >>> import jaxpanel as jp
            >>> def loglik(params, unit):
            ...     return -((unit["lwage"] - params["mean"]) ** 2) / 2
            >>> result = jp.MaximumLikelihood(loglik, start={"mean": 0.0}).fit(jp.datasets.wages())
            >>> round(result.lr_test("mean = 1.6").stat, 1)
            10.5
        """
        return restriction_test(self._solved, "LR", restrictions)

    def s_test(self, restrictions: Hypothesis) -> HypothesisTest:
        """Test restrictions by the S statistic of Stock and Wright (2000), which holds however weak the instruments.

        It tests the overidentifying restrictions too.

        Args:
            restrictions: Linear restrictions, such as ``"L1.y = 0.95"``, ``"x + w = 1, z = 0"`` or ``{"L1.y": 0.95}``.

        Returns:
            A test, with the attributes ``stat``, ``df`` and ``pval``. If it does not apply, its ``reason`` says why.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.DifferenceGMM("lwage ~ L(lwage) + union", collapse=True).fit(jp.datasets.wages())
            >>> result.s_test("L1.lwage = 0.9").df
            6
        """
        return restriction_test(self._solved, "S", restrictions)

    def k_test(self, restrictions: Hypothesis) -> HypothesisTest:
        """Test restrictions by the K statistic of Kleibergen (2005), which holds however weak the instruments.

        It has one degree of freedom for each restriction, and usually more power than ``s_test``.

        Args:
            restrictions: Linear restrictions, such as ``"L1.y = 0.95"``, ``"x + w = 1, z = 0"`` or ``{"L1.y": 0.95}``.

        Returns:
            A test, with the attributes ``stat``, ``df`` and ``pval``. If it does not apply, its ``reason`` says why.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.DifferenceGMM("lwage ~ L(lwage) + union", collapse=True).fit(jp.datasets.wages())
            >>> result.k_test("L1.lwage = 0.9").df
            1
        """
        return restriction_test(self._solved, "K", restrictions)

    def confidence_set(
        self,
        name: OfCoefficients,
        test: TestName | None = None,
        level: float = 0.95,
        grid: ArrayLike | None = None,
        *,
        progress: bool = True,
    ) -> ConfidenceSet:
        """Find the values of a coefficient that a test does not reject. Report it when a concern says so.

        Args:
            name: The coefficient. Or a function of several, in any form that ``transform`` takes, such as
                ``"x / (1 - L1.y)"``. The other parameters are estimated again at each of its values.
            test: ``"S"`` or ``"K"``, which allow for weak instruments; ``"distance"``; or for a likelihood ``"LR"``.
                Factor models also have ``"scaled"``, which allows for many moments, rival minima and a close choice of
                the factors. ``FactorML`` has ``"calibrated"`` in its place, whose critical value comes from a small
                Monte Carlo study of the fitted model. The default is that for ``FactorML``, and otherwise ``"S"``.
            level: The confidence level.
            grid: The values to try. By default about a hundred reach 50,000 standard errors to either side. For a
                factor model with a hundred moments, those can take a minute or more. For ``FactorML``, fifty reach
                to where the regressor's term would vary ten times as much as the outcome, or a lag to two.
            progress: Whether to show a progress bar on standard error, once this has taken a few seconds.

        Returns:
            A set, whose ``intervals`` are its pieces as (lower, upper). It also says whether it is ``bounded``,
            ``disjoint`` or ``empty``, and ``curve`` holds the statistic at each value.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.DifferenceGMM("lwage ~ L(lwage) + union", collapse=True).fit(jp.datasets.wages())
            >>> result.confidence_set("L1.lwage", test="distance").bounded
            True
        """
        if test is None:
            test = "calibrated" if self._solved.standings else "S"
        _options.one_of("test", test, [*TITLES, "scaled", "calibrated"])
        level = _options.number("level", level, above=0, below=1)
        progress = _options.flag("progress", progress)
        problem = self._solved
        target = target_of(name, self.params, self.cov.to_numpy(), problem)
        intervals, curve = invert(problem, target, test, level, grid, *self._landmarks(target), progress)
        found = ConfidenceSet(name=target.name, test=test, level=level, intervals=intervals, curve=curve)
        if found.bounded or grid is not None:
            return found
        advice = self._narrowing or (self._origin and self._origin.narrowing())
        return dataclasses.replace(found, advice=f"To narrow it, you might {advice}") if advice else found

    def _set_for(self, name: str, test: str, level: float) -> ConfidenceSet:
        return self.confidence_set(name, cast(TestName, test), level)

    def profile(self, name: str, grid: ArrayLike | None = None, *, progress: bool = True) -> pd.DataFrame:
        """Minimise the criterion with one coefficient held at each of several values. A second dip is a rival minimum.

        Args:
            name: The coefficient.
            grid: Its values. By default they reach five standard errors beyond the estimate and its rival minima.
            progress: Whether to show a progress bar on standard error, once this has taken a few seconds.

        Returns:
            A data frame with a row for each value. It has the least ``criterion`` under the fit's last weight, whether
            the solve ``converged``, and the other coefficients.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.DifferenceGMM("lwage ~ L(lwage) + union", collapse=True).fit(jp.datasets.wages())
            >>> result.profile("union", [0.0, 0.1])["criterion"].round(1).tolist()
            [111.5, 133.8]
        """
        return profile(self._solved, name, grid, *self._landmarks(Target(name)), _options.flag("progress", progress))

    def _landmarks(self, target: Target) -> tuple[float, np.ndarray]:
        """Return a target's standard error, and its values at the minima."""
        problem, own = self._solved, target.combination
        std_error = self.std_errors.iloc[problem.position(target.name)] if own is None else own.typical[1]
        minima = np.vstack([self.params, self.minima.iloc[:, :-2].to_numpy()[self.minima.iloc[:, -1]]])
        return float(std_error), target.of(problem, minima)[1:]

    def identification(self) -> Identification:
        """Report how well the data determine the parameters at the estimate.

        Returns:
            A report to print. It has the Jacobian's ``rank`` beside the ``n_identified`` that the model should have,
            its ``condition_number``, and a table of the ``coefficients``.

        Example:
            >>> import jaxpanel as jp
            >>> result = jp.DifferenceGMM("lwage ~ L(lwage) + union", collapse=True).fit(jp.datasets.wages())
            >>> result.identification().rank
            2
        """
        return identification(self._solved)


def solved_problem(result: Refitting) -> SolvedProblem:
    """Return the problem that a result solved."""
    return result._solved


def factor_errors(result: Refitting, factors: pd.DataFrame, unit_effects: bool) -> pd.DataFrame | None:
    """Return the standard errors of the factors, or None for a result that was stored.

    The factors are known only up to their scale and rotation, so these describe the space that they span.
    """
    if result._factor_path is None:
        return None
    values, deviations = factors.to_numpy(), []
    for estimate, copies in result._solved.nudged():
        path = result._factor_path(estimate, copies)
        path = np.vstack([path, np.full((len(values) - len(path), path.shape[1]), np.nan)])
        known = np.isfinite(np.hstack([values, path])).all(axis=1)
        basis, moved = (
            np.hstack([np.ones((known.sum(), int(unit_effects))), path[known]]),
            np.full(values.shape, np.nan),
        )
        moved[known] = basis @ np.linalg.lstsq(basis, values[known])[0] - values[known]
        deviations.append(moved / NUDGE)
    return (
        pd.DataFrame(np.sqrt(np.mean(np.square(deviations), axis=0)), factors.index, factors.columns)
        if deviations
        else None
    )
