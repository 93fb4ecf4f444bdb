"""What the set-up adds where a unit's gaps may depend on its effects."""

import numpy as np
from jax import Array

from jaxpanel._arrays import ByUnit, weighted_products
from jaxpanel._runtime import run
from jaxpanel.engine.own_loadings import OwnLoadings, PatternProducts, serving_of
from jaxpanel.engine.padding import padded
from jaxpanel.engine.sample import sample_of
from jaxpanel.estimators.factor.factor_setup import PERIOD_EFFECTS
from jaxpanel.formulas.binding import CONSTANT
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.layout import Moment, Source
from jaxpanel.formulas.rows import Rows
from jaxpanel.solvers import rank


def with_period_moments(equations: Equations) -> Equations:
    """Add a constant as the last instrument of each equation whose own do not span it, if there are period effects."""
    if not equations.demean:
        return equations
    source, equation = np.array(equations.cells.source), np.array(equations.cells.equation)

    def total(rows: Rows, weights: np.ndarray) -> list[np.ndarray]:
        parts = (np.column_stack([rows.z[:, source[equation == row]], has]) for row, has in enumerate(rows.has_v.T))
        return [weighted_products(weights * z[:, -1], z, z) for z in parts]

    periods, constant = equations.panel.periods, Source(CONSTANT.expression, "any")
    added = [
        Moment(f"{CONSTANT.name} in {periods[equations.dates[row]]}", ((constant, row),), PERIOD_EFFECTS)
        for row, gram in enumerate(equations.host.total(total))
        if rank.independent(gram)[-1]
    ]
    return equations.replace(moments=(*equations.moments, *added)) if added else equations


def standardised_patterns(equations: Equations, objective: OwnLoadings) -> PatternProducts:
    """Return the objective's statistics with every variable scaled to size one, as a rank check needs."""
    n_units = equations.used.sum()
    found: PatternProducts = run(_summarised, objective, *padded(objective, equations.host.data))
    v, z = (np.sqrt(np.diag(gram) / n_units) for gram in (equations.gram, equations.products.zz))
    v, z = np.where(v > 0, v, 1.0), np.where(z > 0, z, 1.0)
    by_group, groups = z[serving_of(objective.structure).sources], found.groups
    groups = groups._replace(
        zv=groups.zv / v[:, None, None, None] / by_group[:, None, :, None, None], z=groups.z / by_group[:, :, None]
    )
    return found._replace(groups=groups, filled=found.filled / v / z[:, None, None])


def _summarised(objective: OwnLoadings, data: ByUnit, weights: Array) -> PatternProducts:
    return objective.summarise(objective.prepare(sample_of(data).with_copies(weights)))
