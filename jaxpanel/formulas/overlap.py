"""Find instruments that are collinear wherever they are observed together.

Experience rises by one a year, so its lags are collinear. With missing values filled by zeros they no longer look
it: they differ by a few incomplete units, and a moment that rests on those few ruins the efficient weight.
"""

import numpy as np

from jaxpanel._arrays import Nested
from jaxpanel.formulas.host_arrays import HostArrays
from jaxpanel.formulas.layout import Cells
from jaxpanel.formulas.rows import Rows
from jaxpanel.formulas.rows import gram as gram_of
from jaxpanel.solvers import rank

_SPARE_UNITS = 20
"""By how many the units must outnumber the instruments before an exact fit is taken for collinearity."""


def collinear_where_observed(host: HostArrays, cells: Cells) -> np.ndarray:
    """Mark each moment whose one instrument the earlier ones of its equation span, among the units that have them."""
    redundant = np.zeros(cells.n_moments, dtype=bool)
    if host.has_every_source:
        return redundant

    def sums(rows: Rows, _: np.ndarray) -> tuple[Nested, ...]:
        z, has, whole = rows.z, rows.has_z, rows.has_z.all(axis=1)
        return has.T @ has, z.T @ has, (z**2).T @ has, z.T @ z, whole.sum(), whole @ z

    *pairs, n_whole, whole_sums = host.total(sums)
    centre = whole_sums / max(n_whole, 1) * host.demean  # Period intercepts absorb a constant.
    gram = host.total(lambda rows, _: gram_of(rows.z[rows.has_z.all(axis=1)] - centre))
    twins, varies = _twins(pairs, host.demean), np.diag(gram) > 1e-20 * np.diag(pairs[-1])
    source, equation, moment = map(np.array, (cells.source, cells.equation, cells.moment))
    single = np.bincount(moment)[moment] == 1
    for row in np.unique(equation):
        own = single & (equation == row)
        sources = source[own]
        spanned = np.tril(twins[np.ix_(sources, sources)], -1).any(axis=1)
        if n_whole >= len(sources) + _SPARE_UNITS:
            spanned |= ~rank.independent(gram[np.ix_(sources, sources)]) & varies[sources]
        redundant[moment[own]] = spanned
    return redundant


def _twins(pairs: list[np.ndarray], centred: bool) -> np.ndarray:
    """Mark the pairs that are perfectly correlated where both are observed. This needs no unit to be complete."""
    counts, sums, squares, products = pairs
    spread = squares
    if centred:
        spread, products = squares - sums**2 / np.maximum(counts, 1), products - sums * sums.T / np.maximum(counts, 1)
    varies = spread > 1e-12 * squares
    return (counts >= _SPARE_UNITS) & varies & varies.T & (products**2 >= (1 - rank.REDUNDANT) * spread * spread.T)
