"""What the quasi-difference estimators share. Each of their equations combines the errors of a window of periods.

A window lists the equation's own period first. With unit effects, every error in it is first differenced from its
neighbour, which removes the constant factor.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal, TypeAlias, cast

import numpy as np
from jaxtyping import Float
from scipy.linalg import null_space

from jaxpanel._arrays import AnyArray
from jaxpanel._tuning import TUNED
from jaxpanel.data.panel import Panel
from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import Effects
from jaxpanel.engine.probes import generic_ranks, identifies_slopes
from jaxpanel.errors import IdentificationError
from jaxpanel.estimators.factor.counts import Counting, search_of
from jaxpanel.estimators.factor.factor_setup import FactorDescription, FactorGMM, all_candidates
from jaxpanel.estimators.factor.fivu import FIVUForms, FIVUModel
from jaxpanel.estimators.factor.projection_gmm import projection_constant
from jaxpanel.estimators.factor.workload import instrumented
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.instruments import Instrument
from jaxpanel.programs.gmm_program import GMMProgram
from jaxpanel.programs.recipes import Piloted
from jaxpanel.selection.setup import Candidate, Setup

Window: TypeAlias = Literal["last", "next"]


def contrasts(effects: Effects) -> Float[np.ndarray, "combined window"]:
    """Return the matrix that removes the unit effects from a window, and leaves one more error than factors."""
    identity = np.eye(1 + effects.count)
    return identity[:-1] - identity[1:] if effects.unit_effects else identity


def weights(effects: Effects, psi: Float[AnyArray, "equations factors"]) -> Float[AnyArray, "equations window"]:
    """Return each equation's weights on its window: the nonzero entries of a column of Ahn, Lee and Schmidt's H."""
    return contrasts(effects)[:1] - psi @ contrasts(effects)[1:]


def windows_of(dates: tuple[int, ...], effects: Effects, window: Window) -> list[tuple[int, ...]]:
    """Return the periods that each equation combines: its own, and the last ones or the next."""
    split = len(dates) - effects.count
    return [
        dates[at : at + 1 + effects.count] if window == "next" else (dates[at], *dates[split:]) for at in range(split)
    ]


def windowed(
    options: FactorGMM,
    levels: Equations,
    windows: list[tuple[int, ...]],
    instruments: list[Instrument],
    collapse: bool,
    effects: Effects,
) -> Equations | None:
    """Return an instrumented equation for each window, or None if so many factors leave none."""
    try:
        equations = levels.replace(periods=tuple(windows))
        return instrumented(equations, instruments, options.max_lags, collapse) if windows else None
    except IdentificationError:
        if effects.n_factors:
            return None
        raise


def window_setup(
    options: FactorGMM,
    window: Window | None,
    levels: Equations,
    build: Callable[[Window, Effects], Candidate | None],
    counting: Counting | None = None,
) -> Setup:
    """Set the candidates up with the window that the user chose, or else with the one that suits the panel."""
    is_open, has_last = window is None, levels.present[:, -2:].all(axis=1)
    switched = is_open and options.factors == "auto" and has_last.mean() < 1 - TUNED.most_units_lost
    setup = all_candidates(
        options, levels, functools.partial(build, "next" if switched else window or "last"), counting
    )
    if switched:
        note = "Many units lack the last periods, so each error is quasi-differenced with the next ones."
        rungs = (dataclasses.replace(rung.noting(note), options=('window="next"',)) for rung in setup.candidates)
        setup = dataclasses.replace(setup, candidates=tuple(rungs))
    return with_losses(setup, levels.panel, try_next=is_open and not switched)


def with_losses(setup: Setup, panel: Panel, try_next: bool = False) -> Setup:
    """Give a warning to each candidate that leaves many units out."""
    remedy = 'Set window="next" to keep more of them, or use FIVU.' if try_next else "FIVU can use them."
    loss = f"of {panel.n_units:,} units lack a period that each quasi-difference needs, and are left out"
    candidates = (
        c.warning(f"{lost:,} {loss}; see result.dropped. {remedy}")
        if (lost := panel.n_units - c.n_units) > TUNED.most_units_lost * panel.n_units
        else c
        for c in setup.candidates
    )
    return dataclasses.replace(setup, candidates=tuple(candidates))


def anchored(
    options: FactorGMM, candidate: Candidate | None, levels: Equations, instruments: list[Instrument], shared: bool
) -> Candidate | None:
    """Anchor an estimate to one-step FIVU with these instruments, which are every equation's if ``shared``.

    A quasi-difference criterion depends on its normalisation, and often has a spurious minimum below the consistent
    one. FIVU needs no normalisation.
    """
    instruments = [instrument for instrument in instruments if instrument.kind != "iv"]
    if candidate is None or not candidate.n_factors or options.start is not None or not instruments:
        return candidate
    try:
        pilot = levels.instrumented((projection_constant(levels) if shared else []) + instruments, shared=shared)
        pilot = pilot.without_hidden_collinearity()
    except IdentificationError:
        return candidate
    forms, effects = FIVUForms(options, pilot), Effects(candidate.n_factors, candidate.unit_effects)
    objective: InstrumentedMoments = InstrumentedMoments(FIVUModel(pilot.structure, effects))
    if forms.is_selective:
        objective, pilot = forms.objective(effects), forms.equations
    if not identifies_slopes(generic_ranks(objective, forms.products), objective):
        return candidate
    own, search = cast(GMMProgram, candidate.program), search_of(options, pilot)[1]
    first = GMMProgram(objective, solver=own.solver, n_starts=TUNED.plain_starts, search=search)
    recipe, data = Piloted(candidate.recipe, pilot.recipe), (candidate.data, pilot.host.data)
    return dataclasses.replace(candidate, recipe=recipe, data=data, program=dataclasses.replace(own, pilot=first))


def implied_factors(fit: FactorDescription, estimate: Estimate, psi: np.ndarray | None = None) -> np.ndarray:
    """Return a basis of the factors that the weights remove, by level equation, and NaN where they are unknown."""
    effects, psi = fit.model.effects, list(fit.params(estimate).values())[1] if psi is None else psi
    every = np.searchsorted(fit.levels.dates, fit.equations.periods)
    windows, annihilator = every[fit.identified], np.zeros((fit.identified.sum(), every.max() + 1))
    np.put_along_axis(annihilator, windows, weights(effects, psi)[fit.identified], axis=1)
    periods, path = np.unique(windows), np.full((annihilator.shape[1], effects.n_factors), np.nan)
    constant = np.ones((int(effects.unit_effects), len(periods)))
    basis = null_space(np.vstack([annihilator[:, periods], constant])) if len(periods) else path[:0]
    if basis.shape[1] == effects.n_factors:
        path[periods] = basis
    return path
