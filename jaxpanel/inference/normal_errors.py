"""How a covariance model's estimate responds to each unit, and how its likelihood ratio is to be scaled."""

import functools
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpanel.engine.incomplete import Expectation, Observed, Patterns, expect
from jaxpanel.engine.normal import Discrepancy, NormalObjective, root_change, root_of_inverse
from jaxpanel.engine.sample import Sample
from jaxpanel.inference.covariances import inverse_hessian
from jaxpanel.solvers import linalg
from jaxpanel.solvers.fixed_point import Image, settle
from jaxpanel.solvers.problems import Expansion

_TWINS = 512
"""The number of normal units, with the sample's gaps, that give the ratio's scale under normality to about 2%."""


class Response(NamedTuple):
    """For each coefficient, its row of the inverse of the observed information."""

    theta: Float[Array, "slopes parameters"]
    implied: Float[Array, "slopes variables variables"]
    """The response of the concentrated parameters too, as a whitened change in the implied moments."""


@dataclass(frozen=True)
class NormalFit:
    """The likelihood to second order around an estimate. Whatever is whitened is so by the implied moments."""

    problem: Discrepancy
    theta: Array
    patterns: Patterns | None
    gradient: Array
    information: Array
    """The Hessian of the mean negative log-likelihood, were the expected moments those of complete data."""
    inverse: Array
    to_implied: Array
    tangents: Float[Array, "parameters variables variables"]
    """The whitened derivatives of the implied moments."""
    expectation: Expectation | None

    @classmethod
    def of(cls, objective: NormalObjective, theta: Array, root: Array, patterns: Patterns | None) -> Self:
        """Expand the likelihood, given the root of the expected moments at ``theta``."""
        problem = Discrepancy.of(objective.model, root)
        (hessian, by_theta), (gradient, precision) = jax.jacfwd(lambda x: (problem.gradients(x),) * 2, has_aux=True)(
            theta
        )
        information, zero = (hessian + hessian.T) / 4, jnp.zeros(())
        here = Expansion(
            zero, gradient, information, information, jnp.abs(linalg.diagonal(information)), zero, zero, theta
        )
        stiff = objective.normalised(problem, objective.shapes).stiffened(here, theta).hessian
        inverse = inverse_hessian(stiff, np.arange(len(theta)) >= objective.n_reported)
        to_implied = root_of_inverse(precision)
        tangents = -to_implied.T @ jnp.moveaxis(by_theta, -1, 0) @ to_implied
        expectation = None if patterns is None else expect(patterns, root @ to_implied)
        return cls(problem, theta, patterns, gradient / 2, information, inverse, to_implied, tangents, expectation)

    def complete_response(self) -> Response:
        """Return the response that complete data would have."""
        rows = self.inverse[: self.problem.watched]
        return Response(rows, jnp.tensordot(rows, self.tangents, 1))

    def response(self, is_direct: bool = False) -> Response:
        """Allow for the gaps: the expected moments move with the estimate (Meng and Rubin 1991).

        If it ``is_direct``, one large linear solve replaces the iteration, so that the result has derivatives.
        """
        direct, expectation, patterns = self.complete_response(), self.expectation, self.patterns
        if expectation is None or patterns is None:
            return direct
        to_implied, root, size = self.to_implied, self.problem.root, jnp.sqrt((direct.implied**2).sum(axis=(1, 2)))
        (_, precision), along = jax.linearize(
            lambda root: Discrepancy.of(self.problem.model, root).gradients(self.theta), root
        )

        def moved(change: Array) -> Response:
            lower = root_change(to_implied @ expectation.response(patterns.share, change) @ to_implied.T)
            gradient, inverse = along(root @ lower)
            inverse -= precision @ lower + lower.T @ precision  # Whitening by the moved root is undone.
            step = -self.inverse @ gradient / 2
            return Response(step, jnp.tensordot(step, self.tangents, 1) - to_implied.T @ inverse @ to_implied)

        if is_direct:
            rows = direct.implied.reshape(len(size), -1)
            each = jax.vmap(moved)(jnp.eye(rows.shape[1]).reshape(-1, *to_implied.shape))
            changes = jnp.linalg.solve(jnp.eye(rows.shape[1]) - each.implied.reshape(rows.shape[1], -1).T, rows.T).T
            return Response(direct.theta + changes @ each.theta, changes.reshape(direct.implied.shape))

        def step(changes: Array, _: Array) -> Image:
            total = jax.tree.map(jnp.add, direct, jax.vmap(moved)(changes))
            return Image(total.implied, (total.implied - changes) / size[:, None, None], jnp.zeros(()), total.theta)

        image, settled = settle(step, direct.implied, direct.theta)
        return Response(jnp.where(settled, image.carried, jnp.nan), image.point)

    @functools.cached_property
    def _to_white(self) -> Array:
        return linalg.forward(self.problem.root @ self.to_implied, jnp.eye(len(self.to_implied)))

    def _whitened(self, unit: Observed) -> tuple[Array, Array]:
        """Return the expectation of a unit's whitened vector, and that expectation's covariance under the model."""
        if self.expectation is None or self.patterns is None:
            return self._to_white @ unit.values, jnp.eye(len(unit.values))
        place = self.patterns.place(unit.has)
        return self.expectation.to_white[place] @ unit.values, self.expectation.known[place]

    def influence(self, response: Response, sample: Sample) -> Sample:
        """Return the sample with each unit's influence on the coefficients in place of its data."""
        _ = self._to_white

        def of_unit(unit: Observed) -> Array:
            white, known = self._whitened(unit)
            return ((response.implied @ white) @ white - (response.implied * known[None]).sum(axis=(1, 2))) / 2

        return sample._replace(units=sample.map(of_unit))

    def scale(self, sample: Sample) -> Array:
        """Return the mean of the likelihood ratio over its degrees of freedom (Satorra and Bentler 1994).

        It allows for heavy tails, clusters and weights, and includes Bartlett's factor for a small sample.
        """
        model, identity = self.problem.model, jnp.eye(len(self.to_implied))
        at_implied, _ = Discrepancy.of(model, self.problem.root @ self.to_implied), self._to_white
        df = model.n_restrictions
        flat = self.tangents.reshape(len(self.theta), -1)
        gram = linalg.gram(flat)
        basis = linalg.forward(
            linalg.cholesky(linalg.add_diagonal(gram, 1e-8 * linalg.positive(linalg.diagonal(gram)))), flat
        )

        def ratio(shift: Array) -> Array:
            """Return the least discrepancy once the implied moments have moved a little, over that little squared."""

            def slope(length: Array) -> Array:
                return jax.jvp(lambda at: at_implied.shifted(self.theta, at * shift), (length,), (jnp.ones(()),))[1]

            bend = jax.jvp(slope, (jnp.zeros(()),), (jnp.ones(()),))[1]
            return (bend - jnp.sum((basis @ shift.ravel()) ** 2)) / 2

        def deviation(unit: Observed) -> Array:
            white, known = self._whitened(unit)
            return jnp.outer(white, white) - known

        centre, count = sample.mean(deviation), sample.n_clusters
        found = sample.mean_over_clusters(lambda unit: deviation(unit) - centre, ratio) * count / (count - 1)
        if self.expectation is None or self.patterns is None:
            return found / df * model.bartlett(sample.size)
        # Gaps shrink the units' deviations and the information alike, so normal units with those gaps are the measure.
        normals = np.random.default_rng(0).normal(size=(_TWINS, len(identity)))
        normals[:, 1:] *= np.array(model.independent)
        normals[:, 1:] *= np.sqrt(_sphere(sum(model.independent)) / (normals[:, 1:] ** 2).sum(axis=1, keepdims=True))
        normals[:, 0] = 0
        places = jnp.searchsorted(jnp.cumsum(self.patterns.share), (np.arange(_TWINS) + 0.5) / _TWINS)

        def of_twin(known: Array, normal: Array) -> Array:
            return ratio(jnp.outer(known @ normal, known @ normal) - known)

        usual = jax.vmap(of_twin)(self.expectation.known[places], jnp.asarray(normals)).mean()
        return found / usual * model.bartlett(sample.size * usual / df)


def _sphere(size: int) -> float:
    """Return the squared radius at which points on a sphere have the fourth moments of a normal vector."""
    return float(np.sqrt(size * (size + 2)))
