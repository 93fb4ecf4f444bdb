"""The second moments of a normal vector that some units lack parts of: the E step of Dempster, Laird and Rubin (1977).

The vector begins with a constant, so its second moments hold its mean too. They are kept as a lower triangular root.
To whiten is to multiply by the inverse of a root, so that the moments under it become the identity.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxpanel._arrays import AnyArray
from jaxpanel.engine.gap_patterns import distinct_codes, pattern_code
from jaxpanel.engine.sample import Sample
from jaxpanel.solvers import linalg
from jaxpanel.solvers.fixed_point import Image, settle

JITTER = 1e-9
"""Each variable gets noise with this share of its variance. One that the others span then drops out by itself."""


class Observed(NamedTuple):
    """A unit's vector, with zeros where it is missing, and marks (1 or 0) of where it is not."""

    values: Float[AnyArray, "*units variables"]
    has: Float[AnyArray, "*units variables"]


class Patterns(NamedTuple):
    """The units grouped by which variables they have. A spare row has no share."""

    codes: Int[Array, " patterns"]
    has: Float[Array, "patterns variables"]
    share: Float[Array, " patterns"]
    moments: Float[Array, "patterns variables variables"]
    """Each group's part of the mean outer product."""

    def place(self, has: AnyArray) -> Array:
        """Return the row of a unit's pattern."""
        return jnp.searchsorted(self.codes, pattern_code(has))


class Expectation(NamedTuple):
    """What the patterns say of the whitened vector, under one root."""

    to_white: Float[Array, "patterns variables variables"]
    """Takes a unit's values to the expectation of its whitened vector."""
    known: Float[Array, "patterns variables variables"]
    """The projection on the part of that vector which the pattern reveals."""
    moments: Float[Array, "patterns variables variables"]
    """Each group's part of the mean outer product of those expectations."""
    excess: Float[Array, "variables variables"]
    """The expected second moments, less the identity."""
    deviance: Array
    """Minus twice the mean log-likelihood, without its multiple of log(2 pi)."""

    def response(self, share: Array, change: Array) -> Array:
        """Return how the expected second moments move with a whitened change in those that are assumed."""
        halved = self.moments - share[:, None, None] * self.known / 2
        half = change @ self.excess - jnp.einsum("gab,gbc->ac", self.known @ change, halved)
        return change + half + half.T


def jitter_of(sample: Sample) -> Array:
    """Return the variance of the noise that is added to each variable."""
    squares, count = sample.mean(lambda unit: (unit.values**2, unit.has))
    return lax.stop_gradient(JITTER * linalg.positive(squares / linalg.positive(count)))


def grouped(sample: Sample, most: int) -> Patterns:
    """Group the units. If they have more than ``most`` patterns, the moments are NaN."""
    codes, has_room = distinct_codes(sample, lambda unit: unit.has, most)

    def total(units: Observed, weights: Array) -> tuple[Array, Array]:
        places = jnp.searchsorted(codes, pattern_code(units.has))
        products = (weights[:, None] * units.values)[:, :, None] * units.values[:, None, :]
        return jax.ops.segment_sum((weights[:, None] * units.has), places, most), jax.ops.segment_sum(
            products, places, most
        )

    shares, moments = sample.average(total)
    moments = jax.vmap(linalg.add_diagonal)(moments, shares * jitter_of(sample)[None, :])
    return Patterns(codes, 1.0 * (shares > 0), shares[:, 0], jnp.where(has_room, moments, jnp.nan))


def expect(patterns: Patterns, root: Array) -> Expectation:
    """Take the E step."""

    def of_pattern(has: Array, share: Array, moments: Array) -> tuple[Array, ...]:
        factor = observed_root(root, has)
        inverse = linalg.forward(factor, jnp.eye(len(root)))
        basis, own = inverse @ (has[:, None] * root), inverse @ moments @ inverse.T
        deviance = 2 * share * jnp.log(linalg.diagonal(factor)).sum() + jnp.trace(own)
        excess = basis.T @ linalg.add_diagonal(own, -share * has) @ basis
        known = basis.T @ basis
        return basis.T @ inverse, known, excess + share * known, excess, deviance

    to_white, known, moments, excess, deviance = jax.vmap(of_pattern)(patterns.has, patterns.share, patterns.moments)
    return Expectation(to_white, known, moments, excess.sum(axis=0), deviance.sum() - 1)  # The constant adds one.


def observed_root(root: Array, has: Array) -> Array:
    """Return a root of the second moments of the variables that a unit has. The others get those of the identity."""
    return linalg.cholesky(linalg.add_diagonal(linalg.gram(root) * jnp.outer(has, has), 1 - has))


def step_from(patterns: Patterns, root: Array, to_assumed: Array) -> Image:
    """Take the E step under ``root @ to_assumed``, and return the root of the expected moments."""
    identity, found = jnp.eye(len(root)), expect(patterns, root @ to_assumed)
    change = to_assumed @ linalg.cholesky(identity + found.excess)
    return Image(root @ change, change - identity, found.deviance)


def unrestricted(patterns: Patterns) -> tuple[Image, Array]:
    """Maximise the likelihood over every mean and covariance. Return its root and deviance, and whether it settled."""
    start = linalg.cholesky(patterns.moments.sum(axis=0))
    return settle(lambda root, _: step_from(patterns, root, jnp.eye(len(root))), start)
