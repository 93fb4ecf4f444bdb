"""A GMM problem to first order around an estimate, by automatic differentiation of any moment function.

Notation: g is the mean of the moments, G its Jacobian, S the moments' covariance and W = B'B the weight.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxpanel._arrays import AnyArray, rows_of
from jaxpanel.engine.criteria import Moments
from jaxpanel.solvers import linalg
from jaxpanel.solvers.roots import Root

_RIDGE = 1e-8
_PATH_RIDGE = 1e-10
"""Rounding then moves a path by about 1e-6 of its length."""
_FLAT = 1e-6
"""The criterion is flat along a coefficient when the other parameters leave this little of its Jacobian."""


class Linearised(NamedTuple):
    """A GMM problem to first order around an estimate."""

    theta: Float[Array, " parameters"]
    whitener: Root
    residual: Float[Array, " moments"]
    """This is B g, whose squared length is the criterion."""
    jacobian: Float[Array, "moments parameters"]
    """This is B G, the residual's derivative."""
    basis: Float[Array, "parameters moments"]
    """These orthonormal rows span B G, so projecting on it needs no inverse."""
    factor: Float[Array, "parameters parameters"]
    """This is the lower factor of the cross-products of those columns, in this ``order`` and at this ``length``."""
    order: np.ndarray
    length: Float[Array, " parameters"]
    regular: Bool[Array, ""]
    """Whether every coefficient that should be identified is."""

    def response(self, target: Float[Array, "rows parameters"]) -> Float[Array, "rows moments"]:
        """Multiply the generalised inverse of B G, which turns minus B g at the truth into the estimate's error."""
        return linalg.forward(self.factor, rows_of(target.T, self.order) / self.length[:, None]).T @ self.basis

    def of_slopes(self, k: int) -> Float[Array, "slopes moments"]:
        """Return the first ``k`` rows of that inverse."""
        places = np.argsort(self.order)[:k]
        last = self.factor[places.min() :, places.min() :]  # The identified parameters come last.
        rows = linalg.backward(last, self.basis[places.min() :]) / self.length[places.min() :, None]
        return rows_of(rows, places - places.min())

    def paths(self, k: int) -> Float[Array, "slopes parameters"]:
        """Return the first ``k`` rows of ``inverse(G'WG)``: how every parameter follows each of those coefficients.

        They have no part in a direction that changes nothing. Under the least ridge, rounding would set that part.
        """
        information, own = linalg.gram(self.jacobian.T), linalg.gram(self.of_slopes(k))
        ridge = _PATH_RIDGE * linalg.positive(linalg.diagonal(information[k:, k:]))
        factor = linalg.cholesky(linalg.add_diagonal(information[k:, k:], ridge))
        return jnp.hstack([own, -own @ linalg.solve(factor, information[k:, :k]).T])


def linearise(moments: Moments, theta: Array, whitener: Root, loose: np.ndarray, interior: Array) -> Linearised:
    """Linearise the mean moments at ``theta``. ``loose`` marks the parameters that need not be identified.

    A parameter that is not ``interior`` lies on a bound, and is held there.

    A vanishing ridge on those alone gives a generalised inverse. Any generalised inverse gives the same
    covariance of the identified coefficients (Robertson and Sarafidis 2015, Theorem 3).
    """
    jacobian, residual = whitened_jacobian(moments, theta, whitener, interior)
    order = np.argsort(~loose, kind="stable")
    length, factor, basis = orthogonalised(rows_of(jacobian.T, order).T, loose[order], interior[order])
    regular = jnp.all(jnp.abs(linalg.diagonal(factor)[loose.sum() :]) > _FLAT)
    return Linearised(theta, whitener, residual, jacobian, basis, factor, order, length, regular)


def whitened_jacobian(moments: Moments, theta: Array, whitener: Root, interior: Array) -> tuple[Array, Array]:
    """Return B G, with zeros for the parameters that are not ``interior``, and B g."""
    jacobian, value = moments.jacobian(theta), moments.mean(theta)
    whitened = whitener @ jnp.hstack([jnp.where(interior[None, :], jacobian, 0.0), value[:, None]])
    return whitened[:, :-1], whitened[:, -1]


def orthogonalised(jacobian: Array, loose: AnyArray, interior: Array) -> tuple[Array, Array, Array]:
    """Return the columns' lengths, a lower triangular L and orthonormal rows Q: at length one, the columns are L Q."""
    length = linalg.positive(jnp.sqrt((jacobian**2).sum(axis=0)))
    scaled, ridge = jacobian / length[None, :], jnp.diag(jnp.where(interior, _RIDGE * loose, 1.0))
    factor = jnp.linalg.qr(jnp.vstack([scaled, ridge]), mode="r").T
    return length, factor, linalg.forward(factor, scaled.T)


def least_criterion(fit: Linearised) -> Array:
    """Return the least value of the linearised criterion.

    Under an efficient weight, N times this is chi-squared at any consistent estimate (Newey 1985). With
    linear moments it is exactly the two-step J.
    """
    left = fit.residual - (fit.basis @ fit.residual) @ fit.basis
    return left @ left


def kleibergen(moments: Moments, theta: Array, whitener: Root, loose: np.ndarray, interior: Array) -> Array:
    """Return the part of the criterion that lies in the span of D. N times this is Kleibergen's (2005) K."""
    residual = whitener @ moments.mean(theta)
    basis = linearise(moments.tilted(theta, residual @ whitener)[0], theta, whitener, loose, interior).basis
    return jnp.sum((basis @ residual) ** 2)
