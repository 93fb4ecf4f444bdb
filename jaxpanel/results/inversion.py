"""The criterion along one coefficient, and the confidence sets that invert a test along it."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxpanel._progress import progress_bar
from jaxpanel.engine.estimate import Status
from jaxpanel.engine.restriction import RestrictedMinimum, Weight
from jaxpanel.errors import ConvergenceWarning, EstimationError, OptionError, warn
from jaxpanel.programs.solved import Advance, SolvedProblem
from jaxpanel.results import restriction_tests
from jaxpanel.results.restriction_tests import NOT_LOWEST, TestName

_PROFILE_POINTS = 61
_SEARCH = np.sinh(np.linspace(-1, 1, 97) ** 3 * 7.5 + np.linspace(-4, 4, 97))
"""The grid is dense near the estimate, and reaches 50,000 standard errors because a set may be unbounded."""
_HALVINGS = 14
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
        grid = problem.beta[index] + _scale(problem, index, std_error) * _SEARCH
    if kind == "scaled":
        rivals = np.concatenate([rivals, *(_roots(rung, name) for rung in (problem, *problem.contenders))])

    # A coarse grid could step over the whole set, so it gains the minima that lie within it.
    grid, marks = _checked(problem, index, grid), np.append(rivals, problem.beta[index])
    grid = np.union1d(grid, marks[(grid[0] < marks) & (marks < grid[-1])])
    with _progress(f"{kind} set for {name}", len(grid) + 2 * _HALVINGS, progress) as advance:
        evaluate = _scaled_curve(problem, name, advance) if kind == "scaled" else _curve(kind, problem, name, advance)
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
    if doubtful := len(curve) - int(sound.sum()):
        warn(
            f"The fit failed at {doubtful} of {len(curve)} values of {name}, so the set is in doubt; see its curve.",
            ConvergenceWarning,
        )
    changes = np.flatnonzero(np.diff(accepted))
    inside, outside = values[changes + ~accepted[changes]], values[changes + accepted[changes]]
    lower, upper = (bound[problem.position(name)] for bound in problem.bounds)
    ends = [lower] if accepted[0] else []
    ends += _bisect(lambda points: evaluate(points)["pval"].to_numpy() >= 1 - level, inside, outside)
    ends += [upper] if accepted[-1] else []
    return tuple((float(left), float(right)) for left, right in zip(ends[::2], ends[1::2], strict=True))


def _refining(
    problem: SolvedProblem, index: int, weight: Weight, advance: Advance
) -> Callable[[np.ndarray], RestrictedMinimum]:
    """Return the function that minimises along a grid, and then between its points from the minima on either side."""
    minima: dict[float, np.ndarray] = {}

    def solve(values: np.ndarray) -> RestrictedMinimum:
        neighbours = None
        if known := sorted(minima):
            sides = np.add.outer(np.searchsorted(known, values), [-1, 0])
            neighbours = np.array([minima[value] for value in known]).take(sides, axis=0, mode="clip")
        held = problem.solve_along(index, values, weight, neighbours, advance)
        minima.update(zip(values, np.asarray(held.theta), strict=True))
        return held

    return solve


def _curve(kind: TestName, problem: SolvedProblem, name: str, advance: Advance) -> Callable[[np.ndarray], pd.DataFrame]:
    """Return the function that tests each value."""
    solve = _refining(problem, problem.position(name), restriction_tests.weight_for(problem, kind), advance)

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
    solvers = [_refining(rung, index, "scaled", lambda count: advance(count / len(rungs))) for rung, index, _ in rungs]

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


def _bisect(accepts: Callable[[np.ndarray], np.ndarray], inside: np.ndarray, outside: np.ndarray) -> list[float]:
    for _ in range(_HALVINGS if len(inside) else 0):
        middle = (inside + outside) / 2
        accepted = accepts(middle)
        inside, outside = np.where(accepted, middle, inside), np.where(accepted, outside, middle)
    return list((inside + outside) / 2)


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
