"""Draw the manual's plots into docs/images: python docs/figures.py"""

import re
from pathlib import Path

import matplotlib.pyplot as plt

import jaxpanel as jp


def save(name, draw, *arguments, size=(6.4, 3.4), **options):
    figure, ax = plt.subplots(figsize=size, layout="constrained")
    draw(*arguments, ax=ax, **options)
    if name == "coefficients":
        ax.get_legend().set_loc("lower right")
    figure.savefig(Path(__file__).parent / "images" / f"{name}.png", dpi=110, metadata={"Software": None})
    plt.close(figure)


def event_study():
    """Run the page's own code, which leaves its figure behind."""
    page, names = (Path(__file__).parent / "treatments.md").read_text(encoding="utf-8"), {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    names["figure"].savefig(Path(__file__).parent / "images" / "event-study.png", dpi=110, metadata={"Software": None})


def main():
    event_study()
    panel, formula = jp.datasets.wages(), "lwage ~ L(lwage) + union"
    difference = jp.DifferenceGMM(formula, predetermined=["union"], time_effects=True).fit(panel)
    factor = jp.FIVU(formula, predetermined=["union"]).fit(panel)
    fits = {"Difference GMM": difference, "FactorML": jp.FactorML(formula, predetermined=["union"]).fit(panel)}
    save("coefficients", jp.plot.coefficients, fits, size=(6.4, 2.2))
    save("factors", jp.plot.factors, factor)
    save("selection", jp.plot.selection, factor)
    save("profile", jp.plot.profile, factor, "L1.lwage")

    design = jp.designs.Hayakawa(n_units=250, n_periods=5, case=1, alpha=0.4)
    projection = jp.ProjectionGMM("y ~ L(y) + x", factors=1, time_effects=False)
    study = jp.monte_carlo(design, {"projection": projection}, replications=200, seed=0, progress=False)
    save("distribution", jp.plot.distribution, study, "L1.y")
    save("power", jp.plot.power, study, "L1.y")


if __name__ == "__main__":
    main()
