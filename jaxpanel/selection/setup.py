"""What an estimator hands to the engine once it has checked its model against a panel."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd

from jaxpanel._arrays import ByUnit
from jaxpanel.data.dropped import Dropped
from jaxpanel.data.facts import SampleFacts
from jaxpanel.engine.estimate import Estimate, Inputs
from jaxpanel.engine.sample import Surveyed
from jaxpanel.formulas.prediction import FormulaFacts
from jaxpanel.formulas.rows import Recipe
from jaxpanel.inference.hypothesis import HypothesisTest
from jaxpanel.programs.complete import is_complete, presuming_complete
from jaxpanel.programs.normal_program import NormalProgram
from jaxpanel.programs.program import Program
from jaxpanel.programs.recipes import DataRecipe, Piloted, WithSurvey
from jaxpanel.programs.resampling import Resampling
from jaxpanel.selection.caveats import Concern
from jaxpanel.selection.concerns import Critical
from jaxpanel.selection.rules import Ladder, Rule, SequentialTest, thresholds_of


@dataclass(frozen=True, eq=False, kw_only=True)
class Details:
    """The fields of a ``Result`` that depend on the kind of model. That class explains them."""

    nobs: int
    dropped: Dropped
    instruments: list[str]
    formula: str | None = None
    outcome: str | None = None
    time_effects: bool = False
    time_dummies: tuple[str, ...] = ()
    resids: pd.Series | None = None
    notes: tuple[str, ...] = ()
    tests: dict[str, HypothesisTest] = field(default_factory=dict)
    method: str | None = None
    df_resid: int | None = None
    df_inference: int | None = None
    factors: pd.DataFrame | None = None
    loadings: pd.DataFrame | None = None
    variance_components: dict[str, float] | None = None
    sigma: pd.DataFrame | None = None
    concerns: tuple[str, ...] = ()
    fitted_values: pd.Series | None = None
    effects: pd.Series | None = None
    rsquared: float | None = None
    rsquared_within: float | None = None
    first_stage: pd.DataFrame | None = None
    instrument_groups: dict[str, int] = field(default_factory=dict)
    terms: FormulaFacts | None = None
    sample: SampleFacts = field(default_factory=SampleFacts)
    subsets: dict[str, np.ndarray] = field(default_factory=dict)
    """Marks each group of moments that a difference-in-Hansen test can be asked for."""
    added: tuple[str, ...] = ()
    """The groups that the user added to a built-in estimator. The fit then tests every group at once."""
    factor_path: Callable[[Estimate, np.ndarray], np.ndarray] | None = None
    """Returns a basis of the factors, given another estimate and the copies of each unit that it rests on."""


class Description(Protocol):
    """A record of what the set-up knows, which is worked into details only for the fit that is returned."""

    def details(self, estimate: Estimate) -> Details: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate:
    """One model, checked against one panel and ready to run."""

    recipe: DataRecipe
    data: ByUnit
    """The recipe's arrays for this panel."""
    program: Program
    inputs: Inputs = field(default_factory=Inputs)
    names: tuple[str, ...]
    used: np.ndarray
    """Marks the units that contribute."""
    share_observed: float = 1.0
    """The share of their cells that those have, if the estimator uses incomplete units whole."""
    n_identified: int
    """The number of identified parameters, nuisance included."""
    n_moments: int | None = None
    """The number of moments, or None for a likelihood."""
    n_factors: int | None = None
    n_restrictions: int = 0
    """The degrees of freedom of a likelihood's goodness-of-fit test."""
    description: Description
    n_clusters: int | None = None
    unit_effects: bool = False
    notes: tuple[str, ...] = ()
    """What the set-up decided for this candidate, for the summary."""
    options: tuple[str, ...] = ()
    """The options, beside its effects, that a user must type to fit this candidate alone."""
    warnings: tuple[str, ...] = ()
    """What to warn of if this candidate is the one returned."""
    doubts: tuple[Concern, ...] = ()
    """The concerns that follow from the set-up alone."""
    noise: tuple[Concern, ...] = ()
    """Further concerns of the set-up that only make the interval too short, and so call for a calibrated set."""
    refuses_gaps: bool = False
    """Whether a missing value is an error, and so fails a study's replication."""
    remedy: str = ""
    """The advice for a weak first stage or a rejected model, if the usual advice would mislead."""
    unread_periods: int = 0
    """How many of the last periods a user's function makes no use of."""

    def noting(self, note: str) -> "Candidate":
        return dataclasses.replace(self, notes=(*self.notes, note))

    def warning(self, warning: str) -> "Candidate":
        return dataclasses.replace(self, warnings=(*self.warnings, warning))

    def surveyed(self, survey: WithSurvey, known: Surveyed) -> "Candidate":
        """Add clusters and sampling weights, as a recipe without arrays of its own and as this panel's values."""
        recipe: DataRecipe = dataclasses.replace(survey, own=self.recipe)
        data: ByUnit = known._replace(arrays=self.data)
        if isinstance(self.recipe, Piloted):
            pilot = WithSurvey(self.recipe.pilot, weights=survey.weights)
            recipe = Piloted(dataclasses.replace(survey, own=self.recipe.own), pilot)
            data = (known._replace(arrays=self.data[0]), Surveyed(self.data[1], sampling=known.sampling))
        n_clusters = None if known.clusters is None else len(np.unique(known.clusters[self.used]))
        if known.row_groups is not None:
            present = ~np.isnan(self.data.v).any(axis=2) & self.used[:, None]
            n_clusters = min(len(np.unique(groups[present])) for groups in known.row_groups[:2])
        return dataclasses.replace(self, recipe=recipe, data=data, n_clusters=n_clusters)

    @property
    def is_in_doubt(self) -> bool:
        return bool(self.doubts or self.noise)

    @property
    def n_units(self) -> int:
        return int(self.used.sum())

    @property
    def effects(self) -> str:
        """The candidate's unit effects and factors, in words."""
        return effects_in_words(self.n_factors, self.unit_effects)

    @property
    def independent_parts(self) -> str:
        """The number of units, or of clusters, in words."""
        return f"{self.n_units:,} units" if self.n_clusters is None else f"{self.n_clusters:,} clusters"

    @property
    def df(self) -> int:
        """The degrees of freedom of the misfit."""
        return self.n_restrictions if self.n_moments is None else self.n_moments - self.n_identified


