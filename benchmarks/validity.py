"""Check each factor estimator's bias and test sizes at N = 2,000: python benchmarks/validity.py [NAME ...]

Every design meets its estimator's assumptions, and every fit uses the five plain starts. The variable
N_UNITS sets another N.
"""

import dataclasses
import os
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxpanel as jp

N_UNITS = int(os.environ.get("N_UNITS", 2000))
REPLICATIONS, FORMULA = 1000, "y ~ L(y) + x"
FACTORS = np.array([[1.0, 0.2, 1.6, -0.6, 1.2, -1.0, 0.5, 1.4], [-0.8, 1.3, 0.9, 0.4, -1.2, -0.5, 1.5, -0.7]])

MEAN_LOADINGS = np.array([[1.0, 0.5], [0.0, -1.5]])  # of the proxies v and w, beyond those of y


def design(n_factors, feedback=0.0, endogeneity=0.0, unit_effects=False, missing=0.0):
    """Eight periods of y = 0.5 L(y) + x + l'f + e, where x loads on the same loadings and may respond to e."""

    def draw(key):
        keys = jax.random.split(key, 4)
        loadings = 0.5 + jax.random.normal(keys[0], (n_factors, N_UNITS))
        effect, y, x = jax.random.normal(keys[1], (3, N_UNITS))
        errors, noise = jax.random.normal(keys[2], (2, 9, N_UNITS))
        effect, y, ys, xs = effect * unit_effects, y + loadings[0], [], []
        for t in range(8):
            x = 0.3 * x + FACTORS[:n_factors, (t + 3) % 8] @ loadings + 0.5 * effect + noise[t]
            x += feedback * errors[t] + endogeneity * errors[t + 1]
            y = 0.5 * y + x + effect + FACTORS[:n_factors, t] @ loadings + errors[t + 1]
            ys.append(y)
            xs.append(x)
        holes = jax.random.uniform(keys[3], (2, N_UNITS, 8)) < missing
        y, x = jnp.where(holes, jnp.nan, jnp.array([ys, xs]).transpose(0, 2, 1))
        own, noise = jnp.split(
            jax.random.normal(jax.random.fold_in(key, 4), (2, N_UNITS, n_factors + 8)), [n_factors], axis=2
        )
        v, w = (MEAN_LOADINGS[:, None, :n_factors] + loadings.T[None] + own) @ FACTORS[:n_factors] + noise
        return {"y": y, "x": x, "v": v, "w": w}

    return jp.Design(draw, truth={"L1.y": 0.5, "x": 1.0})


def cases(m):
    """Yield a name, a design and an estimator."""
    exogenous, responsive, weak = design(m), design(m, feedback=0.5), {"factors": m, "predetermined": ["x"]}
    yield "FIVU", responsive, jp.FIVU(FORMULA, **weak)
    yield "FIVU, 15% missing", design(m, feedback=0.5, missing=0.15), jp.FIVU(FORMULA, **weak)
    yield "FIVR", responsive, jp.FIVR(FORMULA, **weak)
    yield "FIVR, unit effects", design(m, unit_effects=True), jp.FIVR(FORMULA, factors=m, unit_effects=True)
    yield "ProjectionGMM", exogenous, jp.ProjectionGMM(FORMULA, factors=m)
    yield "EigenGMM", exogenous, jp.EigenGMM(FORMULA, factors=m)
    yield "QuasiDifference", exogenous, jp.QuasiDifference(FORMULA, factors=m)
    yield "QuasiDifference, eq. 16", responsive, jp.QuasiDifference(FORMULA, homoskedastic=True, **weak)
    yield "LinearQuasiDifference", exogenous, jp.LinearQuasiDifference(FORMULA, factors=m)
    yield "NaugesThomas", design(m, unit_effects=True), jp.NaugesThomas(FORMULA, factors=m)
    for proxies in ("v", "v + w"):
        yield f"FactorProxyGMM, {proxies}", responsive, jp.FactorProxyGMM(FORMULA, proxies=proxies, **weak)
    slides = jp.designs.HayakawaPesaranSmith(n_units=N_UNITS, n_factors=m)
    yield "TransformedML", slides, jp.TransformedML(FORMULA, factors=m)


def main(names):
    warnings.simplefilter("ignore", jp.ConvergenceWarning)  # the table counts the failures
    print("| estimator | factors | bias / its error: L1.y, x | t size, %: L1.y, x | J size, % | failed |")
    print("|---|---|---|---|---|---|")
    for m in (1, 2):
        for name, process, estimator in cases(m):
            if not names or name in names:
                plain = {} if isinstance(estimator, jp.LinearQuasiDifference | jp.FactorProxyGMM) else {"n_starts": 5}
                estimator = dataclasses.replace(estimator, **plain)
                rows = jp.monte_carlo(process, estimator, replications=REPLICATIONS, progress=False).summary()
                ratios = ", ".join(f"{ratio:.1f}" for ratio in rows["bias"] / rows["bias_mcse"])
                sizes, j_size = ", ".join(f"{100 * size:.1f}" for size in rows["size"]), rows["j_size"].iloc[0]
                j_size = "-" if pd.isna(j_size) else f"{100 * j_size:.1f}"
                print(f"| {name} | {m} | {ratios} | {sizes} | {j_size} | {rows['failed'].iloc[0]} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
