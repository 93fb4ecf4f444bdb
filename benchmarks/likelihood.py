"""FactorML beside lavaan, which fits the same model as a system of structural equations.

    python benchmarks/likelihood.py

It needs R with lavaan and jsonlite. docs/performance.md holds the times, and tests/reference/likelihood.json
some of the values.
"""

import itertools
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from harness import HERE, header, row, seconds

import jaxpanel as jp

FORMULA = "y ~ L(y) + x"
CASES = [  # the regressor's role, factors, unit effects, and whether rows are missing
    ("predetermined", 0, True, False),
    ("predetermined", 1, False, False),
    ("endogenous", 0, True, False),
    ("strict", 1, True, False),
    ("predetermined", 0, True, True),
    ("predetermined", 1, False, True),
]
DRAWS, LAVAAN_DRAWS = 1000, 10


def syntax(length, role, factors, unit_effects):
    """Write the model for the equations 1 to ``length``. The first loadings are fixed, to normalise the factors."""
    dates, lines = range(1, length + 1), []
    effects = ["alpha"] * unit_effects + [f"f{number}" for number in range(factors)]
    for place, effect in enumerate(effects):
        fixed = dict.fromkeys(dates, 1) if effect == "alpha" else {t + 1: int(t == place) for t in range(len(effects))}
        lines.append(f"{effect} =~ " + " + ".join(f"{fixed.get(t, 'NA')}*y{t}" for t in dates))
    lines += [f"y{t} ~ lag*y{t - 1} + slope*x{t}\ny{t} ~~ y{t}" for t in dates]
    free = [*effects, "y0", *(f"x{t}" for t in dates)]
    lines += [f"{a} ~~ {b}" for a, b in itertools.combinations_with_replacement(free, 2)]
    wait = {"endogenous": 0, "predetermined": 1, "strict": length}[role]
    return "\n".join(lines + [f"x{s} ~~ y{t}" for s in dates for t in dates if t + wait <= s])


def lavaan(frames, *model):
    """Fit each long frame, and return the first fit with the time of all."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{number}.csv") for number in range(len(frames))]
        for frame, path in zip(frames, paths, strict=True):
            wide = frame[["y", "x"]].unstack().sort_index(axis=1)[["y", "x"]]
            length = wide["y"].shape[1] - 1
            wide.set_axis([f"{name}{t}" for name in "yx" for t in range(length + 1)], axis=1).drop(columns="x0").to_csv(
                path, index=False
            )
        (text := Path(folder, "model.txt")).write_text(syntax(length, *model) + "\n")
        command = ["Rscript", HERE / "baselines" / "lavaan.R", text, *paths]
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout)


def estimator(role, factors, unit_effects):
    return jp.FactorML(
        FORMULA, factors=factors, unit_effects=unit_effects, **({} if role == "strict" else {role: ["x"]})
    )


def fits():
    frame = jp.datasets.wages().to_frame().rename(columns={"lwage": "y", "union": "x"})
    unit, year = (frame.index.get_level_values(level) for level in range(2))
    header("case", "lavaan", "largest difference", "lavaan's seconds", "our first fit", "a later one")
    for *model, has_gaps in CASES:
        own = frame[(year < 1986) & ~(has_gaps & ((unit + 3 * year) % 11 == 0))]
        theirs, ours = lavaan([own], *model), estimator(*model)
        times = [seconds(lambda ours=ours, own=own: ours.fit(own)) for _ in range(2)]
        result = ours.fit(own)
        gap = np.abs(np.append(result.params - theirs["coef"], result.std_errors - theirs["robust"])).max()
        row((*model, has_gaps), json.dumps(theirs), f"{gap:.0e}", *(f"{t:.2f}" for t in (theirs["seconds"], *times)))


def study():
    design, model = jp.designs.RobertsonSarafidis(n_units=150), ("predetermined", 1, False)
    theirs = lavaan([design.sample(0, at).to_frame() for at in range(LAVAAN_DRAWS)], *model)
    first, later = (
        seconds(lambda: jp.monte_carlo(design, estimator(*model), replications=DRAWS, progress=False)) for _ in range(2)
    )
    header("lavaan, ms a draw", "ours", "ratio", "seconds of compiling")
    each = 1000 * theirs["seconds"] / LAVAAN_DRAWS, 1000 * later / DRAWS
    row(f"{each[0]:.0f}", f"{each[1]:.2f}", f"{each[0] / each[1]:.0f}", f"{first - later:.0f}")


if __name__ == "__main__":
    fits()
    study()
