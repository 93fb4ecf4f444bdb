"""The studies and fits that are timed. They use public names alone, so that any release can run them."""

import jax
import jax.numpy as jnp
import numpy as np
from baselines import draws

import jaxpanel as jp

LAGGED = "y ~ L(y) + x"
PLAIN = {"time_effects": False, "n_starts": 5}  # The baselines use the same five starts.
TWO_STEP = PLAIN | {"weighting": "two-step"}
FIVU = TWO_STEP | {"factors": 1, "predetermined": ["x"]}
FIRMS = jp.designs.RobertsonSarafidis()


def exponential(params, unit):
    error = unit["y"] * jnp.exp(-params["a"] - params["b"] * unit["x"] - params["c"] * unit["w"]) - 1
    return jnp.array([1.0, unit["w"], unit["z1"], unit["z2"], unit["z1"] * unit["z2"]]) * error


def with_gaps(key):
    """Draw the design of Robertson and Sarafidis with a tenth of its rows missing."""
    own, other = jax.random.split(key)
    columns = FIRMS.draw(own)
    is_missing = jax.random.uniform(other, columns["y"].shape) < 0.1
    return {name: jnp.where(is_missing, jnp.nan, values) for name, values in columns.items()}


STUDIES = {
    "DifferenceGMM": (FIRMS, jp.DifferenceGMM(LAGGED, predetermined=["x"])),
    "FIVU": (FIRMS, jp.FIVU(LAGGED, **FIVU)),
    "TransformedML": (jp.designs.HayakawaPesaranSmith(), jp.TransformedML(LAGGED, factors=1, **PLAIN)),
    "ProjectionGMM": (jp.designs.Hayakawa(n_units=250), jp.ProjectionGMM(LAGGED, factors=1, **TWO_STEP)),
    "EigenGMM": (
        jp.designs.AhnLeeSchmidt(n_units=300, n_periods=7),
        jp.EigenGMM("y ~ x1 + x2", factors="bic2", max_factors=4, instruments="every(x1 + x2) + f1 + f2", **PLAIN),
    ),
    "GMM": (
        jp.Design(
            lambda key: draws.exponential_columns(jnp, jax.random.normal(key, (2500,)).reshape(5, -1)),
            truth={"a": 0.2, "b": 0.5, "c": -0.3},
        ),
        jp.GMM(exponential, start=[dict(zip("abc", row, strict=True)) for row in draws.STARTS], cov="robust"),
    ),
}
"""Those that have a loop to be compared with."""
VARIANTS = {
    "FIVU, max_lags=4": (FIRMS, jp.FIVU(LAGGED, max_lags=4, **FIVU)),
    "FIVU, gaps": (jp.Design(with_gaps, truth=FIRMS.truth), jp.FIVU(LAGGED, **FIVU)),
    "FIVU, default": (FIRMS, jp.FIVU(LAGGED, predetermined=["x"])),
}


def study(name, replications, **options):
    return jp.monte_carlo(*(STUDIES | VARIANTS)[name], replications=replications, progress=False, **options)


def long_fit():
    """Return the function that fits the default FIVU to 1,000 units and 20 periods, with three regressors."""
    frame = draws.large_frame(1000, periods=20)
    return lambda: jp.FIVU("y ~ L(y) + x + w", predetermined=["x"]).fit(frame, unit="unit", time="time")


def wide_fit():
    """Return the function that fits one factor to a million units."""
    frame = draws.large_frame(1_000_000)
    return lambda: jp.FIVU("y ~ L(y) + x + w", predetermined=["x"], factors=1).fit(frame, unit="unit", time="time")


def small_fit():
    """Return the function that fits the default FIVU to the wage panel."""
    panel = jp.datasets.wages()
    return lambda: jp.FIVU("lwage ~ L(lwage) + union", predetermined=["union"]).fit(panel)


FITS = {
    "default FIVU, wage panel": small_fit,
    "default FIVU, N = 1,000, T = 20": long_fit,
    "FIVU, a million units": wide_fit,
}


def estimates(name, replications):
    """Return a row of estimates, standard errors and flags for each draw."""
    table = study(name, replications).estimates[["estimate", "std_error", "flagged"]]
    return np.reshape(table.to_numpy(float), (replications, -1, 3))
