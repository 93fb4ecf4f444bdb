"""How the default factor fits fare when entry or exit depends on the effects. docs/default-fit.md has the figures.

Usage: python benchmarks/attrition_rates.py selective|random|others [draws]
"""

import itertools
import sys
import warnings

import numpy as np
from harness import HERE, header, row

import jaxpanel as jp

sys.path.insert(0, str(HERE.parent / "configs" / "fresh"))
from attrition import selected

TRUE_EFFECTS = {"unit": (0, 1), "factor": (1, 0), "both": (1, 1)}


def rates(design, estimator, effects, draws):
    """Return the shares of true effects, of covering intervals, of flags and of silent misses, and the RMSEs."""
    study = jp.monte_carlo(design, estimator, replications=draws, progress=False)
    rows, rungs = study.estimates, study.diagnostics[["n_factors", "unit_effects"]]
    rows["error"] = rows["estimate"] - rows["parameter"].map(design.truth)
    rows["covers"] = rows["converged"] & (rows["error"].abs() <= 1.96 * rows["std_error"])
    rows["silent"] = ~rows["covers"] & ~rows["flagged"]
    is_true = (rungs.astype(float) == TRUE_EFFECTS[effects]).all(axis=1)
    by_name = rows.groupby("parameter")
    shares = is_true.mean(), by_name["covers"].mean().min(), rows["flagged"].mean(), by_name["silent"].mean().max()
    rmse = by_name["error"].apply(lambda errors: np.sqrt((errors**2).mean()))
    return *(f"{100 * share:.0f}" for share in shares), " ".join(f"{value:.4f}" for value in rmse)


def table(estimators, sizes, kinds, draws):
    header("estimator", "N", "lag", "effects", "gaps", "true effects", "covers", "flagged", "silent misses", "RMSE")
    for size, lag, (name, make), effects, gaps in itertools.product(
        sizes, (0, 0.5), estimators.items(), TRUE_EFFECTS, kinds
    ):
        estimator = make("y ~ L(y) + x" if lag else "y ~ x")
        row(name, size, lag, effects, gaps, *rates(selected(size, lag, effects, gaps), estimator, effects, draws))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    part, draws = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 100
    if part == "selective":
        table({"FIVU": jp.FIVU}, [3000], ["exit", "entry"], draws)
    elif part == "random":
        table({"FIVU": jp.FIVU, "paper's": lambda text: jp.FIVU(text, attrition="random")}, [300], ["random"], draws)
    else:
        names = sys.argv[3:] or ["FactorML", "FIVR", "FactorProxyGMM", "QuasiDifference"]
        table({name: getattr(jp, name) for name in names}, [3000], ["exit"], draws)
