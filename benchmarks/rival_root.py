"""Run Hayakawa's Case 1 from the default starts and from the true value: python benchmarks/rival_root.py"""

import jaxpanel as jp

OPTIONS = {"formula": "y ~ L(y) + x", "factors": 1, "time_effects": False, "weighting": "one-step"}


def main():
    for n_units in (100, 250):
        for alpha in (0.4, 0.8):
            design = jp.designs.Hayakawa(n_units=n_units, alpha=alpha)
            models = {"default": jp.ProjectionGMM(**OPTIONS), "truth": jp.ProjectionGMM(**OPTIONS, start=design.truth)}
            study = jp.monte_carlo(design, models, progress=False)
            criteria = study.diagnostics.pivot(index="replication", columns="estimator", values="criterion")
            gap = criteria["truth"] / criteria["default"] - 1
            print(f"N = {n_units}, alpha = {alpha}: the default's minimum is lower in {(gap > 1e-6).mean():.1%}")
            print(f"of the draws, and higher in {(gap < -1e-6).mean():.1%}")
            print(study.summary()[["mean", "sd", "failed"]].round(3))


if __name__ == "__main__":
    main()
