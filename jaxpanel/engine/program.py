"""A program is the static description of one estimation. It is compiled once for each shape of data."""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel._arrays import Tensor, Tree
from jaxpanel.engine.starts import WideSearch
from jaxpanel.inference.concerns import Evidence
from jaxpanel.objectives.models import Model, Shapes, flatten, size_of, unflatten
from jaxpanel.objectives.sample import Sample
from jaxpanel.solvers.base import Solver
from jaxpanel.solvers.lbfgs import minimise_within
from jaxpanel.solvers.multistart import Minimiser, Schedule, representatives
from jaxpanel.solvers.problems import Solution
from jaxpanel.solvers.status import Status


class Inputs(NamedTuple):
    """The numbers among an estimator's options. They are arguments, so changing them compiles nothing."""

    starts: Tensor | None = None
    """Rows of values of ``beta``, in place of the model's own starts."""
    whitener: Tensor | None = None
    """A root of the first-step weight."""
    bounds: tuple[Tensor, Tensor] | None = None
    anchor: Tensor | None = None
    """A pilot's estimate. It replaces the first start, and the root reached from it is kept."""
    shared: Tensor | None = None
    """What the model finds in ``Sample.shared``."""
    in_use: Tensor | None = None
    """How many of the model's factors count, if not all."""
    resume: Tensor | None = None
    """Every parameter of an earlier estimate, as the only start."""
    offset: Tensor | None = None
    """What to take from each unit's moments."""
    constant_in_use: Tensor | None = None
    """Zero if the model's unit effects do not count. It goes with ``in_use``."""
    neighbours: Tensor | None = None
    """The slopes of the rungs below and above, as further starts; NaN where unknown."""
    thorough: Tensor | None = None
    """False while a ladder is climbed, when a brief search and the misfit are enough."""

    @property
    def is_thorough(self) -> Array:
        return jnp.asarray(True if self.thorough is None else self.thorough)


class Optimum(NamedTuple):
    """Every parameter of an estimate, and those at which its efficient weight is evaluated."""

    theta: Tensor
    weighted_at: Tensor


class Minima(NamedTuple):
    """Where the last solve from each start ended."""

    theta: Tensor
    criterion: Tensor
    status: Tensor
    steps: Tensor
    representative: Tensor


class Estimate(NamedTuple):
    """Everything that one estimation gives. A study keeps a few fields, and the rest is never computed."""

    beta: Tensor
    cov: Tensor
    status: Tensor
    criterion: Tensor
    """N times the minimised criterion."""
    misfit: Tensor
    """J, or a likelihood's goodness-of-fit statistic."""
    theta: Tensor
    minima: Minima
    extras: dict[str, Tree]
    evidence: Evidence | None = None
    """What a factor model's concerns are judged by."""

    @property
    def optimum(self) -> Optimum:
        return Optimum(self.theta, self.extras.get("weighted_at", self.theta))


class Solved(NamedTuple):
    """An estimation up to the point at which a rule can judge it."""

    criterion: Tensor
    misfit: Tensor
    finish: Callable[[], Estimate]

    @classmethod
    def of(cls, estimate: Estimate) -> "Solved":
        """Wrap an estimation that is finished already."""
        return cls(estimate.criterion, estimate.misfit, lambda: estimate)


