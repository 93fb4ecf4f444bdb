"""Thirteen of NIST's nonlinear regressions (Statistical Reference Datasets, public domain), as our estimators."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxpanel as jp

PROBLEMS = json.loads((Path(__file__).parent / "reference" / "nist.json").read_text())
FORMS = ("least squares", "likelihood", "likelihood with a free variance")


def fit(name, form, start):
    """Fit from NIST's first or second start, with no other option but the classical covariance."""
    problem = PROBLEMS[name]
    values = {f"b{number}": value for number, value in enumerate(problem["starts"][start], 1)}

    def residual(params, unit):
        columns = {column: unit[column] for column in problem["data"]}
        return unit["y"] - eval(problem["model"], {"exp": jnp.exp, **params, **columns})

    def normal(params, unit):
        return -0.5 * (residual(params, unit) / jnp.exp(params["log_sd"])) ** 2 - params["log_sd"]

    model = {
        "least squares": jp.LeastSquares(residual, start=values, cov="classical"),
        "likelihood": jp.MaximumLikelihood(lambda params, unit: -0.5 * residual(params, unit) ** 2, start=values),
        "likelihood with a free variance": jp.MaximumLikelihood(normal, start=values | {"log_sd": 0.0}),
    }[form]
    return model.fit(pd.DataFrame(problem["data"]))


def error(name, result):
    """Return the largest relative error against the certified values."""
    certified = np.array(PROBLEMS[name]["certified"])
    return np.abs(result.params.to_numpy()[: len(certified)] / certified - 1).max()
