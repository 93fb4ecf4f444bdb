"""The starts of a factor model's search. docs/default-fit.md describes it."""

from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel._arrays import Nested
from jaxpanel._tuning import TUNED
from jaxpanel.engine.criteria import Moments
from jaxpanel.engine.estimate import Inputs
from jaxpanel.engine.model import MomentModel, flatten, size_of
from jaxpanel.engine.objective import Objective
from jaxpanel.engine.trial_slopes import by_period, trial_slopes
from jaxpanel.engine.weighting import Given
from jaxpanel.formulas.products import CrossProducts
from jaxpanel.solvers import linalg
from jaxpanel.solvers.multistart import Held, Minimiser, Pose, Schedule, lowest, solve_from, take


@dataclass(frozen=True)
class WideSearch:
    """Adds the unit-effects solution, a lag of one, the neighbouring rungs and random factors to a model's starts."""

    lag: int | None
    """The position of the outcome's first lag among the coefficients."""

    def starts(self, objective: Objective, statistics: Nested, inputs: Inputs) -> tuple[Array, Schedule]:
        """Return a row of the searched parameters for each start, and how to run them.

        Unless the search is thorough, it has no random or scattered starts, and may drop any but the first.
        """
        searched, thorough = objective.searched, inputs.is_thorough
        k, n_random, shape = objective.n_reported, sum(TUNED.random_starts), _factor_shape(objective)
        products = objective.for_starts(statistics)
        plain, random = jnp.split(trial_slopes(products, TUNED.plain_starts + n_random), [TUNED.plain_starts])
        if inputs.anchor is not None:
            plain = jnp.vstack([inputs.anchor, plain[:-1]])
        unit_effects, lag_of_one = _special_slopes(products, self.lag)
        neighbours = jnp.full((2, k), jnp.nan) if inputs.neighbours is None else inputs.neighbours
        is_lag, twins = np.arange(k) == self.lag, _twin_factors(*shape)[: None if "f" in searched else 1]
        kinds = [  # slopes, factors, and which slopes are held at first
            (plain, _suggested(TUNED.plain_starts, *shape), False),
            (unit_effects[None, :], _constant_factor(*shape), False),
            (jnp.tile(lag_of_one, (len(twins), 1)), twins, is_lag),
            (neighbours, _suggested(2, *shape), True),
            (random, _random_factors(n_random, *shape), False),
        ]
        slopes, factors = jnp.vstack([kind[0] for kind in kinds]), np.concatenate([kind[1] for kind in kinds])
        marks = np.vstack([np.broadcast_to(held, rows.shape) for rows, _, held in kinds])
        reserve = np.repeat([0, 1, 2], [len(slopes) - sum(TUNED.random_starts[1:]), *TUNED.random_starts[1:]])

        is_brief = np.arange(len(slopes)) < len(slopes) - n_random
        is_brief[TUNED.brief_starts : TUNED.plain_starts] = False
        active, slopes = jnp.isfinite(slopes).all(axis=1) & (thorough | is_brief), jnp.nan_to_num(slopes)
        schedule = Schedule(
            active=active.at[0].set(True),
            patient=thorough & (jnp.arange(len(slopes)) < TUNED.plain_starts),
            reserve=jnp.minimum(reserve, jnp.where(cast(MomentModel, objective.model).effects.n_in_use > 1, 1, 2)),
            held=Held(jnp.asarray(marks), slopes) if "f" in searched else None,
        )
        # Each start costs an eigendecomposition, so a brief search leaves the random ones blank.
        usual = _all_parameters(objective, statistics, slopes[:-n_random], factors[:-n_random])
        rest = lax.cond(
            thorough,
            lambda: _all_parameters(objective, statistics, slopes[-n_random:], factors[-n_random:]),
            lambda: jnp.zeros((n_random, usual.shape[1])),
        )
        return jnp.vstack([usual, rest]), schedule


