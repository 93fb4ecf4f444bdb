"""The criterion along one coefficient, and the confidence sets that invert a test along it."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxpanel._progress import progress_bar
from jaxpanel._tuning import TUNED
from jaxpanel.engine.estimate import Status
from jaxpanel.errors import ConvergenceWarning, EstimationError, OptionError, warn
from jaxpanel.programs.solved import Advance, SolvedProblem
from jaxpanel.results import restriction_tests
from jaxpanel.results.calibration import calibration_of
from jaxpanel.results.restriction_tests import NOT_LOWEST, TestName
from jaxpanel.results.targets import Target

_PROFILE_POINTS = 61
_SEARCH = np.sinh(np.linspace(-1, 1, 97) ** 3 * 7.5 + np.linspace(-4, 4, 97))
"""The grid is dense near the estimate, and reaches 50,000 standard errors because a set may be unbounded."""
_A_SIDE = 24
"""A covariance model has so many values on each side, since its search is long where it fits badly."""
_HALVINGS = 14
_HOPELESS = 1e-6
_NEVER = {"stat": np.inf, "pval": 0.0, "converged": True}
"""The row of a value that a function of the coefficients cannot take."""
_DRAWS_AS_VALUES = 150
"""For the progress bar, a calibrated set's draws take about as long as so many values."""
_QUIET_SECONDS = 3.0
"""Work that ends sooner shows no progress."""


@contextlib.contextmanager
def _progress(title: str, n_values: int, is_shown: bool) -> Iterator[Advance]:
    """Show how far the solves at about so many values have come."""
    layout = "{l_bar}{bar}| [{elapsed}<{remaining}]"
    with progress_bar(title, n_values, is_shown, delay=_QUIET_SECONDS, miniters=0, bar_format=layout) as bar:
        yield lambda count: bar.update(min(count, 0.99 * n_values - bar.n))


def profile(
    problem: SolvedProblem, name: str, grid: Any, std_error: float, rivals: np.ndarray, progress: bool
) -> pd.DataFrame:
    """Return the least criterion, and the other coefficients, at each value of one."""
    index = problem.position(name)
    if grid is None:
        marks, reach = np.append(rivals, problem.beta[index]), 5 * _scale(problem.beta[index], std_error)
        marks = marks[np.abs(marks - marks[-1]) < 40 * reach]  # A start that ran off would swamp the rest.
        grid = np.append(np.linspace(marks.min() - reach, marks.max() + reach, _PROFILE_POINTS), marks)
    values = _checked(grid, Target(name).bounds(problem))
    with _progress(f"Profile of {name}", len(values), progress) as advance:
        held = problem.solve_along(index, values, "own", advance=advance)
    facts = pd.DataFrame({"criterion": held.criterion, "converged": held.status == Status.CONVERGED})
    others = pd.DataFrame(held.beta, columns=list(problem.names)).drop(columns=name)
    return pd.concat([facts, others], axis=1).set_axis(pd.Index(values, name=name))


def invert(
    problem: SolvedProblem,
    target: Target,
    kind: TestName,
    level: float,
    grid: Any,
    std_error: float,
    rivals: np.ndarray,
    progress: bool,
) -> tuple[tuple[tuple[float, float], ...], pd.DataFrame]:
    """Invert a test over a grid, and find each end by bisection. Return the intervals, and the test's curve."""
    if reason := restriction_tests.inapplicable(problem, kind, target.involved(problem)):
        raise OptionError(f"There is no {kind} set for {target.name}, because {reason}.")
    scale = _scale(estimate := target.estimate(problem), std_error)
    if grid is None:
        grid = _default_grid(problem, target, scale)
    if kind in ("scaled", "calibrated"):
        rivals = np.concatenate([rivals, *(_minima(rung, target) for rung in _rungs(problem, target))])

    # A coarse grid could step over the whole set, so it gains the minima that lie within it.
    grid, marks = _checked(grid, target.bounds(problem)), np.append(rivals[np.isfinite(rivals)], estimate)
    grid = np.union1d(grid, marks[(grid[0] < marks) & (marks < grid[-1])])
    n_values = len(grid) + 2 * _HALVINGS + _DRAWS_AS_VALUES * (kind == "calibrated")
    test_of: Callable[[np.ndarray], pd.DataFrame]
    with _progress(f"{kind} set for {target.name}", n_values, progress) as advance:
        if kind == "calibrated":
            landmarks = np.append(marks, estimate + TUNED.far * TUNED.interval * scale * np.linspace(-2, 2, 9))
            test, landmarks = calibration_of(problem, target, advance), landmarks[target.can_equal(landmarks)]
            draws = test.draws(landmarks, level, lambda share: advance(share * _DRAWS_AS_VALUES))
            test_of = functools.partial(test.curve, draws=draws)
        elif kind == "scaled":
            test_of = _scaled_curve(problem, target, level, advance)
        else:
            test_of = _curve(kind, problem, target, advance)

        def evaluate(values: np.ndarray) -> pd.DataFrame:
            if (possible := target.can_equal(values)).all():
                return test_of(values)
            never = pd.DataFrame(_NEVER, pd.Index(values[~possible], name=target.name))
            return pd.concat([test_of(values[possible]), never]).loc[values] if possible.any() else never

        curve = evaluate(grid)
        return _accepted(problem, target, kind, level, curve, evaluate), curve


