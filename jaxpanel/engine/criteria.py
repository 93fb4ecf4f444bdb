"""What is minimised: the GMM form ``g' W g``, with a fixed or an updated weight, or minus the mean log-likelihood."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel._arrays import AnyArray, ByUnit, Nested, weighted_products
from jaxpanel.engine.model import Params, flatten, size_of, unflatten
from jaxpanel.engine.objective import LikelihoodObjective, MomentObjective, ResidualObjective
from jaxpanel.engine.sample import Sample
from jaxpanel.solvers import linalg
from jaxpanel.solvers.multistart import Held, Pose
from jaxpanel.solvers.problems import ROUNDING, Expansion, Problem, Smooth, SumOfSquares
from jaxpanel.solvers.profiled import Concentrated, Embedded, Split
from jaxpanel.solvers.roots import Root


@dataclass(frozen=True)
class Moments:
    """A model's moments on one sample, as functions of the vector of all its parameters."""

    objective: MomentObjective
    sample: Sample
    statistics: Nested
    centered: bool
    assumed: Callable[[Params], Array] | None
    offset: AnyArray | None = None
    """What the bootstrap takes from every unit's moments, so that they hold exactly at the estimate."""
    for_tests: bool = False
    """Whether the weight must be efficient under sampling weights too, as J and S need."""

    @classmethod
    def of(cls, objective: MomentObjective, raw: Sample, centered: bool, offset: AnyArray | None = None) -> Self:
        """Prepare and summarise the data."""
        objective = objective.on(sample := objective.prepare(raw))
        return cls(
            objective, sample, objective.summarise(sample), centered, objective.assumed_covariance(sample), offset
        )

    def mean(self, theta: Array) -> Array:
        """Return g, the mean of the moments."""
        return self._recentred(self.objective.mean_moments(unflatten(theta, self.objective.shapes), self.statistics))

    def jacobian(self, theta: Array) -> Array:
        """Return G, the derivatives of the mean moments."""
        return self.objective.jacobian(unflatten(theta, self.objective.shapes), self.statistics)

    def of_unit(self, theta: Array, unit: Nested) -> Array:
        """Return one unit's moments."""
        return self._recentred(self.objective.unit_moments(unflatten(theta, self.objective.shapes), unit))

    def columns(self, theta: Array, units: ByUnit, scales: Array, centre: Array | None = None) -> Array:
        """Return a column of moments for each unit of a slice, less a centre, and times that unit's scale."""
        columns = self.objective.moment_columns(unflatten(theta, self.objective.shapes), units, scales)
        for shift in (centre, self.offset):
            columns = columns if shift is None else columns - jnp.outer(shift, scales)
        return columns

    def combined(self, theta: Array, unit: Nested, left: Array) -> Array:
        """Return ``left`` times one unit's moments, less their mean if they are centred."""
        rows = self.objective.combined(unflatten(theta, self.objective.shapes), unit, left)
        rows = rows if self.offset is None else rows - left @ self.offset
        return rows - left @ self.mean(theta) if self.centered else rows

    def _recentred(self, moments: Array) -> Array:
        return moments if self.offset is None else moments - self.offset

    @property
    def _weighing(self) -> Sample:
        """The sample that the weight is estimated from. There a unit of sampling weight two counts as two units."""
        as_repeated = self.sample.sampling is not None and self.sample.is_independent and not self.for_tests
        return self.sample._replace(sampling=None) if as_repeated else self.sample

    @property
    def is_inefficient(self) -> bool:
        """Whether sampling weights keep the criterion of a later step from being a J statistic."""
        return self.sample.sampling is not None and (self.sample.is_independent or self.assumed is not None)

    def covariance(self, theta: Array, left: Array | None = None, sample: Sample | None = None) -> Array:
        """Return S, the moments' covariance, or ``left @ S @ left.T`` without forming S."""
        sample, centre = sample or self.sample, self.mean(theta) if self.centered else None
        if sample.row_groups is not None:
            params = unflatten(theta, self.objective.shapes)
            whole = sample.two_way_covariance(lambda unit: self.objective.row_moments(params, unit))
            return whole if left is None else left @ whole @ left.T
        if left is not None:
            return sample.covariance(lambda unit: self.combined(theta, unit, left))
        return sample.column_covariance(functools.partial(self.columns, theta, centre=centre))

    def covariance_times(self, theta: Array, vector: Array) -> Array:
        """Return ``S @ vector`` without forming S."""
        centre = self._centre(theta)

        def pair(unit: Nested) -> tuple[Array, Array]:
            moments = self.of_unit(theta, unit) - centre
            return moments @ vector, moments

        return self._weighing.cross_covariance(pair)

    def tilted(self, at: Array, multiplier: Array) -> tuple[Self, Array]:
        """Return the moments with each unit's weight scaled by ``1 - m'g_i``, where g_i is held ``at``.

        The second result is the ratio of the tilted weights' sum to the sample's size, by which to multiply their mean.
        With ``m = inverse(S) g``, that product's Jacobian is Kleibergen's D: G less its regression on g.
        """
        sample = self._weighing
        tilts = sample.cluster_totals(sample.map(lambda unit: self.combined(at, unit, multiplier[None])[0]))
        if self.centered:
            tilts -= sample.weights @ tilts / sample.size
        tilted = sample._replace(weights=sample.weights * (1 - tilts))
        return dataclasses.replace(self, statistics=self.objective.summarise(tilted)), tilted.size / sample.size

    def tilt_products(self, theta: Array, multiplier: Array) -> tuple[Array, Array]:
        """Return the covariances of the gradient of ``m'g_i`` with itself and with g_i."""
        centre, centre_slope = self._centre(theta), jax.grad(lambda t: jnp.sum(self._centre(t) * multiplier))(theta)

        def pair(unit: Nested) -> tuple[Array, Array]:
            moments, pull_back = jax.vjp(lambda theta: self.of_unit(theta, unit), theta)
            slope = pull_back(multiplier)[0] - centre_slope
            return slope, jnp.concatenate([slope, moments - centre])

        products = self._weighing.cross_covariance(pair)
        return products[:, : len(theta)], products[:, len(theta) :]

    def tilt_covariance(self, theta: Array, multiplier: Array, left: Array) -> Array:
        """Return the covariance of ``left @ g_i`` with the gradient of ``m'g_i``."""

        def pair(unit: Nested) -> tuple[Array, Array]:
            slope = jax.grad(lambda theta: self.combined(theta, unit, multiplier[None])[0])(theta)
            return self.combined(theta, unit, left), slope

        return self._weighing.cross_covariance(pair)

    def weight_covariance(self, theta: Array) -> Array:
        """Return the matrix whose inverse is the efficient weight: S, or the form of it that the model assumes."""
        if self.assumed is None:
            return self.covariance(theta, sample=self._weighing)
        return self.assumed(unflatten(theta, self.objective.shapes))

    def efficient_root(self, theta: Array) -> Root:
        """Return B with ``B.T @ B`` the efficient weight, or NaN if there is none."""
        root = linalg.inverse_root if self.assumed is None else self.objective.structured_root
        return root(self.weight_covariance(theta))

    def weight_covariance_times(self, theta: Array, vector: Array) -> Array:
        """Return ``weight_covariance`` times a vector."""
        return self.covariance_times(theta, vector) if self.assumed is None else self.weight_covariance(theta) @ vector

    def _centre(self, theta: Array) -> Array | float:
        return self.mean(theta) if self.centered else 0.0

    def forms(self, whitener: Root) -> Pose:
        """Return the criteria with the weight ``whitener.T @ whitener``, as sums of squares.

        They do not respond to the coefficients that are held, so a solver leaves those alone. A form that searches over
        the slopes themselves is the exception: hold those by equal bounds.
        """
        fast = self.objective.fast_form(whitener, self.statistics, self.offset)
        quick = dataclasses.replace(self, statistics=self.objective.for_solver(self.statistics))
        return fast or functools.partial(quick.plain_form, whitener)

    def plain_form(self, whitener: Root, held: Held | None = None) -> Problem:
        """Return the criterion under a weight, straight from the model's moments."""
        objective, searched = self.objective, self.objective.searched
        if exact := objective.model.exact:
            split = Split(size_of(searched), exact)
            inner = SumOfSquares(
                lambda x, c: whitener @ self.mean(split.joined(x, c)), len(exact), split.joined, objective.n_reported
            )
            return Embedded(inner, split)
        linear = {name: objective.shapes[name] for name in objective.model.linear}

        def params(x: Array, c: Array) -> dict[str, Array]:
            free = unflatten(x, searched) | unflatten(c, linear)
            return free if held is None else free | {"beta": jnp.where(held.marks, held.values, free["beta"])}

        def terms(x: Array, c: Array) -> Array:
            squares = objective.squared_terms(params(x, c), self.statistics)
            return jnp.zeros(()) if squares is None else jnp.sum(jax.tree.map(jnp.square, whitener) @ squares)

        return SumOfSquares(
            residual=lambda x, c: whitener @ self._recentred(objective.mean_moments(params(x, c), self.statistics)),
            n_linear=size_of(linear),
            join=lambda x, c: flatten(params(x, c), objective.shapes),
            watched=objective.n_reported,
            terms=None if linear else terms,
        )


