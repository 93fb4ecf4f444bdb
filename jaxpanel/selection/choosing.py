"""Decide what to solve next, and at last which candidate to keep. A fit is the case of one draw."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxpanel._arrays import AnyArray, namespace
from jaxpanel._devices import in_threads
from jaxpanel._runtime import run
from jaxpanel.engine.estimate import Estimate, Inputs
from jaxpanel.engine.padding import padded, unpadded
from jaxpanel.programs.idle import can_share, serving, switched, trimmed
from jaxpanel.programs.program import Program
from jaxpanel.programs.solving import estimate_once
from jaxpanel.selection.ladder import Climb, Standing, Visits
from jaxpanel.selection.ratio_rule import RatioClimb
from jaxpanel.selection.rules import choose
from jaxpanel.selection.setup import Setup
from jaxpanel.tracing.evaluation import evaluate


class Choices(NamedTuple):
    """The candidate that each draw keeps."""

    chosen: Int[np.ndarray, " draws"]
    undecided: Bool[np.ndarray, " draws"]
    """Marks the draws in which a rule had no criterion to choose by."""
    climb: Climb | None = None


class ChosenFit(NamedTuple):
    """The choice on one panel, with all that was estimated for it."""

    estimates: dict[int, Estimate]
    """Each candidate's estimate, in order. A ladder leaves out the rungs that it did not reach."""
    inputs: dict[int, Inputs]
    """The inputs with which each was estimated."""
    chosen: int
    climb: Climb | None


def choose_models(setup: Setup, n_draws: int, solve: Callable[[Visits], Standing]) -> Choices:
    """Choose for each draw. Under a ladder, the last visit to the chosen rung is its estimate."""
    count = len(setup.candidates)
    if setup.is_ladder:
        climb = (RatioClimb if setup.is_covariance_model else Climb).begin(setup, n_draws)
        with np.errstate(invalid="ignore"):
            while len((visits := climb.next_visits()).draws):
                climb.record(visits, solve(visits))
            return Choices(climb.best(), np.isnan(climb.score).all(axis=1) & (count > 1), climb)
    if count == 1:
        return Choices(np.zeros(n_draws, dtype=int), np.zeros(n_draws, dtype=bool))
    thresholds = setup.thresholds  # A user's penalty is checked before anything is solved.
    found = solve(Visits(*np.divmod(np.arange(n_draws * count), count)))
    misfits = setup.misfits(*(np.reshape(each, (n_draws, count)) for each in (found.criterion, found.misfit)))
    return Choices(choose(misfits, thresholds, setup.is_sequential), np.isnan(misfits).all(axis=1))


def standing_of(estimate: Estimate, n_slopes: int | None) -> Standing:
    """Return what a choice reads of an estimate. A ladder reads more, of the slopes that its rungs share."""
    if n_slopes is None:
        return Standing(estimate.criterion, estimate.misfit)
    xp, evidence = namespace(estimate.cov), estimate.evidence
    slopes, std_errors = estimate.beta[:n_slopes], xp.sqrt(xp.diag(estimate.cov))[:n_slopes]
    return Standing(estimate.criterion, evidence.misfit, estimate.status, slopes, std_errors, evidence.inflation)


def servers_of(setup: Setup, sizes: Sequence[int]) -> list[tuple[Program, Inputs]]:
    """Return the program that runs for each candidate, and its inputs. ``sizes`` is that of ``serving``."""
    programs = [candidate.program for candidate in setup.candidates]
    if not sizes or len({candidate.recipe for candidate in setup.candidates}) > 1 or not can_share(programs):
        return [(candidate.program, candidate.inputs) for candidate in setup.candidates]
    return [(serving(c.program, programs, sizes), switched(c.inputs, c.program)) for c in setup.candidates]


def fit_servers(setup: Setup) -> list[tuple[Program, Inputs]]:
    """Return the programs that serve one fit. Compiling is most of its cost, but few ladders go beyond two factors."""
    return servers_of(setup, sizes=(2 if setup.is_ladder else len(setup.candidates),))


def visiting(program: Program, inputs: Inputs, neighbours: AnyArray | None, thorough: AnyArray | None) -> Inputs:
    """Return a candidate's inputs for one visit. The coefficients that its neighbours lack start at zero."""
    if neighbours is None:
        return inputs
    extra = program.objective.n_reported - neighbours.shape[1]
    return inputs._replace(neighbours=namespace(neighbours).pad(neighbours, ((0, 0), (0, extra))), thorough=thorough)


def fit_and_choose(general: Setup) -> ChosenFit:
    """Estimate the candidates from their arrays on the host, and choose among them."""
    setup = general.suited()
    servers = fit_servers(setup)
    estimates, used = dict[int, Estimate](), dict[int, Inputs]()

    def fit(visit: Visits) -> Standing:
        index = int(visit.candidates)
        candidate, (server, inputs) = setup.candidates[index], servers[index]
        inputs, used[index] = (visiting(server, each, *visit[2:]) for each in (inputs, candidate.inputs))
        arrays, weights = padded(server, candidate.data)
        runner = evaluate if server.is_closed_form else functools.partial(run, mode=server.mode)
        estimate = unpadded(runner(estimate_once, server, arrays, inputs, weights), weights)
        estimates[index] = trimmed(estimate, server, candidate.program)
        with np.errstate(invalid="ignore"):
            return standing_of(estimate, setup.n_slopes if setup.is_ladder else None)

    def solve(visits: Visits) -> Standing:
        each = [jax.tree.map(lambda leaf, at=at: leaf[at, ...], visits) for at in range(len(visits.draws))]
        found = in_threads(fit, each[::-1])[::-1] if len(each) > 1 else [fit(each[0])]  # The largest begins first.
        stacked: Standing = jax.tree.map(lambda *leaves: np.stack(leaves), *found)
        return stacked

    (chosen,), _, climb = choose_models(setup, 1, solve)
    if chosen not in estimates:
        solve(Visits(np.zeros(1, dtype=int), np.array([chosen])))
    return ChosenFit(dict(sorted(estimates.items())), used, int(chosen), climb and climb.of_draw(0))
