"""Products of instruments and other variables, in which every built-in moment is written.

Three classes have the same methods, so one formula gives the mean of the moments, one unit's moments, and one unit's
errors. ``CrossProducts`` documents the methods.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxpanel._arrays import AnyArray, leading, namespace
from jaxpanel.formulas.layout import Cells
from jaxpanel.formulas.rows import Rows, residuals


class CrossProducts(NamedTuple):
    """Means over units of products of the data. No built-in mean moment needs more."""

    zv: Float[AnyArray, "sources equations *window variables"]
    zz: Float[AnyArray, "sources sources"]
    vv: Float[AnyArray, "..."]
    """The shape of one unit's ``v``, twice over."""
    share: Float[AnyArray, "sources equations"]
    """The share of the units that have both the source and the equation."""
    w: Float[AnyArray, "sources equations auxiliaries"] | None = None
    """The auxiliary variables, counted as zero in the other units."""

    def errors(self, beta: Float[AnyArray, " slopes"]) -> Float[AnyArray, "sources equations *window"]:
        """Return each source times each equation's error, ``y - x'beta``."""
        return residuals(self.zv, beta)

    def projected(self, phi: Float[AnyArray, "sources effects"], f: AnyArray) -> Float[AnyArray, "sources equations"]:
        """Return each source times each equation's ``z' phi f_t``."""
        return self.zz @ phi @ f.T

    def pair(self, by_source: AnyArray, by_equation: AnyArray) -> Float[AnyArray, "sources equations"]:
        """Return the inner product of each source's row with each equation's."""
        return (by_source[:, None, :] * by_equation[None, :, :]).sum(axis=-1)

    def auxiliary(self, by_source: Float[AnyArray, "sources auxiliaries"]) -> Float[AnyArray, "sources equations"]:
        """Return the inner product of each source's row with each equation's auxiliary variables."""
        return (by_source[:, None, :] * cast(AnyArray, self.w)).sum(axis=-1)

    def by_equation(self, array: Float[AnyArray, "equations ..."]) -> AnyArray:
        """Align an array that has a row for each equation with the products."""
        return array[None]


class UnitProducts(NamedTuple):
    """One unit's products. They run over the pairs that the moments use, not the whole (sources, equations) table."""

    unit: Rows
    cells: Cells

    @property
    def share(self) -> AnyArray:
        return _take(self.unit.has_z, self.cells.source) * _take(self.unit.has_v, self.cells.equation)

    @property
    def zv(self) -> AnyArray:
        return self.instrumented(self.unit.v)

    def errors(self, beta: AnyArray) -> AnyArray:
        return self.instrumented(residuals(self.unit.v, beta))

    def projected(self, phi: AnyArray, f: AnyArray) -> AnyArray:
        return self.instrumented(f @ (self.unit.z @ phi))

    def pair(self, by_source: AnyArray, by_equation: AnyArray) -> AnyArray:
        return (_spread(by_source, self.cells.source) * self.by_equation(by_equation)).sum(axis=1)

    def auxiliary(self, by_source: AnyArray) -> AnyArray:
        return self.share * self.pair(by_source, cast(AnyArray, self.unit.w))

    def by_equation(self, array: AnyArray) -> AnyArray:
        return _spread(array, self.cells.equation)

    def instrumented(self, array: Float[AnyArray, "equations ..."]) -> Float[AnyArray, "pairs ..."]:
        """Multiply each pair's source by its equation's row."""
        array = self.by_equation(array)
        return leading(_take(self.unit.z, self.cells.source), array) * array


@dataclass(frozen=True)
class UnitErrors:
    """One unit's products with an instrument of one, without the terms that belong to an instrument."""

    zv: AnyArray
    share: float = 0.0

    def errors(self, beta: AnyArray) -> AnyArray:
        return residuals(self.zv, beta)

    def by_equation(self, array: AnyArray) -> AnyArray:
        return array

    def pair(self, *_: AnyArray) -> AnyArray:
        return np.zeros(())

    projected = auxiliary = pair


Products: TypeAlias = CrossProducts | UnitProducts | UnitErrors


def sum_products(rows: Rows, weights: Float[AnyArray, " units"]) -> CrossProducts:
    """Return the weighted sums of the products over a slice of units."""
    shape, has_z = rows.v.shape[1:], weights[:, None] * rows.has_z
    v, z = rows.v.reshape(len(weights), -1), weights[:, None] * rows.z
    return CrossProducts(
        zv=(z.T @ v).reshape(z.shape[1], *shape),
        zz=z.T @ rows.z,
        vv=((weights[:, None] * v).T @ v).reshape(*shape, *shape),
        share=has_z.T @ rows.has_v,
        w=None if rows.w is None else namespace(z).tensordot(has_z, rows.w, axes=(0, 0)),
    )


def _take(vector: AnyArray, index: tuple[int, ...]) -> Array:
    return cast(Array, vector).at[np.array(index)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _spread(array: AnyArray, index: tuple[int, ...]) -> Array:
    """Return ``array[index]`` as a matrix product, whose reverse derivative is far quicker than a scatter."""
    return jnp.moveaxis(lax.dot_general(array, np.eye(len(array))[:, index], (((0,), (0,)), ((), ()))), -1, 0)
