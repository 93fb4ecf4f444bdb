"""Resume a study folder of format 1 or 2 under the defaults with which it was begun."""

import dataclasses
from typing import Any

from jaxpanel.estimators.base import Estimator
from jaxpanel.estimators.factor_options import FactorEstimator
from jaxpanel.estimators.linear_quasi_difference import LinearQuasiDifference

_OLD_DEFAULTS = {"factors": "bic", "weighting": "two-step", "n_starts": 5, "unit_effects": False}


def under_old_defaults(estimator: Estimator) -> Estimator:
    """Give a factor estimator the old default of each option that it leaves to the library."""
    if not isinstance(estimator, FactorEstimator):
        return estimator
    changes: dict[str, Any] = {
        name: old for name, old in _OLD_DEFAULTS.items() if getattr(estimator, name, old) in ("auto", None)
    }
    if estimator.start is not None or isinstance(estimator, LinearQuasiDifference):
        changes.pop("n_starts", None)
    return dataclasses.replace(estimator, **changes)


def without_old_defaults(estimators: list[list[Any]]) -> list[list[Any]]:
    """Leave the old defaults out of a manifest's estimators, so that stating one is no change."""
    return [
        [name, {key: value for key, value in options.items() if (key, value) not in _OLD_DEFAULTS.items()}]
        for name, options in estimators
    ]