def _accepted(
    problem: SolvedProblem,
    target: Target,
    kind: TestName,
    level: float,
    curve: pd.DataFrame,
    evaluate: Callable[[np.ndarray], pd.DataFrame],
) -> tuple[tuple[float, float], ...]:
    """Return the intervals within which a test's curve accepts."""
    name, is_never = target.name, np.isinf(curve["stat"]) & curve["converged"]
    known = curve[np.isfinite(curve["stat"]) | (curve["pval"] >= 1 - level) | is_never]
    if known.empty:
        raise EstimationError(
            f"The {kind} statistic is not finite at any value of {name}; there may be too many moments."
        )
    values, accepted = known.index.to_numpy(), known["pval"].to_numpy() >= 1 - level
    # The scaled J is that of the linearised model, which an unfinished solve hardly changes.
    sound = known["converged"] | (accepted & (kind != "K")) | (kind == "scaled")
    if problem.ratios:  # Where the model is hopeless, variances run to their bounds and few solves finish.
        sound |= known["stat"] > TUNED.most_critical
    if target.combination is not None:  # Far out, a plane need not settle on a level set that bends.
        sound |= known["pval"] < _HOPELESS
    if doubtful := len(curve) - int(sound.sum()):
        warn(
            f"The fit failed at {doubtful} of {len(curve)} values of {name}, so the set is in doubt; see its curve.",
            ConvergenceWarning,
        )
    changes = np.flatnonzero(np.diff(accepted))
    inside, outside = values[changes + ~accepted[changes]], values[changes + accepted[changes]]
    lower, upper = target.bounds(problem)
    ends = [lower] if accepted[0] else []
    halvings = _HALVINGS - 5 * (kind == "calibrated")  # Its critical value has two digits at best.
    halvings = min(halvings, (_HALVINGS, 10, 7)[problem.thrift])
    ends += _bisect(lambda points: evaluate(points)["pval"].to_numpy() >= 1 - level, inside, outside, halvings)
    ends += [upper] if accepted[-1] else []
    return tuple((float(left), float(right)) for left, right in zip(ends[::2], ends[1::2], strict=True))


def _curve(
    kind: TestName, problem: SolvedProblem, target: Target, advance: Advance
) -> Callable[[np.ndarray], pd.DataFrame]:
    """Return the function that tests each value."""
    solve = target.refining(problem, restriction_tests.weight_for(problem, kind), advance)

    def evaluate(values: np.ndarray) -> pd.DataFrame:
        held = solve(values)
        if restriction_tests.beats_estimate(problem, stat := restriction_tests.statistics(problem, kind, held)):
            raise EstimationError(f"There is no {kind} set for {target.name}, because {NOT_LOWEST}.")
        stat, df = np.maximum(stat, 0), restriction_tests.degrees_of_freedom(problem, kind, 1)
        columns = {"stat": stat, "pval": chdtrc(df, stat), "converged": held.status == Status.CONVERGED}
        return pd.DataFrame(columns, index=pd.Index(values, name=target.name))

    return evaluate


