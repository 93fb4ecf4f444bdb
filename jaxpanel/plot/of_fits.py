"""Plots of fits, and of a panel."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtri

from jaxpanel import _options
from jaxpanel.data.panel import Panel, has_row, has_values
from jaxpanel.errors import OptionError, listing
from jaxpanel.plot.canvas import GUIDE, axes_or_new, label_periods, plain, require, with_legend
from jaxpanel.results.comparison import Fits, chosen_rows, labelled
from jaxpanel.results.confidence_set import ConfidenceSet
from jaxpanel.results.recommended import recommended_sets
from jaxpanel.results.refitting import factor_errors
from jaxpanel.results.result import Result
from jaxpanel.selection.caveats import recommended_test

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vP<X>"
_MOST_PATTERNS = 400


def coefficients(
    results: Fits,
    names: Sequence[str] | Mapping[str, str] | None = None,
    *,
    level: float = 0.95,
    sets: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot coefficients and their confidence intervals across fits.

    An interval is dotted where the fit's concerns say to report a confidence set in its place.

    Args:
        results: A list of fits, or a dict of them by label.
        names: The coefficients to show, or a dict of their labels. By default, all but the constant and the period
            dummies.
        level: The confidence level.
        sets: Whether to draw those sets. An arrow marks one that goes on beyond the plot. Each can take a minute,
            unless a table has shown it already.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.Within("lwage ~ union + married").fit(jp.datasets.wages())
        >>> ax = jp.plot.coefficients({"Fixed effects": result})
    """
    fits, handles = labelled(results), {}
    rows, sets = chosen_rows(fits, names), _options.flag("sets", sets)
    if names is None and len(rows) > 1:
        rows.pop("const", None)
    tables = {label: fit.tidy(level).reindex(list(rows)) for label, fit in fits.items()}
    found = {label: recommended_sets(fit, rows, level) if sets else {} for label, fit in fits.items()}
    ax, limits, is_dotted = axes_or_new(ax), _limits(pd.concat(tables), found), False
    for index, (label, table) in enumerate(tables.items()):
        heights = np.arange(len(rows)) + 0.6 * ((index + 0.5) / len(fits) - 0.5)
        margins = None if found[label] else [table["estimate"] - table["lower"], table["upper"] - table["estimate"]]
        bars = handles[label] = ax.errorbar(
            table["estimate"], heights, xerr=margins, fmt=_MARKERS[index % len(_MARKERS)]
        )
        for name, own in found[label].items():
            _draw_set(ax, own, heights[list(rows).index(name)], limits, bars[0].get_color())
        if not found[label] and recommended_test(fits[label].concerns):
            is_dotted = True
            bars[2][0].set_linestyle(":")
    ax.axvline(0, **GUIDE)
    ax.set_yticks(range(len(rows)), list(map(plain, rows.values())))
    kind = "confidence set" if any(found.values()) else "interval" + " (dotted where it is too short)" * is_dotted
    ax.set(xlabel=f"Estimate and {100 * level:g}% {kind}", ylim=(len(rows) - 0.5, -0.5))
    if not any(found.values()):
        return with_legend(ax, handles)
    ax.set_xlim(limits)
    # Sets can fill the whole width, so the legend goes above them.
    return with_legend(ax, handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=min(len(fits), 3), frameon=False)


def _limits(table: pd.DataFrame, found: Mapping[str, Mapping[str, ConfidenceSet]]) -> tuple[float, float]:
    """Return the range to show: zero, the intervals, and those ends of the sets that would not dwarf them."""
    usual = np.append(table[["estimate", "lower", "upper"]].to_numpy(), 0.0)
    low, high = np.nanmin(usual), np.nanmax(usual)
    ends = np.array([end for own in found.values() for each in own.values() for end in np.ravel(each.intervals)])
    shown = np.append(ends[np.abs(ends - (low + high) / 2) < 2.5 * (high - low)], [low, high])
    return shown.min() - 0.08 * np.ptp(shown), shown.max() + 0.08 * np.ptp(shown)


def _draw_set(ax: "Axes", found: ConfidenceSet, height: float, limits: tuple[float, float], colour: Any) -> None:
    inset = 0.012 * (limits[1] - limits[0])
    edges = limits[0] + inset, limits[1] - inset
    for piece in found.intervals:
        ax.plot(ends := np.clip(piece, *edges), [height] * 2, color=colour)
        for end, shown in zip(piece, ends, strict=True):
            ax.plot(shown, height, marker="|" if end == shown else "<" if end < shown else ">", color=colour)


def factors(result: Result, *, level: float | None = 0.95, ax: "Axes | None" = None) -> "Axes":
    """Plot the estimated factors over time, with pointwise confidence bands.

    A factor's scale and rotation are a convention, which the bands take as given. A stored result has no bands.

    Args:
        result: A fit of a factor model.
        level: The confidence level; None for no bands.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.FIVU("lwage ~ L(lwage) + union", predetermined=["union"]).fit(jp.datasets.wages())
        >>> ax = jp.plot.factors(result, level=None)
    """
    require(result, Result)
    if result.factors is None or result.factors.empty:
        raise OptionError(f"This {result.estimator} fit has no factors to plot.")
    critical = 0.0 if level is None else ndtri(0.5 + _options.number("level", level, above=0, below=1) / 2)
    errors = None if level is None else factor_errors(result, result.factors, bool(result.unit_effects))
    ax, values = axes_or_new(ax), result.factors.to_numpy()
    lines = ax.plot(values, marker="o")
    for line, own, error in zip(lines, values.T, () if errors is None else errors.to_numpy().T, strict=False):
        ax.fill_between(
            range(len(own)),
            own - critical * error,
            own + critical * error,
            color=line.get_color(),
            alpha=0.2,
            linewidth=0,
        )
    if np.prod(ax.get_ylim()) < 0:  # Zero is not forced into view, since a factor near one would then look flat.
        ax.axhline(0, **GUIDE)
    label_periods(ax, result.factors.index)
    ax.set_ylabel(
        "Factor (mean square one)" + ("" if errors is None or level is None else f", with {100 * level:g}% band")
    )
    return with_legend(ax, dict(zip(result.factors.columns, lines, strict=True)))


