"""What the estimators with Hausman and Taylor's instruments share: the regressors' groups, and the rank checks."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpanel import _options
from jaxpanel.data import rank
from jaxpanel.data.equations import Equations, is_time_invariant
from jaxpanel.data.instruments import covered_by
from jaxpanel.data.layout import MAX_MOMENTS
from jaxpanel.data.panel import Panel
from jaxpanel.data.rows import Rows
from jaxpanel.data.strict import SETS, StrictSet
from jaxpanel.errors import IdentificationError, OptionError, listing
from jaxpanel.estimators.formula import require_complete
from jaxpanel.estimators.regressors import full_rank, level_equations, snapped
from jaxpanel.estimators.static import StaticEstimator
from jaxpanel.objectives.linear import LinearModel
from jaxpanel.objectives.strict import StrictModel


@dataclass(frozen=True, kw_only=True)
class StrictEstimator(StaticEstimator):
    """An estimator in which some strictly exogenous regressors are correlated with the unit effect."""

    correlated: Any = ()
    instrument_set: str = "am"
    missing: str = "error"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("correlated", _options.names("correlated", self.correlated))
        _options.one_of("instrument_set", self.instrument_set, SETS)
        _options.one_of("missing", self.missing, ("error", "drop"))

    @property
    def _needs_complete_units(self) -> bool:
        return True

    @property
    def _refuses_gaps(self) -> bool:
        return self._needs_complete_units and super()._refuses_gaps

    def _equations(self, panel: Panel) -> Equations:
        levels = level_equations(self.formula, panel, intercept=True, dummies=self.time_effects)
        if self._needs_complete_units:
            levels = require_complete(
                levels, type(self).__name__, self.missing, 'HausmanTaylor with instrument_set="ht"'
            )
        return full_rank(levels, self._gram, self._absorbed)

    def _instrument_set(self, equations: Equations) -> StrictSet:
        """Group the regressors, drop the redundant instruments, and check that the rest identify the model."""
        regressors, panel = equations.regressors, equations.panel
        correlated = covered_by(
            "correlated", self.correlated, regressors, panel, also=[n for n, _ in equations.removed]
        )
        fixed = [is_time_invariant(regressor.expression, panel) for regressor in regressors]
        groups = [
            tuple(i for i in range(len(regressors)) if (fixed[i], correlated[i]) == (invariant, suspect))
            for invariant in (False, True)
            for suspect in (False, True)
        ]
        instruments = StrictSet(self.instrument_set, *groups)
        size = len(instruments.labels(equations.names, equations.dates))
        if size > MAX_MOMENTS:
            raise OptionError(
                f'This set has {size:,} instruments; the limit is {MAX_MOMENTS:,}. Use instrument_set="ht".'
            )

        def total(rows: Rows, _: np.ndarray) -> np.ndarray:
            z = instruments.matrix(instruments.parts(rows), rows.has_v)
            return np.tensordot(z, np.concatenate([z, rows.v[:, :, 1:]], axis=2), axes=((0, 1), (0, 1)))

        zz, zx = np.split(equations.blocks.total(total, most=256), [size], axis=1)
        keep = rank.independent(zz)
        explained = np.linalg.solve(np.linalg.cholesky(zz[np.ix_(keep, keep)]), zx[keep])
        explained = snapped(
            explained[None], np.sqrt((equations.rows.v[:, :, 1:] ** 2).sum(axis=(0, 1), keepdims=True))
        )[0]
        if not rank.independent(explained.T @ explained).all():
            raise IdentificationError(
                "The instruments do not identify the time-invariant regressors "
                f"{listing([equations.names[i] for i in groups[3]])}. "
                "Each one that is correlated with the unit effect needs a time-varying regressor that is not, and that "
                "differs between units. Shorten correlated, or use Within."
            )
        return dataclasses.replace(instruments, kept=None if keep.all() else tuple(np.flatnonzero(keep).tolist()))

    def _moment_names(self, equations: Equations, model: LinearModel) -> tuple[list[str], dict[str, str]]:
        assert isinstance(model, StrictModel)
        labels = model.instrument_set.labels(equations.names, list(equations.panel.periods[list(equations.dates)]))
        kept = [labels[index] for index in model.instrument_set.kept or range(len(labels))]
        return kept, dict.fromkeys(sorted(set(labels) - set(kept)), "instrument is collinear with earlier ones")