def _scaled_curve(
    problem: SolvedProblem, target: Target, level: float, advance: Advance
) -> Callable[[np.ndarray], pd.DataFrame]:
    """Return the function that tests each value by whichever contending rung rejects it least.

    Where solves are dear, a value that one rung accepts is not tried on the next.
    """
    rungs = _rungs(problem, target)
    tests = [_scaled_test(rung, target, lambda count: advance(count / len(rungs))) for rung in rungs]

    def evaluate(values: np.ndarray) -> pd.DataFrame:
        stat, pval, converged = map(np.array, tests[0](values))
        for test in tests[1:]:
            if len(due := np.flatnonzero(~(pval >= 1 - level) | (not problem.thrift))):
                found = test(values[due])
                is_better = np.nan_to_num(found[1], nan=-1.0) > np.nan_to_num(pval[due], nan=-1.0)
                for column, rows in zip((stat, pval, converged), found, strict=True):
                    column[due[is_better]] = rows[is_better]
        return pd.DataFrame({"stat": stat, "pval": pval, "converged": converged}, pd.Index(values, name=target.name))

    return evaluate


def _scaled_test(rung: SolvedProblem, target: Target, advance: Advance) -> Callable[[np.ndarray], tuple[Any, ...]]:
    """Return the function that gives one rung's statistic and p-value at each value, and whether it converged."""
    minima = rung.roots
    assert minima is not None
    centres, solve = target.of(rung, minima.slopes), target.refining(rung, "scaled", advance)
    examined = centres[np.isfinite(centres) & np.isfinite(minima.misfits)]
    at_minima = np.fmin.reduce(target.solve(rung, examined, "scaled").criterion)
    own = target.combination
    std_error = minima.std_errors[rung.position(target.name)] if own is None else own.typical[1]

    def test(values: np.ndarray) -> tuple[Any, ...]:
        held, distances = solve(values), (values[None, :] - centres[:, None]) / std_error
        pvals = minima.pvalues(np.nan_to_num(distances, nan=np.inf), held.criterion, at_minima)
        return held.criterion, pvals, held.status == Status.CONVERGED

    return test


def _rungs(problem: SolvedProblem, target: Target) -> list[SolvedProblem]:
    return [rung for rung in (problem, *problem.contenders) if target.is_in(rung, problem)]


def _minima(rung: SolvedProblem, target: Target) -> np.ndarray:
    """Return the target's values at a rung's estimate and its rivals."""
    points = np.vstack([rung.optimum.theta, rung.rival])[:, : len(rung.names)]
    return target.of(rung, points if rung.roots is None else np.vstack([points, rung.roots.slopes]))


def _bisect(
    accepts: Callable[[np.ndarray], np.ndarray], inside: np.ndarray, outside: np.ndarray, halvings: int
) -> list[float]:
    for _ in range(halvings if len(inside) else 0):
        middle = (inside + outside) / 2
        accepted = accepts(middle)
        inside, outside = np.where(accepted, middle, inside), np.where(accepted, outside, middle)
    return list((inside + outside) / 2)


def _default_grid(problem: SolvedProblem, target: Target, scale: float) -> np.ndarray:
    estimate = target.estimate(problem) if target.combination is None else target.combination.typical[0]
    if not (ratios := problem.ratios):
        return np.asarray(estimate + scale * _SEARCH[:: 6 if problem.thrift > 1 else 1])
    if target.combination is not None:  # A ratio can take any value while the coefficients stay small.
        side = scale * np.geomspace(0.5, _SEARCH[-1], _A_SIDE)
        return np.asarray(estimate + np.concatenate([-side, [0.0], side]))
    # At an improper solution the standard error can be anything, so the variables' own spreads set the reach.
    index = problem.position(target.name)
    natural, lags = ratios.natural_sizes[index], (model := ratios.own.objective.model).lags
    side = np.geomspace(min(scale, natural) / 2, max(10 * natural, 2 * abs(estimate)), _A_SIDE)
    most = max(ratios.most_persistence * len(lags) + model.carried, 2 * abs(estimate)) if index in lags else np.inf
    return np.asarray(np.clip(estimate + np.concatenate([-side, [0.0], side]), -most, most))


def _scale(estimate: float, std_error: float) -> float:
    return std_error if math.isfinite(std_error) and std_error > 0 else 0.1 * abs(float(estimate)) or 0.1


def _checked(grid: Any, bounds: tuple[float, float]) -> np.ndarray:
    """Return the grid's distinct values in order, within the bounds."""
    try:
        values = np.array(grid, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise OptionError("grid must be a list of finite values of the coefficient, such as np.linspace(0, 1, 21).")
    return np.unique(np.clip(values, *bounds))
