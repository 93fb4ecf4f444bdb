"""What difference and system GMM share: their options, instruments and tests, which follow xtabond2."""

import abc
import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxpanel import _options
from jaxpanel.data import rank
from jaxpanel.data.equations import Equations
from jaxpanel.data.expressions import Deviation
from jaxpanel.data.formula import CONSTANT, Variable
from jaxpanel.data.instruments import Block, bind_instruments, reads
from jaxpanel.data.panel import Panel
from jaxpanel.engine.program import Estimate, Inputs
from jaxpanel.engine.setup import Candidate, Setup
from jaxpanel.errors import IdentificationError, OptionError, listing
from jaxpanel.estimators.formula import InstrumentedEstimator, structure_of
from jaxpanel.estimators.regressors import full_rank, is_dummy, level_equations
from jaxpanel.objectives.dynamic import DynamicModel, Stacking
from jaxpanel.results.dynamic import sargan_test, serial_tests, subset_tests
from jaxpanel.results.hypothesis import OVERIDENTIFIED, HypothesisTest


@dataclass(frozen=True, kw_only=True)
class DynamicGMM(InstrumentedEstimator):
    """GMM for ``y_it = x_it'b + a_i + e_it``, on equations from which a transformation has removed ``a_i``."""

    collapse: bool = False
    transformation: str = "fd"
    h: int = 3
    small_sample: bool = False

    _has_levels: ClassVar[bool]

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("collapse", "small_sample"):
            self._set(name, _options.flag(name, getattr(self, name)))
        _options.one_of("transformation", self.transformation, ("fd", "fod"))
        if _options.count("h", self.h, 1) > 3:
            raise OptionError(f"h must be 1, 2 or 3, not {self.h}.")
        if self.h != 3 and self.first_step != "instruments":
            raise OptionError('h shapes the weight first_step="instruments". Leave one of them out.')
        if self.small_sample and self.cov in ("classical", "bootstrap"):
            raise OptionError(f'small_sample scales the robust covariance. Leave it out with cov="{self.cov}".')
        self._refuse_idle_solver()

    @abc.abstractmethod
    def _stacked(self, levels: Equations) -> Equations:
        """Return the equations to estimate, without moments."""

    @abc.abstractmethod
    def _instrumented(self, levels: Equations, blocks: list[Block]) -> Equations:
        """Return those equations with their moments."""

    def _transform(self, variable: Variable, levels: Equations) -> Variable:
        if self.transformation == "fd":
            return variable.difference()
        return Variable(f"fod({variable.name})", Deviation(variable.expression, levels.recipe.terms))

    def _transformed(self, levels: Equations) -> Equations:
        return levels.transformed(lambda variable: self._transform(variable, levels))

    def _transformed_blocks(self, levels: Equations, blocks: list[Block]) -> list[Block]:
        """Return the instruments of the transformed equations. ``iv`` transforms its variable with them."""
        return [
            block._replace(variable=self._transform(block.variable, levels)) if block.kind == "iv" else block
            for block in blocks
            if block.equation != "level"
        ]

    def _blocks(self, levels: Equations) -> list[Block]:
        own = [x for x in levels.regressors if x != CONSTANT and not is_dummy(x)]
        roles = self._roles(levels.outcome, own, levels.panel, also=[name for name, _ in levels.removed])
        blocks = [Block("iv", x) if lag is None else Block("gmm", x, lag + 1) for x, lag in roles]
        if self.instruments is not None:
            blocks = bind_instruments(self.instruments, levels.panel)
        dummies = [Block("iv", x, group="time effects") for x in levels.regressors if is_dummy(x)]
        constant = [Block("iv", CONSTANT, equation="level")] if CONSTANT in levels.regressors else []
        return [block.grouped() for block in constant + dummies + blocks]

    def _set_up(self, panel: Panel) -> Setup:
        levels = level_equations(self.formula, panel, self._has_levels, self.time_effects)
        levels = full_rank(levels, lambda levels: self._stacked(levels).gram, "does not vary over time")
        blocks = self._blocks(levels)
        equations = self._instrumented(levels, blocks)
        stacking = Stacking(len(equations.periods), self.transformation, self.h)
        equations = equations.without_redundant_moments(dataclasses.replace(stacking, h=3).coupling(equations.dates))
        _require_identified(equations)
        n_moments, n_slopes, n_units = len(equations.moments), len(equations.names), int(equations.used.sum())
        self._check_moment_count(n_moments, n_units)
        differences = levels.differenced()

        def describe(estimate: Estimate) -> dict[str, Any]:
            outcome_groups = {b.group for b in blocks if reads(b.variable.expression, levels.outcome.expression)}
            tests = {"sargan": sargan_test(equations, stacking)}
            tests |= serial_tests(differences, estimate, self.weighting == "one-step", self._clusters(panel))
            tests |= subset_tests(equations, estimate, outcome_groups)
            if self.weighting == "one-step" and n_moments > n_slopes and np.isfinite(estimate.misfit):
                stat, name = estimate.extras["j_at_estimate"], "J at the one-step estimate"
                tests["j_at_estimate"] = HypothesisTest._chi_squared(name, OVERIDENTIFIED, stat, n_moments - n_slopes)
            return self._describe(equations, estimate.beta, equations.below) | {"tests": tests}

        program = self._program(DynamicModel(structure_of(equations), stacking, CONSTANT in levels.regressors))
        candidate = Candidate(
            recipe=equations.recipe,
            data=equations.blocks.data,
            program=dataclasses.replace(program, small_sample=self.small_sample),
            inputs=Inputs(whitener=self._first_whitener(n_moments)),
            names=equations.names,
            used=equations.used,
            n_identified=n_slopes,
            n_moments=n_moments,
            unit_effects=True,
            describe=describe,
        )
        return Setup((candidate,), differences=differences.recipe)


def _require_identified(equations: Equations) -> None:
    jacobian = equations.moment_products[:, 1:]
    if rank.rank(jacobian) < len(equations.names):
        free = [name for name, loose in zip(equations.names, rank.undetermined(jacobian), strict=True) if loose]
        raise IdentificationError(
            f"The {len(jacobian)} moments do not identify the {len(equations.names)} coefficients; undetermined: "
            f"{listing(free)}. Add instruments or periods, or remove regressors."
        )
