"""Plots of a Monte Carlo study."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxpanel import _options
from jaxpanel.errors import OptionError, suggestion
from jaxpanel.montecarlo import measures
from jaxpanel.montecarlo.study import Study
from jaxpanel.plot.canvas import GUIDE, axes_or_new, plain, require, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def distribution(study: Study, parameter: str, *, ax: "Axes | None" = None, **cell: Any) -> "Axes":
    """Plot the density of each estimator's converged estimates.

    Args:
        study: A ``Study``.
        parameter: The coefficient.
        ax: The matplotlib axes to draw on. By default, those of a new figure.
        **cell: For a study with a grid, the parameters that pick one cell, as in ``n_units=100``.

    Returns:
        The axes.

    Example:
        >>> import jaxpanel as jp
        >>> design = jp.designs.ImAhnSchmidtWooldridge()
        >>> study = jp.monte_carlo(design, {"within": jp.Within("y ~ x1 + x2")}, replications=50, progress=False)
        >>> ax = jp.plot.distribution(study, "x1")
    """
    draws, truth = _draws(study, parameter, cell)
    estimates, ax = draws["estimate"][draws["converged"]], axes_or_new(ax)
    handles: dict[str, Any] = {}
    if estimates.nunique() < 2:
        raise OptionError(f"The study has too few converged estimates of {parameter} to plot. Run more replications.")
    ends = np.array([_reach(own) for _, own in estimates.groupby(draws["estimator"])])
    points = np.linspace(ends.min(), ends.max(), 600)
    for name, own in draws.groupby("estimator", sort=False):
        values, failed = own["estimate"][own["converged"]], (~own["converged"]).sum()
        label = f"{name} ({failed:,} failed)" if failed else str(name)
        handles[label] = ax.plot(points, _density(values, points))[0]
    if truth is not None:
        handles["true value"] = ax.axvline(truth, **GUIDE)
    beyond = int(((estimates < points[0]) | (estimates > points[-1])).sum())
    ax.set(
        xlabel=f"Estimate of {plain(parameter)}" + f" ({beyond:,} outliers not shown)" * bool(beyond), ylabel="Density"
    )
    ax.set_ylim(bottom=0)
    return with_legend(ax, handles)


def power(
    study: Study,
    parameter: str,
    shifts: Any = None,
    *,
    level: float = 0.05,
    size_adjusted: bool = False,
    ax: "Axes | None" = None,
    **cell: Any,
) -> "Axes":
    """Plot how often each estimator's t test rejects a false value of a coefficient.

    Args:
        study: A ``Study``.
        parameter: The coefficient.
        shifts: The false values, as distances from the true one. By default the curve is smoothed, over the range in
            which power rises.
        level: The level of the tests.
        size_adjusted: Whether each test takes the critical value that gives it that level, as in ``Study.power``.
        ax: The matplotlib axes to draw on. By default, those of a new figure.
        **cell: For a study with a grid, the parameters that pick one cell, as in ``n_units=100``.

    Returns:
        The axes.

    Example:
        >>> import jaxpanel as jp
        >>> design = jp.designs.ImAhnSchmidtWooldridge()
        >>> study = jp.monte_carlo(design, {"within": jp.Within("y ~ x1 + x2")}, replications=50, progress=False)
        >>> ax = jp.plot.power(study, "x1")
    """
    draws, truth = _draws(study, parameter, cell)
    if truth is None:
        raise OptionError(f"The design gives no true value for {parameter!r}, so there is no power curve.")
    size_adjusted = _options.flag("size_adjusted", size_adjusted)
    ax, handles = axes_or_new(ax), {}
    if shifts is None:
        level, good = _options.number("level", level, above=0, below=1), draws[draws["converged"]]
        groups = {str(name): own for name, own in good.groupby("estimator", sort=False)}
        groups = (
            {name: measures.size_adjusted(own, truth, level) for name, own in groups.items()}
            if size_adjusted
            else groups
        )
        tests = {name: (own["estimate"], measures.margins_of(own, level)) for name, own in groups.items()}
        tests = {
            name: (x[half > 0].to_numpy(), half[half > 0].to_numpy())
            for name, (x, half) in tests.items()
            if (half > 0).any()
        }
        if not tests:
            raise OptionError(f"No estimator has standard errors for {parameter!r}, so there is no power curve.")
        # Each estimator's power is high beyond these values. One that is far less precise than the rest is cut short.
        ends = (
            np.array([[np.quantile(x - half, 0.03), np.quantile(x + half, 0.97)] for x, half in tests.values()]) - truth
        )
        limit = 3 * np.median(np.abs(ends).max(axis=1))
        low, high = np.clip([min(ends.min(), 0), max(ends.max(), 0)], -limit, limit)
        nulls = truth + np.linspace(low, high, 201)
        handles = {name: ax.plot(nulls, _smooth_power(*test, nulls))[0] for name, test in tests.items()}
    else:
        only = Study(**vars(study) | {"estimates": draws})
        for name, curve in (
            only.power(shifts, level, size_adjusted=size_adjusted).reset_index().groupby("estimator", sort=False)
        ):
            handles[str(name)] = ax.plot(truth + curve["shift"], curve["power"])[0]
    handles["true value and level"] = ax.axvline(truth, **GUIDE)
    ax.axhline(level, **GUIDE)
    ax.set(
        xlabel=f"Value of {plain(parameter)} under the null",
        ylabel="Share rejected" + ", size-adjusted" * size_adjusted,
        ylim=(0, 1.02),
    )
    return with_legend(ax, handles)


def _draws(study: Study, parameter: str, cell: Mapping[str, Any]) -> tuple[pd.DataFrame, float | None]:
    """Return a parameter's estimates in one cell, and its true value."""
    require(study, Study)
    found = [i for i, point in enumerate(study.cells) if cell.items() <= point.items()]
    if len(found) != 1:
        example = ", ".join(f"{name}={value!r}" for name, value in study.cells[0].items()) or "no cell at all"
        raise OptionError(
            f"That matches {len(found)} of the study's cells, and a plot needs one. Give, for example, {example}."
        )
    draws = study.estimates
    for name, value in study.cells[found[0]].items():
        draws = draws[draws[name] == value]
    if parameter not in (known := list(draws["parameter"].unique())):
        raise OptionError(f"The study has no parameter {parameter!r}. {suggestion(parameter, known, 'parameters')}")
    return draws[draws["parameter"] == parameter], study.truths[found[0]].get(parameter)


