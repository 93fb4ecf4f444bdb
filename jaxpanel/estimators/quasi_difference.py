"""Quasi-difference GMM: Ahn, Lee and Schmidt (2006), eqs. 5-6 and 14-18; Hayakawa (2012), section 3.1."""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar, cast

from jaxpanel import _options
from jaxpanel.data.equations import Equations
from jaxpanel.data.instruments import Block
from jaxpanel.data.panel import Panel
from jaxpanel.engine.gmm import GMMProgram
from jaxpanel.engine.identification import generic_jacobian, identifies_slopes
from jaxpanel.engine.recipes import Piloted
from jaxpanel.engine.setup import Candidate, Setup
from jaxpanel.engine.starts import PLAIN_STARTS
from jaxpanel.errors import IdentificationError
from jaxpanel.estimators.factor_gmm import FactorGMM, PeriodSpecific
from jaxpanel.estimators.fivu import FIVUModel
from jaxpanel.estimators.formula import structure_of
from jaxpanel.estimators.projection_gmm import projection_constant
from jaxpanel.objectives.quasi_difference import QuasiDifferenceModel

_MANY = 0.25
"""The share of the units whose loss draws a warning."""


@dataclass(frozen=True, kw_only=True)
class QuasiDifferencing(FactorGMM):
    """An estimator that removes the factors by combining the errors of several periods."""

    collapse: bool = False
    homoskedastic: bool = False
    window: str | None = None

    _pools_moments: ClassVar[bool] = True
    _model_type: ClassVar[type[QuasiDifferenceModel]] = QuasiDifferenceModel

    def __post_init__(self) -> None:
        for name in ("collapse", "homoskedastic"):
            self._set(name, _options.flag(name, getattr(self, name)))
        if self.window is not None:
            _options.one_of("window", self.window, ("last", "next"))
        super().__post_init__()

    @property
    def _window_is_open(self) -> bool:
        return self.window is None

    @property
    def _homoskedastic(self) -> bool:
        return self.homoskedastic

    def _windows(self, dates: tuple[int, ...], n_effects: int) -> list[tuple[int, ...]]:
        """Return the periods that each equation combines: its own, and the last ones (eq. 2) or the next."""
        split = len(dates) - n_effects
        if self.window == "next":
            return [dates[row : row + 1 + n_effects] for row in range(split)]
        return [(date, *dates[split:]) for date in dates[:split]]

    def _equations(self, panel: Panel) -> Equations:
        return self._level_equations(panel)

    def _equations_for(self, levels: Equations, n_factors: int) -> tuple[Equations, Equations] | None:
        return self._windowed(levels, n_factors, self._blocks(levels))

    def _windowed(self, levels: Equations, n_factors: int, blocks: list[Block]) -> tuple[Equations, Equations] | None:
        windows = tuple(self._windows(levels.dates, n_factors + self._has_unit_effects))
        if not windows:
            return None
        try:
            equations = levels.replace(periods=windows).instrumented(blocks, self.max_lags, self.collapse)
            return levels, equations.without_hidden_collinearity()
        except IdentificationError:
            if n_factors:  # So many factors leave no instrument, which the caller explains.
                return None
            raise

    def _pilot_equations(self, levels: Equations, n_factors: int) -> Equations | None:
        """Return the instrumented level equations of the estimate that anchors this one, if one does."""
        return None

    def _candidate(self, equations: Equations, n_factors: int) -> Candidate | None:
        """Anchor the estimate to one-step FIVU, which needs no normalisation.

        This criterion depends on its normalisation, and often has a spurious minimum below the consistent one.
        """
        candidate = super()._candidate(equations, n_factors)
        if candidate is None or not n_factors or self.start is not None:
            return candidate
        try:
            pilot = self._pilot_equations(equations, n_factors)
            pilot = pilot.without_hidden_collinearity() if pilot else None
        except IdentificationError:
            pilot = None
        if pilot is None:
            return candidate
        model = FIVUModel(structure_of(pilot), n_factors, self._has_unit_effects)
        if not identifies_slopes(generic_jacobian(model, pilot.standardised_products), model):
            return candidate
        program = GMMProgram(model, "one-step", False, "robust", self._solver, PLAIN_STARTS, search=self._search(pilot))
        return dataclasses.replace(
            candidate,
            recipe=Piloted(candidate.recipe, pilot.recipe),
            data=(candidate.data, pilot.blocks.data),
            program=dataclasses.replace(cast(GMMProgram, candidate.program), pilot=program),
        )

    def _candidates(self, panel: Panel) -> Setup:
        if self._window_is_open and self.factors == "auto":
            has_last = self._equations(panel).present[:, -2:].all(axis=1)
            if has_last.mean() < 1 - _MANY:
                setup = dataclasses.replace(self, window="next")._candidates(panel)
                note = "Many units lack the last periods, so each error is quasi-differenced with the next ones."
                rungs = [
                    dataclasses.replace(c, notes=(*c.notes, note), options=('window="next"',)) for c in setup.candidates
                ]
                return dataclasses.replace(setup, candidates=tuple(rungs))
        setup = super()._candidates(panel)
        return dataclasses.replace(setup, candidates=tuple(self._with_losses(c, panel) for c in setup.candidates))

    def _with_losses(self, candidate: Candidate, panel: Panel) -> Candidate:
        if (lost := panel.n_units - candidate.n_units) <= _MANY * panel.n_units:
            return candidate
        remedy = (
            'Set window="next" to keep more of them, or use FIVU.' if self._window_is_open else "FIVU can use them."
        )
        warning = (
            f"{lost:,} of {panel.n_units:,} units lack a period that each quasi-difference needs, and are left out; "
            f"see result.dropped. {remedy}"
        )
        return dataclasses.replace(candidate, warnings=(*candidate.warnings, warning))

    def _model(self, levels: Equations, equations: Equations, n_factors: int) -> QuasiDifferenceModel:
        windows = self._windows(levels.dates, n_factors + self._has_unit_effects)
        rows = tuple(tuple(map(levels.dates.index, window)) for window in windows)
        return self._model_type(structure_of(equations, self.homoskedastic), n_factors, self._has_unit_effects, rows)


