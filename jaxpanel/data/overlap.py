"""Find instruments that are collinear wherever they are observed together.

Experience rises by one a year, so its lags are collinear. With missing cells filled by zeros they no longer look
it: they differ by a few incomplete units, and a moment that rests on those few ruins the efficient weight.
"""

import numpy as np

from jaxpanel.data import rank
from jaxpanel.data.layout import Cells
from jaxpanel.data.rows import Rows

_SPARE_UNITS = 20
"""By how many the units must outnumber the instruments before an exact fit is taken for collinearity."""


def collinear_where_observed(rows: Rows, cells: Cells, centred: bool) -> np.ndarray:
    """Mark each moment whose one instrument the earlier ones of its equation span, among the units that have them.

    ``centred`` says whether period intercepts absorb a constant.
    """
    redundant = np.zeros(cells.n_moments, dtype=bool)
    used = rows.has_v.any(axis=1)
    z, present = rows.z[used], rows.has_z[used]
    if present.all():
        return redundant
    twins, whole = _twins(z, present, centred), z[present.all(axis=1)]
    whole = whole - whole.mean(axis=0) if centred and len(whole) else whole
    gram = whole.T @ whole
    varies = np.diag(gram) > 1e-20 * (z**2).sum(axis=0)
    source, equation, moment = map(np.array, (cells.source, cells.equation, cells.moment))
    single = np.bincount(moment)[moment] == 1
    for row in np.unique(equation):
        own = single & (equation == row)
        sources = source[own]
        spanned = np.tril(twins[np.ix_(sources, sources)], -1).any(axis=1)
        if len(whole) >= len(sources) + _SPARE_UNITS:
            spanned |= ~rank.independent(gram[np.ix_(sources, sources)]) & varies[sources]
        redundant[moment[own]] = spanned
    return redundant


def _twins(z: np.ndarray, present: np.ndarray, centred: bool) -> np.ndarray:
    """Mark the pairs that are perfectly correlated where both are observed. This needs no unit to be complete."""
    counts, sums, squares, products = present.T @ present, z.T @ present, (z**2).T @ present, z.T @ z
    spread = squares
    if centred:
        spread, products = squares - sums**2 / np.maximum(counts, 1), products - sums * sums.T / np.maximum(counts, 1)
    varies = spread > 1e-12 * squares
    return (counts >= _SPARE_UNITS) & varies & varies.T & (products**2 >= (1 - rank.REDUNDANT) * spread * spread.T)
