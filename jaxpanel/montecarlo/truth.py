"""Checks of the true values that a user gives a design. Wrong ones make every bias and size wrong."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxpanel.errors import OptionError, listing, suggestion, warn
from jaxpanel.montecarlo.study import Study

_FOLLOW = (
    "Build truth from the same parameter as the draws. In a config, name the parameter in place of a number, as in "
    'truth = { x = "beta" }.'
)


def check_truth(truth: Mapping[str, float], point: Mapping[str, Any], coefficients: Sequence[str]) -> None:
    """Refuse a true value that the grid contradicts, and warn of one that seems to be misnamed."""
    for name, value in truth.items():
        if isinstance(point.get(name), int | float) and not np.isclose(point[name], value, rtol=1e-9, atol=0):
            raise OptionError(f"truth has {name} = {value:g}, but the grid sets {name} = {point[name]:g}. {_FOLLOW}")
    unused, lacking = [n for n in truth if n not in coefficients], [n for n in coefficients if n not in truth]
    if unused and lacking:
        warn(
            f"truth names {listing(list(map(repr, unused)))}, which no estimator has, and so "
            f"{listing(list(dict.fromkeys(lacking)))} has no bias, RMSE or size. "
            f"{suggestion(unused[0], lacking, 'coefficients without a true value')}"
        )


def warn_if_left_behind(study: Study) -> None:
    """Warn if a true value stays put while its estimates follow a parameter of the grid."""
    good = study.estimates[study.estimates["converged"]]
    for name, value in study.truths[0].items():
        if any(truth.get(name) != value for truth in study.truths):
            continue
        for key in study.cells[0]:
            values = {cell[key] for cell in study.cells}
            if len(values) < 2 or any(isinstance(each, str | bool) for each in values):
                continue
            # Every estimator must be nearer to the grid's value than to the stated one, and clearly so.
            draws = good[good["parameter"] == name].groupby([key, "estimator"])["estimate"]
            medians, noise = draws.median(), 3 * draws.sem()
            at = medians.index.get_level_values(0).to_numpy(float)
            apart = np.abs(at - value)
            follows = (np.abs(medians - at) < 0.25 * apart) & (noise < 0.5 * apart)
            if value in values and (apart > 0).any() and follows[apart > 0].all():
                warn(
                    f"truth has {name} = {value:g} in every cell, but its estimates follow the grid's {key}. {_FOLLOW}"
                )
