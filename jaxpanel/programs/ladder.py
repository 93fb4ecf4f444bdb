"""Climb the ladder of ``factors="auto"``. A fit runs this on the host, and a study within its trace.

The rungs are unit effects, one factor, unit effects and one factor, two factors, and so on. Each gets a brief search,
until a whole factor more than the best so far has been tried, and the best or a higher rung is not rejected. The best
then gets a thorough search, which also starts from the slopes of its neighbours.
"""

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxpanel._arrays import AnyArray, namespace
from jaxpanel.engine.estimate import Estimate, Status
from jaxpanel.inference.concerns import Critical, differing, reaching, tied
from jaxpanel.inference.selection import choose
from jaxpanel.solvers.lanes import lane_by_lane

_UNTRIED, _BRIEF, _THOROUGH = 0, 1, 2
_MOST_INFLATION = 2.0
"""The most by which a likelihood's ratios are scaled down, since too few factors cost more than too many."""
_DECISIVE = 2.0
"""The multiple of the penalty beyond which a rung wins even over a simpler one that is not rejected."""

Fit: TypeAlias = Callable[[AnyArray, AnyArray, AnyArray], Estimate]
"""Estimates a rung, given its number, its neighbours' slopes and whether to be thorough."""


class Rungs(NamedTuple):
    """The shape of a ladder."""

    heights: tuple[int, ...]
    """Twice each rung's number of factors, plus one if it has unit effects."""
    n_slopes: int
    """How many leading coefficients every rung has."""
    by_likelihood: bool


class Limits(NamedTuple):
    """What each rung is judged against."""

    thresholds: Float[AnyArray, " rungs"]
    """The rule's penalty for the rung's degrees of freedom."""
    critical: Critical


class Climb(NamedTuple):
    """What is known of each rung. The numbers are NaN for one that has not been tried."""

    has_factor: Bool[AnyArray, " rungs"]
    visits: Int[AnyArray, " rungs"]
    failed: Bool[AnyArray, " rungs"]
    """Marks the rungs whose thorough search did not converge."""
    score: Float[AnyArray, " rungs"]
    """What the rule penalises: the scaled J, or minus twice the log-likelihood over ``inflation``."""
    misfit: Float[AnyArray, " rungs"]
    slopes: Float[AnyArray, "rungs slopes"]
    std_errors: Float[AnyArray, "rungs slopes"]
    inflation: Float[AnyArray, ""]
    """By how much a likelihood's scores are scaled down. The first rung sets it, so that all share one scale."""

    @classmethod
    def begin(cls, rungs: Rungs) -> "Climb":
        blank, by_slope = np.full(len(rungs.heights), np.nan), np.full((len(rungs.heights), rungs.n_slopes), np.nan)
        visits, has_factor = np.full(len(blank), _UNTRIED), np.array(rungs.heights) > 1
        return cls(has_factor, visits, visits != _UNTRIED, blank, blank, by_slope, by_slope, np.ones(()))

    @property
    def tried(self) -> AnyArray:
        return self.visits != _UNTRIED

    def least(self, limits: Limits) -> AnyArray:
        """Return the rung with the least penalised score."""
        return choose(self.score, limits.thresholds, sequential=False)

    def preferred(self, limits: Limits) -> AnyArray:
        """Return that rung, unless its slopes contradict the best simpler factor model that is not rejected.

        A spare factor leaves the slopes weakly identified, so when one wins by chance they can be far off.
        """
        xp, least = namespace(self.score), self.least(limits)
        stands = (xp.arange(len(self.score)) < least) & self.has_factor & (self.misfit <= limits.critical.model)
        rung = choose(xp.where(stands, self.score, np.nan), limits.thresholds, sequential=False)
        is_close = self.score[rung] - self.score[least] < _DECISIVE * (
            limits.thresholds[rung] - limits.thresholds[least]
        )
        return xp.where(
            stands.any() & is_close & differing(self.slopes, self.std_errors, rung)[least].any(), rung, least
        )

    def best(self, limits: Limits) -> AnyArray:
        """Return the preferred rung; or, if that did not converge, the next best that is not rejected."""
        xp, preferred = namespace(self.score), self.preferred(limits)
        sound = ~self.failed & (self.misfit <= limits.critical.model)
        next_best = choose(xp.where(sound, self.score, np.nan), limits.thresholds, sequential=False)
        return xp.where(self.failed[preferred] & sound.any(), next_best, preferred)

    def due(self, rungs: Rungs, limits: Limits) -> AnyArray:
        """Mark the rungs that are due a visit."""
        xp, best = namespace(self.score), self.best(limits)
        heights = xp.asarray(rungs.heights)
        one_stands = ((heights >= heights[best]) & (self.misfit <= limits.critical.model)).any()
        in_reach = ~self.tried & ((heights <= heights[best] + 2) | ~one_stands)
        is_final = (xp.arange(len(heights)) == best) & (self.visits == _BRIEF) & ~in_reach.any()
        return in_reach | is_final

    def neighbours(self, rung: AnyArray) -> AnyArray:
        """Return the slopes of the rungs below and above."""
        xp = namespace(self.score)
        unknown = xp.full((1, self.slopes.shape[1]), np.nan)
        return xp.concatenate([unknown, self.slopes, unknown])[xp.asarray([0, 2]) + rung]

    def visit(self, rungs: Rungs, rung: AnyArray, fit: Fit) -> tuple["Climb", Estimate]:
        """Estimate a rung: briefly the first time, and thoroughly the second."""
        xp, visit = namespace(self.score), self.visits[rung] + 1
        estimate = fit(rung, self.neighbours(rung), xp.asarray(visit == _THOROUGH))
        assert estimate.evidence is not None
        here, misfit = xp.arange(len(self.score)) == rung, estimate.evidence.misfit
        inflation = xp.where(self.tried.any(), self.inflation, xp.fmin(estimate.evidence.inflation, _MOST_INFLATION))
        climb = self._replace(
            visits=xp.where(here, visit, self.visits),
            failed=self.failed | (here & (visit == _THOROUGH) & (estimate.status != int(Status.CONVERGED))),
            score=xp.where(here, 2 * estimate.criterion / inflation if rungs.by_likelihood else misfit, self.score),
            misfit=xp.where(here, misfit, self.misfit),
            slopes=xp.where(here[:, None], estimate.beta[None, : rungs.n_slopes], self.slopes),
            std_errors=xp.where(here[:, None], xp.sqrt(xp.diag(estimate.cov))[None, : rungs.n_slopes], self.std_errors),
            inflation=inflation,
        )
        return climb, estimate

    def ties(self, limits: Limits) -> AnyArray:
        """Mark the rungs that are tied with the best, and that the data do not firmly reject."""
        return tied(self.score, limits.thresholds, self.best(limits)) & (self.misfit <= limits.critical.second_test)

    def near_ties(self, limits: Limits) -> AnyArray:
        """Mark each slope of those rungs that differs from the best's."""
        return self.ties(limits)[:, None] & differing(self.slopes, self.std_errors, self.best(limits))

    def simpler(self, limits: Limits) -> AnyArray:
        """Mark each slope of a lower rung that is not rejected, where its interval reaches well beyond the best's.

        More effects should cost precision. Where they add it and are not needed, a weak factor is fitting noise.
        """
        best = self.best(limits)
        stands = (namespace(self.score).arange(len(self.score)) < best) & (self.misfit <= limits.critical.model)
        return stands[:, None] & reaching(self.slopes, self.std_errors, best)

    def is_in_doubt(self, limits: Limits) -> AnyArray | np.bool_:
        """Whether the choice of rung raises a concern."""
        return (self.near_ties(limits) | self.simpler(limits)).any()

    def contenders(self, limits: Limits) -> list[int]:
        """On the host, return the other rungs that a confidence set should allow for."""
        return np.flatnonzero(self.ties(limits) | self.simpler(limits).any(axis=1)).tolist()


