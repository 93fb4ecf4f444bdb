"""How often five starts find the best of 50 random starts: python benchmarks/starts.py

The design is the hardest of Robertson and Sarafidis (2015): rho = 0.95, SNR = 3 and a factor share of 3/4.
"""

import dataclasses
import warnings

import numpy as np

import jaxpanel as jp

DESIGN = jp.designs.RobertsonSarafidis(rho=0.95, snr=3, factor_share=0.75)
REPLICATIONS, STARTS = 300, 50


def criteria(estimator):
    study = jp.monte_carlo(DESIGN, estimator, replications=REPLICATIONS, progress=False)
    return study.diagnostics["criterion"].to_numpy()


def main():
    warnings.simplefilter("ignore", jp.ConvergenceWarning)  # a random start may fail, and then does not count
    starts = [dict(zip(DESIGN.truth, row, strict=True)) for row in np.random.default_rng(1).uniform(-1, 2, (STARTS, 2))]
    for kind in (jp.FIVU, jp.FIVR, jp.QuasiDifference):
        for first_step in ("instruments", "identity"):
            # Second steps from different starts have different weights, so only first steps can be compared.
            model = kind(
                "y ~ L(y) + x",
                factors=1,
                predetermined=["x"],
                time_effects=False,
                weighting="one-step",
                first_step=first_step,
            )
            best = np.nanmin([criteria(dataclasses.replace(model, start=start)) for start in starts], axis=0)
            share = (criteria(dataclasses.replace(model, n_starts=5)) <= best * (1 + 1e-6)).mean()
            print(f"{kind.__name__}, first_step={first_step!r}: {100 * share:.1f}% of {REPLICATIONS} draws", flush=True)


if __name__ == "__main__":
    main()
