"""Weighted means over units, gathered in blocks so that memory does not grow with the number of units."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel._arrays import Tensor, Tree, leading, weighted_products
from jaxpanel.data.rows import BLOCK, Deferred, centred, filled, sum_cells
from jaxpanel.solvers import linalg


class Sample(NamedTuple):
    """Arrays whose leading axis runs over units, and a weight for each unit."""

    units: Tree
    weights: Array
    clusters: Tensor = None
    """Each unit's cluster, numbered from zero; None if the units are the clusters."""
    shared: Tree = None
    """Numbers that belong to the whole sample, such as a given or an estimated Sigma."""

    @property
    def size(self) -> Array:
        """The number of units, counted by weight."""
        return self.weights.sum()

    def transformed(self, function: Callable[[Tree], Tree]) -> "Sample":
        """Apply a function of a block of units to all of them, now or as each block is built."""
        if not isinstance(units := self.units, Deferred):
            return self._replace(units=function(units))
        return self._replace(units=Deferred(units.stored, lambda stored: function(units.build(stored))))

    def _block(self, start: Array) -> tuple[Array, Tree]:
        """Return where a block begins, and its units. The last one slides back to fit."""
        begin, units = jnp.minimum(start, len(self.weights) - BLOCK), self.units
        block = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, begin, BLOCK), units)
        return begin, block.build(block.stored) if isinstance(block, Deferred) else block

    def average(self, total: Callable[[Tree, Array], Tree]) -> Tree:
        """Average a statistic, given a function that returns its weighted sum over a block of units."""
        n_units = len(self.weights)
        if n_units <= BLOCK:
            sums = total(self.units, self.weights)
        else:

            @jax.checkpoint
            def block_total(start: Array) -> Tree:
                begin, units = self._block(start)
                weights = lax.dynamic_slice_in_dim(self.weights, begin, BLOCK)
                return total(units, jnp.where(begin + jnp.arange(BLOCK) >= start, weights, 0.0))

            starts = jnp.arange(0, n_units, BLOCK)
            zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), jax.eval_shape(block_total, starts[0]))
            sums, _ = lax.scan(lambda sums, at: (jax.tree.map(jnp.add, sums, block_total(at)), None), zeros, starts)
        return jax.tree.map(lambda leaf: leaf / self.size, sums)

    def mean(self, function: Callable[[Tree], Tree]) -> Tree:
        """Average a function of one unit."""

        def total(units: Tree, weights: Array) -> Tree:
            return jax.tree.map(lambda leaf: (leading(weights, leaf) * leaf).sum(0), jax.vmap(function)(units))

        return self.average(total)

    def second_moments(self, function: Callable[[Tree], Array]) -> Array:
        """Average the outer product of a vector function of one unit."""

        def total(units: Tree, weights: Array) -> Array:
            rows = jax.vmap(function)(units)
            return weighted_products(weights, rows, rows)

        return self.average(total)

    def covariance(self, function: Callable[[Tree], Array]) -> Array:
        """Return the second moments of a unit's contribution to a sum, with any dependence within a cluster."""
        if self.clusters is None:
            return self.second_moments(function)
        sums = self._contributions(self.map(function))
        return sums.T @ sums / self.size

    def cross_covariance(self, function: Callable[[Tree], tuple[Array, Array]]) -> Array:
        """Do the same between two things that a function returns: a scalar or a vector, and a vector."""

        def total(units: Tree, weights: Array) -> Array:
            left, right = jax.vmap(function)(units)
            return weighted_products(weights, left, right)

        if self.clusters is None:
            return self.average(total)
        left, right = jax.tree.map(self._contributions, self.map(function))
        return left.T @ right / self.size

    def mean_over_clusters(self, rows: Callable[[Tree], Tree], function: Callable[[Tree], Tree]) -> Tree:
        """Sum ``rows`` within each cluster, add a ``function`` of those sums up, and divide by the number of units."""
        if self.clusters is None:
            return self.mean(lambda unit: function(rows(unit)))
        copies = self._cluster_weights

        def of_one_copy(leaf: Array) -> Array:
            return self.cluster_sums(leading(self.weights, leaf) * leaf) / leading(linalg.positive(copies), leaf)

        values = jax.vmap(function)(jax.tree.map(of_one_copy, self.map(rows)))
        return jax.tree.map(lambda leaf: jnp.tensordot(copies, leaf, axes=1) / self.size, values)

    def cluster_totals(self, values: Array) -> Array:
        """Give each unit the sum of a number over one copy of its cluster."""
        if self.clusters is None:
            return values
        return (self.cluster_sums(self.weights * values) / linalg.positive(self._cluster_weights))[self.clusters]

    @property
    def n_clusters(self) -> Array:
        """The number of clusters, counted by weight."""
        return self.size if self.clusters is None else self._cluster_weights.sum()

    def cluster_sums(self, rows: Array) -> Array:
        """Sum the units' rows within each cluster, unweighted."""
        return rows if self.clusters is None else jax.ops.segment_sum(rows, self.clusters, len(self.weights))

    @property
    def _cluster_weights(self) -> Array:
        """The mean weight of each cluster's units."""
        return self.cluster_sums(self.weights) / jnp.maximum(self.cluster_sums(1.0 * (self.weights > 0)), 1.0)

    def _contributions(self, rows: Array) -> Array:
        """Return each cluster's sum, scaled so that a weight of two counts its square twice, as two copies would."""
        sums = self.cluster_sums(leading(self.weights, rows) * rows)
        return sums / leading(jnp.sqrt(linalg.positive(self._cluster_weights)), sums)

    def map(self, function: Callable[[Tree], Tree]) -> Tree:
        """Apply a function to each unit."""
        if len(self.weights) <= BLOCK:
            return jax.vmap(function)(self.units)
        n_units = len(self.weights)
        blocks = lax.map(
            jax.checkpoint(lambda at: jax.vmap(function)(self._block(at)[1])), jnp.arange(0, n_units, BLOCK)
        )
        repeated = -n_units % BLOCK
        return jax.tree.map(
            lambda leaf: jnp.concatenate(
                [leaf[:-1].reshape(n_units + repeated - BLOCK, *leaf.shape[2:]), leaf[-1, repeated:]]
            ),
            blocks,
        )


def prepared(raw: Sample, demean: bool, complete: bool) -> Sample:
    """Turn a formula's raw arrays into rows, and give no weight to a unit that has nothing to contribute."""
    sample = raw.transformed(lambda block: filled(block, complete))
    sample = sample._replace(weights=jnp.where(sample.map(lambda unit: unit.has_v.any()), raw.weights, 0.0))
    if not demean:
        return sample
    sums = sample.average(sum_cells)
    return sample.transformed(lambda rows: centred(rows, sums))


class InClusters(NamedTuple):
    """A program's arrays, with each unit's cluster."""

    arrays: Tree
    clusters: Tensor


def equally_weighted(data: Tree, shared: Tree = None) -> Sample:
    """Give each unit the weight one."""
    units, clusters = data if isinstance(data, InClusters) else (data, None)
    return Sample(units, jnp.ones(len(jax.tree.leaves(units)[0])), clusters, shared)
