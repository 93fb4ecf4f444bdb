"""Plots of fits, panels and studies. Each returns its matplotlib axes, and draws on ``ax`` if it is given."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtr, ndtri

from jaxpanel import _options
from jaxpanel.data.panel import Panel, encoded, has_row
from jaxpanel.errors import OptionError, suggestion
from jaxpanel.montecarlo.measures import margins_of
from jaxpanel.montecarlo.study import Study
from jaxpanel.results.comparison import Fits, chosen_rows, labelled
from jaxpanel.results.refitting import factor_errors
from jaxpanel.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["coefficients", "distribution", "factors", "missing", "power", "profile", "selection"]

_GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "linestyle": "--", "zorder": 0}
_MARKERS = "osD^vP<X>"
_MOST_PATTERNS = 400


def coefficients(
    results: Fits,
    names: Sequence[str] | Mapping[str, str] | None = None,
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot coefficients and their confidence intervals across fits.

    Args:
        results: A list of fits, or a dict of them by label.
        names: The coefficients to show, or a dict of their labels. By default, all but the constant and the period
            dummies.
        level: The confidence level.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.Within("lwage ~ union + married").fit(jp.datasets.wages())
        >>> ax = jp.plot.coefficients({"Fixed effects": result})
    """
    fits, handles = labelled(results), {}
    rows, ax = chosen_rows(fits, names), _axes(ax)
    if names is None and len(rows) > 1:
        rows.pop("const", None)
    for index, (label, fit) in enumerate(fits.items()):
        table = fit.tidy(level).reindex(list(rows))
        heights = np.arange(len(rows)) + 0.6 * ((index + 0.5) / len(fits) - 0.5)
        margins = [table["estimate"] - table["lower"], table["upper"] - table["estimate"]]
        handles[label] = ax.errorbar(table["estimate"], heights, xerr=margins, fmt=_MARKERS[index % len(_MARKERS)])
    ax.axvline(0, **_GUIDE)
    ax.set_yticks(range(len(rows)), list(map(_plain, rows.values())))
    ax.set(xlabel=f"Estimate and {100 * level:g}% interval", ylim=(len(rows) - 0.5, -0.5))
    return _with_legend(ax, handles)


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
    _require(result, Result)
    if result.factors is None or result.factors.empty:
        raise OptionError(f"This {result.estimator} fit has no factors to plot.")
    critical = 0.0 if level is None else ndtri(0.5 + _options.number("level", level, above=0, below=1) / 2)
    errors = None if level is None else factor_errors(result, result.factors, bool(result.unit_effects))
    ax, values = _axes(ax), result.factors.to_numpy()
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
        ax.axhline(0, **_GUIDE)
    _label_periods(ax, result.factors.index)
    ax.set_ylabel(
        "Factor (mean square one)" + ("" if errors is None or level is None else f", with {100 * level:g}% band")
    )
    return _with_legend(ax, dict(zip(result.factors.columns, lines, strict=True)))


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
    _require(result, Result)
    if (table := result.selection) is None:
        raise OptionError('No rule chose this fit\'s number of factors. Fit it with one, such as factors="auto".')
    ax, column = _axes(ax), next(name for name in ("criterion", "j", "lr") if name in table)
    table, ticks = table.loc[:, ~table.columns.duplicated()], list(map(str, table.index))
    if "unit_effects" in table:  # A ladder has two rungs for each count.
        ticks = [tick + "\n+ unit effects" * has for tick, has in zip(ticks, table["unit_effects"], strict=True)]
        table = table.reset_index(drop=True)
    ax.plot(table[column], marker="o")
    handles = {"chosen": ax.plot(table[column][table["chosen"]], "o", markersize=14, fillstyle="none", color="C3")[0]}
    if "critical_value" in table:
        handles["critical value"] = ax.plot(table["critical_value"], marker="_", **_GUIDE)[0]
    if not table["converged"].all():
        handles["not converged"] = ax.plot(table[column][~table["converged"]], "kx", markersize=11)[0]
    ax.set_xticks(table.index, ticks)
    statistic = "Likelihood ratio" if "lr" in table else "Scaled J" if "unit_effects" in table else "Hansen J"
    ax.set(xlabel="Number of factors", ylabel=statistic + " less the penalty" * (column == "criterion"))
    return _with_legend(ax, handles)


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
    _require(result, Result)
    table, ax = result.profile(name, grid, progress=progress), _axes(ax)
    curve, converged = table.iloc[:, 0], table.iloc[:, 1]
    ax.plot(curve)
    handles = {"estimate": ax.plot(result.params[name], result.criterion, "o", color="C3")[0]}
    if result.method in ("two-step", "iterated", "cue", "maximum likelihood") and result.sample.weights is None:
        rise = chdtri(1, 0.05) / (1 if result.loglik is None else 2)
        handles["5% critical rise"] = ax.axhline(result.criterion + rise, **_GUIDE)
    if not converged.all():
        handles["not converged"] = ax.plot(curve[~converged], "kx")[0]
    criterion = "Sum of squares" if result.n_moments is None else f"GMM criterion, {result.method} (N g'Wg)"
    ax.set(xlabel=_plain(name), ylabel=criterion if result.loglik is None else "Minus the log-likelihood")
    return _with_legend(ax, handles)


