"""The problem that a result solved, kept so that it can be differentiated and solved again."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxpanel._arrays import AnyArray, ByUnit
from jaxpanel._devices import DeviceName, on_named
from jaxpanel._runtime import Mode, one_blas_thread, run
from jaxpanel._tuning import TUNED
from jaxpanel.engine.estimate import Estimate, Inputs, Optimum, Status
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.mapping import run_each
from jaxpanel.engine.model import size_of
from jaxpanel.engine.restriction import RestrictedMinimum, Restriction, Weight
from jaxpanel.engine.sample import Surveyed, sample_of
from jaxpanel.engine.weighting import Weighting
from jaxpanel.errors import OptionError, suggestion
from jaxpanel.inference.scaled_set import Roots
from jaxpanel.programs.complete import quickest
from jaxpanel.programs.condensed import Condensed, condense
from jaxpanel.programs.continuation import Solve, followed, from_neighbours, unsolved
from jaxpanel.programs.gmm_program import GMMProgram
from jaxpanel.programs.held_ratios import HeldRatios, Standings
from jaxpanel.programs.program import Program
from jaxpanel.programs.recipes import DataRecipe
from jaxpanel.programs.restricted_solves import restricted_solver
from jaxpanel.programs.solving import estimate_once

NUDGE, _NUDGES = 0.01, 100
_MANY_TERMS = 2**17
_HEAVY_STEP = 3e6
"""Beyond this ``step_size``, a step takes a hundredth of a second."""
_ROUGH = 1e-3
"""A thrifty search for the scaled J works to this share of it. That statistic takes one more linear step itself."""
Advance: TypeAlias = Callable[[float], object]
"""Is told, as the solves go on, about how many more restrictions are dealt with."""


def _unheeded(_: float) -> None:
    pass


@dataclass(frozen=True, eq=False, kw_only=True)
class SolvedProblem:
    """A program with its data and its optimum."""

    program: Program
    recipe: DataRecipe
    arrays: ByUnit
    """The data that the program reads, without those of its pilot."""
    inputs: Inputs
    optimum: Optimum
    rival: np.ndarray
    """Every parameter at the best other minimum, or a row of them for each of several."""
    criterion: float
    information: AnyArray
    """``G'WG``, or the Hessian of the mean negative log-likelihood, over every parameter."""
    names: tuple[str, ...]
    units: pd.Index
    used: np.ndarray
    n_moments: int | None
    n_identified: int
    roots: Roots | None = None
    """A factor model's examined minima. Released pickles fix this name."""
    contenders: tuple["SolvedProblem", ...] = ()
    """The rungs that a ladder nearly chose."""
    ratios: HeldRatios | None = None
    """A covariance model's likelihood, ready to be solved with a coefficient held."""
    standings: Standings | None = None
    """How the rungs of a covariance model compare. Only the chosen rung has this."""
    n_residuals: int | None = None
    """The number of residuals, if the objective is a sum of squares."""
    subsets: tuple[tuple[str, np.ndarray], ...] = ()
    """The groups of a factor model's moments that can be tested apart, each with its marks."""
    device: DeviceName | None = None
    """The device on which the problem was solved, and is solved again."""

    @property
    def weighting(self) -> Weighting | None:
        """The weighting of GMM, or None for a likelihood."""
        return self.program.weighting if isinstance(self.program, GMMProgram) else None

    @property
    def is_clustered(self) -> bool:
        return isinstance(self.arrays, Surveyed) and self.arrays.clusters is not None

    @property
    def is_weighted(self) -> bool:
        return isinstance(self.arrays, Surveyed) and self.arrays.sampling is not None

    @property
    def is_clustered_two_ways(self) -> bool:
        return isinstance(self.arrays, Surveyed) and self.arrays.row_groups is not None

    @property
    def beta(self) -> np.ndarray:
        """The coefficients, as the result shows them."""
        return np.asarray(self.program.basis @ self.optimum.theta[: len(self.names)])

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The limits of each coefficient."""
        limits = self.inputs.bounds or (-np.inf, np.inf)
        lower, upper = (np.broadcast_to(limit, len(self.optimum.theta))[: len(self.names)] for limit in limits)
        return lower, upper

    @property
    def thrift(self) -> int:
        """How far a profile or a set must spare its solves, because their steps are long.

        At one, a scaled set's solves are rough. At two, the grid is coarse, and its values start from each other.
        """
        objective = self.program.objective
        return 0 if not size_of(objective.searched) else (objective.step_size > 0) + (objective.step_size > _HEAVY_STEP)

    def position(self, name: str) -> int:
        """Return the index of a coefficient."""
        if name not in self.names:
            raise OptionError(f"{name!r} is not a coefficient. {suggestion(name, self.names, 'coefficients')}")
        return self.names.index(name)

    @functools.cached_property
    def influence(self) -> np.ndarray:
        """The derivative of each coefficient in the weight of each unit that contributes."""
        self.program.objective.require_unchanged()
        with one_blas_thread, on_named(self.device):
            influence = run(_influence, self.program, self.arrays, self.inputs, self.optimum)[self.used]
        return np.where(
            self.program.loose[: len(self.names)],
            np.nan,
            influence if self.program.to_given is None else influence @ self.program.basis.T,
        )

    def nudged(self) -> Iterator[tuple[Estimate, np.ndarray]]:
        """Estimate again with each unit's or cluster's copies slightly above or below one, at random.

        Whatever follows from the estimate then moves by ``NUDGE`` times a draw of its sampling error.
        """
        inputs, size = self.inputs._replace(resume=self.optimum.theta), len(self.used)
        clusters = self.arrays.clusters if self.is_clustered else np.arange(size)
        program, random = dataclasses.replace(self.program, pilot=None), np.random.default_rng(0)
        for _ in range(_NUDGES):
            copies = 1 + NUDGE * random.choice([-1.0, 1.0], clusters.max() + 1)[clusters]
            with on_named(self.device):
                estimate = run(estimate_once, program, self.arrays, inputs, copies)
            if estimate.status == Status.CONVERGED:
                yield estimate, copies

    @functools.cached_property
    def _condensed(self) -> Condensed | None:
        with one_blas_thread, on_named(self.device):
            return condense(self.program, self.arrays, self.inputs, np.asarray(self.optimum.theta), self.n_moments or 0)

    def _stand_in(self, weight: Weight) -> Condensed | None:
        """Return a smaller sample with the same criterion, if each step under this weight would read the units."""
        objective = self.program.objective
        is_assumed = self.is_weighted or (isinstance(objective, InstrumentedMoments) and objective.homoskedastic)
        is_wanted = weight == "robust" or (weight == "own" and self.weighting == "cue" and not is_assumed)
        return self._condensed if is_wanted else None

    def solve_under(
        self,
        restrictions: Restriction,
        weight: Weight,
        neighbours: np.ndarray | None = None,
        advance: Advance = _unheeded,
        centre: Restriction | None = None,
    ) -> RestrictedMinimum:
        """Minimise under a restriction for each row of ``restrictions.origin``. The rows must lie on one line.

        ``neighbours`` holds the minima beside each, if they are known. They save following the line from the estimate.
        If each row has its own basis, ``centre`` is the restriction on that line that the estimate meets.
        """
        rows, theta, k = _as_rows(restrictions), np.asarray(self.optimum.theta), len(self.names)
        is_moved = self.program.objective.searched or weight == "robust" or self.weighting == "cue"
        is_followed = is_moved and len(theta) > k - len(restrictions.free)

        def done(count: int) -> None:
            advance(count / 3 if is_followed else count)  # Following solves each about twice more.

        solve, finish = self._solver(restrictions, weight, done)
        _, basis, free = restrictions
        middle = _as_rows(centre or restrictions._replace(origin=(theta[:k] - basis @ theta[free])[None]))[0]
        with one_blas_thread, on_named(self.device):
            if is_followed and self.thrift > 1 and neighbours is not None:
                return finish(from_neighbours(solve, rows, unsolved(len(rows), k, len(theta)), neighbours))
            found, is_cold = unsolved(len(rows), k, len(theta)), np.ones(len(rows), dtype=bool)
            if is_followed and self.thrift > 1 and len(rows) > TUNED.rivals + 1:
                is_cold = np.arange(len(rows)) == np.abs(rows - middle).sum(axis=1).argmin()
            cold = solve(rows[is_cold], *np.full((2, is_cold.sum(), len(theta)), np.nan))
            for field, values in zip(found, cold, strict=True):
                np.asarray(field)[is_cold] = values
            if is_followed and neighbours is not None:
                found = from_neighbours(solve, rows, found, neighbours)
            elif is_followed:
                found = followed(
                    solve, rows, found, middle, theta, _ROUGH if self.thrift and weight == "scaled" else 0.0
                )
            return finish(found)

    def solve_from(self, restrictions: Restriction, weight: Weight, starts: np.ndarray) -> RestrictedMinimum:
        """Minimise under each restriction from one row of every parameter."""
        solve, finish = self._solver(restrictions, weight, _unheeded)
        with one_blas_thread, on_named(self.device):
            return finish(solve(_as_rows(restrictions), starts, np.full_like(starts, np.nan)))

    def _solver(
        self, restrictions: Restriction, weight: Weight, done: Callable[[int], None]
    ) -> tuple[Solve, Callable[[RestrictedMinimum], RestrictedMinimum]]:
        """Return the function that solves under such restrictions, and the one that finishes what it found."""
        self.program.objective.require_unchanged()
        program, arrays, scale = self._stand_in(weight) or (self.program, self.arrays, 1.0)
        program, free = quickest(program, arrays), np.asarray(restrictions.free)
        if ratios := self.ratios:
            bases = np.broadcast_to(restrictions.basis, (len(restrictions.origin), len(self.names), len(free)))
            search = ratios.on_data(np.vstack([self.optimum.theta, self.rival]), free, done)
            return search, lambda found: ratios.finished(arrays, found, bases, self.criterion)
        if self.thrift and weight == "scaled":
            steps = program.solver.max_steps // (6 if self.thrift > 1 else 1)
            solver = dataclasses.replace(program.solver, max_steps=max(steps, 1), tol=_ROUGH)
            program = dataclasses.replace(program, solver=solver)
        arguments = (arrays, self.inputs, self.optimum, self.rival, free)
        # A search over factors repays the slower compiler under a moving weight, or with a large scaled J.
        is_long = weight == "robust" or self.weighting == "cue"
        is_long |= weight == "scaled" and len(self.used) * (self.n_moments or 0) > _MANY_TERMS
        mode: Mode | None = "study" if self.program.loose.any() and is_long else "default" if self.thrift else None

        def compiled(*parts: np.ndarray) -> RestrictedMinimum:
            items = np.hstack(parts)
            held = RestrictedMinimum(*run_each(restricted_solver, (program, weight), arguments, items, mode, done))
            return held._replace(criterion=scale * held.criterion, k_stat=scale * held.k_stat)

        return compiled, lambda found: found

    def solve_along(
        self,
        index: int,
        values: np.ndarray,
        weight: Weight,
        neighbours: np.ndarray | None = None,
        advance: Advance = _unheeded,
    ) -> RestrictedMinimum:
        """Minimise with one coefficient held at each of the values."""
        identity, free = np.eye(len(self.names)), np.delete(np.arange(len(self.names)), index)
        basis = identity[:, free] - np.outer(identity[index], self.program.basis[index, free])
        held = self.solve_under(
            Restriction(np.outer(values, identity[index]), basis, free), weight, neighbours, advance
        )
        return held if self.program.to_given is None else held._replace(beta=held.beta @ self.program.basis.T)


def _as_rows(restrictions: Restriction) -> np.ndarray:
    """Return each origin, followed by its basis."""
    origins, basis, free = map(np.asarray, restrictions)
    return np.hstack([origins, np.broadcast_to(basis, (*origins.shape, len(free))).reshape(len(origins), -1)])


def _influence(program: Program, arrays: ByUnit, inputs: Inputs, optimum: Optimum) -> Array:
    target = jnp.eye(program.objective.n_reported, len(optimum.theta))
    return program.influence(sample_of(arrays, inputs.sigma), inputs, optimum, target)
