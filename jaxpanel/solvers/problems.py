"""What a solver is given and what it returns."""

import abc
import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel._tuning import TUNED
from jaxpanel.solvers import linalg

ROUNDING = 1e-26
"""A sum of squares is zero once it falls to this share of the squares of the terms that cancel in it."""

RIDGE = 1e-13
"""Keeps a linear block solvable when some of its parameters are redundant."""

STIFFNESS = 100.0


class Stop(enum.IntEnum):
    """Why a solve stopped. Traced code cannot raise, so failure is data."""

    CONVERGED, MAX_STEPS, STALLED, SADDLE = 0, 1, 2, 3
    NOT_FINITE, SKIPPED, RUNNING = 5, 8, 9


class Expansion(NamedTuple):
    """A criterion to second order around one point."""

    value: Array
    gradient: Array
    hessian: Array
    outer: Array
    """A positive semidefinite stand-in for the Hessian: Gauss-Newton's, or the scores' outer product."""
    scale: Array
    """The curvature that is typical of each coordinate. Damping in these units frees a solve from units."""
    size: Array
    """The magnitude against which a fall in the criterion is judged."""
    floor: Array
    """A fall in the criterion that rounding would hide."""
    params: Array
    """Every parameter, with those that were concentrated out."""


class Solution(NamedTuple):
    """Where one solve ended."""

    x: Array
    params: Array
    value: Array
    size: Array
    floor: Array
    status: Array
    steps: Array
    detours: Array | None = None
    """With tactics: how many steps were rejected, or ended where the criterion is not convex."""


class Earlier(NamedTuple):
    """What a solve knows of those from the starts before it."""

    solutions: Solution
    """The solutions from those starts, stacked."""
    to_beat: Array
    """The lowest of their criteria, or infinity if this solve is to go on however poor it looks."""


class Problem(Protocol):
    """A criterion to minimise over a vector."""

    @property
    def watched(self) -> int:
        """How many leading parameters must settle. The rest may drift once the criterion has."""

    @property
    def is_sum_of_squares(self) -> bool:
        """Whether ``outer`` is Gauss-Newton's matrix, which steps better than the Hessian far from a minimum."""

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """Return the criterion and its gradient."""

    def expand(self, x: Array) -> Expansion:
        """Return the criterion to second order."""


@dataclass(frozen=True)
class Smooth:
    """Any twice differentiable criterion."""

    function: Callable[[Array], Array]
    watched: int
    outer: Callable[[Array], Array] | None = None
    """A positive semidefinite stand-in for the Hessian. Without one, its eigenvalues are made positive."""
    size: Callable[[Array], Array] | None = None
    """The magnitude of the terms that the criterion sums. Without one, its absolute value serves."""
    is_sum_of_squares: bool = False

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self.function)(x)

    def expand(self, x: Array) -> Expansion:
        def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, slope = self.value_and_gradient(x)
            return slope, (value, slope)

        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
        curvature = jnp.abs(linalg.diagonal(hessian))
        if self.outer is not None:
            outer = self.outer(x)
        else:
            definite = jnp.isfinite(linalg.cholesky(hessian).sum())
            outer = lax.cond(
                definite, lambda: hessian, lambda: _absolute(hessian, jnp.sqrt(linalg.positive(curvature)))
            )
        scale = linalg.diagonal(outer)
        size = jnp.abs(value) if self.size is None else self.size(x)
        return Expansion(value, slope, hessian, outer, scale, size, ROUNDING * (scale @ x**2), x)


def _absolute(hessian: Array, unit: Array) -> Array:
    values, vectors = jnp.linalg.eigh(hessian / jnp.outer(unit, unit))
    vectors = unit[:, None] * vectors
    return (vectors * jnp.abs(values)[None, :]) @ vectors.T


def ridged_cholesky(normal: Array) -> Array:
    """Return the lower factor of a linear block's normal equations, with ``RIDGE`` times their diagonal added."""
    return linalg.cholesky(linalg.add_diagonal(normal, RIDGE * linalg.positive(linalg.diagonal(normal))))


class Derivatives(NamedTuple):
    """A residual, with its derivatives in the parameters that the solver moves."""

    residual: Array
    jacobian: Array
    bend: Array
    """The part of the Hessian that Gauss-Newton leaves out: second derivatives, weighted by the residual."""
    cross_bend: Array
    """The second derivatives, so weighted, between the linear parameters, by row, and the others."""