class Program(abc.ABC):
    """A frozen dataclass that estimates one model with one set of options."""

    model: Model
    cov: str
    solver: Solver
    n_starts: int
    unidentified: tuple[int, ...]
    """Reported coefficients that the data are known not to determine. They get no standard error."""
    pilot: "Program | None" = None
    """A program that runs first, on its own arrays, and whose estimate anchors this one."""
    search: WideSearch | None = None
    """Without one, the starts are the model's first ``n_starts``."""
    examined: bool = False
    """Whether the estimate comes with the evidence for a factor model's concerns."""

    @abc.abstractmethod
    def __call__(self, raw: Sample, inputs: Inputs) -> Estimate:
        """Estimate. This is pure, and traceable under jit and vmap."""

    @abc.abstractmethod
    def differentiable(self, raw: Sample, inputs: Inputs, optimum: Optimum) -> Array:
        """Return the parameters of an estimate on this sample, with their derivatives in its data and weights."""

    def influence(self, raw: Sample, inputs: Inputs, optimum: Optimum, target: Array) -> Array:
        """Return the derivative of ``target @ theta`` in each unit's weight, with a row for each unit."""
        _, pull_back = jax.vjp(lambda w: self.differentiable(raw._replace(weights=w), inputs, optimum), raw.weights)
        # One row at a time, since each takes as much memory as the data.
        return lax.map(lambda row: pull_back(row)[0], target).T

    def doubly_corrected(self, raw: Sample, inputs: Inputs, optimum: Optimum, sample: Sample, target: Array) -> Array:
        """Return N times the covariance that the units' influence implies (Hwang, Kang and Lee 2022)."""
        influence = sample.size * self.influence(raw, inputs, optimum, target)
        return sample._replace(units=influence).covariance(lambda row: row)

    def solve(self, raw: Sample, inputs: Inputs) -> Solved:
        """Estimate, putting off the inference if possible. A study finishes only the candidates that it chooses."""
        return Solved.of(self(raw, inputs))

    @property
    def loose(self) -> np.ndarray:
        """Marks the parameters that need not be identified."""
        loose = np.arange(size_of(self.model.shapes)) >= self.model.n_reported
        loose[list(self.unidentified)] = True
        return loose

    def trial_slopes(self, sample: Sample, statistics: Tree, inputs: Inputs) -> Array:
        """Return a row of values of ``beta`` for each start."""
        return self.model.starts(sample, statistics, self.n_starts) if inputs.starts is None else inputs.starts

    def _starts(
        self, sample: Sample, statistics: Tree, inputs: Inputs, searched: Shapes
    ) -> tuple[Array, Schedule | None]:
        """Return a row for each start, and how to run them if not each to its end."""
        if size_of(searched) == 0:
            return jnp.zeros((1, 0)), None
        if inputs.resume is not None:
            return flatten(self.model.resumed(unflatten(inputs.resume, self.model.shapes)), searched)[None, :], None
        if self.search is not None:
            return self.search.starts(
                self.model, searched, sample, statistics, inputs.anchor, inputs.neighbours, inputs.is_thorough
            )
        betas = self.trial_slopes(sample, statistics, inputs)
        if inputs.anchor is not None:
            betas = jnp.vstack([inputs.anchor, betas[:-1]])
        return jax.vmap(lambda beta: flatten(self.model.complete(beta, statistics), searched))(betas), None

    def minimiser(self, inputs: Inputs) -> Minimiser:
        """Return the solver, within any bounds."""
        if inputs.bounds is None:
            return self.solver._minimise
        return functools.partial(minimise_within, inputs.bounds, self.solver)

    def interior(self, theta: Array, inputs: Inputs) -> Array:
        """Mark the parameters that are not on a bound."""
        if inputs.bounds is None:
            return jnp.ones(len(theta), dtype=bool)
        return (inputs.bounds[0] < theta) & (theta < inputs.bounds[1])

    def _minima(self, solutions: Solution, kept: Array, n_units: Array) -> Minima:
        k = self.model.n_reported
        criterion, index = n_units * solutions.value, representatives(solutions, k, kept)
        return Minima(solutions.params, criterion, solutions.status, solutions.steps, index)

    def _checked(self, cov: Array, regular: Array, interior: Array, status: Array) -> tuple[Array, Array]:
        """Blank the covariance where it means nothing, and record that in the status."""
        known = (interior & ~self.loose)[: len(cov)]
        regular = regular & jnp.isfinite(cov.sum())
        failed = (status == jnp.int32(Status.CONVERGED)) & ~regular
        cov = jnp.where(regular & known[:, None] & known[None, :], (cov + cov.T) / 2, jnp.nan)
        return cov, jnp.where(failed, jnp.int32(Status.SINGULAR_CURVATURE), status)
