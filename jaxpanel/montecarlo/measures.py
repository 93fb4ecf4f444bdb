"""The measures that summarise an estimator's draws, with their Monte Carlo standard errors."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxpanel.errors import OptionError, listing
from jaxpanel.programs.resampling import LEVELS

MARGINS = {level: f"margin_{100 * (1 - level):.0f}" for level in LEVELS}
"""The columns that hold half the width of the bootstrap's intervals, by the level of the test."""


def describe(draws: pd.DataFrame, truth: float, j_pvalues: pd.Series, failed: int, level: float) -> dict[str, float]:
    """Summarise the converged draws of one coefficient."""
    estimate = draws["estimate"]
    error, sd = estimate - truth, estimate.std()
    rmse = np.sqrt((error**2).mean())
    size, j_size = rate("size", rejections(draws, truth, level)), rate("j_size", j_pvalues.dropna() < level)
    flagged = draws.get("flagged", pd.Series(dtype=bool)).dropna().astype(bool)
    missed, known = rejections(draws, truth, level).align(flagged, join="inner")
    return {
        "truth": truth,
        "mean": estimate.mean(),
        "bias": error.mean(),
        "sd": sd,
        "rmse": rmse,
        "median": estimate.median(),
        "median_bias": error.median(),
        "iqr": estimate.quantile(0.75) - estimate.quantile(0.25),
        "mae": error.abs().median(),
        "mean_se": draws["std_error"].mean(),
        "size": size["size"],
        "coverage": 1 - size["size"],
        "j_size": j_size["j_size"],
        "failed": failed,
        "bias_mcse": estimate.sem(),
        "sd_mcse": _root_error((estimate - estimate.mean()) ** 2, sd),
        "rmse_mcse": _root_error(error**2, rmse),
        "median_mcse": _median_error(estimate),
        "mae_mcse": _median_error(error.abs()),
        "mean_se_mcse": draws["std_error"].sem(),
        "size_mcse": size["size_mcse"],
        "j_size_mcse": j_size["j_size_mcse"],
        **rate("flagged", flagged),
        **rate("silent_miss", missed & ~known),
    }


def rejections(draws: pd.DataFrame, value: float, level: float) -> pd.Series:
    """Mark the draws, among those with a standard error, in which the t test rejects a value."""
    return ((draws["estimate"] - value).abs() / margins_of(draws, level)).dropna() > 1


def size_adjusted(draws: pd.DataFrame, truth: float, level: float) -> pd.DataFrame:
    """Stretch the draws' intervals by one factor, so that the share ``level`` of them miss the truth."""
    margins = margins_of(draws, level)
    ratios = ((draws["estimate"] - truth).abs() / margins).dropna()
    # Halfway between two draws, rounding cannot move either of them across the critical value.
    kept = len(ratios) - int(level * len(ratios) + 1e-9)
    stretch = ratios.sort_values().iloc[kept - 1 : kept + 1].mean() * (1 + 1e-12)
    return draws[["estimate"]].assign(std_error=stretch * margins / ndtri(1 - level / 2))


def power(draws: pd.DataFrame, truth: float, shift: float, level: float, is_adjusted: bool) -> dict[str, float]:
    """Return how often the t test rejects the value at a distance from the truth."""
    return rate("power", rejections(size_adjusted(draws, truth, level) if is_adjusted else draws, truth + shift, level))


def margins_of(draws: pd.DataFrame, level: float) -> pd.Series:
    """Return half the width of each draw's interval."""
    margin = ndtri(1 - level / 2) * draws["std_error"]
    if draws.filter(MARGINS.values()).notna().any(axis=None):
        if level not in MARGINS:
            raise OptionError(
                f"A study keeps the bootstrap's tests at the levels {listing(LEVELS)}. Choose one of those."
            )
        margin = draws[MARGINS[level]]
    return margin


def rate(name: str, marks: pd.Series) -> dict[str, float]:
    """Return the share of true marks, and its standard error."""
    return {name: marks.astype(float).mean(), f"{name}_mcse": marks.astype(float).sem(ddof=0)}


def _root_error(squares: pd.Series, root: float) -> float:
    """Return the standard error of the root of a mean square, by the delta method."""
    return float(squares.sem() / (2 * root)) if root > 0 else np.nan


def _median_error(values: pd.Series) -> float:
    """Return a quarter of the width of the interval between the order statistics two errors from the middle."""
    if len(values) < 5:
        return np.nan
    return float(values.quantile(0.5 + len(values) ** -0.5) - values.quantile(0.5 - len(values) ** -0.5)) / 4
