"""A GMM problem to first order around an estimate, by automatic differentiation of any moment function.

Notation: g is the mean of the moments, G its Jacobian, S the moments' covariance and W = B'B the weight.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxpanel.solvers import linalg

_RIDGE = 1e-8
_FLAT = 1e-6
"""The criterion is flat along a coefficient when the other parameters leave this little of its Jacobian."""


class Linearised(NamedTuple):
    """A GMM problem to first order around an estimate."""

    theta: Float[Array, " parameters"]
    whitener: Float[Array, "moments moments"]
    residual: Float[Array, " moments"]
    """B g."""
    jacobian: Float[Array, "moments parameters"]
    """B G."""
    basis: Float[Array, "parameters moments"]
    """Orthonormal rows that span B G."""
    response: Float[Array, "parameters moments"]
    """The generalised inverse of B G. The estimate's error is ``-response @ B @ g`` at the truth."""
    regular: Bool[Array, ""]
    """Whether every coefficient that should be identified is."""

    @property
    def sensitivity(self) -> Array:
        """``inverse(G'WG) G'W``."""
        return self.response @ self.whitener


def linearise(
    mean: Callable[[Array], Array], theta: Array, whitener: Array, loose: np.ndarray, interior: Array
) -> Linearised:
    """Linearise the mean moments at ``theta``. ``loose`` marks the parameters that need not be identified.

    A parameter that is not ``interior`` lies on a bound, and is held there.

    A vanishing ridge on those alone gives a generalised inverse. Any generalised inverse gives the same
    covariance of the identified coefficients (Robertson and Sarafidis 2015, Theorem 3).
    """
    jacobian, residual = jax.jacfwd(lambda theta: (whitener @ mean(theta),) * 2, has_aux=True)(theta)
    jacobian = jnp.where(interior[None, :], jacobian, 0.0)
    length = linalg.positive(jnp.sqrt((jacobian**2).sum(axis=0)))
    order = np.argsort(~loose, kind="stable")
    scaled = (jacobian / length[None, :])[:, order]
    ridge = jnp.diag(jnp.where(interior, _RIDGE * loose, 1.0)[order])
    factor = jnp.linalg.qr(jnp.vstack([scaled, ridge]), mode="r").T
    basis = linalg.forward(factor, scaled.T)
    response = linalg.backward(factor, basis)[np.argsort(order)] / length[:, None]
    regular = jnp.all(jnp.abs(linalg.diagonal(factor)[loose.sum() :]) > _FLAT)
    return Linearised(theta, whitener, residual, jacobian, basis, response, regular)


def least_criterion(fit: Linearised) -> Array:
    """Return the least value of the linearised criterion.

    Under an efficient weight, N times this is chi-squared at any consistent estimate (Newey 1985). With
    linear moments it is exactly the two-step J.
    """
    left = fit.residual - (fit.basis @ fit.residual) @ fit.basis
    return left @ left
