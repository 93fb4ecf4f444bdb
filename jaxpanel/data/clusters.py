"""Clusters of units."""

import numpy as np

from jaxpanel.data.columns import sorted_codes
from jaxpanel.data.panel import Panel, row_codes, series_of
from jaxpanel.errors import DataError, listing


def cluster_codes(panel: Panel, column: str) -> np.ndarray:
    """Number each unit's cluster from zero. A unit's rows may leave the label blank, but not disagree."""
    codes, _ = sorted_codes(series_of(panel, column))
    units, _ = row_codes(panel)
    highest, lowest = np.full(panel.n_units, -1), np.full(panel.n_units, len(codes))
    np.maximum.at(highest, units, codes)
    np.minimum.at(lowest, units, np.where(codes < 0, len(codes), codes))
    for faulty, fault in ((highest < 0, "is missing"), (lowest < highest, "changes over time")):
        if faulty.any():
            raise DataError(
                f"The cluster {column!r} {fault} for {panel.unit or 'row'} {listing(list(panel.units[faulty]))}. Each "
                "unit must lie in exactly one cluster."
            )
    if highest.max() == 0:
        raise DataError(f"Column {column!r} has one value, and clustering needs many.")
    return highest


def cluster_sums(rows: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    """Sum the units' rows within each cluster. Without clusters, each unit is its own."""
    if clusters is None:
        return rows
    sums = np.zeros((clusters.max() + 1, *rows.shape[1:]))
    np.add.at(sums, clusters, rows)
    return sums