def _smooth_power(estimates: np.ndarray, margins: np.ndarray, nulls: np.ndarray) -> np.ndarray:
    """Smooth the ends of the intervals with a normal kernel, shrunk so that it adds nothing to their spread."""

    def share_below(ends: np.ndarray) -> np.ndarray:
        share, (low, centre, high) = min(len(ends) ** -0.2, 0.5), np.quantile(ends, [0.25, 0.5, 0.75])
        shrunk, width = centre + (ends - centre) * np.sqrt(1 - share**2), max(share * (high - low) / 1.349, 1e-300)
        return np.array([ndtr((null - shrunk) / width).mean() for null in nulls])

    return np.clip(share_below(estimates + margins) + 1 - share_below(estimates - margins), 0, 1)


def _bandwidth(values: pd.Series) -> float:
    """Follow the interquartile range, so that outliers do not blur the density."""
    return float(0.8 * (values.quantile(0.75) - values.quantile(0.25)) * len(values) ** -0.2)


def _reach(values: pd.Series) -> tuple[float, float]:
    """Return where a density has fallen to nothing, apart from far outliers."""
    low, high = values.quantile([0.25, 0.75])
    near = values[values.between(low - 6 * (high - low), high + 6 * (high - low))] if high > low else values
    return near.min() - 3 * _bandwidth(values), near.max() + 3 * _bandwidth(values)


def _density(values: pd.Series, points: np.ndarray) -> np.ndarray:
    """Smooth with a normal kernel."""
    if values.nunique() < 2:
        return np.full(len(points), np.nan)
    width = max(_bandwidth(values), points[1] - points[0])
    kernels = [np.exp(-(((point - values.to_numpy()) / width) ** 2) / 2).mean() for point in points]
    return np.asarray(np.array(kernels) / width / np.sqrt(2 * np.pi))
