"""An applied script on the Arellano-Bond firms: python -m baselines.ten_fits jaxpanel|peers FILE. It prints JSON."""

import contextlib
import io
import json
import sys

import pandas as pd

DYNAMIC = [  # our formula and options, and pydynpd's command
    ("n ~ L(n) + w + k", {}, "n L1.n w k | gmm(n, 2:.) iv(w k) |"),
    (
        "n ~ L(n, 1:2) + w + k",
        {"predetermined": ["w"], "max_lags": 3},
        "n L(1:2).n w k | gmm(n, 2:4) gmm(w, 1:3) iv(k) |",
    ),
    (
        "n ~ L(n) + w + k + ys",
        {"weighting": "one-step", "max_lags": 3},
        "n L1.n w k ys | gmm(n, 2:4) iv(w k ys) | onestep",
    ),
]
STATIC = [(["w"], False), (["w", "k"], False), (["w", "k", "ys"], False), (["w", "k"], True)]


def jaxpanel(frame):
    import jaxpanel as jp

    models = [kind(formula, **options) for kind in (jp.DifferenceGMM, jp.SystemGMM) for formula, options, _ in DYNAMIC]
    models += [jp.Within(f"n ~ {' + '.join(names)}", time_effects=two_way) for names, two_way in STATIC]
    return [model.fit(frame, unit="firm", time="year").params["w"] for model in models]


def peers(frame):
    from linearmodels import PanelOLS
    from pydynpd import regression

    commands = [f"{command} {kind}" for kind in ("nolevel", "") for *_, command in DYNAMIC]
    with contextlib.redirect_stdout(io.StringIO()):
        tables = [
            regression.abond(each, frame.copy(), ["firm", "year"]).models[0].regression_table for each in commands
        ]
    data = frame.set_index(["firm", "year"])
    models = [PanelOLS(data["n"], data[names], entity_effects=True, time_effects=two_way) for names, two_way in STATIC]
    within = [model.fit(cov_type="clustered", cluster_entity=True).params["w"] for model in models]
    return [table.set_index("variable").loc["w", "coefficient"] for table in tables] + within


if __name__ == "__main__":
    print(json.dumps({"jaxpanel": jaxpanel, "peers": peers}[sys.argv[1]](pd.read_csv(sys.argv[2]))))