def selection(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the criterion that chose the number of factors, or each test beside its critical value.

    Args:
        result: A fit in which a rule chose the number of factors.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.FIVU("lwage ~ L(lwage) + union", predetermined=["union"]).fit(jp.datasets.wages())
        >>> ax = jp.plot.selection(result)
    """
    require(result, Result)
    if (table := result.selection) is None:
        raise OptionError('No rule chose this fit\'s number of factors. Fit it with one, such as factors="auto".')
    ax, column = axes_or_new(ax), next(name for name in ("criterion", "j", "lr") if name in table)
    table, ticks = table.loc[:, ~table.columns.duplicated()], list(map(str, table.index))
    if "unit_effects" in table:  # A ladder has two rungs for each count.
        ticks = [tick + "\n+ unit effects" * has for tick, has in zip(ticks, table["unit_effects"], strict=True)]
        table = table.reset_index(drop=True)
    ax.plot(table[column], marker="o")
    handles = {"chosen": ax.plot(table[column][table["chosen"]], "o", markersize=14, fillstyle="none", color="C3")[0]}
    if "critical_value" in table:
        handles["critical value"] = ax.plot(table["critical_value"], marker="_", **GUIDE)[0]
    if not table["converged"].all():
        handles["not converged"] = ax.plot(table[column][~table["converged"]], "kx", markersize=11)[0]
    ax.set_xticks(table.index, ticks)
    statistic = "Likelihood ratio" if "lr" in table else "Scaled J" if "unit_effects" in table else "Hansen J"
    ax.set(xlabel="Number of factors", ylabel=statistic + " less the penalty" * (column == "criterion"))
    return with_legend(ax, handles)


def profile(result: Result, name: str, grid: Any = None, *, ax: "Axes | None" = None, progress: bool = True) -> "Axes":
    """Plot the least criterion at each value of a coefficient. A second dip is a rival minimum.

    Args:
        result: A fit.
        name: The coefficient.
        grid: Its values. By default they reach five standard errors beyond the estimate and its rival minima.
        ax: The matplotlib axes to draw on. By default, those of a new figure.
        progress: Whether to show a progress bar on standard error, once this has taken a few seconds.

    Returns:
        The axes.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.DifferenceGMM("lwage ~ L(lwage) + union", collapse=True).fit(jp.datasets.wages())
        >>> ax = jp.plot.profile(result, "L1.lwage")
    """
    require(result, Result)
    table, ax = result.profile(name, grid, progress=progress), axes_or_new(ax)
    curve, converged = table.iloc[:, 0], table.iloc[:, 1]
    ax.plot(curve)
    handles = {"estimate": ax.plot(result.params[name], result.criterion, "o", color="C3")[0]}
    if result.method in ("two-step", "iterated", "cue", "maximum likelihood") and result.sample.weights is None:
        rise = chdtri(1, 0.05) / (1 if result.loglik is None else 2)
        handles["5% critical rise"] = ax.axhline(result.criterion + rise, **GUIDE)
    if not converged.all():
        handles["not converged"] = ax.plot(curve[~converged], "kx")[0]
    criterion = "Sum of squares" if result.n_moments is None else f"GMM criterion, {result.method} (N g'Wg)"
    ax.set(xlabel=plain(name), ylabel=criterion if result.loglik is None else "Minus the log-likelihood")
    return with_legend(ax, handles)


def missing(panel: Panel, columns: Sequence[str] | str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot which periods each unit has, with like units together.

    Args:
        panel: A ``Panel``.
        columns: The columns in which a row needs a value to count as present. By default, all.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxpanel as jp
        >>> ax = jp.plot.missing(jp.datasets.wages())
    """
    require(panel, Panel)
    names = list(_options.names("columns", columns)) or panel.columns
    present = has_values(panel, names)
    ordered = present[np.lexsort(~present.T[::-1])]
    # Beyond what an image can show, a row of pixels is the share of several units that are observed.
    shares = np.array([part.mean(axis=0) for part in np.array_split(ordered, min(len(ordered), _MOST_PATTERNS))])
    ax, extent = axes_or_new(ax), (-0.5, panel.n_periods - 0.5, panel.n_units, 0)
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1.3, aspect="auto", interpolation="nearest", extent=extent)
    label_periods(ax, panel.periods)
    ax.locator_params("y", integer=True)
    rows = "Observed rows" if (present == has_row(panel)).all() else f"Rows with {plain(listing(names, 3))}"
    ax.set(ylabel="Units, sorted by pattern", title=f"{rows} in blue: {present.mean():.1%}")
    return ax
