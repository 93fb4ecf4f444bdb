"""How far the default factor fit can be trusted, on the designs in configs/defaults.

    python benchmarks/default_fit.py studies [CONFIG ...]    # the choice of effects, and misses with no concern
    python benchmarks/default_fit.py sets [CONFIG ...]       # the coverage of the sets that concerns recommend

A CONFIG is a file's name without its suffix. docs/default-fit.md holds the figures.
"""

import re
import sys
import warnings
from pathlib import Path

from harness import header, row

import jaxpanel as jp
from jaxpanel.cli.config import read_config

FOLDER = Path(__file__).parent.parent / "configs" / "defaults"
SET_DRAWS = 100
SETS = [  # a config, the number of one of its cells, and an estimator
    ("robertson-sarafidis", 4, "FIVU"),
    ("hayakawa", 0, "FIVU"),
    ("hayakawa", 3, "FIVU"),
    ("hayakawa", 4, "FIVU"),
    ("hayakawa", 1, "ProjectionGMM"),
    ("hayakawa", 4, "QuasiDifference"),
    ("hayakawa-pesaran-smith", 1, "FIVU"),
    ("hayakawa-pesaran-smith", 0, "TransformedML"),
    ("unit-effects", 0, "FIVU"),
    ("unit-effects", 1, "FIVU"),
    ("clusters", 0, "FIVU"),
    ("firms", 0, "FIVU"),
    ("crime", 0, "FIVU"),
]


def studies(names):
    """Print a row for each cell and estimator. The misses are those of the coefficient that has most."""
    header("config", "cell", "estimator", "rungs", "RMSE", "failed", "flagged", "missed", "missed with no concern")
    for name in names or sorted(path.stem for path in FOLDER.glob("*.toml")):
        config = read_config(FOLDER / f"{name}.toml")
        options = {"replications": config.replications, "seed": config.seed, "grid": config.grid, "progress": False}
        study = jp.monte_carlo(config.design, config.estimators, **options)
        keys = [*study.cells[0], "estimator"]
        summaries = dict(iter(study.summary().reset_index().groupby(keys, sort=False)))
        for key, draws in study.diagnostics.groupby(keys, sort=False):
            rungs = draws["n_factors"].astype(str) + draws["unit_effects"].map({True: "u", False: ""})
            chosen = ", ".join(f"{rung}: {share:.1%}" for rung, share in rungs.value_counts(normalize=True).items())
            summary = summaries[key]
            rmse = ", ".join(f"{value:.4f}" for value in summary["rmse"])
            rates = (draws["flagged"].mean(), summary["size"].max(), summary["silent_miss"].max())
            row(name, key[:-1], key[-1], chosen, rmse, summary["failed"].max(), *(f"{rate:.1%}" for rate in rates))


def sets(names):
    """Fit each draw alone, and test the true value as each recommended set does."""
    header("config", "cell", "estimator", "sets recommended", "they cover", "the intervals that they replace cover")
    for name, cell, label in SETS:
        if names and name not in names:
            continue
        config = read_config(FOLDER / f"{name}.toml")
        design = config.design(**config.grid[cell]) if config.grid else config.design
        covered = []
        for replication in range(SET_DRAWS):
            result = config.estimators[label].fit(design.sample(config.seed, replication))
            for coefficient in set(re.findall(r'confidence_set\("(.*?)"', " ".join(result.concerns))):
                truth, (lower, upper) = design.truth[coefficient], result.conf_int().loc[coefficient]
                found = result.confidence_set(coefficient, test="scaled", grid=[truth])
                covered.append((not found.empty, lower <= truth <= upper))
        shares = (f"{sum(marks) / len(marks):.0%}" for marks in zip(*covered, strict=True))
        row(name, config.grid[cell] if config.grid else "", label, len(covered), *shares)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jp.JaxpanelWarning)  # The tables count the failures.
    {"studies": studies, "sets": sets}[sys.argv[1]](sys.argv[2:])
