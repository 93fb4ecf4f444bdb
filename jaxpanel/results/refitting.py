"""The methods of a result that go back to the data: to differentiate the estimate, or to minimise again."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxpanel import _options
from jaxpanel.engine.estimate import Estimate
from jaxpanel.errors import JaxpanelError
from jaxpanel.inference.hypothesis import HypothesisTest
from jaxpanel.inference.inversion import invert, profile
from jaxpanel.inference.restriction_tests import TITLES, Hypothesis, TestName, restriction_test
from jaxpanel.programs.solved import NUDGE, SolvedProblem
from jaxpanel.results.coefficients import Coefficients
from jaxpanel.results.confidence_set import ConfidenceSet
from jaxpanel.results.identification import Identification, identification


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Refitting(Coefficients):
    """Coefficients, with the problem that they solve. docs/inference.md is the guide."""

    minima: pd.DataFrame
    _problem: SolvedProblem | bytes | None = None
    _factor_path: Callable[[Estimate, np.ndarray], np.ndarray] | None = None

    def __getstate__(self) -> dict[str, Any]:
        # The problem is internal, so it travels sealed: the result opens even in a release that cannot read it.
        import cloudpickle

        try:
            sealed = cloudpickle.dumps(self._problem) if isinstance(self._problem, SolvedProblem) else self._problem
        except (pickle.PicklingError, TypeError):  # A user's function may hold anything.
            sealed = None
        return self.__dict__ | {"_problem": sealed, "_factor_path": None}  # That function holds the whole panel.

    @property
    def _solved(self) -> SolvedProblem:
        problem = self._problem
        message = "This result was stored without its data, or by another release. Fit the model again to get this."
        if getattr(self, "estimator", None) == "Custom":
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
        """Return the ``n`` units that move a coefficient most.

        The columns are the ``influence``, the same ``in_std_errors``, the ``estimate_without`` the unit to first
        order, and the unit's ``variance_share``.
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
        """Test linear restrictions by the rise in the efficient GMM criterion (Newey and West 1987)."""
        return restriction_test(self._solved, "distance", restrictions)

    def lr_test(self, restrictions: Hypothesis) -> HypothesisTest:
        """Test linear restrictions by twice the fall in the log-likelihood, which must be correctly specified."""
        return restriction_test(self._solved, "LR", restrictions)

    def s_test(self, restrictions: Hypothesis) -> HypothesisTest:
        """Test ``"L1.y = 0.95"`` or ``{"L1.y": 0.95}`` by Stock and Wright's (2000) S, however weak the moments."""
        return restriction_test(self._solved, "S", restrictions)

    def k_test(self, restrictions: Hypothesis) -> HypothesisTest:
        """Test as ``s_test`` does, by Kleibergen's (2005) K, which has one degree of freedom for each restriction."""
        return restriction_test(self._solved, "K", restrictions)

    def confidence_set(
        self, name: str, test: TestName = "S", level: float = 0.95, grid: ArrayLike | None = None
    ) -> ConfidenceSet:
        """Return the values of a coefficient that a test does not reject.

        Args:
            name: The coefficient. Every other parameter is profiled out.
            test: ``"S"``, ``"K"``, ``"distance"``, or for a likelihood ``"LR"``. Factor models also have
                ``"scaled"``, which allows for many moments, rival roots and a close choice of the factors.
            level: The confidence level.
            grid: The values to try. By default they reach 50,000 standard errors to either side.
        """
        _options.one_of("test", test, [*TITLES, "scaled"])
        level = _options.number("level", level, above=0, below=1)
        intervals, curve = invert(self._solved, name, test, level, grid, *self._landmarks(name))
        return ConfidenceSet(name=name, test=test, level=level, intervals=intervals, curve=curve)

    def profile(self, name: str, grid: ArrayLike | None = None) -> pd.DataFrame:
        """Return the least ``criterion`` at each value of a coefficient, under the fit's last weight.

        The other columns say whether each solve ``converged``, and give the other coefficients. The default grid
        reaches five standard errors beyond the estimate and its rival minima.
        """
        return profile(self._solved, name, grid, *self._landmarks(name))

    def _landmarks(self, name: str) -> tuple[float, np.ndarray]:
        """Return a coefficient's standard error, and its values at the minima."""
        index = self._solved.position(name)
        return float(self.std_errors.iloc[index]), self.minima.iloc[:, index].to_numpy()[self.minima.iloc[:, -1]]

    def identification(self) -> Identification:
        """Report the rank and the conditioning of the Jacobian at the estimate."""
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
