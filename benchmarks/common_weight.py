"""What BIC chooses when every number of factors shares one weight: python benchmarks/common_weight.py

The design is that of the first two cells of Robertson and Sarafidis (2015), which has one factor.
"""

import warnings

import jax
import numpy as np

import jaxpanel as jp

REPLICATIONS = 200


def fivu(factors, first_step):
    options = {"predetermined": ["x"], "time_effects": False, "weighting": "one-step", "n_starts": 5}
    return jp.FIVU("y ~ L(y) + x", factors=factors, first_step=first_step, **options)


def chosen(panel, weighted_at):
    """Return the count that BIC picks under the efficient weight of a first step with ``weighted_at`` factors."""
    first = fivu(weighted_at, "identity").traceable(panel)
    with jax.enable_x64(True):
        moments = np.asarray(first.moments(first.params))
    weight = np.linalg.inv(moments.T @ moments / panel.n_units)
    fits = [fivu(count, (weight + weight.T) / 2).fit(panel) for count in range(3)]
    penalty = 0.75 * np.log(panel.n_units) / panel.n_periods**0.3
    return np.argmin([fit.criterion - penalty * fit.j_stat.df for fit in fits])


def main():
    warnings.simplefilter("ignore", jp.JaxpanelWarning)  # A fit with a spare factor may drift, and still counts.
    for share in (0.25, 0.75):
        design = jp.designs.RobertsonSarafidis(factor_share=share)
        for weighted_at in (1, 2):
            counts = [chosen(design.sample(0, replication), weighted_at) for replication in range(REPLICATIONS)]
            shares = np.bincount(counts, minlength=3) / REPLICATIONS
            print(f"share {share}, weight from {weighted_at} factor(s): 0, 1 and 2 are chosen in {shares}", flush=True)


if __name__ == "__main__":
    main()
