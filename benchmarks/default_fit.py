"""How far the default factor fit can be trusted, on the designs in configs/defaults and configs/fresh.

    python benchmarks/default_fit.py studies [CONFIG ...]    # the choice of effects, and misses with no concern
    python benchmarks/default_fit.py sets [CONFIG ...]       # the coverage of the sets that concerns recommend
    python benchmarks/default_fit.py reports CONFIG ...      # the coverage of whatever FactorML says to report

A CONFIG is a file's name without its suffix. docs/default-fit.md holds the figures.
"""

import re
import sys
import warnings
from pathlib import Path

import numpy as np
from harness import header, row

import jaxpanel as jp
from jaxpanel.cli.config import read_config
from jaxpanel.results.calibration import calibration_of
from jaxpanel.results.refitting import solved_problem
from jaxpanel.results.targets import Target

FOLDER = Path(__file__).parent.parent / "configs"
CONFIGS = {path.stem: path for folder in ("defaults", "fresh") for path in sorted((FOLDER / folder).glob("*.toml"))}
SET_DRAWS = 100
WHOLE_SETS = 5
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
    header("config", "cell", "estimator", "rungs", "RMSE", "failed", "rejected", "flagged", "missed", "unwarned")
    for name in names or CONFIGS:
        config = read_config(CONFIGS[name])
        options = {"replications": config.replications, "seed": config.seed, "grid": config.grid, "progress": False}
        study = jp.monte_carlo(config.design, config.estimators, **options)
        keys = [*study.cells[0], "estimator"]
        summaries = dict(iter(study.summary().reset_index().groupby(keys, sort=False)))
        for key, draws in study.diagnostics.groupby(keys, sort=False):
            rungs = draws["n_factors"].astype(str) + draws["unit_effects"].map({True: "u", False: ""})
            chosen = ", ".join(f"{rung}: {share:.1%}" for rung, share in rungs.value_counts(normalize=True).items())
            summary = summaries[key]
            rmse = ", ".join(f"{value:.4f}" for value in summary["rmse"])
            rejected = (draws["j_pval"] < 0.05).mean()
            rates = (rejected, draws["flagged"].mean(), summary["size"].max(), summary["silent_miss"].max())
            row(name, key[:-1], key[-1], chosen, rmse, summary["failed"].max(), *(f"{rate:.1%}" for rate in rates))


def sets(names):
    """Fit each draw alone, and test the true value as each recommended set does."""
    header("config", "cell", "estimator", "sets recommended", "they cover", "the intervals that they replace cover")
    for name, cell, label in SETS:
        if names and name not in names:
            continue
        config = read_config(CONFIGS[name])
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


def reports(names):
    """Fit each draw alone, and follow the advice: the calibrated set if a concern names it, or else the interval."""
    header("config", "cell", "draws", "flagged", "interval covers", "report covers", "median widths: interval, set")
    for name in names:
        config = read_config(CONFIGS[name])
        for cell in config.grid or [{}]:
            design, found, widths = config.design(**cell) if config.grid else config.design, [], []
            count = (
                config.replications if name.startswith("likelihood") else SET_DRAWS
            )  # The others call for many sets.
            for replication in range(count):
                result = config.estimators["FactorML"].fit(design.sample(config.seed, replication))
                ends, has_set = result.conf_int(), "calibrated" in " ".join(result.concerns)
                inside = [ends.loc[x].iloc[0] <= truth <= ends.loc[x].iloc[1] for x, truth in design.truth.items()]
                covered = [_in_set(result, *item) for item in design.truth.items()] if has_set else inside
                found.append([bool(result.concerns), *inside, *covered, np.ptp(ends.loc["L1.y"])])
                if has_set and len(widths) < WHOLE_SETS:
                    widths.append(np.ptp(result.confidence_set("L1.y", progress=False).intervals))
            flagged, *shares, _ = (f"{share:.1%}" for share in np.mean(found, axis=0))
            spans = f"{np.median(found, axis=0)[-1]:.2f}, {np.median(widths or np.nan):.2f}"
            row(name, cell, count, flagged, ", ".join(shares[:2]), ", ".join(shares[2:]), spans)


def _in_set(result, name, value):
    """The critical value is at least the chi-squared's, so a value below that needs no draws."""
    if calibration_of(solved_problem(result), Target(name)).statistics(np.array([value]))[0].min() < 3.84:
        return True
    return not result.confidence_set(name, grid=[value], progress=False).empty


if __name__ == "__main__":
    warnings.simplefilter("ignore", jp.JaxpanelWarning)  # The tables count the failures.
    {"studies": studies, "sets": sets, "reports": reports}[sys.argv[1]](sys.argv[2:])
