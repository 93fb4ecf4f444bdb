"""Climb the ladder of ``factors="auto"``. A fit runs this on the host, and a study within its trace.

The rungs are unit effects, one factor, unit effects and one factor, two factors, and so on. Each gets a brief search,
until a whole factor more than the best so far has been tried and that best is not rejected. The best then gets a
thorough search, which also starts from the slopes of its neighbours.
"""

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpanel._arrays import Tensor, namespace
from jaxpanel.engine.program import Estimate
from jaxpanel.inference.concerns import CONTENDING, differing, tied
from jaxpanel.inference.selection import choose

_UNTRIED, _BRIEF, _THOROUGH = 0, 1, 2

Fit: TypeAlias = Callable[[Tensor, Tensor, Tensor], Estimate]
"""Estimates a rung, given its number, its neighbours' slopes and whether to be thorough."""
Limits: TypeAlias = tuple[Tensor, Tensor]
"""For each rung, the rule's threshold, and the misfit beyond which it is rejected."""


class Rungs(NamedTuple):
    """The shape of a ladder."""

    heights: tuple[int, ...]
    """Twice each rung's number of factors, plus one if it has unit effects."""
    n_slopes: int
    """How many leading coefficients every rung has."""
    by_likelihood: bool


class Climb(NamedTuple):
    """What is known of each rung. The numbers are NaN for one that has not been tried."""

    visits: Tensor
    score: Tensor
    """What the rule penalises: the scaled J, or minus twice the log-likelihood."""
    misfit: Tensor
    slopes: Tensor
    std_errors: Tensor

    @classmethod
    def begin(cls, rungs: Rungs) -> "Climb":
        blank = np.full(len(rungs.heights), np.nan)
        by_slope = np.full((len(blank), rungs.n_slopes), np.nan)
        return cls(np.full(len(blank), _UNTRIED), blank, blank, by_slope, by_slope)

    @property
    def tried(self) -> Tensor:
        return self.visits != _UNTRIED

    def best(self, thresholds: Tensor) -> Tensor:
        """Return the rung that the rule prefers."""
        return choose(self.score, thresholds, sequential=False)

    def due(self, rungs: Rungs, thresholds: Tensor, critical: Tensor) -> Tensor:
        """Mark the rungs that are due a visit."""
        xp, best = namespace(self.score), self.best(thresholds)
        heights = xp.asarray(rungs.heights)
        in_reach = ~self.tried & ((heights <= heights[best] + 2) | ~(self.misfit[best] <= critical[best]))
        is_final = (xp.arange(len(heights)) == best) & (self.visits == _BRIEF) & ~in_reach.any()
        return in_reach | is_final

    def neighbours(self, rung: Tensor) -> Tensor:
        """Return the slopes of the rungs below and above."""
        xp = namespace(self.score)
        unknown = xp.full((1, self.slopes.shape[1]), np.nan)
        return xp.concatenate([unknown, self.slopes, unknown])[xp.asarray([0, 2]) + rung]

    def visit(self, rungs: Rungs, rung: Tensor, fit: Fit) -> tuple["Climb", Estimate]:
        """Estimate a rung: briefly the first time, and thoroughly the second."""
        xp, visit = namespace(self.score), self.visits[rung] + 1
        estimate = fit(rung, self.neighbours(rung), xp.asarray(visit == _THOROUGH))
        assert estimate.evidence is not None
        here, misfit = xp.arange(len(self.score)) == rung, estimate.evidence.misfit
        climb = Climb(
            visits=xp.where(here, visit, self.visits),
            score=xp.where(here, 2 * estimate.criterion if rungs.by_likelihood else misfit, self.score),
            misfit=xp.where(here, misfit, self.misfit),
            slopes=xp.where(here[:, None], estimate.beta[None, : rungs.n_slopes], self.slopes),
            std_errors=xp.where(here[:, None], xp.sqrt(xp.diag(estimate.cov))[None, : rungs.n_slopes], self.std_errors),
        )
        return climb, estimate

    def contenders(self, thresholds: np.ndarray) -> list[int]:
        """On the host, return the other rungs that a confidence set should allow for."""
        best = self.best(thresholds)
        return np.flatnonzero(tied(self.score, thresholds, best, CONTENDING)).tolist()

    def near_ties(self, thresholds: Tensor) -> Tensor:
        """Mark each slope of a rung that is tied with the best, where it differs from the best's."""
        best = self.best(thresholds)
        return tied(self.score, thresholds, best)[:, None] & differing(self.slopes, self.std_errors, best)


def climb_on_host(rungs: Rungs, fit: Fit, limits: Limits) -> tuple[Climb, dict[int, Estimate]]:
    """Return the climb, and the last estimate of each rung that it tried."""
    climb, estimates = Climb.begin(rungs), {}
    while (due := climb.due(rungs, *limits)).any():
        rung = int(due.argmax())
        climb, estimates[rung] = climb.visit(rungs, rung, fit)
    return climb, dict(sorted(estimates.items()))


def trace_climb(rungs: Rungs, groups: Sequence[tuple[range, Fit]], limits: Limits) -> tuple[Climb, list[Estimate]]:
    """Do the same within a trace, where each group of rungs is compiled once. An untried rung's estimate is zeros."""
    start: Climb = jax.tree.map(jnp.asarray, Climb.begin(rungs))

    def stage(members: range, fit: Fit) -> tuple[Callable[[Climb, Estimate], tuple[Climb, Estimate]], Estimate]:
        """Return the loop that makes a group's visits, and a blank stack of its estimates."""
        # Traced once, for its shapes and for the loop.
        visit = jax.jit(lambda climb, rung: climb.visit(rungs, rung, fit), inline=True)

        def is_next(state: tuple[Climb, Estimate]) -> Tensor:
            due = state[0].due(rungs, *limits)
            return due.any() & (members.start <= due.argmax()) & (due.argmax() < members.stop)

        def advance(state: tuple[Climb, Estimate]) -> tuple[Climb, Estimate]:
            rung = state[0].due(rungs, *limits).argmax()
            climb, estimate = visit(state[0], rung)
            return climb, jax.tree.map(lambda stack, new: stack.at[rung - members.start].set(new), state[1], estimate)

        shapes = jax.eval_shape(visit, start, start.visits.argmax())[1]
        blank = jax.tree.map(lambda leaf: jnp.zeros((len(members), *leaf.shape), leaf.dtype), shapes)
        return lambda climb, stack: lax.while_loop(is_next, advance, (climb, stack)), blank

    loops, blanks = zip(*(stage(*group) for group in groups), strict=True)

    def one_pass(state: tuple[Climb, list[Estimate]]) -> tuple[Climb, list[Estimate]]:
        climb, stacks = state[0], list(state[1])
        for index, loop in enumerate(loops):
            climb, stacks[index] = loop(climb, stacks[index])
        return climb, stacks

    climb, stacks = lax.while_loop(lambda state: state[0].due(rungs, *limits).any(), one_pass, (start, list(blanks)))
    places = [
        (stack, place) for stack, (members, _) in zip(stacks, groups, strict=True) for place in range(len(members))
    ]
    return climb, [jax.tree.map(operator.itemgetter(place), stack) for stack, place in places]
