"""The model of ``FactorML``: the normal likelihood of Moral-Benito (2013) and Bai (2013), with several effects.

The errors ``u = y - x'b`` have the covariance ``F Psi F' + D``. Every other variable may covary with the loadings, and
with the errors of the equations up to its *depth*. So the density is that of u, times a regression of each other
variable on those before it, on the errors up to its depth, and on ``s = F' inverse(D) u``, which is all that the
remaining errors say of the loadings. Those regressions and Psi have closed forms, and what they leave are
determinants of the variance of s given more and more of the past.

The variables are ordered by depth, so the columns of their Cholesky factor are innovations in the order of time.
Any variance given the past is then a sum over the later columns.
"""

from dataclasses import dataclass
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel._arrays import AnyArray, namespace
from jaxpanel._tuning import TUNED
from jaxpanel.engine.model import Params, Shapes
from jaxpanel.engine.normal import CovarianceModel
from jaxpanel.solvers import linalg
from jaxpanel.solvers.tiny_matrices import jacobi_eigh, log_determinants

UNCORRELATED = -1
"""The depth of a variable that covaries with neither the loadings nor the errors."""
_RIDGE = 1e-10
"""Where the later periods show nothing of an effect, this keeps rounding from passing for a better fit."""


@dataclass(frozen=True)
class FactorMLModel(CovarianceModel):
    """The parameters are the slopes, the factors, and the root of each error's variance above its floor."""

    places: tuple[tuple[int, ...], ...]
    """For the outcome and then each regressor, the variable that it is in each equation."""
    depths: tuple[int, ...]
    """Each variable's depth. The outcome of the t-th equation has the depth t, and comes first among those."""
    equal_variances: bool

    @property
    def length(self) -> int:
        """The number of equations, T."""
        return len(self.places[0])

    @property
    def shapes(self) -> Shapes:
        return {
            "beta": (len(self.places) - 1,),
            "sigma": (1 if self.equal_variances else self.length,),
            "f": (self.length, self.effects.n_factors),
        }

    def terms(self, root: Array) -> Array:
        return root[np.array(self.places)]

    def discrepancy(self, params: Params, terms: Array) -> Array:
        length, depths, in_use = self.length, np.array(self.depths), self._in_use
        variances = self._variances(params, terms)
        errors = self._errors(params["beta"], terms) * lax.rsqrt(variances)[:, None]
        basis = self._basis(params["f"], variances)
        scores = basis @ errors
        own = jnp.sum((errors - basis.T @ scores) ** 2) + in_use.sum() - length

        # The last r + 1 errors span s and one more combination, so later variables restrict nothing.
        n_free, dates = self._n_free, np.arange(1, length + 1)
        is_own = dates[:, None] == depths[None, :]
        news = (is_own * errors**2).sum(axis=1)
        own += jnp.sum(jnp.log(jnp.where(dates < n_free, 1 / news, 1.0)))
        last = errors[-len(basis) - 1 :] * (depths >= n_free)[None, :]
        is_last = dates[-len(basis) - 1 :] >= n_free
        own -= log_determinants(linalg.gram(last)[:, :, None], is_last[:, None]).sum()
        if not len(basis):
            return own

        # Row d holds the variance of s given the past and the errors up to d: after the variables of depth d are
        # known, and before. The last row is its variance outright.
        later = basis @ (errors * (dates[:, None] > depths[None, :]))
        with_news = jnp.pad(later @ (is_own * errors).T * lax.rsqrt(news)[None, :], ((0, 0), (1, 0)))[:, :-1]
        steps = np.arange(length)[None, :]
        after = _pairs(scores) @ (1.0 * (depths[:, None] > steps))
        before = after + _pairs(later) @ (1.0 * (depths[:, None] == steps)) - _pairs(with_news)
        whole = linalg.gram(scores)
        stack = jnp.concatenate([after, before, whole[:, :, None]], axis=2) + _RIDGE * np.eye(len(basis))[:, :, None]
        counts = jnp.concatenate([steps[0] < n_free, steps[0] < n_free, np.ones(1, dtype=bool)])
        signs = np.concatenate([np.ones(length), -np.ones(length), [1.0]])
        own += log_determinants(stack, (in_use[:, None] > 0) & counts[None, :]) @ signs
        return own + _cost_of_bound(linalg.add_diagonal(whole, 2 - 2 * in_use))

    def slopes(self, terms: Array, count: int) -> Array:
        """Return least squares, and then the same within units with the first lag held at values from 0 to 0.95.

        Without a lag, the others lie on the line from the within estimate to least squares.
        """
        pooled, within = (
            linalg.gram(v.reshape(len(v), -1)) for v in (terms, terms - terms.mean(axis=1, keepdims=True))
        )
        within += 1e-6 * pooled  # A regressor may be constant over time.
        least_squares = linalg.solve(linalg.cholesky(pooled[1:, 1:]), pooled[1:, 0])
        factor, places = linalg.cholesky(within[1:, 1:]), np.append([0.5, 0.0, 0.95], np.arange(count) * 0.618 % 1)
        estimate, places = linalg.solve(factor, within[1:, 0]), np.delete(places, 3)[: count - 1, None]
        if not self.lags:
            return jnp.vstack([least_squares, estimate[None] + (1 - 2 * places) * (estimate - least_squares)[None]])
        path = linalg.solve(factor, np.eye(len(factor))[lag := self.lags[0]])
        return jnp.vstack(
            [least_squares, estimate[None] + (places - self.carried - estimate[lag]) * path[None] / path[lag]]
        )

    def start_from(self, beta: Array, terms: Array, is_second: Array) -> Params:
        """Take the factors from the errors' principal components, or from those of their part that is predictable."""
        errors, dates = self._errors(beta, terms), np.arange(1, self.length + 1)
        is_past = dates[:, None] > np.array(self.depths)[None, :]
        f = self.effects.principal_components(linalg.gram(jnp.where(is_second & ~is_past, 0.0, errors)))[1]
        basis = self._basis(f, jnp.ones(self.length))
        left, room = ((errors - basis.T @ (basis @ errors)) ** 2).sum(axis=1), 1 - (basis**2).sum(axis=0)
        usual = left.sum() / room.sum()
        variances = usual[None] if self.equal_variances else (left + 0.2 * usual) / (room + 0.2)
        return {"beta": beta, "sigma": jnp.sqrt(variances), "f": np.sqrt(self.length) * f}

    def curvature(self, params: Params, terms: Array) -> tuple[Array, Params]:
        variances = self._variances(params, terms)
        basis, whitened = self._basis(params["f"], variances), terms * lax.rsqrt(variances)[None, :, None]
        strength = 1 + ((basis @ self._errors(params["beta"], whitened)) ** 2).sum(axis=1)
        regressors = whitened[1:] - (basis.T * (1 - lax.rsqrt(strength))[None, :]) @ (basis @ whitened[1:])
        # A variance near its floor says little of how far its root can move.
        tempered = variances + 0.1 * variances.mean()
        sizes = linalg.positive((params["f"] ** 2 / tempered[:, None]).sum(axis=0))
        return 2 * linalg.gram(regressors.reshape(len(regressors), -1)), {
            "sigma": (3 / tempered).sum(keepdims=True) if self.equal_variances else 3 / tempered,
            "f": 2 * (strength[self.effects.unit_effects :] / sizes)[None, :] / tempered[:, None],
        }

    def normalisation(self, params: Params) -> list[Params]:
        return [{"f": direction} for direction in self.effects.mixings(params["f"])]

    def at_bound(self, params: Params, terms: Array) -> tuple[Array, Array]:
        variances = self._variances(params, terms)
        scores = self._basis(params["f"], variances) @ (
            self._errors(params["beta"], terms) / jnp.sqrt(variances)[:, None]
        )
        excess = linalg.add_diagonal(linalg.gram(scores), 1 - 2 * self._in_use)
        return variances < 2 * self._floor(terms), ~jnp.isfinite(linalg.cholesky(excess).sum())

    def bartlett(self, n_units: AnyArray) -> AnyArray:
        """Average Box's (1949) factor for each variable's regression, and Bartlett's (1950) for the errors."""
        length, n_free, omitted, xp = self.length, self._n_free, self._omitted, namespace(n_units)
        lost = xp.append(2 + np.arange(len(omitted)) + length - omitted / 2, (6 * length + 11 - 4 * n_free) / 6)
        counts = xp.append(omitted, n_free**2 / 2)
        return xp.sum(counts * n_units / xp.maximum(n_units - lost, 1.0)) / counts.sum()

    @property
    def spare_covariances(self) -> AnyArray:
        """By how many the errors' covariances, apart from the effects, outnumber their variances.

        If that is negative, the factors are identified only by how the loadings covary with the other variables.
        """
        return self._n_free * (self._n_free + 1) / 2 - self.shapes["sigma"][0]

    @property
    def n_restrictions(self) -> AnyArray:
        of_constant = self.effects.unit_effects * self.effects.constant_in_use * self._n_free
        return self.spare_covariances + of_constant + self._omitted.sum() - self.shapes["beta"][0]

    @property
    def _n_free(self) -> AnyArray:
        """The number of equations less that of the effects."""
        effects = self.effects
        in_use = effects.n_in_use + effects.unit_effects * effects.constant_in_use
        return cast(AnyArray, np.float64(self.length) - in_use)

    @property
    def _omitted(self) -> AnyArray:
        """For each variable but the equations' outcomes, how many combinations of the errors it may not covary with."""
        xp, depths = namespace(self._n_free), self._other_depths
        return xp.where(depths == UNCORRELATED, self.length, xp.maximum(self._n_free - depths, 0))

    @property
    def _other_depths(self) -> np.ndarray:
        """The depths of the independent variables, apart from the equations' outcomes."""
        return np.array(self.depths)[self.independent & ~np.isin(np.arange(len(self.depths)), self.places[0])]

    @property
    def _in_use(self) -> Array:
        """Marks (1 or 0) the effects that count."""
        return (self.effects.with_constant(jnp.ones((1, self.effects.n_factors))))[0]

    def _errors(self, beta: Array, terms: Array) -> Array:
        return terms[0] - (beta[:, None, None] * terms[1:]).sum(axis=0)

    def _floor(self, terms: Array) -> Array:
        is_outcome = np.array(self.places[0])[:, None] == np.arange(len(self.depths))[None, :]
        floor = TUNED.least_variance * lax.stop_gradient(is_outcome * terms[0] ** 2).sum(axis=1)
        return jnp.full_like(floor, floor.min()) if self.equal_variances else floor

    def _variances(self, params: Params, terms: Array) -> Array:
        return self._floor(terms) + params["sigma"] ** 2

    def _basis(self, f: Array, variances: Array) -> Array:
        """Return orthonormal rows that span the effects, once each equation has unit variance. An idle one is zero."""
        rows = list[Array]()
        for row, in_use in zip(
            self.effects.with_constant(f).T * lax.rsqrt(variances)[None, :], self._in_use, strict=True
        ):
            for earlier in rows:
                row -= jnp.sum(row * earlier) * earlier
            rows.append(row * lax.rsqrt(jnp.sum(row**2) + 1 - in_use))
        return jnp.stack(rows) if rows else jnp.zeros((0, self.length))


def _pairs(rows: Array) -> Array:
    return rows[:, None, :] * rows[None, :, :]


def _cost_of_bound(variance: Array) -> Array:
    """Return what it costs to keep Psi from being negative, which it would be where s has a variance below one.

    That is a sum over the eigenvalues below one. It is expanded to second order around fixed eigenvectors, which have
    no derivative at ties.
    """

    def cost(variance: Array) -> Array:
        values, vectors = jacobi_eigh(lax.stop_gradient(variance))
        turned, slopes = vectors.T @ variance @ vectors, 1 - 1 / jnp.minimum(values, 1.0)
        low, gaps = jnp.minimum(linalg.diagonal(turned), 1.0), values[:, None] - values[None, :]
        bends = (slopes[:, None] - slopes[None, :]) / jnp.where(gaps == 0, 1.0, gaps)
        return jnp.sum(low - 1 - jnp.log(low)) + jnp.sum(bends * turned**2) / 2

    excess = lax.stop_gradient(variance) - np.eye(len(variance))
    is_inside = jnp.isfinite(linalg.cholesky(excess).sum())
    return lax.cond(is_inside, lambda _: jnp.zeros(()), cost, variance)
