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

_PROFILE_POINTS = 61
_SEARCH = np.sinh(np.linspace(-1, 1, 97) ** 3 * 7.5 + np.linspace(-4, 4, 97))
"""The grid is dense near the estimate, and reaches 50,000 standard errors because a set may be unbounded."""
_A_SIDE = 24
"""A covariance model has so many values on each side, since its search is long where it fits badly."""
_HALVINGS = 14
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
        marks, reach = np.append(rivals, problem.beta[index]), 5 * _scale(problem, index, std_error)
        marks = marks[np.abs(marks - marks[-1]) < 40 * reach]  # A start that ran off would swamp the rest.
        grid = np.append(np.linspace(marks.min() - reach, marks.max() + reach, _PROFILE_POINTS), marks)
    values = _checked(problem, index, grid)
    with _progress(f"Profile of {name}", len(values), progress) as advance:
        held = problem.solve_along(index, values, "own", advance=advance)
    facts = pd.DataFrame({"criterion": held.criterion, "converged": held.status == Status.CONVERGED})
    others = pd.DataFrame(held.beta, columns=list(problem.names)).drop(columns=name)
    return pd.concat([facts, others], axis=1).set_axis(pd.Index(values, name=name))


def invert(
    problem: SolvedProblem,
    name: str,
    kind: TestName,
    level: float,
    grid: Any,
    std_error: float,
    rivals: np.ndarray,
    progress: bool,
) -> tuple[tuple[tuple[float, float], ...], pd.DataFrame]:
    """Invert a test over a grid, and find each end by bisection. Return the intervals, and the test's curve."""
    index = problem.position(name)
    if reason := restriction_tests.inapplicable(problem, kind, np.arange(len(problem.names)) == index):
        raise OptionError(f"There is no {kind} set for {name}, because {reason}.")
    if grid is None:
        grid = _default_grid(problem, index, std_error)
    if kind in ("scaled", "calibrated"):
        rivals = np.concatenate([rivals, *(_roots(rung, name) for rung in (problem, *problem.contenders))])

    # A coarse grid could step over the whole set, so it gains the minima that lie within it.
    grid, marks = _checked(problem, index, grid), np.append(rivals, problem.beta[index])
    grid = np.union1d(grid, marks[(grid[0] < marks) & (marks < grid[-1])])
    n_values = len(grid) + 2 * _HALVINGS + _DRAWS_AS_VALUES * (kind == "calibrated")
    evaluate: Callable[[np.ndarray], pd.DataFrame]
    with _progress(f"{kind} set for {name}", n_values, progress) as advance:
        if kind == "calibrated":
            reach = TUNED.far * TUNED.interval * _scale(problem, index, std_error) * np.linspace(-2, 2, 9)
            test, landmarks = calibration_of(problem, name, advance), np.append(marks, marks[-1] + reach)
            draws = test.draws(landmarks, level, lambda share: advance(share * _DRAWS_AS_VALUES))
            evaluate = functools.partial(test.curve, draws=draws)
        elif kind == "scaled":
            evaluate = _scaled_curve(problem, name, advance)
        else:
            evaluate = _curve(kind, problem, name, advance)
        curve = evaluate(grid)
        return _accepted(problem, name, kind, level, curve, evaluate), curve


def _accepted(
    problem: SolvedProblem,
    name: str,
    kind: TestName,
    level: float,
    curve: pd.DataFrame,
    evaluate: Callable[[np.ndarray], pd.DataFrame],
) -> tuple[tuple[float, float], ...]:
    """Return the intervals within which a test's curve accepts."""
    known = curve[np.isfinite(curve["stat"]) | (curve["pval"] >= 1 - level)]
    if known.empty:
        raise EstimationError(
            f"The {kind} statistic is not finite at any value of {name}; there may be too many moments."
        )
    values, accepted = known.index.to_numpy(), known["pval"].to_numpy() >= 1 - level
    # The scaled J is that of the linearised model, which an unfinished solve hardly changes.
    sound = known["converged"] | (accepted & (kind != "K")) | (kind == "scaled")
    if problem.ratios:  # Where the model is hopeless, variances run to their bounds and few solves finish.
        sound |= known["stat"] > TUNED.most_critical
    if doubtful := len(curve) - int(sound.sum()):
        warn(
            f"The fit failed at {doubtful} of {len(curve)} values of {name}, so the set is in doubt; see its curve.",
            ConvergenceWarning,
        )
    changes = np.flatnonzero(np.diff(accepted))
    inside, outside = values[changes + ~accepted[changes]], values[changes + accepted[changes]]
    lower, upper = (bound[problem.position(name)] for bound in problem.bounds)
    ends = [lower] if accepted[0] else []
    halvings = _HALVINGS - 5 * (kind == "calibrated")  # Its critical value has two digits at best.
    ends += _bisect(lambda points: evaluate(points)["pval"].to_numpy() >= 1 - level, inside, outside, halvings)
    ends += [upper] if accepted[-1] else []
    return tuple((float(left), float(right)) for left, right in zip(ends[::2], ends[1::2], strict=True))


