"""Long-run effects in an autoregressive distributed lag model."""

import re
from typing import Any

import pandas as pd

from jaxpanel.data.columns import folded
from jaxpanel.errors import OptionError, warn
from jaxpanel.formulas.binding import CONSTANT, split_lag
from jaxpanel.inference.delta import OfCoefficients


def long_run_effects(params: pd.Series, outcome: str | None, time_dummies: tuple[str, ...]) -> OfCoefficients:
    """Return the function that sums each regressor's lags, and divides by one less the sum of the outcome's."""
    remedy = 'Write the effect out, as in result.transform("x / (1 - L1.y)").'
    if outcome is None:
        raise OptionError(f"long_run needs a formula to tell the outcome's lags from the rest. {remedy}")
    groups: dict[str, list[str]] = {}
    for name in params.index:
        if name != CONSTANT.name and name not in time_dummies:
            groups.setdefault(split_lag(name)[1], []).append(name)
    own = groups.pop(split_lag(outcome)[1], [])
    undated: dict[str, str] = {}
    for base, names in groups.items():
        if (other := undated.setdefault(re.sub(r"(?<!\w)[LF]\d+\.", "", base), base)) != base:
            raise OptionError(
                f"{other} and {base} differ only in their inner lags. Write L(log(x)), not log(L(x)). {remedy}"
            )
        if _columns(base) >= _columns(outcome) or _columns(base) <= _columns(outcome):
            raise OptionError(f"{names[0]} involves the outcome, but is not a plain lag of it. {remedy}")
    if not groups:
        raise OptionError(f"The model has no regressor besides the outcome's lags. {remedy}")
    if params[own].sum() >= 1:
        warn(f"The outcome's lags sum to {params[own].sum():.3f}, so the model is not stable and has no long run.")

    def effects(b: Any) -> dict[str, Any]:
        return {
            base: sum(b[name] for name in names) / (1 - sum(b[name] for name in own)) for base, names in groups.items()
        }

    return effects


def _columns(name: str) -> set[str]:
    """Return the columns that a coefficient's name mentions, without lags, functions and category levels."""
    bare = re.sub(r"(?<![\w.])([LF]\d+\.|D\.)+|[\w.]+\(|\[[^\]]*\]", ":", name)
    return {folded(word) for word in re.split(r"[-+*/:()<>=!]", bare) if not re.fullmatch(r"[\d.\s]*", word)}
