"""Least squares on sums of projected vectors, as a function of the F that they are projected off.

The data come in groups, and each group in patterns that have different rows of F. For each pattern, M projects off its
rows. A source's line of the table is the sum over the patterns of ``M (y - x'b - z d)``, less ``F g``. The solver moves
F, and b, d and g are solved exactly. Automatic derivatives would pass over the data once for each entry of F, so they
are written out. With H the generalised inverse of a pattern's F, ``dM = -M dF H - (M dF H)'``.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpanel.compiling.kernels import LONGEST_SMALL_SUM
from jaxpanel.solvers.bilinear import Columns
from jaxpanel.solvers.problems import Derivatives, Separable
from jaxpanel.solvers.tables import orthonormal


class Span(NamedTuple):
    """The span of the rows of F that each pattern has."""

    marks: Float[Array, "periods patterns"]
    basis: Float[Array, "columns periods patterns"]
    duals: Float[Array, "columns columns patterns"]
    """The weights that make the basis of F's columns."""

    @classmethod
    def of(cls, f: Float[Array, "columns periods"], marks: Array) -> Self:
        return cls(marks, *orthonormal(f[:, :, None] * marks[None]))

    def along(self, vectors: Float[Array, "vectors periods patterns"]) -> Float[Array, "vectors columns patterns"]:
        return (vectors[:, None] * self.basis[None]).sum(axis=2)

    def fitted(self, vectors: Array) -> Array:
        """Return the vectors' projections on F."""
        return _total(self.along(vectors)[:, :, None] * self.basis[None], axis=1)

    def net(self, vectors: Array) -> Array:
        """Return M times the vectors."""
        return vectors * self.marks[None] - self.fitted(vectors)

    def loadings(self, vectors: Array) -> Float[Array, "vectors columns patterns"]:
        """Return H times the vectors."""
        return _total(self.along(vectors)[:, None] * self.duals[None], axis=2)

    @property
    def inverse(self) -> Float[Array, "columns periods patterns"]:
        """Each pattern's H, the generalised inverse of its rows of F."""
        return _total(self.duals[:, :, None] * self.basis[None], axis=1)

    @property
    def annihilator(self) -> Float[Array, "periods periods patterns"]:
        """Each pattern's M, which projects off its rows of F."""
        own = np.eye(len(self.marks))[:, :, None] * self.marks[None]
        return jnp.subtract(own, _total(self.basis[:, :, None] * self.basis[:, None], axis=0))

    def mean_annihilator(self, weights: Float[Array, "sums patterns"]) -> Float[Array, "sums periods periods"]:
        """Return weighted sums of M. Forming it for each pattern repays itself only if they are many."""
        if len(weights) * len(self.basis) > len(self.marks):
            return _summed(weights, self.annihilator)
        own = _summed(weights, self.marks)[:, :, None] * np.eye(len(self.marks))[None]
        return own - sum(_summed(weights[:, None] * each[None], each) for each in self.basis)


class Group(NamedTuple):
    """The sums of some sources that serve the same periods. Several groups are stacked along a leading axis."""

    marks: Float[Array, "periods patterns"]
    zv: Float[Array, "variables sources periods patterns"]
    z: Float[Array, "sources patterns"]

    def errors(self, slopes: Array, shifts: Array) -> Float[Array, "sources periods patterns"]:
        """Return ``y - x'b - z d``. Without period effects, ``shifts`` is empty."""
        errors = jnp.tensordot(jnp.append(1.0, -slopes), self.zv, 1)
        return errors - self.z[:, None] * shifts[None, :, None] if len(shifts) else errors


def linear_tables(group: Group, f: Array, n_shifts: int) -> Float[Array, "sources periods terms"]:
    """Return the projected sums of y, of each x, and of the dummy of each period that has a shift."""
    span, (n_variables, width, length, _) = Span.of(f, group.marks), group.zv.shape
    vectors = group.zv.reshape(n_variables * width, length, -1)
    if len(vectors) > length:
        data = _summed(vectors.reshape(len(vectors), -1), span.annihilator.reshape(length, -1))
    else:
        along = span.along(vectors)
        data = (vectors * span.marks[None]).sum(axis=-1) - sum(map(_summed, along.swapaxes(0, 1), span.basis))
    data = data.reshape(n_variables, width, length).transpose(1, 2, 0)
    return jnp.dstack([data, span.mean_annihilator(group.z)]) if n_shifts else data