@dataclass(frozen=True)
class ContinuouslyUpdated:
    """The criterion ``g' inverse(S) g`` with S evaluated at the same parameters (Hansen, Heaton and Yaron 1996).

    It equals the maximum over a multiplier m of ``2 m'g - m'S m``. Its derivatives at the best m pass through no
    matrix factorisation, and follow from a tilted mean and one more covariance, however many parameters there are.
    """

    moments: Moments

    @property
    def watched(self) -> int:
        return self.moments.objective.n_reported

    @property
    def is_sum_of_squares(self) -> bool:
        return False

    def dual(self, theta: Array, multiplier: Array) -> Array:
        """Return ``2 m'g - m'S m``."""
        return multiplier @ (2 * self.moments.mean(theta) - self.moments.weight_covariance_times(theta, multiplier))

    def _multiplier(self, theta: Array) -> tuple[Array, Array, Array]:
        factor = linalg.checked_cholesky(self.moments.weight_covariance(theta))
        whitened = linalg.forward(factor, self.moments.mean(theta))
        return whitened @ whitened, linalg.backward(factor, whitened), factor

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        value, multiplier, _ = self._multiplier(x)
        return value, jax.grad(self.dual)(x, multiplier)

    def _derivatives(self, x: Array, multiplier: Array) -> tuple[Array, Array, Array]:
        """Return the dual's gradient, its Hessian, and its derivative in the multiplier and the parameters."""
        unrestricted = self.moments.assumed is None
        tilted, scale = self.moments.tilted(x, multiplier) if unrestricted else (self.moments, 1.0)
        dual = (lambda theta, multiplier: 2 * scale * multiplier @ tilted.mean(theta)) if unrestricted else self.dual

        def gradients(theta: Array) -> tuple[tuple[Array, Array], Array]:
            both = jax.grad(dual, argnums=(0, 1))(theta, multiplier)
            return both, both[0]

        (direct, cross), gradient = jax.jacfwd(gradients, has_aux=True)(x)
        if not unrestricted:
            return gradient, direct, cross
        with_itself, with_moments = self.moments.tilt_products(x, multiplier)
        return gradient, direct - 2 * with_itself, cross - 2 * with_moments.T

    def expand(self, x: Array) -> Expansion:
        value, multiplier, factor = self._multiplier(x)
        gradient, direct, cross = self._derivatives(x, multiplier)
        through_multiplier = linalg.forward(factor, cross)
        jacobian = linalg.forward(factor, self.moments.jacobian(x))
        outer = 2 * jacobian.T @ jacobian
        scale = linalg.diagonal(outer)
        return Expansion(
            value=value,
            gradient=gradient,
            hessian=direct + 0.5 * through_multiplier.T @ through_multiplier,
            outer=outer,
            scale=scale,
            size=value,
            floor=ROUNDING * (len(factor) + scale @ x**2),
            params=x,
        )


