"""What a confidence set is for: one coefficient, or a function of several.

The solvers take linear restrictions. So a function is held at a value by the plane that touches its level set. That is
exact for a sum or a ratio. Where the level set bends, the plane is moved to the minimum and the solve repeated.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy.optimize import brentq

from jaxpanel._runtime import float64
from jaxpanel.engine.estimate import Status
from jaxpanel.engine.restriction import RestrictedMinimum, Restriction, Weight
from jaxpanel.errors import OptionError, listing
from jaxpanel.inference.delta import OfCoefficients, as_vector_function, value_and_jacobian
from jaxpanel.programs.solved import Advance, SolvedProblem

_SCAN = np.sinh(np.linspace(-25, 25, 501))
"""A level set is sought at these multiples of a coefficient's standard error from a given point."""
_MOST_PLANES, _MET = 12, 1e-4
"""A point is on a level set if it misses by this share of the function's spread, or of its distance from the median."""


@dataclass(frozen=True, eq=False)
class Combination:
    """A function of a fit's coefficients."""

    function: Callable[[Array], Array]
    beta: np.ndarray
    cov: np.ndarray

    @functools.cached_property
    def scales(self) -> np.ndarray:
        """The coefficients' standard errors, or a tenth of their sizes where those are unknown."""
        errors = np.sqrt(np.diag(self.cov))
        return np.where(errors > 0, errors, np.where(self.beta == 0, 0.1, 0.1 * np.abs(self.beta)))

    @functools.cached_property
    def typical(self) -> tuple[float, float]:
        """The target's median and spread as the coefficients vary by their errors. The delta method fails beside a
        pole."""
        correlations = np.nan_to_num(self.cov / np.outer(self.scales, self.scales))
        np.fill_diagonal(correlations, 1.0)
        values, vectors = np.linalg.eigh(correlations)
        draws = np.random.default_rng(0).normal(size=(256, len(values))) * np.sqrt(np.maximum(values, 0)) @ vectors.T
        found = self.at(self.beta + np.vstack([draws, -draws]) * self.scales)[0]
        low, median, high = np.quantile(found[np.isfinite(found)], [0.25, 0.5, 0.75])
        return float(median), float((high - low) / 1.349 or np.linalg.norm(self._nearby_slopes[0] * self.scales))

    @functools.cached_property
    def _along(self) -> Callable[[np.ndarray], Any]:
        with_slope = jax.vmap(jax.value_and_grad(self.function))
        try:
            with float64():
                jax.eval_shape(with_slope, self.beta[None])
        except jax.errors.ConcretizationTypeError as error:
            raise OptionError("A set needs a function with no if on a coefficient. Use jnp.where.") from error
        return jax.jit(with_slope)

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the function and its gradient at each row."""
        spare = 0 if len(points) in (1, len(_SCAN)) else -len(points) % 64  # Each new shape would compile.
        with float64():
            values, slopes = self._along(np.pad(points[:, : len(self.beta)], ((0, spare), (0, 0)), mode="edge"))
        return np.asarray(values)[: len(points)], np.asarray(slopes)[: len(points)]

    @functools.cached_property
    def _nearby_slopes(self) -> np.ndarray:
        """The gradient at the estimate, and a small step away along each coefficient."""
        steps = np.vstack([np.zeros_like(self.beta), np.diag(0.01 * self.scales)])
        return self.at(self.beta + steps)[1]

    @property
    def involved(self) -> np.ndarray:
        """Marks the coefficients that it depends on."""
        return np.asarray((self._nearby_slopes != 0).any(axis=0))

    @functools.cached_property
    def pivot(self) -> int:
        """The coefficient that a restriction is solved for: if possible, one in which the function is linear."""
        own, moved = self._nearby_slopes[0], np.diag(self._nearby_slopes[1:])
        weights = np.abs(own) * self.scales
        is_linear = np.isclose(moved, own, rtol=1e-10, atol=0) & (weights > 0)
        return int(np.argmax(weights * is_linear if is_linear.any() else weights))

    def on_level(self, value: float, near: np.ndarray) -> np.ndarray | None:
        """Move the pivot as little as gives the function a value. Return the point, or None if there is none."""
        direction = np.eye(len(self.beta))[self.pivot] * self.scales[self.pivot]

        def angles(steps: Any) -> np.ndarray:
            # On this scale a pole is no jump, so a zero beside one still shows as a change of sign.
            found = self.at(near[None, : len(direction)] + np.outer(steps, direction))[0]
            own, wanted = (np.arctan((each - self.typical[0]) / self.typical[1]) for each in (found, value))
            return np.asarray(own - wanted)

        signs = np.sign(np.sin(2 * angles(_SCAN)))
        for cell in sorted(
            np.flatnonzero(signs[:-1] * signs[1:] <= 0), key=lambda cell: abs(_SCAN[cell : cell + 2]).min()
        ):
            ends = _SCAN[cell : cell + 2]
            step = brentq(lambda step: np.sin(2 * angles([step])[0]), *ends, xtol=1e-13, disp=False)
            if self.meets(np.array([value]), (point := near[: len(direction)] + step * direction)[None])[0]:
                return np.asarray(point)
        return None

    def meets(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Mark the rows at which the function has its value."""
        room = _MET * np.maximum(self.typical[1], np.abs(values - self.typical[0]))
        return np.asarray(np.abs(self.at(points)[0] - values) <= room)


