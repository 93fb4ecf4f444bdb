"""How often each test rejects a true autoregressive coefficient of 0.95: python benchmarks/weak_instruments.py"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpanel as jp

ALPHA, N_UNITS, N_PERIODS, REPLICATIONS = 0.95, 200, 6, 1000


def draw(key):
    """A stationary autoregression, with unit effects as variable as the errors."""
    effect, first, *errors = jax.random.normal(key, (N_PERIODS + 1, N_UNITS))
    y = [effect / (1 - ALPHA) + first / np.sqrt(1 - ALPHA**2)]
    for error in errors:
        y.append(ALPHA * y[-1] + effect + error)
    return {"y": jnp.column_stack(y)}


def main():
    design, model, null = jp.Design(draw, truth={"L1.y": ALPHA}), jp.DifferenceGMM("y ~ L(y)"), f"L1.y = {ALPHA}"
    fits = [model.fit(design.sample(0, replication)) for replication in range(REPLICATIONS)]
    print(f"Mean estimate: {np.mean([fit.params.iloc[0] for fit in fits]):.3f}")
    for name in ("wald_test", "distance_test", "s_test", "k_test"):
        pvalues = np.array([getattr(fit, name)(null).pval for fit in fits])
        print(f"{name}: rejects in {np.mean(pvalues < 0.05):.1%} of draws; unavailable in {np.isnan(pvalues).sum()}")


if __name__ == "__main__":
    main()