@dataclass(frozen=True)
class Likelihood:
    """A model's log-likelihood on one sample, as a function of the vector of all its parameters."""

    objective: LikelihoodObjective
    sample: Sample
    statistics: Nested

    @classmethod
    def of(cls, objective: LikelihoodObjective, raw: Sample) -> Self:
        """Prepare and summarise the data."""
        sample = objective.prepare(raw)
        return cls(objective, sample, objective.summarise(sample))

    def mean(self, theta: Array) -> Array:
        """Return the mean log-likelihood."""
        return self.objective.mean_loglik(unflatten(theta, self.objective.shapes), self.statistics)

    def of_unit(self, theta: Array, unit: Nested) -> Array:
        """Return one unit's log-likelihood."""
        return self.objective.unit_loglik_given(unflatten(theta, self.objective.shapes), unit, self.statistics)

    def score_products(self, theta: Array) -> Array:
        """Return the mean outer product of the units' scores."""
        return self.sample.second_moments(lambda unit: jax.grad(self.of_unit)(theta, unit))

    def residuals(self, theta: Array, unit: Nested) -> Array:
        """Return one unit's residuals, if the criterion is their sum of squares."""
        assert isinstance(self.objective, ResidualObjective)
        return self.objective.unit_residuals(unflatten(theta, self.objective.shapes), unit)

    def jacobian_products(self, theta: Array) -> Array:
        """Return the mean of ``J'J``, where J is the Jacobian of a unit's residuals."""

        def total(units: Nested, weights: Array) -> Array:
            rows = jax.vmap(jax.jacfwd(self.residuals), (None, 0))(theta, units)
            return weighted_products(jnp.repeat(weights, rows.shape[1]), *(rows.reshape(-1, len(theta)),) * 2)

        return self.sample.average(total)

    def problem(self) -> Problem:
        """Return the criterion to minimise."""
        if not (exact := self.objective.model.exact):
            return self.whole_problem()
        split = Split(size_of(self.objective.shapes), exact)
        return Embedded(Concentrated(self.whole_problem(), split), split)

    def whole_problem(self) -> Problem:
        """Return the criterion with nothing solved for exactly."""
        if (structured := self.objective.fast_form(self.statistics)) is not None:
            return structured
        if isinstance(self.objective, ResidualObjective):
            return Smooth(
                function=lambda theta: -self.mean(theta),
                watched=self.objective.n_reported,
                outer=lambda theta: 2 * self.jacobian_products(theta),
                is_sum_of_squares=True,
            )
        magnitude = self.objective.magnitude
        if magnitude is not None:
            return Smooth(
                lambda theta: -self.mean(theta),
                self.objective.n_reported,
                size=lambda _: jnp.full((), magnitude, dtype=float),
            )
        return Smooth(
            function=lambda theta: -self.mean(theta),
            watched=self.objective.n_reported,
            size=lambda theta: self.sample.mean(lambda unit: jnp.abs(self.of_unit(theta, unit))),
        )
