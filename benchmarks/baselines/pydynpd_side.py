"""Runs in pydynpd's own environment, as ``python -m baselines.pydynpd_side JOB ARGUMENT``, and prints JSON."""

import contextlib
import io
import json
import sys
import time

import numpy as np
import pandas as pd
from harness import peak_megabytes
from pydynpd import regression

from baselines import draws


def fit(command, frame):
    with contextlib.redirect_stdout(io.StringIO()):
        table = regression.abond(command, frame, ["unit", "time"]).models[0].regression_table
    table = table.set_index("variable").rename({"_con": "const"})
    return {name: [row["coefficient"], row["std_err"]] for name, row in table.iterrows()}


def fit_draw(y, x):
    unit, period = np.indices(y.shape).reshape(2, -1)
    frame = pd.DataFrame({"unit": unit, "time": period, "y": y.ravel(), "x": x.ravel()})
    return fit("y L1.y x | gmm(y, 2:.) gmm(x, 1:.) | nolevel", frame)


def study(path):
    """Fit jaxpanel's draws, to compare the estimates, and then time as many of NumPy's."""
    fits, random = [fit_draw(y, x) for y, x in np.load(path)], np.random.default_rng(0)
    began = time.perf_counter()
    for _ in fits:
        fit_draw(**draws.robertson_sarafidis(random))
    return {"seconds": (time.perf_counter() - began) / len(fits), "fits": fits}


def large(argument):
    kind, n_units = argument.split()
    frame, options = draws.large_frame(int(n_units)), " | nolevel" if kind == "DifferenceGMM" else ""
    began = time.perf_counter()
    found = fit("y L1.y x w | gmm(y, 2:.) gmm(x, 1:.) iv(w)" + options, frame)
    return {"seconds": time.perf_counter() - began, "fit": found, "peak": peak_megabytes()}


if __name__ == "__main__":
    print(json.dumps({"study": study, "large": large}[sys.argv[1]](sys.argv[2])))