class Separable(abc.ABC):
    """The sum of squares of a residual in ``x`` and ``c``, where the residual is affine in ``c``.

    The solver moves ``x`` alone, and ``c`` is solved exactly at each point: the variable projection of Golub
    and Pereyra (1973). Either block may be empty.
    """

    is_sum_of_squares = True

    @property
    @abc.abstractmethod
    def n_linear(self) -> int:
        """The length of ``c``."""

    @abc.abstractmethod
    def residual_at(self, x: Array, c: Array) -> Array:
        """Return the residual."""

    @abc.abstractmethod
    def joined(self, x: Array, c: Array) -> Array:
        """Assemble every parameter."""

    def cancelled(self, x: Array, c: Array) -> Array | None:
        """Return the sum of squares of the terms that cancel in the residual, where the residual does not show it."""
        return None

    def linear_part(self, x: Array) -> tuple[Array, Array]:
        """Return the residual's Jacobian in ``c``, and its value where ``c`` is zero."""
        return jax.jacfwd(lambda c: (self.residual_at(x, c),) * 2, has_aux=True)(jnp.zeros(self.n_linear))

    def derivatives(self, x: Array, c: Array, residual: Array | None) -> Derivatives:
        """Differentiate the residual, which is given if it is known already."""
        jacobian, residual = jax.jacfwd(lambda x: (self.residual_at(x, c),) * 2, has_aux=True)(x)
        return Derivatives(residual, jacobian, *jax.jacfwd(lambda x: jax.vjp(self.residual_at, x, c)[1](residual))(x))

    def _project(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """Return the best ``c``, its Jacobian, the factor of their cross-products, and the residual at zero."""
        jacobian, offset = self.linear_part(x)
        factor = ridged_cholesky(jacobian.T @ jacobian)
        c = -linalg.solve(factor, offset @ jacobian)
        # Refinement undoes the ridge, and the rounding of the normal equations.
        for _ in range(1 if x.size else 3):
            c = c - linalg.solve(factor, (offset + jacobian @ c) @ jacobian)
        return c, jacobian, factor, offset

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        c = self._project(x)[0] if self.n_linear else jnp.zeros(0)
        return jax.value_and_grad(lambda x: jnp.sum(self.residual_at(x, c) ** 2))(x)

    def expand(self, x: Array) -> Expansion:
        c, cancelled, known = jnp.zeros(0), jnp.zeros(()), None
        if self.n_linear:
            c, linear, factor, offset = self._project(x)
            cancelled, known = offset @ offset, offset + linear @ c
            if not x.size:
                value, empty = jnp.sum(known**2), jnp.zeros((0, 0))
                return Expansion(value, x, empty, empty, x, value, ROUNDING * cancelled, self.joined(x, c))
        residual, jacobian, bend, cross_bend = self.derivatives(x, c, known)
        own = (jacobian**2).sum(axis=0)
        if self.n_linear:
            # Take out what c absorbs before squaring. Near a degenerate x, a difference of squares is all rounding.
            absorbed, bent = jnp.split(linalg.solve(factor, jnp.hstack([linear.T @ jacobian, cross_bend])), 2, axis=1)
            jacobian = jacobian - linear @ absorbed
            coupling = cross_bend.T @ (absorbed + bent / 2)
            bend = bend - coupling - coupling.T
        if (given := self.cancelled(x, c)) is not None:
            cancelled = given
        return sum_of_squares(x, residual, jacobian, bend, own, cancelled, self.joined(x, c), self.n_linear > 0)


@dataclass(frozen=True)
class SumOfSquares(Separable):
    """A separable sum of squares, given as functions. ``terms`` serves as its ``cancelled``."""

    residual: Callable[[Array, Array], Array]
    n_linear: int = 0
    join: Callable[[Array, Array], Array] = jnp.append
    watched: int = 0
    terms: Callable[[Array, Array], Array] | None = None

    def residual_at(self, x: Array, c: Array) -> Array:
        return self.residual(x, c)

    def joined(self, x: Array, c: Array) -> Array:
        return self.join(x, c)

    def cancelled(self, x: Array, c: Array) -> Array | None:
        return None if self.terms is None else self.terms(x, c)


def sum_of_squares(
    x: Array,
    residual: Array,
    jacobian: Array,
    bend: Array,
    own: Array,
    cancelled: Array,
    params: Array,
    concentrated: bool,
) -> Expansion:
    """Expand a sum of squares.

    ``bend`` is the part of half the Hessian that Gauss-Newton leaves out. ``own`` holds the squared lengths of the
    Jacobian's columns before anything was concentrated out, and ``cancelled`` those of the terms in the residual.
    """
    outer, value = jacobian.T @ jacobian, residual @ residual
    if concentrated:
        # Where the other parameters absorb a direction of x entirely, rounding is all the curvature that is left.
        outer = linalg.add_diagonal(outer, RIDGE * own)
    return Expansion(
        value=value,
        gradient=2 * residual @ jacobian,
        hessian=2 * (outer + bend),
        outer=2 * outer,
        scale=2 * (linalg.diagonal(outer) + 1e-6 * own),
        size=value,
        floor=ROUNDING * (cancelled + own @ x**2),
        params=params,
    )


@dataclass(frozen=True)
class Adjusted:
    """Another problem's criterion, whose expansion a subclass adjusts."""

    problem: Problem

    @property
    def watched(self) -> int:
        return self.problem.watched

    @property
    def is_sum_of_squares(self) -> bool:
        return self.problem.is_sum_of_squares

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return self.problem.value_and_gradient(x)


@dataclass(frozen=True)
class Towards(Adjusted):
    """A problem of which one only asks whether the criterion can fall below a target."""

    target: Array
    ends_there: bool
    """Whether a solve that gets below the target stops at once."""

    def expand(self, x: Array) -> Expansion:
        here = self.problem.expand(x)
        gap = here.value - self.target
        idle = jnp.where(gap < 0, jnp.inf if self.ends_there else 0.0, gap / TUNED.steps_to_target)
        return here._replace(floor=jnp.fmax(here.floor, idle))


@dataclass(frozen=True)
class Normalised(Adjusted):
    """A problem whose steps avoid the directions in which they would only renormalise the parameters.

    Away from a minimum, such an invariance makes the Hessian indefinite, and Newton's method slow. Stiffening
    those directions halves the number of steps, moves no minimum, and singles out no parameter to be fixed.
    """

    directions: Callable[[Array], Array]
    """Returns a row for each direction to avoid at a point."""

    def expand(self, x: Array) -> Expansion:
        return self.stiffened(self.problem.expand(x), x)

    def stiffened(self, here: Expansion, x: Array) -> Expansion:
        """Add the stiffness to the problem's own expansion."""
        rows = self.directions(x)
        if not len(rows):
            return here
        curvature = (rows**2 * here.scale[None, :]).sum(axis=1) / linalg.positive((rows**2).sum(axis=1)) ** 2
        stiffness = STIFFNESS * (curvature[:, None] * rows).T @ rows
        return here._replace(hessian=here.hessian + stiffness, outer=here.outer + stiffness)
