"""What the plots share: their axes, legends and labels."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxpanel.errors import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "linestyle": "--", "zorder": 0}


def require(value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise OptionError(f"This plot takes one jp.{kind.__name__}, not a {type(value).__name__}.")


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise OptionError("Plots need matplotlib. Install it, or the [plot] extra.") from error
    return pyplot.subplots(layout="constrained")[1]


def plain(label: object) -> str:
    """Keep matplotlib from typesetting what lies between two dollar signs."""
    return str(label).replace("$", r"\$")


def with_legend(ax: "Axes", handles: Mapping[str, Any], **layout: Any) -> "Axes":
    # Some releases of matplotlib hide a label that starts with an underscore.
    legend = ax.legend(handles.values(), ["?"] * len(handles), **layout)
    for text, label in zip(legend.get_texts(), handles, strict=True):
        text.set_text(plain(label))
    return ax


def label_periods(ax: "Axes", periods: pd.Index) -> None:
    labels = [plain(period).removesuffix(" 00:00:00") for period in periods]
    step = -(-sum(len(label) + 2 for label in labels) // 70)
    ax.set_xticks(range(0, len(labels), step), labels[::step])
    ax.set_xlabel(plain(periods.name))
