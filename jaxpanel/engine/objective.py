"""An objective joins a model to one kind of data. The criteria and programs know a model through this alone.

There are few: instrumented equations, transformed rows, and a user's function. A model's fast form is another.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxpanel._arrays import AnyArray, ByUnit, Nested
from jaxpanel.engine.model import Model, Params, Shapes, flatten, size_of, unflatten
from jaxpanel.engine.sample import Sample
from jaxpanel.formulas.products import CrossProducts
from jaxpanel.solvers import linalg
from jaxpanel.solvers.multistart import Pose
from jaxpanel.solvers.problems import Normalised, Problem
from jaxpanel.solvers.profiled import Steadied
from jaxpanel.solvers.roots import Root

IdleCost: TypeAlias = Literal["full", "unusual", "small", "none"]
"""What idle factors add to a solver's step: as much as those in use; that, unless the ``usual`` number are in use; less
than compiling would; or nothing. A study shares one compiled program among more counts, the less they add."""


@dataclass(frozen=True)
class Objective:
    """A model, and how its data are prepared."""

    model: Model

    @property
    def shapes(self) -> Shapes:
        return self.model.shapes

    @property
    def n_reported(self) -> int:
        """The length of ``beta``."""
        return self.shapes["beta"][0]

    @property
    def searched(self) -> Shapes:
        """The blocks that the solver moves."""
        return {name: shape for name, shape in self.shapes.items() if name not in self.model.linear}

    def prepare(self, raw: Sample) -> Sample:
        """Return the arrays that the model reads, free of NaN. A unit with nothing to give gets no weight."""
        return raw

    def summarise(self, sample: Sample) -> Nested:
        """Return what the criterion needs of the data. Sufficient statistics free the solver from N."""
        return sample

    def on(self, sample: Sample) -> Self:
        """Within a trace, return the objective on a prepared sample, if one unit's terms depend on the others."""
        return self

    def for_starts(self, statistics: Nested) -> CrossProducts:
        """Return the cross-products on which least squares gives trial slopes."""
        return statistics

    def resumed(self, params: Params) -> Params:
        """Return an estimate as the start for other data."""
        return params

    @property
    def digest(self) -> str:
        """Identifies what a user's function computes; empty for a built-in model."""
        return ""

    @property
    def is_serial(self) -> bool:
        """Whether the units are the dates of a time series, and may be correlated."""
        return False

    @property
    def idle_cost(self) -> IdleCost:
        return "full"

    @property
    def step_size(self) -> float:
        """Roughly how many numbers a solver's step reads for each effect, if they far outnumber the moments."""
        return 0.0

    def for_complete_units(self) -> Self:
        """Return an objective that is the same on data with no missing value, and quicker, if there is one."""
        return self

    def require_unchanged(self) -> None:
        """Raise if the objective no longer computes what it did when it was fitted."""

    def normalised(self, problem: Problem, searched: Shapes) -> Normalised:
        """Apply the model's normalisation to a problem over the blocks ``searched``."""

        def directions(x: Array) -> Array:
            zeros = {name: jnp.zeros(shape) for name, shape in searched.items()}
            unsearched = {name: jnp.zeros(shape) for name, shape in self.shapes.items() if name not in searched}
            # A block that is solved for, and not searched for, needs no normalisation.
            steps = self.model.normalisation(unsearched | unflatten(x, searched))
            steps = [step for step in steps if step.keys() <= searched.keys()]
            return jnp.stack([flatten(zeros | step, searched) for step in steps]) if steps else jnp.zeros((0, len(x)))

        if self.model.is_unnormalised:
            loose = [at for at in range(self.n_reported, size_of(searched)) if at not in self.model.exact]
            problem = Steadied(problem, tuple(loose)) if loose else problem
        return Normalised(problem, directions)


