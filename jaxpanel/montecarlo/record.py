"""What a study keeps of its replications."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpanel._arrays import AnyArray, namespace
from jaxpanel.engine.estimate import Status


class Record(NamedTuple):
    """What a study keeps of one estimator. A folder stores these fields by name; those with a default may be absent."""

    beta: Float[AnyArray, "*replications slopes"]
    std_error: Float[AnyArray, "*replications slopes"]
    criterion: Float[AnyArray, "*replications"]
    misfit: Float[AnyArray, "*replications"]
    status: Int[AnyArray, "*replications"]
    n_factors: Float[AnyArray, "*replications"] | None = None
    unit_effects: Float[AnyArray, "*replications"] | None = None
    j_df: Float[AnyArray, "*replications"] | None = None
    concern: Bool[AnyArray, "*replications"] | None = None
    serial: Float[AnyArray, "*replications orders"] | None = None
    margins: Float[AnyArray, "*replications levels slopes"] | None = None
    j_pval: Float[AnyArray, "*replications"] | None = None
    cov: Float[AnyArray, "*replications slopes slopes"] | None = None
    """The coefficients' covariance, which the tests need. It is not stored."""

    @classmethod
    def of_own(cls, beta: AnyArray, std_error: AnyArray) -> "Record":
        """Record what a user's own estimator returned."""
        xp = namespace(beta)
        failed = ~xp.isfinite(beta).all(axis=-1) | (std_error < 0).any(axis=-1)
        status, blank = xp.where(failed, Status.FUNCTION_FAILED.value, 0).astype("int32"), xp.full(failed.shape, xp.nan)
        return cls(beta, std_error, blank, blank, status)

    @classmethod
    def refused(cls, count: int, n_slopes: int) -> "Record":
        """Record replications on which a fit would raise an error."""
        slopes, blank = np.full((count, n_slopes), np.nan), np.full(count, np.nan)
        return cls(slopes, slopes, blank, blank, np.full(count, Status.REFUSED.value, dtype=np.int32))

    def under(self, names: Sequence[str], own: Sequence[str]) -> "Record":
        """Arrange the ``own`` coefficients under the study's names. One that these replications lack is NaN."""
        places = np.array([own.index(name) if name in own else -1 for name in names])

        def arranged(array: AnyArray) -> np.ndarray:
            return np.where(places >= 0, array[..., places], np.nan)

        return self._replace(
            beta=arranged(self.beta),
            std_error=arranged(self.std_error),
            margins=None if self.margins is None else arranged(self.margins),
            cov=None if self.cov is None else arranged(arranged(self.cov).mT),
        )


def joined(records: Sequence[Record], order: np.ndarray) -> Record:
    """Join records, and take their rows in an order. A field that only some have is NaN in the others."""
    shapes = {name: x.shape[1:] for record in records for name, x in record._asdict().items() if x is not None}

    def whole(record: Record) -> Record:
        absent = [name for name in shapes if record._asdict()[name] is None]
        return record._replace(**{name: np.full((len(record.status), *shapes[name]), np.nan) for name in absent})

    found: Record = jax.tree.map(lambda *parts: np.concatenate(parts)[order], *map(whole, records))
    return found


class Chunk(NamedTuple):
    """What a study keeps of some consecutive replications."""

    records: tuple[Record, ...]
    tests: Float[np.ndarray, "replications tests 2"] | None = None
    """The statistic and the p-value of each test."""

    @property
    def size(self) -> int:
        return len(self.records[0].status)
