"""What ``jaxpanel demo`` shows."""

import sys
import time

import click

import jaxpanel as jp


def run_demo(replications: int) -> None:
    """Compare difference GMM with a factor model, on real data and then on simulated data."""
    panel, formula = jp.datasets.wages(), "lwage ~ L(lwage) + union"
    click.echo(f"Wages of {panel.n_units} young men, 1980-87 (Vella and Verbeek 1998): {formula}")
    click.echo("Compiling and fitting...", err=True)
    estimators = [
        jp.FactorML(formula, predetermined=["union"]),
        jp.DifferenceGMM(formula, predetermined=["union"], time_effects=True),
    ]
    results = {type(estimator).__name__: estimator.fit(panel) for estimator in estimators}
    click.echo(jp.compare(results))
    click.echo(
        "Difference GMM holds the price of each man's unobserved skill constant. The factor\n"
        "model lets it change from year to year. A small J p-value rejects a model.\n"
    )

    design = jp.designs.Hayakawa(n_units=500)
    click.echo(f"Monte Carlo: {replications} panels of {design.n_units} units with one factor (Hayakawa 2012, case 1)")
    began = time.perf_counter()
    study = jp.monte_carlo(
        design,
        {
            "DifferenceGMM": jp.DifferenceGMM("y ~ L(y) + x"),
            "FactorML": jp.FactorML("y ~ L(y) + x", factors=1),
        },
        replications=replications,
        progress=sys.stderr.isatty(),
    )
    shown = study.summary()[["truth", "mean", "sd", "rmse", "size", "j_size", "failed"]]
    click.echo(shown.to_string(float_format="{:.3f}".format))
    click.echo(
        "size and j_size are the shares of 5% t and J tests that reject.\n"
        f"The study took {time.perf_counter() - began:.1f} s, compiling included."
    )
