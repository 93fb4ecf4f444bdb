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
from jaxpanel.engine.plan import Piloted
from jaxpanel.engine.setup import Candidate
from jaxpanel.errors import IdentificationError
from jaxpanel.estimators.factor_gmm import FactorGMM, PeriodSpecific
from jaxpanel.estimators.fivu import FIVUModel
from jaxpanel.estimators.formula import structure_of
from jaxpanel.estimators.projection_gmm import projection_constant
from jaxpanel.objectives.quasi_difference import QuasiDifferenceModel


@dataclass(frozen=True, kw_only=True)
class QuasiDifferencing(FactorGMM):
    """An estimator that removes the factors by combining the errors of several periods."""

    collapse: bool = False
    homoskedastic: bool = False

    _pools_moments: ClassVar[bool] = True
    _model_type: ClassVar[type[QuasiDifferenceModel]] = QuasiDifferenceModel

    def __post_init__(self) -> None:
        for name in ("collapse", "homoskedastic"):
            self._set(name, _options.flag(name, getattr(self, name)))
        super().__post_init__()

    @property
    def _homoskedastic(self) -> bool:
        return self.homoskedastic

    def _windows(self, dates: tuple[int, ...], n_effects: int) -> list[tuple[int, ...]]:
        """Return the periods that each equation combines: its own, and the last ones, as in eq. 2."""
        split = len(dates) - n_effects
        return [(date, *dates[split:]) for date in dates[:split]]

    def _equations(self, panel: Panel) -> Equations:
        return self._level_equations(panel)

    def _equations_for(self, levels: Equations, n_factors: int) -> tuple[Equations, Equations] | None:
        return self._windowed(levels, n_factors, self._blocks(levels))

    def _windowed(self, levels: Equations, n_factors: int, blocks: list[Block]) -> tuple[Equations, Equations] | None:
        windows = tuple(self._windows(levels.dates, n_factors + self.unit_effects))
        if not windows:
            return None
        try:
            equations = levels.replace(periods=windows).instrumented(blocks, self.max_lags, self.collapse)
            return levels, equations.without_redundant_moments()
        except IdentificationError:
            if n_factors:  # So many factors leave no instrument, which the caller explains.
                return None
            raise

    def _model(self, levels: Equations, equations: Equations, n_factors: int) -> QuasiDifferenceModel:
        windows = self._windows(levels.dates, n_factors + self.unit_effects)
        rows = tuple(tuple(map(levels.dates.index, window)) for window in windows)
        return self._model_type(structure_of(equations, self.homoskedastic), n_factors, self.unit_effects, rows)


@dataclass(frozen=True, kw_only=True)
class QuasiDifference(QuasiDifferencing, PeriodSpecific):
    """The quasi-difference GMM estimator of Ahn, Lee and Schmidt (2006).

    For ``y_it = x_it'b + l_i'f_t + e_it``, it subtracts from each period's error the combination of the last
    periods' errors that has the same factor component. The regressors may be strictly exogenous, predetermined
    or endogenous. See docs/estimators/quasi-difference.md.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.QuasiDifference("lwage ~ L(lwage) + union", factors=1).fit(jp.datasets.wages())
        >>> result.params.round(3).to_dict()
        {'L1.lwage': 0.027, 'union': 0.031}
    """

    def _equations_for(self, levels: Equations, n_factors: int) -> tuple[Equations, Equations] | None:
        extended, blocks = self._with_period_specific(levels, n_factors)
        return self._windowed(extended, n_factors, blocks + self._blocks(levels))

    def _candidate(self, equations: Equations, n_factors: int) -> Candidate | None:
        """Anchor the estimate to the projection estimate, where the regressors are strictly exogenous.

        This criterion depends on its normalisation, and often has a spurious minimum below the consistent one.
        """
        candidate = super()._candidate(equations, n_factors)
        if candidate is None or not n_factors or self.predetermined or self.endogenous or self.start is not None:
            return candidate
        extended, blocks = self._with_period_specific(equations, n_factors)
        blocks = [block for block in blocks + self._blocks(equations) if block.kind != "iv"]
        if not blocks:
            return candidate
        shared = extended.instrumented(projection_constant(extended) + blocks, shared=True).without_redundant_moments()
        # On complete data FIVU with these instruments is the projection estimator, and it takes gaps as well.
        model = FIVUModel(structure_of(shared), n_factors, self.unit_effects)
        if not identifies_slopes(generic_jacobian(model, shared.standardised_products), model):
            return candidate
        pilot = GMMProgram(model, "one-step", False, "robust", self._solver, self._default_starts)
        return dataclasses.replace(
            candidate,
            recipe=Piloted(candidate.recipe, shared.recipe),
            data=(candidate.data, shared.raw),
            program=dataclasses.replace(cast(GMMProgram, candidate.program), pilot=pilot),
        )