def _special_slopes(statistics: CrossProducts, lag: int | None) -> Array:
    """Return the within estimate, and least squares with the coefficient ``lag`` held at one (NaN if there is none)."""
    products = by_period(statistics)
    pooled = jnp.einsum("tatb->ab", products)
    # Products that come as one period's have lost their unit effects already.
    within = pooled if len(products) == 1 else pooled - products.sum(axis=(0, 2)) / len(products)
    ridged = linalg.add_diagonal(within, 1e-8 * linalg.diagonal(pooled))  # A regressor may be constant in time.
    unit_effects = linalg.solve(linalg.cholesky(ridged[1:, 1:]), within[1:, 0])
    if lag is None:
        return jnp.stack([unit_effects, jnp.full_like(unit_effects, jnp.nan)])
    factor, is_lag = linalg.cholesky(pooled[1:, 1:]), jnp.eye(len(unit_effects))[lag]
    free, shift = linalg.solve(factor, pooled[1:, 0]), linalg.solve(factor, is_lag)
    return jnp.stack([unit_effects, free + shift * (1 - free[lag]) / shift[lag]])


def given_start(moments: Moments, beta: Array, plain: Array, minimise: Minimiser) -> Given:
    """Add to a user's slopes the factors that fit best with them. From other factors, a solve can run far away."""
    objective, shape = moments.objective, _factor_shape(moments.objective)
    if "f" not in objective.searched:
        return Given(beta, lambda _: plain)
    factors = np.concatenate(
        [_twin_factors(*shape), _constant_factor(*shape), _random_factors(TUNED.random_starts[1], *shape)]
    )
    starts = _all_parameters(objective, moments.statistics, jnp.tile(beta, (len(factors), 1)), factors)

    def best(forms: Pose) -> Array:
        problem = objective.normalised(forms(Held(jnp.ones(len(beta), dtype=bool), beta)), objective.searched)
        solutions = solve_from(minimise, problem, starts, jnp.ones(len(starts), dtype=bool), size_of(objective.shapes))
        return take(solutions, lowest(solutions)).x

    return Given(beta, best)


def _all_parameters(objective: Objective, statistics: Nested, slopes: Array, factors: np.ndarray) -> Array:
    searched = objective.searched

    def start(beta: Array, f: Array) -> Array:
        params = objective.model.start(beta, statistics)
        if "f" in searched:  # Each factor keeps the size that the model gave it, which matters to FIVR.
            params["f"] = jnp.where(jnp.isnan(f), params["f"], f * jnp.sqrt((params["f"] ** 2).mean(axis=0))[None, :])
        return flatten(params, searched)

    return jax.vmap(start)(slopes, jnp.asarray(factors))


def _factor_shape(objective: Objective) -> tuple[int, ...]:
    return objective.shapes.get("f", (0, 0))


def _suggested(count: int, length: int, n_factors: int) -> np.ndarray:
    """Return factors that are all NaN, which stands for those that the slopes suggest to the model."""
    return np.full((count, length, n_factors), np.nan)


def _constant_factor(length: int, n_factors: int) -> np.ndarray:
    """Make the first factor all but constant. Its slight trend is what is left of it beside unit effects."""
    factors = _suggested(1, length, n_factors)
    factors[0, :, :1] = np.linspace(0.99, 1.01, length)[:, None]
    return factors


def _twin_factors(length: int, n_factors: int) -> np.ndarray:
    """Return the suggested factors, and then a first factor that dies away, without and with changes of sign.

    With a lag of one, the moments of a stationary autoregression are a geometric series, which such a factor fits.
    """
    factors = _suggested(3, length, n_factors)
    factors[1:, :, :1] = np.power.outer([TUNED.twin_decay, -TUNED.twin_decay], np.arange(length))[:, :, None]
    return factors


def _random_factors(count: int, length: int, n_factors: int) -> np.ndarray:
    """Return fixed normal draws, every second set as random walks. A factor's do not depend on how many there are."""
    draws = np.random.default_rng(1).normal(size=(n_factors, count, length))
    draws[:, 1::2] = draws[:, 1::2].cumsum(axis=-1) / np.sqrt(length / 2 or 1)
    return np.moveaxis(draws, 0, -1)
