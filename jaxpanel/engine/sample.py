"""Weighted means over units, gathered in slices so that memory does not grow with the number of units."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxpanel._arrays import AnyArray, ByUnit, Nested, Same, leading, weighted_products
from jaxpanel.formulas.rows import SLICE, Deferred, centred, filled, sum_cells
from jaxpanel.solvers import linalg

Columns: TypeAlias = Callable[[ByUnit, Float[Array, " units"]], Float[Array, "terms units"]]
"""Returns a column for each unit of a slice, times the number given for that unit."""
NARROW = 256
"""The width of a slice with a column of moments for each unit, so that it stays in a CPU's cache."""


class FirstStage(NamedTuple):
    """What a transformation estimated from the whole sample. Each sets the fields that it has."""

    sigma: Float[AnyArray, "periods periods"] | None = None
    """The covariance of a unit's errors, by which the rows are weighted. The user may give it."""
    coupling: Float[Array, "periods periods"] | None = None
    """H, where the weight is the inverse of ``Z'HZ``."""
    components: tuple[Array, Array, Array] | None = None
    """The variances of the errors and of the unit effects, and the mean share of a unit's mean that is taken out."""
    n_absorbed: Float[Array, ""] | None = None
    """How many effects were removed."""
    factors: Float[Array, "periods factors"] | None = None
    strength: Float[Array, ""] | None = None
    """Like a first-stage F statistic: the square of the least precise estimate, over its sampling variance."""


class Spread(NamedTuple):
    """What the scaled J needs of a covariance."""

    trace: Array
    squares: Array
    """The sum of its entries' squares."""
    fourth: Array
    """The sum of the clusters' lengths to the fourth power, over N."""