def factor_slopes(group: Group, f: Array, errors: Array, n_known: int) -> Float[Array, "sources periods periods moved"]:
    """Return the derivatives of the errors' projected sums in the moved columns of F."""
    span, (width, length, n_patterns) = Span.of(f, group.marks), errors.shape
    loadings = span.loadings(errors)[:, n_known:]
    through_loadings = span.mean_annihilator(loadings.reshape(width * loadings.shape[1], n_patterns)).reshape(
        *loadings.shape[:2], length, length
    )
    through_errors = _summed(span.net(errors), span.inverse[n_known:])
    return -through_loadings.transpose(0, 2, 3, 1) - through_errors.transpose(0, 3, 1, 2)


def _bends(
    group: Group, f: Array, errors: Array, pull: Float[Array, "sources periods"], n_known: int, n_shifts: int
) -> tuple[Float[Array, "periods moved periods moved"], Float[Array, "terms periods moved"]]:
    """Return second derivatives of the sums, weighted by ``pull``: in F twice, and in F and each of b and d."""
    span, (width, length, n_patterns) = Span.of(f, group.marks), errors.shape
    xs, z = list(group.zv[1:]), group.z
    if width > length:  # The sources enter only through their products with the pull, so one for each period will do.
        *xs, errors, z = (jnp.tensordot(pull.T, each, 1) for each in (*xs, errors, z))
        pull = jnp.eye(length)
    pulls, inverse, duals = (
        jnp.broadcast_to(pull[:, :, None], errors.shape),
        span.inverse[n_known:],
        span.duals[n_known:],
    )
    own, of_pull = (span.loadings(each)[:, n_known:] for each in (errors, pulls))
    left, left_of_pull, n_moved = span.net(errors), span.net(pulls), len(inverse)

    def over_sources(first: Array, second: Array) -> Array:
        return (first[:, :, None] * second[:, None]).sum(axis=0)

    def over_both(first: Array, second: Array) -> Array:
        return jax.vmap(_summed)(first, second).sum(axis=0)

    half = span.mean_annihilator(over_sources(of_pull, own).reshape(-1, n_patterns))
    half = half.reshape(n_moved, n_moved, length, length).transpose(2, 0, 3, 1)
    half += _summed(inverse, over_sources(of_pull, left) + over_sources(own, left_of_pull)).transpose(1, 2, 3, 0)
    covariances = _total(duals[:, None] * duals[None], axis=2)
    half -= over_both(left_of_pull, covariances[None, :, :, None] * left[:, None, None]).transpose(0, 1, 3, 2)

    cross = [
        (over_both(left_of_pull, span.loadings(x)[:, n_known:]) + over_both(span.net(x), of_pull))[None] for x in xs
    ]
    if n_shifts:
        weighted_left, weighted_own = ((z[:, None] * each).sum(axis=0) for each in (left_of_pull, of_pull))
        cross.append((_summed(inverse, weighted_left) + span.mean_annihilator(weighted_own)).transpose(1, 2, 0))
    return half + half.transpose(2, 3, 0, 1), jnp.concatenate([jnp.zeros((0, length, n_moved)), *cross])


def _total(terms: Array, axis: int) -> Array:
    """Sum over the columns of F. Written term by term, this joins the loop around it."""
    return sum(jnp.unstack(terms, axis=axis), jnp.zeros(()))


def _summed(first: Array, second: Array) -> Array:
    """Sum the products of two arrays over the patterns.

    XLA transposes the second unless both are matrices. Its own code for short sums needs that, but it is slow.
    """
    if first.shape[-1] <= LONGEST_SMALL_SUM:
        return jnp.tensordot(first, second, (-1, -1))
    left, right = (each.reshape(-1, each.shape[-1]) for each in (first, second))
    return jnp.tensordot(left, right, (1, 1)).reshape(*first.shape[:-1], *second.shape[:-1])


