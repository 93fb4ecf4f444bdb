"""The size and power of the tests that follow a factor fit or a dynamic one. docs/inference.md has the figures.

Usage: python benchmarks/specification_tests.py [factor|strength] [draws]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from harness import header, row

import jaxpanel as jp

N_UNITS, N_PERIODS, BURN_IN = 1000, 7, 30
PATH = np.array([1.2, -0.6, 0.9, 1.8, -1.1, 0.4, 1.5, -0.8])


def drawn(seed, lag=0.5, factor=1.0, serial=0.0, feedback=0.0, exit=0.0, n_units=N_UNITS, effect=1.0, slope=0.5):
    """Draw a dynamic panel with unit effects and errors whose variance differs between units and periods."""
    random = np.random.default_rng(seed)
    level, loading, other = random.normal(size=(3, n_units))
    spread, (y, x, error) = np.sqrt(random.uniform(0.4, 1.6, n_units)), np.zeros((3, n_units))
    start = level * effect / (1 - lag) if lag < 1 else 0.0
    y, rows = y + start, []
    for date in range(-BURN_IN, N_PERIODS):
        f = factor * PATH[date % len(PATH)]
        x = 0.4 * x + 0.5 * level * effect + (0.6 * loading + 0.4 * other) * f + feedback * error
        x += random.normal(size=n_units)
        error = serial * error + spread * (1 + 0.2 * np.sin(date)) * random.normal(size=n_units)
        y = lag * y + slope * x + level * effect + loading * f + error
        rows.append(pd.DataFrame({"unit": np.arange(n_units), "time": date, "y": y, "x": x}))
    frame = pd.concat(rows[BURN_IN:])
    last = N_PERIODS - np.clip(np.ceil(exit * (level + loading + random.normal(size=n_units))), 0, N_PERIODS - 3)
    return jp.Panel(frame[frame["time"] < last[frame["unit"]]], "unit", "time")


def after_factor_fits(draws):
    both, factor = {"factors": 1, "unit_effects": True}, {"factors": 1}
    model = jp.FIVU("y ~ L(y) + x", **both)

    def usual(fit):
        groups = fit.difference_in_hansen()["pval"]
        return {"serial": fit.ar_test(1).pval, "outcome": groups["gmm(y)"], "role": groups["gmm(x), later values"]}

    def contrast(fit):
        return {"Hausman": fit.hausman_test().pval}

    cases = [
        ("true model", model, {}, usual),
        ("true model, attrition", model, {"exit": 1.0}, usual),
        ("true model, one step", jp.FIVU("y ~ L(y) + x", weighting="one-step", **both), {}, usual),
        ("true model, FactorML", jp.FactorML("y ~ L(y) + x", **both), {}, lambda fit: {"serial": fit.ar_test(1).pval}),
        ("autocorrelation 0.3", model, {"serial": 0.3}, usual),
        ("x predetermined", model, {"feedback": 0.3}, usual),
        ("unit effects alone", jp.FIVU("y ~ L(y) + x", **factor), {"factor": 0.0}, contrast),
        ("a factor too", model, {}, contrast),
    ]
    header("design", "percent rejected at 5%", "draws")
    for name, estimator, design, tests in cases:
        count = draws if name.startswith(("true", "unit")) else draws // 5
        pvals = pd.DataFrame([tests(estimator.fit(drawn(seed, **design))) for seed in range(count)])
        row(name, ", ".join(f"{test} {100 * (own < 0.05).mean():.1f}" for test, own in pvals.items()), count)


def strength(draws):
    header("N", "lag", "median F", "test rejects", "flagged as weak", "lag missed", "missed and not flagged")
    model = jp.DifferenceGMM("y ~ L(y)")
    for n_units, lag, effect in [(1000, 1.0, 0.0), *((n, lag, 1.0) for n in (200, 1000) for lag in (0.5, 0.8, 0.9))]:
        fits = [model.fit(drawn(seed, lag, 0.0, n_units=n_units, effect=effect, slope=0.0)) for seed in range(draws)]
        first = pd.concat([fit.first_stage for fit in fits])
        weak = np.array([any("weak" in concern for concern in fit.concerns) for fit in fits])
        missed = np.array([abs(fit.params.iloc[0] - lag) > 1.96 * fit.std_errors.iloc[0] for fit in fits])
        shares = (first["conditional_pval"] < 0.05).mean(), weak.mean(), missed.mean(), (missed & ~weak).mean()
        row(n_units, lag, f"{first['conditional_f'].median():.1f}", *(f"{100 * share:.1f}" for share in shares))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"factor": after_factor_fits, "strength": strength}[sys.argv[1]](int(sys.argv[2]) if sys.argv[2:] else 300)
