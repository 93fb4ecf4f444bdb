"""A program is the static description of one estimation. It is compiled once for each shape of data."""

import abc
import functools
from dataclasses import dataclass, field
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxpanel._arrays import AnyArray, Nested
from jaxpanel._runtime import Mode
from jaxpanel.engine.criteria import Likelihood, Moments
from jaxpanel.engine.estimate import Estimate, Inputs, Minima, Optimum, Status
from jaxpanel.engine.model import flatten, size_of, unflatten
from jaxpanel.engine.objective import Objective
from jaxpanel.engine.sample import Sample
from jaxpanel.engine.trial_slopes import trial_slopes
from jaxpanel.engine.weighting import Given
from jaxpanel.inference.covariances import Covariance, GMMFit
from jaxpanel.solvers.damped import GaussNewton, Newton
from jaxpanel.solvers.lbfgs import minimise_within
from jaxpanel.solvers.multistart import Minimiser, Schedule, Solver, minimiser_of, representatives
from jaxpanel.solvers.problems import Solution
from jaxpanel.solvers.retries import persevere

_LONG_STEP = 1e5


class Search(Protocol):
    """Starts beyond a model's own."""

    def starts(self, objective: Objective, statistics: Nested, inputs: Inputs) -> tuple[Array, Schedule]:
        """Return a row of the searched parameters for each start, and how to run them."""


class Examiner(Protocol):
    """Looks at a criterion beside a start or an estimate. What it finds becomes the estimate's ``evidence``."""

    def beside(self, moments: Moments, beta: Array, plain: Array, minimise: Minimiser) -> Given | None:
        """Complete the slopes that a user gave as a start."""

    def of_moments(self, fit: GMMFit, cov: Array, minima: Minima, inputs: Inputs, needs_misfit: bool) -> Nested:
        """Examine a GMM estimate. If it ``needs_misfit``, the result's ``misfit`` is the scaled J."""

    def of_likelihood(
        self,
        likelihood: Likelihood,
        theta: Array,
        response: Array,
        cov: Array,
        minima: Minima,
        ratio: Array,
        inputs: Inputs,
    ) -> Nested:
        """Examine a likelihood's estimate."""


