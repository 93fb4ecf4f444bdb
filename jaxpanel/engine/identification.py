"""Derivatives at a generic point, from which the host counts the parameters that the data identify."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel._arrays import Tensor, Tree
from jaxpanel._runtime import run
from jaxpanel.data import rank
from jaxpanel.objectives.gmm import Moments
from jaxpanel.objectives.likelihood import Likelihood
from jaxpanel.objectives.models import LikelihoodModel, Model, MomentModel, size_of, unflatten
from jaxpanel.objectives.sample import equally_weighted


class Probe(NamedTuple):
    """A model's moments at one point. A likelihood's moments are its scores."""

    finite: Tensor
    """Marks the units at which the model's function is finite."""
    covariance: Tensor
    jacobian: Tensor


def generic_point(size: int, seed: int = 0) -> np.ndarray:
    """Return numbers of size near one that satisfy no special relation."""
    random = np.random.default_rng(seed)
    return random.uniform(0.4, 1.2, size) * random.choice([-1.0, 1.0], size)


def generic_jacobian(model: MomentModel, statistics: Tree) -> np.ndarray:
    """Return the Jacobian of the mean moments at a generic point. The statistics must be standardised."""
    return np.asarray(run(_jacobian, model, generic_point(size_of(model.shapes)), statistics))


def identifies_slopes(jacobian: np.ndarray, model: Model) -> bool:
    """Whether the reported coefficients' columns are independent of each other and of the rest."""
    return rank.rank(jacobian) - rank.rank(jacobian[:, model.n_reported :]) == model.n_reported


def _jacobian(model: MomentModel, theta: Array, statistics: Tree) -> Array:
    return jax.jacfwd(lambda theta: model.mean_moments(unflatten(theta, model.shapes), statistics))(theta)


def probe(model: Model, data: Tree, theta: np.ndarray, centered: bool = False) -> Probe:
    """Evaluate a model's moments, or a likelihood's scores, at one point."""
    return Probe(*run(_probe, (model, centered), data, theta))


def _probe(static: tuple[Model, bool], data: Tree, theta: Array) -> Probe:
    model, centered = static
    if isinstance(model, MomentModel):
        moments = Moments.of(model, equally_weighted(data), centered)
        sample = moments.sample
        finite = sample.map(lambda unit: jnp.isfinite(moments.of_unit(theta, unit)).all())
        return Probe(finite, moments.weight_covariance(theta), jax.jacfwd(moments.mean)(theta))
    assert isinstance(model, LikelihoodModel)
    likelihood = Likelihood.of(model, equally_weighted(data))
    finite = likelihood.sample.map(lambda unit: jnp.isfinite(likelihood.of_unit(theta, unit)))
    information = likelihood.score_products(theta)
    return Probe(finite, information, information)
