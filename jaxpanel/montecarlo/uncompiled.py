"""The part of a study that is plain Python: estimators that are not traced, and the tests of each replication."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxpanel.data.panel import Panel
from jaxpanel.engine.estimate import Status
from jaxpanel.errors import (
    ConvergenceWarning,
    DataError,
    FunctionError,
    IdentificationError,
    OptionError,
    holding_warnings,
    suggestion,
)
from jaxpanel.estimators.estimator import Estimator, traits_of
from jaxpanel.estimators.user.custom import PythonEstimator
from jaxpanel.inference.hypothesis import HypothesisTest
from jaxpanel.montecarlo.record import Chunk, Record
from jaxpanel.results.coefficients import of_errors
from jaxpanel.results.result import Result
from jaxpanel.tracing.guards import failure

Tests: TypeAlias = Mapping[str, Callable[["Replication"], Any]]

_RECORDED = ("params", "cov", "std_errors", "tstats", "wald_test")
"""The parts of a result that follow from a study's record. Any other needs a fit."""


@dataclass(frozen=True, eq=False)
class Uncompiled:
    """What runs on the host for each replication of one cell."""

    estimators: Mapping[str, Estimator]
    names: tuple[Sequence[str], ...]
    """The names of each estimator's coefficients."""
    functions: Mapping[int, PythonEstimator]
    """The estimators that are not compiled, by their position."""
    tests: Tests
    point: dict[str, Any]
    truth: dict[str, float]

    def complete(self, compiled: Sequence[Record | None], draw: Callable[[int], Panel], span: range) -> Chunk:
        """Add the missing records and the tests to what the compiled program gave."""
        draw = functools.lru_cache(1)(draw)
        rows = [[_estimate(own, draw(number)) for own in self.functions.values()] for number in span]
        own = dict(zip(self.functions, zip(*rows, strict=True), strict=True))
        records = [record or Record.of_own(*np.stack(own[place], axis=1)) for place, record in enumerate(compiled)]
        tests = [self._tested(records, draw, number, row) for row, number in enumerate(span)] if self.tests else None
        return Chunk(tuple(record._replace(cov=None) for record in records), None if tests is None else np.array(tests))

    def _tested(self, records: list[Record], draw: Callable[[int], Panel], number: int, row: int) -> list[Any]:
        replication = Replication(self, jax.tree.map(lambda leaf: leaf[row], records), draw, number)
        return [replication._outcome(name, test) for name, test in self.tests.items()]


def _estimate(own: PythonEstimator, panel: Panel) -> np.ndarray:
    with holding_warnings() as held, contextlib.suppress(Exception):  # The replication counts as failed.
        found = np.array(own.on(panel))
        if ConvergenceWarning not in held:
            return found
    return np.full((2, len(own.names)), np.nan)


class _NotConverged(Exception):
    """A test asked for a fit that failed."""


class Replication:
    """What a study gives each of its tests. ``replication["name"]`` is that estimator's result on this draw.

    Attributes:
        number: The replication's number.
        cell: The grid's parameters.
        truth: The true coefficients.
    """

    def __init__(self, work: Uncompiled, records: list[Record], draw: Callable[[int], Panel], number: int) -> None:
        self.number, self.cell, self.truth = number, dict(work.point), dict(work.truth)
        self._draw, self._fits = draw, {}
        for (label, estimator), names, record in zip(work.estimators.items(), work.names, records, strict=True):
            self._fits[label] = _LazyResult(estimator, names, record, functools.partial(self._fit, estimator))

    @property
    def panel(self) -> Panel:
        """The data that were drawn."""
        return self._draw(self.number)

    def _fit(self, estimator: Estimator) -> Result:
        return estimator.fit(self.panel)

    def __getitem__(self, name: str) -> Any:
        if name not in self._fits:
            raise OptionError(f"The study has no estimator {name!r}. {suggestion(name, self._fits, 'estimators')}")
        if not self._fits[name].converged:
            raise _NotConverged
        return self._fits[name]

    def _outcome(self, name: str, test: Callable[["Replication"], Any]) -> tuple[float, float]:
        """Return a test's statistic and p-value, or NaN if it or a fit that it rests on failed."""
        try:
            with holding_warnings() as held:
                outcome = test(self)
        except (_NotConverged, ArithmeticError, np.linalg.LinAlgError, DataError, IdentificationError):
            return np.nan, np.nan
        except Exception as error:
            raise FunctionError(f"In replication {self.number}: {failure(f'test {name!r}', error)}") from error
        if isinstance(outcome, HypothesisTest):
            outcome = (outcome.stat, outcome.pval)
        pair = [np.asarray(part) for part in (outcome if isinstance(outcome, tuple) else (np.nan, outcome))]
        if len(pair) != 2 or any(x.ndim or x.dtype.kind not in "fiu" for x in pair) or pair[1] < 0 or pair[1] > 1:
            raise FunctionError(
                f"The test {name!r} must return what a method such as wald_test does, or a p-value, or a tuple of a "
                f"statistic and its p-value. In replication {self.number} it returned {outcome!r}."
            )
        return (np.nan, np.nan) if ConvergenceWarning in held else (float(pair[0]), float(pair[1]))


class _LazyResult:
    """Stands for a ``Result``. It answers from the study's record where it can, and otherwise fits the draw."""

    def __init__(self, estimator: Estimator, names: Sequence[str], record: Record, fit: Callable[[], Result]) -> None:
        has_dummies = traits_of(estimator).time_effects or any(name.startswith("C(time") for name in names)
        self._is_plainly_classical = estimator.cov == "classical" and not has_dummies
        self.converged = bool(record.status == Status.CONVERGED)
        self._recorded = functools.cache(lambda: of_errors(names, record.beta, record.std_error, record.cov))
        self._fitted = functools.cache(fit)

    def hausman_test(self, efficient: Any = None, coefficients: Sequence[str] | None = None) -> HypothesisTest:
        """Only the classical contrast follows from the records. The other needs each unit's influence."""
        if not isinstance(efficient, _LazyResult):
            return self._fitted().hausman_test(efficient, coefficients)
        if self._is_plainly_classical and efficient._is_plainly_classical:
            return self._recorded().hausman_test(efficient._recorded(), coefficients)
        return self._fitted().hausman_test(efficient._fitted(), coefficients)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._recorded() if name in _RECORDED else self._fitted(), name)
