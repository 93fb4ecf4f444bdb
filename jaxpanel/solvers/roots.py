"""The root B of a weight B'B: a plain matrix, or blocks that multiply like one and never form it."""

from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpanel._arrays import AnyArray, leading, rows_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blocks:
    """A root that lays the terms out as a table, and acts within each of its rows and then across them."""

    within: Float[Array, "*blocks slots slots"]
    """A root for each block, with zeros for its empty slots. Or one for all: lower triangular, if any slot is empty."""
    across: Float[Array, "blocks ..."]
    """A scale for each block. Or, if every slot is filled, a matrix that mixes the blocks."""
    places: tuple[int, ...] = field(metadata={"static": True})
    """Each term's position in the flattened table. A block fills its first slots."""

    __array_ufunc__ = None  # NumPy then leaves ``array @ blocks`` to this class.

    @property
    def is_shared(self) -> bool:
        return self.within.ndim == 2

    @property
    def filled(self) -> np.ndarray:
        """Marks the slots that hold a term."""
        shape = len(self.across), self.within.shape[-1]
        return np.isin(np.arange(shape[0] * shape[1]), self.places).reshape(shape)

    @property
    def transposed(self) -> "Blocks":
        return Blocks(self.within.mT, self.across.T, self.places)

    def __len__(self) -> int:
        return len(self.places)

    def stacked(self, terms: AnyArray) -> Float[Array, "blocks slots ..."]:
        """Lay the leading axis out as the table. The empty slots get zeros, unless the root has them."""
        filled, index = self.filled, np.zeros(self.filled.size, dtype=int)
        index[list(self.places)] = np.arange(len(self))
        table = rows_of(terms, index).reshape(*filled.shape, *terms.shape[1:])
        return table if filled.all() or not self.is_shared else jnp.where(leading(filled, table), table, 0.0)

    def flattened(self, table: Array) -> Float[Array, "terms ..."]:
        """Undo ``stacked``."""
        return rows_of(table.reshape(self.filled.size, *table.shape[2:]), self.places)

    def times_table(self, table: Array) -> Float[Array, "blocks slots ..."]:
        """Apply the root to terms that are laid out already. What it leaves in the empty slots means nothing."""
        table = jnp.einsum("vw,tw...->tv..." if self.is_shared else "tvw,tw...->tv...", self.within, table)
        return leading(self.across, table) * table if self.across.ndim == 1 else jnp.tensordot(self.across, table, 1)

    def __matmul__(self, terms: AnyArray) -> Array:
        return self.flattened(self.times_table(self.stacked(terms)))

    def __rmatmul__(self, rows: AnyArray) -> Array:
        return (self.transposed @ rows.T).T


Root: TypeAlias = Float[Array, "terms terms"] | Blocks


def dense(root: Root) -> Array:
    """Return a root as a matrix."""
    return root @ jnp.eye(len(root)) if isinstance(root, Blocks) else root


def is_finite(root: Root) -> Array:
    """Whether the weight exists."""
    return jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(root)))


def rank_of(root: Root) -> Array:
    """Count the terms that a triangular root keeps. It has a row of zeros for each of the others."""
    if not isinstance(root, Blocks):
        return jnp.any(root != 0, axis=1).sum()
    across = root.across.reshape(len(root.across), -1)
    return (jnp.atleast_2d(root.within.any(axis=-1)) & across.any(axis=1)[:, None] & root.filled).sum()