def missing(panel: Panel, columns: Sequence[str] | str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot which periods each unit has, with like units together.

    Args:
        panel: A ``Panel``.
        columns: The columns in which a cell needs a value to count as present.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxpanel as jp
        >>> ax = jp.plot.missing(jp.datasets.wages())
    """
    _require(panel, Panel)
    present = has_row(panel)
    for name in _options.names("columns", columns):
        present = present & ~np.isnan(encoded(panel, name).values)
    ordered = present[np.lexsort(~present.T[::-1])]
    # Beyond what an image can show, a row of pixels is the share of several units that are observed.
    shares = np.array([part.mean(axis=0) for part in np.array_split(ordered, min(len(ordered), _MOST_PATTERNS))])
    ax, extent = _axes(ax), (-0.5, panel.n_periods - 0.5, panel.n_units, 0)
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1.3, aspect="auto", interpolation="nearest", extent=extent)
    _label_periods(ax, panel.periods)
    ax.locator_params("y", integer=True)
    ax.set(ylabel="Units, sorted by pattern", title=f"Observed cells in blue: {present.mean():.1%}")
    return ax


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
    estimates, ax = draws["estimate"][draws["converged"]], _axes(ax)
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
        handles["true value"] = ax.axvline(truth, **_GUIDE)
    beyond = int(((estimates < points[0]) | (estimates > points[-1])).sum())
    ax.set(
        xlabel=f"Estimate of {_plain(parameter)}" + f" ({beyond:,} outliers not shown)" * bool(beyond), ylabel="Density"
    )
    ax.set_ylim(bottom=0)
    return _with_legend(ax, handles)


def power(
    study: Study, parameter: str, shifts: Any = None, *, level: float = 0.05, ax: "Axes | None" = None, **cell: Any
) -> "Axes":
    """Plot how often each estimator's t test rejects a false value of a coefficient.

    Args:
        study: A ``Study``.
        parameter: The coefficient.
        shifts: The false values, as distances from the true one. By default the curve is smoothed, over the range in
            which power rises.
        level: The level of the tests.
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
    ax, handles = _axes(ax), {}
    if shifts is None:
        level, good = _options.number("level", level, above=0, below=1), draws[draws["converged"]]
        tests = {
            str(name): (own["estimate"], margins_of(own, level)) for name, own in good.groupby("estimator", sort=False)
        }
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
        for name, curve in only.power(shifts, level).reset_index().groupby("estimator", sort=False):
            handles[str(name)] = ax.plot(truth + curve["shift"], curve["power"])[0]
    handles["true value and level"] = ax.axvline(truth, **_GUIDE)
    ax.axhline(level, **_GUIDE)
    ax.set(xlabel=f"Value of {_plain(parameter)} under the null", ylabel="Share rejected", ylim=(0, 1.02))
    return _with_legend(ax, handles)


def _draws(study: Study, parameter: str, cell: Mapping[str, Any]) -> tuple[pd.DataFrame, float | None]:
    """Return a parameter's estimates in one cell, and its true value."""
    _require(study, Study)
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


def _require(value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise OptionError(f"This plot takes one jp.{kind.__name__}, not a {type(value).__name__}.")


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise OptionError("Plots need matplotlib. Install it, or the [plot] extra.") from error
    return pyplot.subplots(layout="constrained")[1]


def _plain(label: object) -> str:
    """Keep matplotlib from typesetting what lies between two dollar signs."""
    return str(label).replace("$", r"\$")


def _with_legend(ax: "Axes", handles: Mapping[str, Any]) -> "Axes":
    # Some releases of matplotlib hide a label that starts with an underscore.
    legend = ax.legend(handles.values(), ["?"] * len(handles))
    for text, label in zip(legend.get_texts(), handles, strict=True):
        text.set_text(_plain(label))
    return ax


def _label_periods(ax: "Axes", periods: pd.Index) -> None:
    labels = [_plain(period).removesuffix(" 00:00:00") for period in periods]
    step = -(-sum(len(label) + 2 for label in labels) // 70)
    ax.set_xticks(range(0, len(labels), step), labels[::step])
    ax.set_xlabel(_plain(periods.name))