@dataclass(frozen=True)
class Program(abc.ABC):
    """Estimates one model with one set of options."""

    objective: Objective
    cov: Covariance = "robust"
    solver: Solver = field(default_factory=Newton)
    n_starts: int = 1
    unidentified: tuple[int, ...] = ()
    """Reported coefficients that the data are known not to determine. They get no standard error."""
    pilot: "Program | None" = None
    """A program that runs first, on its own arrays, and whose estimate anchors this one."""
    search: Search | None = None
    """Without one, the starts are the model's first ``n_starts``."""
    examiner: Examiner | None = None
    can_idle: bool = False
    """Whether the program can stand for those with fewer effects. Each block of parameters must then list what belongs
    to the unit effects first, and what belongs to each factor last and in order."""
    persistent: bool = False
    """Whether the starts may be poor, so that a solve which does not go smoothly is tried again in other ways."""
    to_given: tuple[tuple[float, ...], ...] | None = None
    """If regressors were recentred, the matrix that turns their coefficients into those of the given ones."""

    @abc.abstractmethod
    def solve(self, raw: Sample, inputs: Inputs) -> Estimate:
        """Estimate and infer. This is pure, and traceable under jit and vmap."""

    @abc.abstractmethod
    def differentiable(self, raw: Sample, inputs: Inputs, optimum: Optimum) -> Array:
        """Return the parameters of an estimate on this sample, with their derivatives in its data and weights."""

    @abc.abstractmethod
    def covariance(self, raw: Sample, inputs: Inputs, optimum: Optimum) -> Array:
        """Return the coefficients' covariance at an optimum of this sample, with the same derivatives."""

    def suited_to(self, inputs: Inputs) -> "Program":
        """Return a program that is right for these inputs alone, and quicker, if there is one."""
        return self

    def influence(self, raw: Sample, inputs: Inputs, optimum: Optimum, target: Array) -> Array:
        """Return the derivative of ``target @ theta`` in each unit's weight, with a row for each unit."""
        _, pull_back = jax.vjp(lambda w: self.differentiable(raw.with_copies(w), inputs, optimum), raw.copies)
        # One row at a time, since each takes as much memory as the data.
        return lax.map(lambda row: pull_back(row)[0], target).T

    @property
    def is_closed_form(self) -> bool:
        """Whether a fit makes a few passes over the data and no search, and so is not worth compiling."""
        return False

    @property
    def mode(self) -> Mode | None:
        """How to compile it for one fit, if its steps are so long that the size of the data would misjudge that."""
        return "default" if self.objective.step_size > _LONG_STEP and not self.is_closed_form else None

    @property
    def basis(self) -> np.ndarray:
        """The matrix from the coefficients that are solved for to those that are reported."""
        return np.eye(self.objective.n_reported) if self.to_given is None else np.array(self.to_given)

    def reported(self, estimate: Estimate) -> Estimate:
        """Return the estimate for the regressors as the user gave them. Its ``optimum`` stays as it was solved."""
        if self.to_given is None:
            return estimate
        basis, minima, byproducts = self.basis, estimate.minima, estimate.byproducts
        return estimate._replace(
            beta=basis @ estimate.beta,
            cov=basis @ estimate.cov @ basis.T,
            minima=minima._replace(theta=minima.theta @ basis.T),
            byproducts=byproducts._replace(sensitivity=basis @ byproducts.sensitivity),
        )

    @property
    def loose(self) -> np.ndarray:
        """Marks the parameters that need not be identified."""
        loose = np.arange(size_of(self.objective.shapes)) >= self.objective.n_reported
        loose[list(self.unidentified)] = True
        return loose

    def trial_slopes(self, statistics: Nested, inputs: Inputs) -> Float[AnyArray, "starts slopes"]:
        """Return the user's starts, or the plain ones."""
        given = inputs.starts
        return trial_slopes(self.objective.for_starts(statistics), self.n_starts) if given is None else given

    def _starts(self, statistics: Nested, inputs: Inputs) -> tuple[Array, Schedule | None]:
        """Return a row for each start, and how to run them if not each to its end."""
        if size_of(searched := self.objective.searched) == 0:
            return jnp.zeros((1, 0)), None
        if inputs.resume is not None:
            earlier = self.objective.resumed(unflatten(jnp.asarray(inputs.resume), self.objective.shapes))
            return flatten(earlier, searched)[None, :], None
        if self.search is not None:
            return self.search.starts(self.objective, statistics, inputs)
        betas = self.trial_slopes(statistics, inputs)
        if inputs.anchor is not None:
            betas = jnp.vstack([inputs.anchor, betas[:-1]])
        return jax.vmap(lambda beta: flatten(self.objective.model.start(beta, statistics), searched))(betas), None

    def minimiser(self, inputs: Inputs) -> Minimiser:
        """Return the solver, within any bounds."""
        if inputs.bounds is not None:
            return functools.partial(minimise_within, jax.tree.map(jnp.asarray, inputs.bounds), self.solver)
        if self.persistent and isinstance(self.solver, Newton | GaussNewton):
            return functools.partial(persevere, self.solver)
        return minimiser_of(self.solver)

    def interior(self, theta: Array, inputs: Inputs) -> Array:
        """Mark the parameters that are not on a bound."""
        if inputs.bounds is None:
            return jnp.ones(len(theta), dtype=bool)
        return (theta > inputs.bounds[0]) & (theta < inputs.bounds[1])

    def _minima(self, solutions: Solution, kept: Array, n_units: Array) -> Minima:
        k = self.objective.n_reported
        criterion, index = n_units * solutions.value, representatives(solutions, k, kept)
        return Minima(solutions.params, criterion, solutions.status, index)

    def _checked(self, cov: Array, regular: Array, interior: Array, status: Array) -> tuple[Array, Array]:
        """Blank the covariance where it means nothing, and record that in the status."""
        known = (interior & ~self.loose)[: len(cov)]
        regular = regular & jnp.isfinite(cov.sum())
        failed = (status == jnp.int32(Status.CONVERGED)) & ~regular
        cov = jnp.where(regular & known[:, None] & known[None, :], (cov + cov.T) / 2, jnp.nan)
        return cov, jnp.where(failed, jnp.int32(Status.SINGULAR_CURVATURE), status)
