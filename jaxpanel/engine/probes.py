"""Derivatives at a generic point, from which the host counts the parameters that the data identify."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpanel._arrays import AnyArray, ByUnit, Nested
from jaxpanel._runtime import run
from jaxpanel.engine.criteria import Likelihood, Moments
from jaxpanel.engine.model import size_of, unflatten
from jaxpanel.engine.objective import LikelihoodObjective, MomentObjective, Objective, ResidualObjective
from jaxpanel.engine.padding import padded
from jaxpanel.engine.sample import sample_of
from jaxpanel.solvers import linalg, rank
from jaxpanel.tracing.evaluation import evaluate


class Probe(NamedTuple):
    """A model's moments at one point. A likelihood's moments are its scores."""

    covariance: Float[AnyArray, "moments moments"]
    jacobian: Float[AnyArray, "moments parameters"]

    @property
    def reach(self) -> Float[np.ndarray, " parameters"]:
        """How far each parameter must move to shift the moments by about their spread; infinite if it has no effect."""
        spread = np.diag(self.covariance)
        with np.errstate(all="ignore"):
            return np.asarray(
                np.nansum(self.jacobian**2 / np.where(spread > 0, spread, np.inf)[:, None], axis=0) ** -0.5
            )


def generic_point(size: int, seed: int = 0) -> np.ndarray:
    """Return numbers of size near one that satisfy no special relation."""
    random = np.random.default_rng(seed)
    return random.uniform(0.4, 1.2, size) * random.choice([-1.0, 1.0], size)


def generic_ranks(objective: MomentObjective, statistics: Nested) -> rank.Ranks:
    """Return the ranks of the mean moments' Jacobian at a generic point, without any of the first two blocks' columns.

    The statistics must be standardised.
    """
    jacobian = evaluate(_jacobian, objective, generic_point(size_of(objective.shapes)), statistics)
    return rank.Ranks(jacobian, size_of(dict(list(objective.shapes.items())[:2])))


def identifies_slopes(ranks: rank.Ranks, objective: Objective) -> bool:
    """Whether the reported coefficients' columns are independent of each other and of the rest."""
    return ranks.without() - ranks.without(np.arange(objective.n_reported)) == objective.n_reported


def _jacobian(objective: MomentObjective, theta: Array, statistics: Nested) -> Array:
    return objective.jacobian(unflatten(theta, objective.shapes), statistics)


def probe(objective: Objective, data: ByUnit, theta: AnyArray, centered: bool = False) -> Probe:
    """Evaluate a model's moments, or a likelihood's scores, at one point."""
    return Probe(*run(_probe, (objective, centered), *padded(objective, data), theta))


def _probe(static: tuple[Objective, bool], data: ByUnit, weights: Array, theta: Array) -> Probe:
    (objective, centered), raw = static, sample_of(data).with_copies(weights)
    if isinstance(objective, MomentObjective):
        moments = Moments.of(objective, raw, centered)
        return Probe(moments.weight_covariance(theta), jax.jacfwd(moments.mean)(theta))
    assert isinstance(objective, LikelihoodObjective)
    likelihood = Likelihood.of(objective, raw)
    if isinstance(objective, ResidualObjective):
        products = likelihood.jacobian_products(theta)
        return Probe(products * linalg.positive(-likelihood.mean(theta)), products)
    information = likelihood.score_products(theta)
    return Probe(information, information)