def climb_on_host(rungs: Rungs, fit: Fit, limits: Limits) -> tuple[Climb, dict[int, Estimate]]:
    """Return the climb, and the last estimate of each rung that it tried."""
    climb, estimates = Climb.begin(rungs), {}
    while (due := climb.due(rungs, limits)).any():
        rung = int(due.argmax())
        climb, estimates[rung] = climb.visit(rungs, np.array(rung), fit)
    return climb, dict(sorted(estimates.items()))


def trace_climb(rungs: Rungs, groups: Sequence[tuple[range, Fit]], limits: Limits) -> tuple[Climb, list[Estimate]]:
    """Do the same within a trace, where each group of rungs is compiled once. An untried rung's estimate is zeros."""
    start: Climb = jax.tree.map(jnp.asarray, Climb.begin(rungs))

    def stage(members: range, fit: Fit) -> tuple[Callable[[Climb, Estimate], tuple[Climb, Estimate]], Estimate]:
        """Return the loop that makes a group's visits, and a blank stack of its estimates."""
        # Traced once, for its shapes and for the loop.
        visit = jax.jit(lambda climb, rung: climb.visit(rungs, rung, fit), inline=True)

        def is_next(state: tuple[Climb, Estimate]) -> AnyArray | np.bool_:
            due = state[0].due(rungs, limits)
            return due.any() & (members.start <= due.argmax()) & (due.argmax() < members.stop)

        def advance(state: tuple[Climb, Estimate]) -> tuple[Climb, Estimate]:
            rung = state[0].due(rungs, limits).argmax()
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

    climb, stacks = lane_by_lane(
        lambda: lax.while_loop(lambda state: state[0].due(rungs, limits).any(), one_pass, (start, list(blanks)))
    )
    places = [
        (stack, place) for stack, (members, _) in zip(stacks, groups, strict=True) for place in range(len(members))
    ]
    return climb, [jax.tree.map(operator.itemgetter(place), stack) for stack, place in places]
