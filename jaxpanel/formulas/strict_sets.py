"""The instrument sets of Im, Ahn, Schmidt and Wooldridge (1999). This code runs under NumPy and JAX alike.

The regressors are time-varying (x) or time-invariant (z), and uncorrelated (1) or correlated (2) with the unit
effect. Every set has a part that is free of the effect, and a part that is the same in every period.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxpanel._arrays import AnyArray, namespace
from jaxpanel.formulas.rows import Rows
from jaxpanel.formulas.unit_means import deviations, unit_means

SetName: TypeAlias = Literal["ht", "am", "bms", "small", "big", "big-bms"]


class InstrumentParts(NamedTuple):
    """A unit's instrument matrix in parts, since the whole would be periods times larger."""

    dense: Float[AnyArray, "units periods columns"]
    """QX, which the modified estimator replaces."""
    changes: Float[AnyArray, "units columns"]
    """Each multiplies every first difference of the errors."""
    levels: Float[AnyArray, "units columns"]
    """Each multiplies the sum of the errors."""


@dataclass(frozen=True)
class StrictSet:
    """An instrument set. The four groups hold indices of regressors."""

    name: SetName
    x1: tuple[int, ...]
    x2: tuple[int, ...]
    z1: tuple[int, ...]
    z2: tuple[int, ...]
    kept: tuple[int, ...] | None = None
    """The columns that are not redundant; None for all."""

    @property
    def is_big(self) -> bool:
        return self.name.startswith("big")

    @property
    def varying(self) -> tuple[int, ...]:
        return tuple(sorted(self.x1 + self.x2))

    def parts(self, rows: Rows) -> InstrumentParts:
        """Return W(2) or W(4) for the big sets, W(3) for "am", W(5) for "bms", and Hausman and Taylor's for "ht"."""
        xp, x = namespace(rows.v), rows.v[:, :, 1:]
        means, within = unit_means(x, rows.has_v), deviations(x, rows.has_v)

        def columns(values: AnyArray, group: Sequence[int]) -> AnyArray:
            return xp.swapaxes(values[:, :, np.array(group, dtype=int)], 1, 2).reshape(len(x), -1)

        levels = [columns(means, self.z1), columns(means if self.name == "ht" else x, self.x1)]
        if self.name.endswith("bms"):
            levels.append(columns(within[:, :-1], self.x2))
        changes = [columns(means, self.z1 + self.z2), columns(x, self.varying)] if self.is_big else [x[:, 0, :0]]
        dense = within[:, :, np.array(() if self.is_big else self.varying, dtype=int)]
        return InstrumentParts(dense, xp.concatenate(changes, axis=1), xp.concatenate(levels, axis=1))

    def matrix(self, parts: InstrumentParts, present: AnyArray) -> AnyArray:
        """Return the (units, periods, instruments) array. Call it on a slice of units."""
        xp, (n_units, length) = namespace(present), present.shape
        differences = np.eye(length, length - 1) - np.eye(length, length - 1, k=-1)
        changes = (differences[None, :, :, None] * parts.changes[:, None, None, :]).reshape(n_units, length, -1)
        whole = xp.concatenate([parts.dense, present[:, :, None] * parts.levels[:, None, :], changes], axis=2)
        return whole if self.kept is None else whole[:, :, np.array(self.kept)]

    def labels(self, names: Sequence[str], periods: Sequence[object]) -> list[str]:
        """Name every column, kept or not."""

        def dated(group: Sequence[int], form: str = "{}", dates: Sequence[object] = periods) -> list[str]:
            return [f"{form.format(names[index])}[{date}]" for index in group for date in dates]

        labels = [] if self.is_big else [f"within({names[index]})" for index in self.varying]
        labels += [names[index] for index in self.z1]
        labels += [f"mean({names[index]})" for index in self.x1] if self.name == "ht" else dated(self.x1)
        if self.name.endswith("bms"):
            labels += dated(self.x2, "within({})", periods[:-1])
        if self.is_big:
            sources = [names[index] for index in self.z1 + self.z2] + dated(self.varying)
            labels += [f"{source} in the change to {period}" for period in periods[1:] for source in sources]
        return labels
