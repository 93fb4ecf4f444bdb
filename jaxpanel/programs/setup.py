"""What an estimator hands to the engine once it has checked its model against a panel."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pandas as pd

from jaxpanel._arrays import ByUnit
from jaxpanel.data.dropped import Dropped
from jaxpanel.data.facts import SampleFacts
from jaxpanel.engine.estimate import Estimate, Inputs
from jaxpanel.engine.sample import Surveyed
from jaxpanel.formulas.prediction import FormulaFacts
from jaxpanel.formulas.rows import Recipe
from jaxpanel.inference.concerns import Critical
from jaxpanel.inference.hypothesis import HypothesisTest
from jaxpanel.inference.selection import Ladder, Rule, SequentialTest, thresholds_of
from jaxpanel.programs.ladder import Rungs
from jaxpanel.programs.plan import Plan, PlanInputs
from jaxpanel.programs.program import Program
from jaxpanel.programs.recipes import DataRecipe, Piloted, WithSurvey
from jaxpanel.programs.resampling import Resampling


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
    n_identified: int
    """The number of identified parameters, nuisance included."""
    n_moments: int | None = None
    """None for a likelihood."""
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
    refuses_gaps: bool = False
    """Whether a missing cell is an error, and so fails a study's replication."""
    remedy: str = ""
    """The advice for a weak first stage or a rejected model, if the usual advice would mislead."""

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
    def n_units(self) -> int:
        return int(self.used.sum())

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
    def df(self) -> np.ndarray:
        """The degrees of freedom of each candidate's misfit."""
        most = self.candidates[-1].n_identified
        return np.array([most - c.n_identified if self.plan.relative else c.df for c in self.candidates])

    @property
    def plan(self) -> Plan:
        return Plan(
            recipes=tuple(candidate.recipe for candidate in self.candidates),
            programs=tuple(candidate.program.suited_to(candidate.inputs) for candidate in self.candidates),
            sequential=isinstance(self.rule, SequentialTest),
            relative=self.is_likelihood and not isinstance(self.rule, SequentialTest),
            bootstrap=self.bootstrap,
            differences=self.differences,
            rungs=self._rungs,
        )

    @property
    def _rungs(self) -> Rungs | None:
        heights = tuple(2 * (c.n_factors or 0) + c.unit_effects for c in self.candidates)
        return Rungs(heights, self.n_slopes, self.is_likelihood) if isinstance(self.rule, Ladder) else None

    @property
    def inputs(self) -> PlanInputs:
        thresholds = np.zeros(1)
        if self.rule is not None:
            thresholds = thresholds_of(self.rule, self.df, self.candidates[0].n_units, self.n_periods)
        critical = Critical.of(np.array([candidate.df for candidate in self.candidates]))
        return PlanInputs(tuple(candidate.inputs for candidate in self.candidates), thresholds.astype(float), critical)
