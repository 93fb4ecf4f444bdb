"""Estimates of Sigma, the covariance of a unit's errors over the periods."""

from typing import Literal, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpanel import _options
from jaxpanel._arrays import AnyArray
from jaxpanel.engine.estimate import Inputs
from jaxpanel.engine.sample import Sample
from jaxpanel.errors import OptionError
from jaxpanel.formulas.equations import Equations
from jaxpanel.solvers import linalg

Sigma: TypeAlias = Literal["unrestricted", "random-effects"] | ArrayLike
SigmaKind: TypeAlias = Literal["unrestricted", "random-effects", "given"]


def sigma_matrix(name: str, value: object) -> tuple[tuple[float, ...], ...]:
    """Check a matrix that is given as the option ``sigma``."""
    matrix = _options.square_matrix(name, value, '"unrestricted", "random-effects"')
    values = np.linalg.eigvalsh(matrix)
    if not np.allclose(matrix, np.transpose(matrix)) or values[0] <= 1e-13 * values[-1]:
        raise OptionError(f"sigma must be symmetric and positive definite; its least eigenvalue is {values[0]:.3g}.")
    return matrix


def read_sigma(sigma: Sigma, equations: Equations) -> tuple[SigmaKind, Inputs]:
    """Return the kind of the option, and the inputs that carry a given matrix."""
    if isinstance(sigma, str):
        return cast(SigmaKind, sigma), Inputs()
    if len(matrix := np.array(sigma)) != len(equations.dates):
        raise OptionError(f"sigma has {len(matrix)} rows, but the model has {len(equations.dates)} periods.")
    return "given", Inputs(sigma=matrix)


def pairwise(errors: AnyArray, sample: Sample) -> tuple[Array, Array]:
    """Return the mean product of each two periods' errors over the units that have both, and those units' number."""
    present, weights = sample.units.has_v, sample.weights[:, None]
    counts = (weights * present).T @ present
    return (weights * errors).T @ errors / linalg.positive(counts), counts


def estimate_sigma(kind: SigmaKind, errors: AnyArray, sample: Sample) -> Array:
    """Return Sigma as footnote 1 of Im, Ahn, Schmidt and Wooldridge (1999) does, or as the user gave it."""
    if kind == "given":
        return jnp.asarray(sample.first_stage.sigma)
    sigma, counts = pairwise(errors, sample)
    if kind == "unrestricted":
        return sigma
    same = jnp.eye(len(sigma))
    total, effect = (jnp.sum(part * counts * sigma) / jnp.sum(part * counts) for part in (same, 1 - same))
    return effect + (total - effect) * same


def unit_whiteners(sigma: Array, sample: Sample) -> Array:
    """Return NaN if Sigma is not positive definite, and otherwise a root of its inverse for each unit's periods."""
    present = sample.units.has_v
    # Two periods that no unit shares have no covariance, and then only the units' own submatrices can be judged.
    sound = jnp.isfinite(linalg.checked_cholesky(sigma).sum()) | ~jnp.all(present.T @ present > 0)

    def whitener(has: Array) -> Array:
        own = jnp.where(jnp.outer(has, has) > 0, sigma, jnp.eye(len(has)))
        return jnp.where(sound, linalg.inverse_root(own), jnp.nan)

    return jnp.asarray(sample.map(lambda unit: whitener(unit.has_v)))