class MomentObjective(Objective, abc.ABC):
    """Moment conditions ``E[unit_moments(params, unit)] = 0``."""

    @abc.abstractmethod
    def unit_moments(self, params: Params, unit: Nested) -> Float[Array, " moments"]:
        """Return one unit's moments."""

    def moment_columns(self, params: Params, units: ByUnit, scales: Array) -> Float[Array, "moments units"]:
        """Return the moments of a slice of units, each times its scale. A CPU is fastest with the units last."""
        columns = jax.vmap(self.unit_moments, (None, 0), 1)(params, units) * scales[None, :]
        return jnp.asarray(lax.optimization_barrier(columns))  # XLA would fold the transposition into a slower product.

    def combined(self, params: Params, unit: Nested, left: Float[Array, "rows moments"]) -> Float[Array, " rows"]:
        """Return a few combinations of one unit's moments."""
        return left @ self.unit_moments(params, unit)

    def mean_moments(self, params: Params, statistics: Nested) -> Float[Array, " moments"]:
        """Return the mean of the units' moments."""
        return statistics.mean(lambda unit: self.unit_moments(params, unit))

    def jacobian(self, params: Params, statistics: Nested) -> Float[Array, "moments parameters"]:
        """Return the derivatives of the mean moments."""
        shapes = self.shapes
        return jax.jacfwd(lambda theta: self.mean_moments(unflatten(theta, shapes), statistics))(
            flatten(params, shapes)
        )

    def row_moments(self, params: Params, unit: Nested) -> Float[Array, "equations moments"]:
        """Return each row's part in one unit's moments, which two-way clustering needs."""
        raise NotImplementedError

    def for_solver(self, statistics: Nested) -> Nested:
        """Return statistics with the same mean moments, if some are quicker to solve on. They need no derivative."""
        return statistics

    @property
    def has_instrument_moments(self) -> bool:
        """Whether the default first weight is the inverse of a matrix. Otherwise it has only a root."""
        return True

    def instrument_moments(self, sample: Sample) -> Float[Array, "moments moments"]:
        """Return the matrix whose inverse is the weight ``first_step="instruments"``."""
        raise NotImplementedError

    def instrument_root(self, sample: Sample, generalised: bool) -> Root:
        """Return the root of the instruments' weight. If ``generalised``, it leaves out any that others span."""
        return (linalg.generalised_root if generalised else linalg.inverse_root)(self.instrument_moments(sample))

    def assumed_covariance(self, sample: Sample) -> Callable[[Params], Array] | None:
        """Return the moments' covariance under further assumptions, if the efficient weight is to use them."""
        return None

    def squared_terms(self, params: Params, statistics: Nested) -> Float[Array, " moments"] | None:
        """Return the mean square of each moment, if that is cheap. It shows when the criterion is zero."""
        return None

    def structured_root(self, matrix: Array) -> Root:
        """Return a root of the inverse of the assumed covariance."""
        return linalg.inverse_root(matrix)

    @property
    def gains_from_blocks(self) -> bool:
        """Whether its steps are far cheaper under a weight with blocks, even when the moments are few."""
        return False

    def fast_form(self, whitener: Root, statistics: Nested, offset: AnyArray | None) -> Pose | None:
        """Return the criterion of the moments less ``offset`` in a cheaper form, if the weight allows one."""
        return None

    def under_restriction(self, statistics: Nested, origin: AnyArray, basis: AnyArray) -> Nested | None:
        """Return the statistics on which the fast form has the slopes ``origin + basis @ beta``, if there are any."""
        return None


class LikelihoodObjective(Objective, abc.ABC):
    """A log-likelihood that is a sum over units."""

    @abc.abstractmethod
    def unit_loglik(self, params: Params, unit: Nested) -> Float[Array, ""]:
        """Return one unit's log-likelihood."""

    def unit_loglik_given(self, params: Params, unit: Nested, statistics: Nested) -> Float[Array, ""]:
        """Return one unit's log-likelihood, where some parameters are concentrated out on the whole sample."""
        return self.unit_loglik(params, unit)

    def mean_loglik(self, params: Params, statistics: Nested) -> Float[Array, ""]:
        """Return the mean of the units' log-likelihoods."""
        return statistics.mean(lambda unit: self.unit_loglik(params, unit))

    def fast_form(self, statistics: Nested) -> Problem | None:
        """Return minus the mean log-likelihood in a form that is cheaper to expand, if there is one."""
        return None

    @property
    def magnitude(self) -> float | None:
        """The typical size of a unit's log-likelihood, if it is known. Then no solver step reads the units."""
        return None

    def discrepancy(self, params: Params, statistics: Nested) -> Float[Array, ""]:
        """Return a likelihood ratio against an unrestricted model, divided by N, if there is one."""
        return jnp.full((), jnp.nan)


class ResidualObjective(LikelihoodObjective, abc.ABC):
    """A sum of squared residuals, which is treated as minus a log-likelihood."""

    @abc.abstractmethod
    def unit_residuals(self, params: Params, unit: Nested) -> Float[Array, " residuals"]:
        """Return one unit's residuals."""

    def unit_loglik(self, params: Params, unit: Nested) -> Float[Array, ""]:
        return -jnp.sum(self.unit_residuals(params, unit) ** 2)
