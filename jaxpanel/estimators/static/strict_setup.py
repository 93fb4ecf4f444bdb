"""What the estimators with Hausman and Taylor's instruments share: the regressors' groups, and the rank checks."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxpanel import _options
from jaxpanel._options import checked
from jaxpanel.data.panel import Panel
from jaxpanel.errors import IdentificationError, OptionError, listing
from jaxpanel.estimators.advice import require_complete
from jaxpanel.estimators.description import check_formula
from jaxpanel.estimators.estimator import Estimator, GMMCovariance, Missing
from jaxpanel.estimators.gmm_options import check_closed_form
from jaxpanel.formulas.equations import Equations, is_time_invariant
from jaxpanel.formulas.instruments import covered_by
from jaxpanel.formulas.layout import MAX_MOMENTS
from jaxpanel.formulas.regressors import full_rank, level_equations, snapped
from jaxpanel.formulas.rows import Rows, gram
from jaxpanel.formulas.strict_sets import SetName, StrictSet
from jaxpanel.solvers import rank


@dataclass(frozen=True, kw_only=True)
class StrictEstimator(Estimator):
    """The options of an estimator in which some strictly exogenous regressors are correlated with the unit effect."""

    formula: str = field(kw_only=False, metadata={check_formula: ()})
    correlated: Sequence[str] = checked((), _options.names)
    instrument_set: SetName = "am"
    time_effects: bool = False
    missing: Missing = "error"
    cov: GMMCovariance = "auto"
    small_sample: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_closed_form(self)


def strict_equations(
    options: StrictEstimator, panel: Panel, complete_units: bool = True
) -> tuple[Equations, StrictSet]:
    """Return the level equations, and their instruments."""
    levels = level_equations(options.formula, panel, intercept=True, dummies=options.time_effects)
    if complete_units:
        alternative = 'HausmanTaylor with instrument_set="ht"'
        levels = require_complete(levels, type(options).__name__, options.missing, alternative)
    equations = full_rank(levels, gram(levels.rows.v), "zero throughout")
    return equations, _instrument_set(options, equations)


def _instrument_set(options: StrictEstimator, equations: Equations) -> StrictSet:
    """Group the regressors, drop the redundant instruments, and check that the rest identify the model."""
    regressors, panel = equations.regressors, equations.panel
    correlated = covered_by("correlated", options.correlated, regressors, panel, also=[n for n, _ in equations.removed])
    fixed = [is_time_invariant(regressor.expression, panel) for regressor in regressors]
    groups = [
        tuple(i for i in range(len(regressors)) if (fixed[i], correlated[i]) == (invariant, suspect))
        for invariant in (False, True)
        for suspect in (False, True)
    ]
    instruments = StrictSet(options.instrument_set, *groups)
    size = len(instruments.labels(equations.names, equations.dates))
    if size > MAX_MOMENTS:
        raise OptionError(f'This set has {size:,} instruments; the limit is {MAX_MOMENTS:,}. Use instrument_set="ht".')

    def total(rows: Rows, _: np.ndarray) -> np.ndarray:
        z = instruments.matrix(instruments.parts(rows), rows.has_v)
        return np.tensordot(z, np.concatenate([z, rows.v[:, :, 1:]], axis=2), axes=((0, 1), (0, 1)))

    zz, zx = np.split(equations.host.total(total, most=256), [size], axis=1)
    keep = rank.independent(zz)
    explained = np.linalg.solve(np.linalg.cholesky(zz[np.ix_(keep, keep)]), zx[keep])
    explained = snapped(explained[None], np.sqrt((equations.rows.v[:, :, 1:] ** 2).sum(axis=(0, 1), keepdims=True)))[0]
    if not rank.independent(explained.T @ explained).all():
        raise IdentificationError(
            "The instruments do not identify the time-invariant regressors "
            f"{listing([equations.names[i] for i in groups[3]])}. "
            "Each one that is correlated with the unit effect needs a time-varying regressor that is not, and that "
            "differs between units. Shorten correlated, or use Within."
        )
    return dataclasses.replace(instruments, kept=None if keep.all() else tuple(np.flatnonzero(keep).tolist()))
