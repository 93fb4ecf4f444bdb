"""Add a constant and period dummies to a formula's regressors, and drop the redundant ones."""

from collections.abc import Sequence

import numpy as np

from jaxpanel._arrays import AnyArray
from jaxpanel.data.panel import Panel
from jaxpanel.errors import IdentificationError, listing, warn
from jaxpanel.formulas.binding import CONSTANT, Variable, base_cells, bind_formula, formula_terms
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.expressions import PeriodDummy
from jaxpanel.formulas.grids import grid_of
from jaxpanel.formulas.precision import recentred

_VANISHED = 1e-10
LEFT_OUT = "nonzero only in dropped rows, such as those lost to a lag"


def level_equations(
    formula: str, panel: Panel, intercept: bool, dummies: bool, auxiliary: Sequence[Variable] = ()
) -> Equations:
    """Return the level equations. With ``intercept``, they have a constant unless the formula says ``0 +``."""
    outcome, regressors = bind_formula(formula, panel)
    own = [variable for variable in regressors if variable != CONSTANT]
    constant = [CONSTANT] if intercept and formula_terms(formula, panel)[1].intercept else []
    bases = tuple(base_cells(formula_terms(formula, panel)[1], panel))
    equations = Equations.of(panel, outcome, constant + own, auxiliary=auxiliary).replace(bases=bases)
    shifted, shifts = recentred(
        equations.regressors, panel, equations.dates, has_constant=bool(constant) or not intercept
    )
    equations = equations.replace(regressors=tuple(shifted), shifts=shifts) if shifts else equations
    if CONSTANT in regressors and not constant:
        equations = equations.replace(removed=((CONSTANT.name, "absorbed by the unit effects"),))
    dates = equations.dates
    if equations.required:  # A difference reaches back into a period that ``where`` leaves out.
        dates = tuple(sorted({*dates, *(date - 1 for date in dates if date)}))
    added = [Variable(f"{panel.time}_{panel.periods[date]}", PeriodDummy(date)) for date in dates * dummies]
    taken = {variable.name for variable in own}
    added = [
        Variable(f"{name}_", expression) if name in taken else Variable(name, expression) for name, expression in added
    ]
    return equations.replace(regressors=(*equations.regressors, *added))


def is_dummy(variable: Variable) -> bool:
    """Whether a regressor is one of the period dummies that ``time_effects`` adds."""
    return isinstance(variable.expression, PeriodDummy)


def snapped(transformed: AnyArray, levels: AnyArray) -> np.ndarray:
    """Set to zero each variable of which a transformation has left only rounding."""
    return np.asarray(transformed) * (
        np.abs(transformed).max(axis=(0, 1)) > _VANISHED * np.abs(levels).max(axis=(0, 1))
    )


def bases_last(levels: Equations) -> list[int]:
    """Return the order in which the regressors are judged, so that an interaction loses its base categories."""
    places = {name: place for place, name in enumerate(levels.bases)}
    return sorted(range(len(levels.names)), key=lambda at: places.get(levels.names[at], -1))


def is_left_out(regressor: Variable, levels: Equations) -> bool:
    """Whether a regressor has values other than zero, but none in the rows of the equations."""
    counts = np.abs(grid_of(regressor.expression, levels.panel)) > 0
    return bool(counts.any() and not (counts[:, levels.dates] & levels.present).any())


def full_rank(levels: Equations, gram: np.ndarray, absorbed: str) -> Equations:
    """Drop, and name, the regressors that are redundant once transformed.

    The constant and the period dummies take precedence. A trend beside them would otherwise get a coefficient
    that only reflects which dummy was dropped.

    Args:
        levels: The level equations.
        gram: The cross-products of the variables that the estimator works on.
        absorbed: Says why a regressor can vanish under the transformation.
    """
    regressors = levels.regressors
    added = [i for i, x in enumerate(regressors) if x == CONSTANT] + [
        i for i, x in enumerate(regressors) if is_dummy(x)
    ][::-1]
    own = [index for index in bases_last(levels) if index not in added]
    left = np.diag(gram) > _VANISHED**2 * np.diag(levels.gram)
    redundant = levels.redundant_regressors(added + own, gram * np.outer(left, left))
    # A category that ``where`` leaves out is no part of the model.
    outside = [i for i in own if redundant.get(i) and "[" in regressors[i].name and not levels.gram[i + 1, i + 1]]
    if levels.required and len(outside) < len(own):
        own = [i for i in own if i not in outside]
    own = [i for i in own if regressors[i].name not in levels.bases or redundant.get(i) is not False]

    def cause(index: int) -> str:
        return LEFT_OUT if is_left_out(regressors[index], levels) else absorbed

    removed = [
        (regressors[i].name, cause(i) if redundant[i] else "collinear with other regressors")
        for i in own
        if i in redundant
    ]
    causes = listing([f"{name} ({reason})" for name, reason in removed])
    if removed and len(removed) == len(own):
        raise IdentificationError(f"No regressor can be estimated: {causes}.")
    gone = {regressors[index].name: vanishes for index, vanishes in redundant.items()}
    for name, (other, _), _ in levels.shifts:
        if name not in gone and gone.get(other) is False:
            raise IdentificationError(f"{other} is collinear with other regressors. Remove it, and centre {name}.")
    if removed:
        warn(f"Dropped from the model: {causes}.")
    if not redundant:
        return levels
    kept = tuple(variable for index, variable in enumerate(regressors) if index not in redundant)
    return levels.replace(regressors=kept, removed=(*levels.removed, *removed))