@dataclass(frozen=True, eq=False)
class Target:
    """A coefficient, or a ``combination``, that can be held at any value in any rung of a fit."""

    name: str
    combination: Combination | None = None

    def of(self, problem: SolvedProblem, betas: np.ndarray) -> np.ndarray:
        """Return the target's value at each row of coefficients."""
        return betas[:, problem.position(self.name)] if self.combination is None else self.combination.at(betas)[0]

    def estimate(self, problem: SolvedProblem) -> float:
        return float(self.of(problem, problem.beta[None])[0])

    def involved(self, problem: SolvedProblem) -> np.ndarray:
        """Mark the coefficients that it depends on."""
        if self.combination is None:
            return np.arange(len(problem.names)) == problem.position(self.name)
        return self.combination.involved

    def is_in(self, rung: SolvedProblem, fit: SolvedProblem) -> bool:
        """Whether another rung has those coefficients, in the same places."""
        return self.name in rung.names if self.combination is None else rung.names == fit.names

    def bounds(self, problem: SolvedProblem) -> tuple[float, float]:
        if self.combination is not None:
            return -np.inf, np.inf
        lower, upper = (float(bound[problem.position(self.name)]) for bound in problem.bounds)
        return lower, upper

    def can_equal(self, values: np.ndarray) -> np.ndarray:
        """Mark the values that it can take at all."""
        own = self.combination
        return np.array([own is None or own.on_level(value, own.beta) is not None for value in values], dtype=bool)

    def movable(self, problem: SolvedProblem, point: np.ndarray) -> np.ndarray:
        """Return the projection on the directions in which the coefficients can leave a point without moving it."""
        own = self.combination
        slope = 1.0 * self.involved(problem) if own is None else own.at(point[None])[1][0]
        return np.asarray(np.eye(len(slope)) - np.outer(slope, slope) / (slope @ slope))

    def solve(
        self,
        problem: SolvedProblem,
        values: np.ndarray,
        weight: Weight,
        neighbours: np.ndarray | None = None,
        advance: Advance = lambda _: None,
    ) -> RestrictedMinimum:
        """Minimise with it held at each of the values."""
        if (own := self.combination) is None:
            return problem.solve_along(problem.position(self.name), values, weight, neighbours, advance)
        points, basis = np.tile(own.beta, (len(values), 1)), problem.program.basis
        planes = _planes(own, values, points, basis)
        centre = _planes(own, np.array([self.estimate(problem)]), problem.beta[None], basis)
        found = RestrictedMinimum(*map(np.array, problem.solve_under(planes, weight, neighbours, advance, centre)))
        for turn in range(_MOST_PLANES + 1):
            reached = np.asarray(found.beta) @ basis.T
            if not (is_off := ~own.meets(values, reached) & (found.status < Status.NOT_FINITE)).any():
                break
            if turn == _MOST_PLANES:
                np.asarray(found.status)[is_off] = Status.MAX_STEPS
                break
            # Shorter moves end the swings from one side of a bend to the other.
            points[is_off] += (reached - points)[is_off] / (1 + turn // 3)
            planes = _planes(own, values[is_off], points[is_off], basis)
            again = problem.solve_from(planes, weight, np.asarray(found.theta)[is_off])
            for field, rows in zip(found, again, strict=True):
                np.asarray(field)[is_off] = rows
        return found._replace(beta=reached)

    def refining(
        self, problem: SolvedProblem, weight: Weight, advance: Advance
    ) -> Callable[[np.ndarray], RestrictedMinimum]:
        """Return the function that minimises along a grid, then between its points from the minima beside them."""
        minima: dict[float, np.ndarray] = {}

        def solve(values: np.ndarray) -> RestrictedMinimum:
            neighbours = None
            if known := sorted(minima):
                sides = np.add.outer(np.searchsorted(known, values), [-1, 0])
                neighbours = np.array([minima[value] for value in known]).take(sides, axis=0, mode="clip")
            held = self.solve(problem, values, weight, neighbours, advance)
            minima.update(zip(values, np.asarray(held.theta), strict=True))
            return held

        return solve


def target_of(wanted: OfCoefficients, params: pd.Series, cov: np.ndarray, problem: SolvedProblem) -> Target:
    """Read a coefficient's name, or anything that ``transform`` takes and that gives one number."""
    if isinstance(wanted, str) and (wanted in problem.names or wanted.isidentifier()):
        problem.position(wanted)
        return Target(wanted)
    values, jacobian = value_and_jacobian(wanted, params)
    if len(values) > 1:
        raise OptionError(
            f"A set is for one number, but this gives {listing(list(values.index))}. Ask for each in turn."
        )
    name, beta, flat = str(values.index[0]), params.to_numpy(), as_vector_function(wanted, list(params.index))
    if not jacobian.any():
        raise OptionError(f"{name} does not change with the coefficients at the estimate, so it has no set.")
    own = Combination(lambda vector: flat(vector)[0], beta, cov)
    if np.isfinite(problem.bounds)[:, own.pivot].any():
        raise OptionError(f"A set for {name} cannot keep {problem.names[own.pivot]} within its bounds. Leave them out.")
    return Target(name, own)


def _planes(own: Combination, values: np.ndarray, near: np.ndarray, to_given: np.ndarray) -> Restriction:
    """Return the plane that touches each value's level set beside a point, in the coefficients that are solved for."""
    points = [own.on_level(value, point) for value, point in zip(values, near, strict=True)]
    points = [own.on_level(value, own.beta) if at is None else at for value, at in zip(values, points, strict=True)]
    touching = np.array([own.beta if at is None else at for at in points])
    slopes, identity = own.at(touching)[1], np.eye(len(own.beta))
    normals, free = slopes @ to_given, np.delete(np.arange(len(identity)), own.pivot)
    pivots = normals[:, own.pivot]
    origins = np.outer((slopes * touching).sum(axis=1) / pivots, identity[own.pivot])
    bases = identity[:, free] - identity[own.pivot][:, None] * (normals[:, free] / pivots[:, None])[:, None, :]
    return Restriction(origins, bases, free)
