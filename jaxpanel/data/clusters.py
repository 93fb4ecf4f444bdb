"""Clusters of units, and their sampling weights."""

import numpy as np

from jaxpanel.data.columns import exact_codes, warn_of_twins
from jaxpanel.data.panel import Panel, has_row, locate, on_grid, row_codes, selected_cells, series_of
from jaxpanel.errors import DataError, listing


def cluster_codes(panel: Panel, column: str) -> np.ndarray:
    """Number each unit's cluster from zero. A unit's rows may leave the label blank, but not disagree."""
    codes, labels = exact_codes(series_of(panel, column))
    warn_of_twins(column, labels)
    units, _ = row_codes(panel)
    highest, lowest = np.full(panel.n_units, -1), np.full(panel.n_units, len(codes))
    np.maximum.at(highest, units, codes)
    np.minimum.at(lowest, units, np.where(codes < 0, len(codes), codes))
    for faulty, fault in ((highest < 0, "is missing"), (lowest < highest, "changes over time")):
        if faulty.any():
            raise DataError(
                f"The cluster {column!r} {fault} for {panel.unit or 'row'} {listing(list(panel.units[faulty]))}. Each "
                "unit must lie in exactly one cluster, unless a static estimator other than Between has "
                f'cluster=["{panel.unit}", "{column}"].'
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


def cluster_grid(panel: Panel, column: str) -> np.ndarray:
    """Number each cell's cluster, for two-way clustering. A label that is constant within units may be left blank."""
    codes, labels = exact_codes(series_of(panel, column))
    warn_of_twins(column, labels)
    grid = on_grid(panel, np.where(codes < 0, np.nan, codes))
    highest, lowest = np.fmax.reduce(grid, axis=1, keepdims=True), np.fmin.reduce(grid, axis=1, keepdims=True)
    grid = grid if (highest > lowest).any() else np.broadcast_to(highest, grid.shape)
    wanted = selected_cells(panel)
    if (blank := np.isnan(grid) & (has_row(panel) if wanted is None else wanted)).any():
        raise DataError(f"The cluster {column!r} is missing at {locate(panel, blank)}. Fill it in, or use where=.")
    if len(labels) < 2:
        raise DataError(f"Column {column!r} has one value, and clustering needs many.")
    return grid


def sampling_weights(panel: Panel, column: str, wanted: np.ndarray) -> np.ndarray:
    """Return each unit's weight, checked for the wanted units. A unit's rows may leave it blank, but not disagree."""
    highest, lowest = np.fmax.reduce(panel[column], axis=1), np.fmin.reduce(panel[column], axis=1)
    faults = (
        (np.isnan(highest), "is missing", f'Fill it in, or leave those out with where="!missing({column})".'),
        (lowest < 0, "is negative", "A sampling weight is one over the chance of being sampled."),
        (lowest < highest, "changes over time", "Give each unit one weight, such as its first or its mean."),
    )
    for faulty, fault, remedy in faults:
        if (faulty := faulty & wanted).any():
            units = listing(list(panel.units[faulty]))
            raise DataError(f"The weight {column!r} {fault} for {panel.unit or 'row'} {units}. {remedy}")
    if not (highest[wanted] > 0).any():
        raise DataError(f"The weight {column!r} is zero for every unit.")
    return np.asarray(np.nan_to_num(highest))