class Sample(NamedTuple):
    """Arrays whose leading axis runs over units, and a weight for each unit."""

    units: ByUnit
    weights: Float[Array, " units"]
    clusters: Int[AnyArray, " units"] | None = None
    """Each unit's cluster, numbered from zero; None if the units are the clusters."""
    first_stage: FirstStage = FirstStage()
    kernel: Float[Array, " distances"] | None = None
    """If the units are the dates of a time series: the weight of each autocovariance, from lag -L to lag L."""
    sampling: Float[Array, " units"] | None = None
    """Sampling weights with mean one. They are a factor of ``weights``, which otherwise count a unit's copies."""
    row_groups: Int[AnyArray, "3 units equations"] | None = None
    """For two-way clustering: each row's cluster of the one kind, of the other, and of both at once."""

    def with_variables(self, v: Float[AnyArray, "units periods variables"], **estimated: Nested) -> "Sample":
        """Replace the outcome and the regressors of the rows, and record the fields of the first stage."""
        return self._replace(units=self.units._replace(v=v), first_stage=FirstStage(**estimated))

    @property
    def size(self) -> Array:
        """The number of units, counted by weight."""
        return self.weights.sum()

    @property
    def copies(self) -> Float[Array, " units"]:
        """How often each unit counts as an independent draw: once, or as often as the bootstrap drew it."""
        return self.weights if self.sampling is None else self.weights / linalg.positive(self.sampling)

    def with_copies(self, copies: AnyArray) -> "Sample":
        return self._replace(weights=jnp.asarray(copies if self.sampling is None else copies * self.sampling))

    def among(self, used: Array) -> "Sample":
        """Give no weight to the other units."""
        sample = self._replace(weights=jnp.where(used, self.weights, 0.0))
        if self.sampling is None:
            return sample
        scale = sample.copies.sum() / sample.size
        return sample._replace(weights=scale * sample.weights, sampling=scale * self.sampling)

    def transformed(self, function: Callable[[ByUnit], ByUnit]) -> "Sample":
        """Apply a function of a slice of units to all of them, now or as each slice is built."""
        if not isinstance(units := self.units, Deferred):
            return self._replace(units=function(units))
        return self._replace(units=Deferred(units.stored, lambda stored: function(units.build(stored))))

    def _width(self, most: int) -> int:
        """Return the width of equal slices."""
        return -(-len(self.weights) // -(-len(self.weights) // most))

    def _slice(self, start: Array, width: int) -> tuple[Array, ByUnit]:
        """Return where a slice begins, and its units. The last one slides back to fit."""
        begin, units = jnp.minimum(start, len(self.weights) - width), self.units
        part = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, begin, width), units)
        return begin, part.build(part.stored) if isinstance(part, Deferred) else part

    def average(self, total: Callable[[ByUnit, Array], Same], most: int = SLICE) -> Same:
        """Average a statistic, given a function that returns its weighted sum over a slice, ``most`` units wide."""
        n_units, width = len(self.weights), self._width(most)
        if n_units <= SLICE:
            sums = total(self.units, self.weights)
        else:

            @jax.checkpoint
            def slice_total(start: Array) -> Nested:
                begin, units = self._slice(start, width)
                weights = lax.dynamic_slice_in_dim(self.weights, begin, width)
                return total(units, jnp.where(begin + jnp.arange(width) >= start, weights, 0.0))

            starts = jnp.arange(0, n_units, width)
            zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), jax.eval_shape(slice_total, starts[0]))
            sums, _ = lax.scan(lambda sums, at: (jax.tree.map(jnp.add, sums, slice_total(at)), None), zeros, starts)
        return jax.tree.map(lambda leaf: leaf / self.size, sums)

    def mean(self, function: Callable[[Nested], Same]) -> Same:
        """Average a function of one unit."""

        def total(units: ByUnit, weights: Array) -> Nested:
            return jax.tree.map(lambda leaf: (leading(weights, leaf) * leaf).sum(0), jax.vmap(function)(units))

        return self.average(total)

    def second_moments(self, function: Callable[[Nested], Array]) -> Array:
        """Average the outer product of a vector function of one unit."""
        return self.average(lambda units, weights: weighted_products(weights, *(jax.vmap(function)(units),) * 2))

    def covariance(self, function: Callable[[Nested], Array]) -> Array:
        """Return the second moments of a unit's contribution to a sum, with any dependence between the units."""
        if self.is_independent:
            return self._of_squares(lambda sample: sample.second_moments(function))
        sums = self._contributions(self.map(function))
        return sums.T @ self._with_neighbours(sums) / self.size

    def column_covariance(self, columns: Columns) -> Array:
        """Return the second moments of a unit's contribution to a sum, given a slice's columns."""
        if not self.is_independent:
            return self.covariance(for_one_unit(lambda units: columns(units, jnp.ones(1))))
        return self._of_squares(
            lambda sample: sample.average(lambda units, w: linalg.gram(columns(units, jnp.sqrt(w))))
        )

    def spread(self, columns: Columns) -> Spread:
        """Summarise ``column_covariance`` in one pass."""
        if not self.is_independent or self.sampling is not None:
            held = self._replace(units=self.map(for_one_unit(lambda units: columns(units, jnp.ones(1)))))
            whole = held.covariance(lambda row: row)
            fourth = held.mean_over_clusters(lambda row: row, lambda row: (row @ row) ** 2)
            return Spread(jnp.trace(whole), jnp.sum(whole**2), fourth)

        def total(units: ByUnit, weights: Array) -> tuple[Array, tuple[Array, Array], Array]:
            terms = columns(units, jnp.sqrt(weights))
            lengths = (terms**2).sum(axis=0)
            # The products of the units with each other have the same sum of squares as those of the terms.
            parts = linalg.gram_parts(terms.T if len(terms) > len(self.weights) == len(weights) else terms)
            return lengths.sum(), parts, jnp.sum(lengths**2 / linalg.positive(weights))

        trace, (own, paired), fourth = self.average(total, NARROW)
        return Spread(trace, (own**2).sum(axis=0).sum() + 2 * (paired**2).sum(axis=0).sum(), fourth)

    def cross_covariance(self, function: Callable[[Nested], tuple[Array, Array]]) -> Array:
        """Return the covariance between the two things that a function returns: a scalar or a vector, and a vector."""
        if self.is_independent:
            return self._of_squares(
                lambda sample: sample.average(lambda units, w: weighted_products(w, *jax.vmap(function)(units)))
            )
        left, right = jax.tree.map(self._contributions, self.map(function))
        return left.T @ self._with_neighbours(right) / self.size

    def _of_squares(self, average: Callable[["Sample"], Array]) -> Array:
        """Average products of a unit's terms with each other, in which its sampling weight counts twice."""
        if self.sampling is None:
            return average(self)
        squared = self._replace(weights=self.weights * self.sampling)
        return average(squared) * (squared.size / self.size)

    def two_way_covariance(self, function: Callable[[Nested], Float[Array, "equations terms"]]) -> Array:
        """Return the covariance of a sum over rows clustered in two ways (Cameron, Gelbach and Miller 2011)."""
        assert self.row_groups is not None
        rows = self.weights[:, None, None] * self.map(function)
        groups, rows = self.row_groups[:, :, : rows.shape[1]].reshape(3, -1), rows.reshape(-1, rows.shape[-1])
        first, second, both = (jax.ops.segment_sum(rows, own, self.row_groups[0].size) for own in groups)
        return (first.T @ first + second.T @ second - both.T @ both) / self.size

    def mean_over_clusters(self, rows: Callable[[Nested], Nested], function: Callable[[Nested], Same]) -> Same:
        """Sum ``rows`` within each cluster, add a ``function`` of those sums up, and divide by the number of units."""
        if self.clusters is None and self.sampling is None:
            return self.mean(lambda unit: function(rows(unit)))
        copies = self._cluster_weights

        def of_one_copy(leaf: Array) -> Array:
            return self.cluster_sums(leading(self.weights, leaf) * leaf) / leading(linalg.positive(copies), leaf)

        values = jax.vmap(function)(jax.tree.map(of_one_copy, self.map(rows)))
        return jax.tree.map(lambda leaf: jnp.tensordot(copies, leaf, axes=1) / self.size, values)

    def cluster_totals(self, values: Array) -> Array:
        """Give each unit its cluster's total of the values. A cluster that the bootstrap drew twice counts once.

        In a time series, the total is over the neighbouring dates, weighted by the kernel.
        """
        if self.kernel is not None:
            return self._with_neighbours(self._contributions(values)) / jnp.sqrt(linalg.positive(self.copies))
        if self.clusters is None:
            return values if self.sampling is None else self.sampling * values
        return (self.cluster_sums(self.weights * values) / linalg.positive(self._cluster_weights))[self.clusters]

    def _with_neighbours(self, rows: Array) -> Array:
        """Add to each date's row those of its neighbours, weighted by the kernel."""
        if (kernel := self.kernel) is None:
            return rows
        padded = jnp.pad(rows, [(len(kernel) // 2,) * 2] + [(0, 0)] * (rows.ndim - 1))

        def add(total: Array, shift: Array) -> tuple[Array, None]:
            return total + kernel[shift] * lax.dynamic_slice_in_dim(padded, shift, len(rows)), None

        return lax.scan(add, jnp.zeros_like(rows), jnp.arange(len(kernel)))[0]

    @property
    def is_independent(self) -> bool:
        return self.clusters is None and self.kernel is None

    @property
    def n_clusters(self) -> Array:
        """The number of clusters, with their copies; of two kinds, the lesser."""
        if (groups := self.row_groups) is None:
            return (self.copies if self.clusters is None else self._cluster_weights).sum()
        rows = jnp.broadcast_to(self.units.has_v * self.weights[:, None], groups.shape[1:]).ravel()
        return 1.0 * jnp.min(
            jnp.stack([(jax.ops.segment_sum(rows, own.ravel(), len(rows)) > 0).sum() for own in groups[:2]])
        )

    def cluster_sums(self, rows: Array) -> Array:
        """Sum the units' rows within each cluster, unweighted."""
        return rows if self.clusters is None else jax.ops.segment_sum(rows, self.clusters, len(self.weights))

    @property
    def _cluster_weights(self) -> Array:
        """The copies of each cluster."""
        return self.cluster_sums(self.copies) / jnp.maximum(self.cluster_sums(1.0 * (self.weights > 0)), 1.0)

    def _contributions(self, rows: Array) -> Array:
        """Return each cluster's sum, scaled so that a weight of two counts its square twice, as two copies would."""
        sums = self.cluster_sums(leading(self.weights, rows) * rows)
        return sums / leading(jnp.sqrt(linalg.positive(self._cluster_weights)), sums)

    def map(self, function: Callable[[Nested], Same]) -> Same:
        """Apply a function to each unit."""
        if len(self.weights) <= SLICE:
            return jax.vmap(function)(self.units)
        n_units, width = len(self.weights), self._width(SLICE)
        slices = lax.map(
            jax.checkpoint(lambda at: jax.vmap(function)(self._slice(at, width)[1])), jnp.arange(0, n_units, width)
        )
        repeated = -n_units % width
        return jax.tree.map(
            lambda leaf: jnp.concatenate(
                [leaf[:-1].reshape(n_units + repeated - width, *leaf.shape[2:]), leaf[-1, repeated:]]
            ),
            slices,
        )


def for_one_unit(columns: Callable[[ByUnit], Same]) -> Callable[[Nested], Same]:
    """Turn a function with a column for each unit of a slice into a function of one unit."""
    return lambda unit: jax.tree.map(lambda leaf: leaf[:, 0], columns(jax.tree.map(lambda leaf: leaf[None], unit)))


def bartlett(lags: int) -> Float[Array, " distances"]:
    """Return the kernel of Newey and West (1987)."""
    return 1 - jnp.abs(jnp.arange(-lags, lags + 1)) / (lags + 1)


class Transformation(NamedTuple):
    """A function of the sample with its other arguments. Unlike a closure, it equals another that does the same."""

    function: Callable[..., Sample]
    arguments: tuple[Hashable, ...] = ()

    def __call__(self, sample: Sample) -> Sample:
        return self.function(sample, *self.arguments)


def _unchanged(sample: Sample) -> Sample:
    return sample


UNCHANGED = Transformation(_unchanged)


def prepared(raw: Sample, demean: bool, complete_units: bool) -> Sample:
    """Turn a formula's raw arrays into rows, and give no weight to a unit that has nothing to contribute."""
    sample = raw.transformed(lambda units: filled(units, complete_units))
    sample = sample.among(sample.map(lambda unit: unit.has_v.any()))
    if not demean:
        return sample
    sums = sample.average(sum_cells)
    return sample.transformed(lambda rows: centred(rows, sums))


class Surveyed(NamedTuple):
    """A program's arrays, with how the units were sampled. The fields are those of ``Sample``."""

    arrays: ByUnit
    clusters: Int[AnyArray, " units"] | None = None
    sampling: Float[AnyArray, " units"] | None = None
    row_groups: Int[AnyArray, "3 units equations"] | None = None


def sample_of(data: ByUnit, sigma: AnyArray | None = None) -> Sample:
    """Count each unit once."""
    units, clusters, sampling, row_groups = data if isinstance(data, Surveyed) else Surveyed(data)
    sampling, ones = None if sampling is None else jnp.asarray(sampling), jnp.ones(len(jax.tree.leaves(units)[0]))
    return Sample(units, ones, clusters, FirstStage(sigma), None, sampling, row_groups).with_copies(ones)
