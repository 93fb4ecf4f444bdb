"""Hausman's test of any two fits, from each unit's influence on both."""

import numpy as np
import pandas as pd

from jaxpanel.data.clusters import cluster_sums
from jaxpanel.inference.hausman import influence_contrast
from jaxpanel.inference.hypothesis import HypothesisTest, unavailable_test
from jaxpanel.programs.solved import SolvedProblem


def contrast_by_influence(
    own: SolvedProblem, other: SolvedProblem, names: list[str], gaps: np.ndarray
) -> HypothesisTest:
    """Match the two fits' units by their labels. A unit that one fit lacks has no influence on it."""
    problems, reason = (own, other), None
    named = list(zip(problems, _comparable(own.units, other.units), strict=True))
    rows = [pd.DataFrame(fit.influence[:, list(map(fit.position, names))], ids[fit.used]) for fit, ids in named]
    units = rows[0].index.union(rows[1].index, sort=False)
    labels = [pd.Series(fit.arrays.clusters, ids).reindex(units) for fit, ids in named if fit.is_clustered]
    clusters = next((each for each in labels if each.notna().all()), None)
    if any(fit.is_clustered_two_ways or fit.program.objective.is_serial for fit in problems):
        reason = "it does not allow for two-way clusters or hac_lags"
    elif labels and (clusters is None or not all(_is_same_grouping(each, clusters) for each in labels)):
        reason = "the two fits have different clusters; fit both with the same cluster, on the same units"
    if reason:
        return unavailable_test("Hausman", "both estimators are consistent", reason)
    codes = None if clusters is None else pd.factorize(clusters)[0]
    return influence_contrast(
        gaps, *(cluster_sums(each.reindex(units, fill_value=0.0).to_numpy(), codes) for each in rows)
    )


def _comparable(*units: pd.Index) -> tuple[pd.Index, ...]:
    """Give two fits' labels one type, where one has the numbers that the other has as text."""
    if not units[0].intersection(units[1]).empty or all(map(pd.api.types.is_string_dtype, units)):
        return units
    numbers = tuple(pd.Index(pd.to_numeric(each.astype(object), errors="coerce")) for each in units)
    return numbers if all(each.is_unique and not each.hasnans for each in numbers) else units


def _is_same_grouping(labels: pd.Series, clusters: pd.Series) -> bool:
    pairs = pd.concat([labels, clusters], axis=1).dropna().drop_duplicates()
    return bool((pairs.nunique() == len(pairs)).all())
