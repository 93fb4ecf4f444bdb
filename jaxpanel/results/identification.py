"""How well the data pin the parameters down at the estimate."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxpanel.programs.solved import SolvedProblem
from jaxpanel.results import text

_NEGLIGIBLE = 1e-6
"""A singular value below this counts as zero, once every column of the Jacobian has length one."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Identification:
    """The rank and conditioning of the weighted Jacobian, or of a likelihood's Hessian, with unit-free columns.

    Attributes:
        n_parameters: The number of parameters, nuisance included.
        n_identified: How many of them the model identifies at a generic point. Unnormalised factors make it fewer.
        rank: How many it identifies at the estimate.
        singular_values: Those of the identified directions, largest first.
        coefficients: For each coefficient, ``unique_share``, the part of its information that the other parameters
            cannot supply, and ``weakest_direction``, its weight in the least determined combination.
    """

    n_parameters: int
    n_identified: int
    rank: int
    singular_values: np.ndarray
    coefficients: pd.DataFrame

    @property
    def condition_number(self) -> float:
        """The largest singular value over the smallest."""
        return float(self.singular_values[0] / self.singular_values[-1]) if self.singular_values[-1] else np.inf

    def __repr__(self) -> str:
        rows = [[str(name), *map(text.number, row)] for name, *row in self.coefficients.itertuples()]
        lines = [
            f"Parameters: {self.n_parameters}   Identified: {self.n_identified}   Rank at the estimate: {self.rank}",
            f"Condition number: {self.condition_number:.4g}",
            *text.table([[["", "Unique share", "Weakest direction"]], rows]),
        ]
        if self.rank < self.n_identified:
            lines.append("The rank falls short: a factor may be spurious, or a parameter unidentified or drifting.")
        return "\n".join(lines)


def identification(problem: SolvedProblem) -> Identification:
    """Describe a fit's information matrix."""
    length, count = np.sqrt(np.abs(np.diag(problem.information))), problem.n_identified
    length = np.where(length > 0, length, 1.0)
    scaled = np.nan_to_num(problem.information / np.outer(length, length))
    values, vectors = np.linalg.eigh(scaled)
    singular = np.sqrt(np.maximum(values[::-1][:count], 0))

    def unique_share(index: int) -> float:
        others = np.delete(np.arange(len(scaled)), index)
        fitted = np.linalg.lstsq(scaled[np.ix_(others, others)], scaled[others, index], rcond=_NEGLIGIBLE**2)[0]
        return max(float(scaled[index, index] - scaled[index, others] @ fitted), 0.0)

    k = len(problem.names)
    columns = {"unique_share": list(map(unique_share, range(k))), "weakest_direction": np.abs(vectors[:k, -count])}
    return Identification(
        n_parameters=len(scaled),
        n_identified=count,
        rank=int((singular > _NEGLIGIBLE).sum()),
        singular_values=singular,
        coefficients=pd.DataFrame(columns, index=list(problem.names)),
    )
