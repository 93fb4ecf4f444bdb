"""A built-in estimator's moments, followed by some of the user's own."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from jaxpanel._arrays import ByUnit, Nested
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import MomentModel, Params, Shapes, size_of, unflatten
from jaxpanel.engine.sample import Sample
from jaxpanel.formulas.products import CrossProducts, Products
from jaxpanel.formulas.rows import Calendar, Rows, residuals
from jaxpanel.solvers import linalg
from jaxpanel.solvers.roots import Root, dense, rank_of
from jaxpanel.tracing.derivatives import differentiated
from jaxpanel.tracing.fingerprint import Fingerprinted


@dataclass(frozen=True)
class AddedMoments:
    """The user's functions of a unit's errors, as one."""

    call: Fingerprinted
    """Takes the errors, the coefficients and the columns, and returns NaN for a moment that the unit lacks."""
    kept: tuple[int, ...]

    def __call__(self, params: Params, unit: Calendar, shift: Array | float = 0.0) -> Array:
        """Return one unit's moments, with zeros for those that it lacks. ``shift`` is added to its errors."""

        def filled(*arguments: Array) -> Array:
            moments = self.call.function(*arguments)[np.array(self.kept)]
            return jnp.where(jnp.isnan(moments), 0.0, moments)

        errors, has = level_errors(params, unit)
        # Only in forward mode does ``where`` keep the NaN of a missing value out of the derivatives.
        return differentiated("forward", filled, jnp.where(has, errors + shift, jnp.nan), params["beta"], unit.columns)

    def prepare(self, raw: Sample) -> Sample:
        """Serve as a user's function in the checks of one."""
        return raw


def level_errors(params: Params, unit: Calendar) -> tuple[Float[Array, " periods"], Array]:
    """Return a unit's errors, with zeros where it has none, and marks of the others."""
    has = ~jnp.isnan(unit.v).any(axis=1)
    return jnp.asarray(residuals(jnp.where(has[:, None], unit.v, 0.0), params["beta"])), has


class Summaries(NamedTuple):
    """The built-in moments need only their own statistics. The added ones read the units."""

    built_in: Nested
    sample: Sample


@dataclass(frozen=True)
class WithSearchedSlopes(MomentModel):
    """A model whose slopes are no longer solved exactly, since the added moments need not be linear in them."""

    base: MomentModel

    @property
    def shapes(self) -> Shapes:
        return self.base.shapes

    @property
    def linear(self) -> tuple[str, ...]:
        return tuple(name for name in self.base.linear if name != "beta")

    def moments(self, params: Params, products: Products) -> Array:
        return jnp.asarray(self.base.moments(params, products))

    def start(self, beta: Array, products: Nested) -> Params:
        return self.base.start(beta, products.built_in)

    def normalisation(self, params: Params) -> list[Params]:
        return self.base.normalisation(params)


