"""Whether another start of a user's function ended at a minimum that the data cannot tell from the estimate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import chdtri

from jaxpanel._arrays import AnyArray, Nested
from jaxpanel._tuning import TUNED
from jaxpanel.engine.criteria import Likelihood
from jaxpanel.engine.estimate import Inputs, Minima, Status
from jaxpanel.engine.mapping import map_where
from jaxpanel.inference.covariances import GMMFit
from jaxpanel.selection.caveats import Concern
from jaxpanel.selection.concerns import is_outside
from jaxpanel.solvers import linalg


class Rival(NamedTuple):
    """The coefficients at the lowest such minimum outside the intervals; NaN if there is none."""

    slopes: Float[AnyArray, " slopes"]

    @property
    def any(self) -> Array:
        return jnp.isfinite(self.slopes).all()


@dataclass(frozen=True)
class RivalExaminer:
    """What the program of a user's function does beyond solving, if it has several starts."""

    df: int = 0
    """The number of moments, less that of the identified nuisance parameters."""

    def beside(self, *_: object) -> None:
        return None

    def of_moments(self, fit: GMMFit, cov: Array, minima: Minima, inputs: Inputs, needs_misfit: bool) -> Rival:
        """A rival counts if the S test accepts it, or rejects it little more than it does the estimate."""

        def statistic(theta: Array) -> Array:
            moments = fit.moments
            root = linalg.generalised_root(moments.covariance(theta))
            return moments.sample.size * jnp.sum((root @ moments.mean(theta)) ** 2)

        most = jnp.fmax(chdtri(self.df, TUNED.level), statistic(fit.last.theta) + TUNED.interval**2)
        return _lowest(lambda theta: statistic(theta) - most, fit.last.theta, cov, minima)

    def of_likelihood(
        self, likelihood: Likelihood, theta: Array, response: Array, cov: Array, minima: Minima, *_: Nested
    ) -> Rival:
        """A rival counts unless its fit is significantly worse, judged by the units' differences (Vuong 1989)."""
        sample, top = likelihood.sample, likelihood.mean(theta)

        def excess(rival: Array) -> Array:
            fall = top - likelihood.mean(rival)
            variance = sample.covariance(
                lambda unit: (likelihood.of_unit(theta, unit) - likelihood.of_unit(rival, unit) - fall)[None]
            )
            return fall - TUNED.interval * jnp.sqrt(variance[0, 0] / sample.size) - 1e-9 * jnp.abs(top)

        return _lowest(excess, theta, cov, minima)


def _lowest(excess: Callable[[Array], Array], theta: Array, cov: Array, minima: Minima) -> Rival:
    slopes = minima.theta[:, : len(cov)]
    is_other = (minima.representative == jnp.arange(len(slopes))) & (minima.status == jnp.int32(Status.CONVERGED))
    is_other &= is_outside(slopes, theta[: len(cov)], jnp.sqrt(linalg.diagonal(cov)))
    counts = is_other & (map_where(excess, (minima.theta,), is_other) <= 0)
    return Rival(jnp.where(counts.any(), slopes[jnp.argmin(jnp.where(counts, minima.criterion, jnp.inf))], jnp.nan))


def on_rival(rival: Rival, names: Sequence[str], beta: AnyArray, cov: AnyArray) -> list[Concern]:
    """Word the concern, by the coefficient that differs most."""
    if np.isnan(rival.slopes).any():
        return []
    at = int(np.nanargmax(np.abs(rival.slopes - beta) / np.sqrt(np.diag(cov))))
    text = (
        f"A rival minimum fits about as well, with {names[at]} = {rival.slopes[at]:.4g} where the estimate is "
        f"{beta[at]:.4g}. The intervals allow for one minimum only. Report both, from result.minima, or rule one out "
        "with bounds or with more information."
    )
    return [Concern(text, "another minimum fits about as well and gives other estimates")]