@dataclass(frozen=True)
class Projected(Separable):
    """The sum of squares of the whitened table. The linear parameters are b, d and g, in that order."""

    groups: Group
    columns: Columns
    n_shifts: int
    places: np.ndarray
    """Where each term of the table is, among the groups' sources and periods."""
    sources: np.ndarray
    """The row of g that each term has."""
    whiten: Callable[[Array], Array]
    pull: Callable[[Array], Array]
    """Applies the transpose of ``whiten``."""
    offset: Array
    """What to take from each term."""
    join: Callable[[Array, Array], Array]
    watched: int

    @property
    def n_linear(self) -> int:
        return self.watched + self.n_shifts + self._by_source.shape[1] * sum(map(len, self.columns[:2]))

    @property
    def _by_source(self) -> Float[np.ndarray, "terms sources"]:
        return np.eye(self.sources.max() + 1)[self.sources]

    @property
    def _periods(self) -> np.ndarray:
        return self.places % self.groups.marks.shape[1]

    def _f(self, x: Array) -> Float[Array, "columns periods"]:
        known, in_use, _ = self.columns
        return jnp.vstack([known, jnp.where(in_use[:, None], x.reshape(known.shape[1], -1).T, 0.0)])

    def _terms(self, tables: Float[Array, "groups sources periods ..."]) -> Float[Array, "terms columns"]:
        return tables.reshape(np.prod(tables.shape[:3]), -1)[self.places]

    def joined(self, x: Array, c: Array) -> Array:
        return self.join(x, c)

    def linear_part(self, x: Array) -> tuple[Array, Array]:
        f = self._f(x)
        data = self._terms(jax.vmap(lambda group: linear_tables(group, f, self.n_shifts))(self.groups))
        of_g = (self._by_source[:, :, None] * f.T[self._periods][:, None]).reshape(len(data), -1)
        return -self.whiten(jnp.hstack([data[:, 1:], of_g])), self.whiten(data[:, 0] - self.offset)

    def residual_at(self, x: Array, c: Array) -> Array:
        jacobian, offset = self.linear_part(x)
        return offset + jacobian @ c

    def derivatives(self, x: Array, c: Array, residual: Array | None) -> Derivatives:
        assert residual is not None
        f, n_known, (n_groups, _, width, length, _) = self._f(x), len(self.columns.known), self.groups.zv.shape
        slopes, shifts, g = jnp.split(c, [self.watched, self.watched + self.n_shifts])
        errors = jax.vmap(lambda group: group.errors(slopes, shifts))(self.groups)
        by_period, counts = np.eye(length)[self._periods], jnp.tile(1.0 * self.columns.in_use, length)

        jacobian = self._terms(jax.vmap(lambda *own: factor_slopes(own[0], f, own[1], n_known))(self.groups, errors))
        moved = g.reshape(-1, len(f))[self.sources, n_known:]
        jacobian -= (by_period[:, :, None] * moved[:, None]).reshape(jacobian.shape)

        pull = self.pull(residual)
        pulls = jnp.zeros(n_groups * width * length).at[self.places].set(pull).reshape(n_groups, width, length)
        of_group = functools.partial(_bends, n_known=n_known, n_shifts=self.n_shifts)
        bends = jax.vmap(of_group, (0, None, 0, 0))(self.groups, f, errors, pulls)
        bend, cross = (each.sum(axis=0).reshape(-1, len(x)) for each in bends)
        table = (self._by_source * pull[:, None]).T @ by_period
        with_g = -table[:, None, :, None] * np.eye(len(f))[None, :, None, n_known:]
        cross = jnp.vstack([cross, with_g.reshape(-1, len(x))])
        return Derivatives(
            residual, self.whiten(jacobian * counts[None]), bend * jnp.outer(counts, counts), cross * counts[None]
        )