@dataclass(frozen=True, eq=False)
class Setup:
    """The candidates that an estimator tries on a panel, and the rule that chooses among them."""

    candidates: tuple[Candidate, ...]
    rule: Rule | Ladder | None = None
    n_periods: int = 0
    capped: bool = False
    """Whether only the default limit kept more factors from being tried."""
    bootstrap: Resampling | None = None
    differences: Recipe | None = None
    n_slopes: int = 0
    """How many leading coefficients the rungs of a ladder have in common."""

    @property
    def is_likelihood(self) -> bool:
        return self.candidates[0].n_moments is None

    @property
    def is_covariance_model(self) -> bool:
        """Whether the model is a likelihood with its own test, whose concerns follow ``ratio_rule``."""
        return isinstance(self.candidates[0].program, NormalProgram)

    @property
    def is_ladder(self) -> bool:
        return isinstance(self.rule, Ladder)

    @property
    def is_sequential(self) -> bool:
        return isinstance(self.rule, SequentialTest)

    @property
    def is_relative(self) -> bool:
        """Whether a misfit is the likelihood ratio against the last candidate."""
        return self.is_likelihood and not self.is_sequential and not self.is_covariance_model

    @property
    def df(self) -> np.ndarray:
        """The degrees of freedom of each candidate's misfit."""
        most = self.candidates[-1].n_identified
        return np.array([most - c.n_identified if self.is_relative else c.df for c in self.candidates])

    @functools.cached_property
    def thresholds(self) -> np.ndarray:
        """The rule's penalty, or its critical value, for each candidate."""
        assert self.rule is not None
        return thresholds_of(self.rule, self.df, self.candidates[0].n_units, self.n_periods).astype(float)

    @functools.cached_property
    def critical(self) -> Critical:
        return Critical.of(np.array([candidate.df for candidate in self.candidates]))

    @functools.cached_property
    def heights(self) -> np.ndarray:
        """Twice each candidate's number of factors, plus one if it has unit effects."""
        return np.array([2 * (c.n_factors or 0) + c.unit_effects for c in self.candidates])

    def misfits(self, criteria: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Return what a rule judges by, given the candidates' criteria and their own misfits along the last axis."""
        return np.asarray(2 * (criteria - criteria[..., -1:]) if self.is_relative else own)

    def without_data(self) -> "Setup":
        """Return what a study keeps: all but the arrays and the descriptions of one panel."""
        nothing: Any = None
        bare = (dataclasses.replace(c, data=nothing, description=nothing) for c in self.candidates)
        return dataclasses.replace(self, candidates=tuple(bare))

    def suited(self) -> "Setup":
        """Return the set-up with the quickest programs for its inputs and its arrays."""
        programs = [candidate.program.suited_to(candidate.inputs) for candidate in self.candidates]
        quicker, arrays = list(map(presuming_complete, programs)), {c.recipe: c.data for c in self.candidates}
        programs = quicker if quicker != programs and all(map(is_complete, arrays.values())) else programs
        pairs = zip(self.candidates, programs, strict=True)
        return dataclasses.replace(self, candidates=tuple(dataclasses.replace(c, program=p) for c, p in pairs))


def effects_in_words(
    n_factors: int | None, unit_effects: bool | None, time_effects: bool = False, is_random: bool = False
) -> str:
    """Return a phrase such as "unit effects, period effects and 1 factor"."""
    parts = [f"{'random ' * is_random}unit effects"] if unit_effects else []
    parts += ["period effects"] * time_effects
    parts += [f"{n_factors} factor{'s' * (n_factors > 1)}"] if n_factors else []
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]])) or "no effects"
