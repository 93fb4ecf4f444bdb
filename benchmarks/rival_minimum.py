"""Run two papers' designs from five starts and from the true value: python benchmarks/rival_minimum.py"""

import dataclasses
import itertools

import jaxpanel as jp

OPTIONS = {"formula": "y ~ L(y) + x", "factors": 1, "time_effects": False, "weighting": "one-step"}


def compare(label, design, model):
    models = {"five": dataclasses.replace(model, n_starts=5), "truth": dataclasses.replace(model, start=design.truth)}
    study = jp.monte_carlo(design, models, progress=False)
    criteria = study.diagnostics.pivot(index="replication", columns="estimator", values="criterion")
    gap = criteria["truth"] / criteria["five"] - 1
    figures = study.summary().xs("L1.y", level="parameter")[["mean", "sd"]].to_numpy().ravel().round(3)
    print(label, "|", *figures, f"| {(gap > 1e-6).mean():.1%} {(gap < -1e-6).mean():.1%}")


def hayakawa():
    for case, alpha, n_units in itertools.product((1, 2), (0.4, 0.8), (100, 250)):
        design = jp.designs.Hayakawa(n_units=n_units, alpha=alpha, case=case)
        compare(f"Hayakawa, case {case}, alpha = {alpha}, N = {n_units}", design, jp.ProjectionGMM(**OPTIONS))


def robertson_sarafidis():
    for first_step in ("identity", "instruments"):
        model = jp.FIVU(**OPTIONS, predetermined=["x"], first_step=first_step)
        compare(f"Robertson and Sarafidis, rho = 0.95, {first_step}", jp.designs.RobertsonSarafidis(rho=0.95), model)


if __name__ == "__main__":
    print("design | mean and sd of alpha: five starts, then from the truth | their minimum is lower, higher")
    hayakawa()
    robertson_sarafidis()
