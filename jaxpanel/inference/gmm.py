"""Covariances and the J statistic of a GMM estimate, by automatic differentiation of any moment function.

Notation: g is the mean of the moments, G its Jacobian, S the moments' covariance and W = B'B the weight.
Each covariance is that of ``target @ theta``, where the rows of ``target`` are identified combinations.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.objectives.gmm import ContinuouslyUpdated, Moments
from jaxpanel.solvers import linalg
from jaxpanel.solvers.implicit import Gauge

_RIDGE = 1e-8
_FLAT = 1e-6
"""The criterion is flat along a coefficient when the other parameters leave this little of its Jacobian."""


class Linearised(NamedTuple):
    """A GMM problem to first order around an estimate."""

    theta: Array
    whitener: Array
    residual: Array
    """B g."""
    jacobian: Array
    """B G."""
    basis: Array
    """Orthonormal rows that span B G."""
    response: Array
    """The generalised inverse of B G. The estimate's error is ``-response @ B @ g`` at the truth."""
    regular: Array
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


def efficient(fit: Linearised, target: Array) -> Array:
    """Return ``inverse(G'WG)``: N times the covariance, if W is efficient."""
    return (target @ fit.response) @ (target @ fit.response).T


def sandwich(moments: Moments, fit: Linearised, target: Array) -> Array:
    """Return N times the covariance under any weight, with S at the estimate."""
    return moments.covariance(fit.theta, left=target @ fit.response @ fit.whitener)


def windmeijer(moments: Moments, first: Linearised, second: Linearised, target: Array) -> Array:
    """Return N times the two-step covariance, allowing for the estimated weight (Windmeijer 2005).

    The second estimate responds to the first through the weight, by D = K2 (dS/dtheta) W g, where K is a
    step's sensitivity. Its error is then -(K2 + D K1) g. With linear moments the variance of that is
    Windmeijer's V2 + D V2 + V2 D' + D V1 D'. Unlike that sum, it stays positive semidefinite with nonlinear
    moments, and does not depend on how either step normalised the factors.
    """
    direct, multiplier = target @ second.response @ second.whitener, second.residual @ second.whitener
    tilted = moments.tilted(first.theta, multiplier)
    through_weight = direct @ jax.jacfwd(lambda theta: moments.mean(theta) - tilted(theta))(first.theta)
    through_weight += direct @ moments.tilt_products(first.theta, multiplier)[1].T
    return moments.covariance(first.theta, left=direct + (through_weight @ first.response) @ first.whitener)


def newey_windmeijer(moments: Moments, fit: Linearised, gauge: Gauge, target: Array) -> Array:
    """Return N times the covariance of CUE under many weak moments (Newey and Windmeijer 2009).

    It is ``inverse(H) D'WD inverse(H)``, where H is half the criterion's Hessian.
    """
    hessian = ContinuouslyUpdated(moments).expand(fit.theta).hessian / 2
    slopes = fit.whitener @ jax.jacfwd(moments.tilted(fit.theta, fit.residual @ fit.whitener))(fit.theta)
    root = jax.vmap(lambda row: slopes @ gauge.solve(hessian, row))(target)
    return root @ root.T


def kleibergen(moments: Moments, theta: Array, whitener: Array, loose: np.ndarray, interior: Array) -> Array:
    """Return the part of the criterion that lies in the span of D. N times this is Kleibergen's (2005) K."""
    residual = whitener @ moments.mean(theta)
    basis = linearise(moments.tilted(theta, residual @ whitener), theta, whitener, loose, interior).basis
    return jnp.sum((basis @ residual) ** 2)


def overidentification(fit: Linearised) -> Array:
    """Return the least value of the linearised criterion.

    Under an efficient weight, N times this is chi-squared at any consistent estimate (Newey 1985). With
    linear moments it is exactly the two-step J.
    """
    left = fit.residual - (fit.basis @ fit.residual) @ fit.basis
    return left @ left