def _curve(kind: TestName, problem: SolvedProblem, name: str, advance: Advance) -> Callable[[np.ndarray], pd.DataFrame]:
    """Return the function that tests each value."""
    solve = problem.refining(problem.position(name), restriction_tests.weight_for(problem, kind), advance)

    def evaluate(values: np.ndarray) -> pd.DataFrame:
        held = solve(values)
        if restriction_tests.beats_estimate(problem, stat := restriction_tests.statistics(problem, kind, held)):
            raise EstimationError(f"There is no {kind} set for {name}, because {NOT_LOWEST}.")
        stat, df = np.maximum(stat, 0), restriction_tests.degrees_of_freedom(problem, kind, 1)
        columns = {"stat": stat, "pval": chdtrc(df, stat), "converged": held.status == Status.CONVERGED}
        return pd.DataFrame(columns, index=pd.Index(values, name=name))

    return evaluate


def _scaled_curve(problem: SolvedProblem, name: str, advance: Advance) -> Callable[[np.ndarray], pd.DataFrame]:
    """Return the function that tests each value by whichever contending rung rejects it least."""
    rungs = [(rung, rung.position(name), rung.roots) for rung in (problem, *problem.contenders) if name in rung.names]
    at_roots = [
        np.fmin.reduce(r.solve_along(at, roots.slopes[:, at], "scaled").criterion) for r, at, roots in rungs if roots
    ]
    solvers = [rung.refining(index, "scaled", lambda count: advance(count / len(rungs))) for rung, index, _ in rungs]

    def evaluate(values: np.ndarray) -> pd.DataFrame:
        stats, pvals, converged = [], [], []
        for (_, index, roots), at_root, solve in zip(rungs, at_roots, solvers, strict=True):
            assert roots is not None
            held = solve(values)
            stats.append(held.criterion)
            pvals.append(roots.pvalues(index, values, held.criterion, at_root))
            converged.append(held.status == Status.CONVERGED)
        best = np.nan_to_num(pvals, nan=-1.0).argmax(axis=0)
        columns: dict[str, Any] = {"stat": stats, "pval": pvals, "converged": converged}
        return pd.DataFrame({key: np.choose(best, rows) for key, rows in columns.items()}, pd.Index(values, name=name))

    return evaluate


def _roots(problem: SolvedProblem, name: str) -> np.ndarray:
    """Return a coefficient's values at a rung's estimate and its rivals."""
    return (
        np.vstack([problem.optimum.theta, problem.rival])[:, problem.position(name)]
        if name in problem.names
        else np.zeros(0)
    )


def _bisect(
    accepts: Callable[[np.ndarray], np.ndarray], inside: np.ndarray, outside: np.ndarray, halvings: int
) -> list[float]:
    for _ in range(halvings if len(inside) else 0):
        middle = (inside + outside) / 2
        accepted = accepts(middle)
        inside, outside = np.where(accepted, middle, inside), np.where(accepted, outside, middle)
    return list((inside + outside) / 2)


def _default_grid(problem: SolvedProblem, index: int, std_error: float) -> np.ndarray:
    scale, estimate = _scale(problem, index, std_error), problem.beta[index]
    if not (ratios := problem.ratios):
        return np.asarray(estimate + scale * _SEARCH)
    # At an improper solution the standard error can be anything, so the variables' own spreads set the reach.
    natural, lags = ratios.natural_sizes[index], (model := ratios.own.objective.model).lags
    side = np.geomspace(min(scale, natural) / 2, max(10 * natural, 2 * abs(estimate)), _A_SIDE)
    most = max(ratios.most_persistence * len(lags) + model.carried, 2 * abs(estimate)) if index in lags else np.inf
    return np.asarray(np.clip(estimate + np.concatenate([-side, [0.0], side]), -most, most))


def _scale(problem: SolvedProblem, index: int, std_error: float) -> float:
    size = abs(float(problem.beta[index]))
    return std_error if math.isfinite(std_error) and std_error > 0 else 0.1 * size or 0.1


def _checked(problem: SolvedProblem, index: int, grid: Any) -> np.ndarray:
    """Return the grid's distinct values in order, within the coefficient's bounds."""
    try:
        values = np.array(grid, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise OptionError("grid must be a list of finite values of the coefficient, such as np.linspace(0, 1, 21).")
    return np.unique(np.clip(values, *(bound[index] for bound in problem.bounds)))