@dataclass(frozen=True, kw_only=True)
class QuasiDifference(QuasiDifferencing, PeriodSpecific):
    """The quasi-difference GMM estimator of Ahn, Lee and Schmidt (2006).

    For ``y_it = x_it'b + l_i'f_t + e_it``, it subtracts from each period's error the combination of the last
    periods' errors that has the same factor component. The regressors may be strictly exogenous, predetermined
    or endogenous. See docs/estimators/quasi-difference.md.

    ``window="next"`` subtracts the errors of the periods that follow in place of the last ones, and so keeps the
    units that leave early. By default it is ``"last"``, unless ``factors="auto"`` and that would lose over a quarter
    of the units.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.QuasiDifference("lwage ~ L(lwage) + union", factors=1).fit(jp.datasets.wages())
        >>> result.params.round(3).to_dict()
        {'L1.lwage': 0.027, 'union': 0.031}
    """

    def _equations_for(self, levels: Equations, n_factors: int) -> tuple[Equations, Equations] | None:
        extended, blocks = self._with_period_specific(levels, n_factors)
        return self._windowed(extended, n_factors, blocks + self._blocks(levels))

    def _pilot_equations(self, levels: Equations, n_factors: int) -> Equations | None:
        """Use the first equation's instruments in every period, which makes FIVU the projection estimator."""
        extended, blocks = self._with_period_specific(levels, n_factors)
        blocks = [block for block in blocks + self._blocks(levels) if block.kind != "iv"]
        if self.predetermined or self.endogenous or not blocks:
            return None
        return extended.instrumented(projection_constant(extended) + blocks, shared=True)