@dataclass(frozen=True, kw_only=True)
class Extended(InstrumentedMoments):
    """The moments of ``base``, and then the added ones."""

    base: InstrumentedMoments
    added: AddedMoments
    is_one_step: bool
    """Whether the fit has one step. In any other, the added moments enter only with the efficient weight."""
    sample: Sample | None = field(default=None, compare=False)
    """Within a trace, the sample from which the period means were taken."""

    @classmethod
    def of(cls, base: InstrumentedMoments, added: AddedMoments, is_one_step: bool) -> Self:
        model = WithSearchedSlopes(base.structure, base.model.effects, base.model)
        return cls(model, stacking=base.stacking, base=base, added=added, is_one_step=is_one_step)

    @property
    def n_added(self) -> int:
        return len(self.added.kept)

    @property
    def digest(self) -> str:
        return self.added.call.digest

    @property
    def step_size(self) -> float:
        return self.base.step_size

    def require_unchanged(self) -> None:
        self.added.call.require_unchanged()

    def prepare(self, raw: Sample) -> Sample:
        sample = self.base.prepare(raw)
        if not self.structure.demean:
            return sample

        def seen(unit: Rows) -> tuple[Array, Array]:
            has = ~jnp.isnan(unit.calendar.v).any(axis=1, keepdims=True)
            return jnp.where(has, unit.calendar.v, 0.0), 1.0 * has

        totals, shares = sample.mean(seen)
        means = (totals / linalg.positive(shares))[None]
        return sample.transformed(
            lambda rows: rows._replace(calendar=rows.calendar._replace(v=rows.calendar.v - means))
        )

    def on(self, sample: Sample) -> Self:
        return dataclasses.replace(self, sample=sample)

    def summarise(self, sample: Sample) -> Summaries:
        return Summaries(self.base.summarise(sample), sample)

    def for_starts(self, statistics: Summaries) -> CrossProducts:
        return self.base.for_starts(statistics.built_in)

    def equation_errors(self, params: Params, unit: Rows) -> Array:
        return self.base.equation_errors(params, unit)

    def unit_moments(self, params: Params, unit: Rows) -> Array:
        return jnp.concatenate([self.base.unit_moments(params, unit), self._added(params)(unit)])

    def moment_columns(self, params: Params, units: ByUnit, scales: Array) -> Array:
        added = jax.vmap(self._added(params), out_axes=1)(units) * scales[None, :]
        return jnp.vstack([self.base.moment_columns(params, units, scales), added])

    def _added(self, params: Params) -> Callable[[Rows], Array]:
        """Return the function for a unit's added moments, with its effect on all units' through the period means.

        That effect averages zero, so it changes only their covariance. The built-in moments have none, because their
        instruments have no period means either.
        """
        if (sample := self.sample) is None or not self.structure.demean:
            return lambda unit: self.added(params, unit.calendar)

        def slopes(unit: Rows) -> tuple[Array, Array]:
            errors, has = level_errors(params, unit.calendar)
            return jax.jacfwd(self.added, 2)(params, unit.calendar, jnp.zeros_like(errors)), 1.0 * has

        response, shares = sample.mean(slopes)
        response /= linalg.positive(shares)[None, :]
        return lambda unit: self.added(params, unit.calendar) - response @ level_errors(params, unit.calendar)[0]

    def _added_mean(self, params: Params, sample: Sample) -> Array:
        if sample is self.sample:
            return sample.mean(lambda unit: self.added(params, unit.calendar))
        return sample.mean(self._added(params))

    def mean_moments(self, params: Params, statistics: Summaries) -> Array:
        built_in = self.base.mean_moments(params, statistics.built_in)
        return jnp.concatenate([built_in, self._added_mean(params, statistics.sample)])

    def jacobian(self, params: Params, statistics: Summaries) -> Array:
        added = jax.jacfwd(lambda beta: self._added_mean({"beta": beta}, statistics.sample))(params["beta"])
        nuisance = size_of(self.shapes) - self.n_reported
        return jnp.vstack([self.base.jacobian(params, statistics.built_in), jnp.pad(added, ((0, 0), (0, nuisance)))])

    @property
    def has_instrument_moments(self) -> bool:
        return False

    def instrument_columns(self, units: Rows, vector: Array) -> Array:
        return jnp.pad(self.base.instrument_columns(units, vector[: -self.n_added]), ((0, self.n_added), (0, 0)))

    def instrument_root(self, sample: Sample, generalised: bool) -> Root:
        """In a fit of one step, scale the added moments to the mean square of the whitened built-in ones."""
        root = dense(self.base.instrument_root(sample, generalised))
        if not self.is_one_step:
            return block_diag(root, jnp.zeros((self.n_added,) * 2))
        params = self.pooled_estimate(root, self.base.summarise(sample))
        variance = sample.mean(lambda unit: jnp.sum((root @ self.base.unit_moments(params, unit)) ** 2)) / rank_of(root)
        return block_diag(root, jnp.sqrt(variance) * self._added_root(params, sample))

    def pooled_estimate(self, root: Root, built_in: Nested) -> Params:
        """Return the built-in's first step with any factors left out, which has a closed form."""
        zeros = unflatten(jnp.zeros(size_of(self.shapes)), self.shapes)
        jacobian, offset = jax.jacfwd(
            lambda beta: (root @ self.base.mean_moments(zeros | {"beta": beta}, built_in),) * 2, has_aux=True
        )(zeros["beta"])
        return zeros | {"beta": -linalg.solve(linalg.cholesky(jacobian.T @ jacobian), offset @ jacobian)}

    def judging_root(self, sample: Sample) -> Callable[[Params], Root]:
        built_in = self.base.judging_root(sample)
        return lambda params: block_diag(dense(built_in(params)), self._added_root(params, sample))

    def _added_root(self, params: Params, sample: Sample) -> Array:
        return linalg.generalised_root(sample.second_moments(self.on(sample)._added(params)))
