"""GMM for a user's own moment function: Hansen (1982)."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import solve_triangular

from jaxpanel._arrays import Nested
from jaxpanel._options import checked
from jaxpanel.data.panel import Panel
from jaxpanel.engine.model import Params, Slopes, entry_names
from jaxpanel.engine.objective import MomentObjective
from jaxpanel.engine.sample import Sample
from jaxpanel.engine.weighting import Weighting
from jaxpanel.errors import IdentificationError, OptionError, listing, warn
from jaxpanel.estimators import gmm_options
from jaxpanel.estimators.estimator import GMMCovariance
from jaxpanel.estimators.gmm_options import FirstStep
from jaxpanel.estimators.user.user_setup import Unit, UserEstimator, UserFunction, bind
from jaxpanel.programs.setup import Setup
from jaxpanel.solvers import rank


@dataclass(frozen=True)
class UserMoments(MomentObjective):
    """The user's moments, flattened, less the redundant ones."""

    function: UserFunction
    kept: tuple[int, ...] | None = None

    def unit_moments(self, params: Params, unit: Nested) -> Array:
        moments = jnp.ravel(self.function.call.function(params["beta"], unit))
        return moments if self.kept is None else moments[np.array(self.kept)]

    def squared_terms(self, params: Params, statistics: Sample) -> Array:
        return statistics.mean(lambda unit: self.unit_moments(params, unit) ** 2)

    def prepare(self, raw: Sample) -> Sample:
        return self.function.prepare(raw)

    def require_unchanged(self) -> None:
        self.function.require_unchanged()


@dataclass(frozen=True, kw_only=True)
class GMM(UserEstimator):
    """GMM for any moment conditions ``E[moments(params, unit)] = 0`` (Hansen 1982).

    ``moments`` takes a dict shaped like ``start`` and one unit, is written with ``jax.numpy``, and returns an
    array of any shape. docs/own-functions.md is the guide.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxpanel as jp
        >>> def moments(params, unit):
        ...     error = jnp.diff(unit["lwage"] - params["union"] * unit["union"]) - params["growth"]
        ...     return jnp.array([error.sum(), error @ jnp.diff(unit["union"])])
        >>> result = jp.GMM(moments, start={"union": 0.0, "growth": 0.0}).fit(jp.datasets.wages())
        >>> result.params.round(3).to_dict()
        {'union': 0.043, 'growth': 0.068}
    """

    moments: Callable[[Params, Unit], Any] = field(kw_only=False)
    weighting: Weighting = "two-step"
    first_step: FirstStep = checked("identity", gmm_options.weight_matrix)
    centered: bool = False
    cov: GMMCovariance = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        gmm_options.check_gmm(self)
        if not callable(self.moments):
            raise OptionError(f"GMM takes a function moments(params, unit), not {self.moments!r}.")
        if self.first_step == "instruments":
            raise OptionError(
                'GMM cannot see the instruments inside a function. Give first_step a matrix, or "identity".'
            )

    def _set_up(self, panel: Panel) -> Setup:
        bound = bind(self, "moment function", self.moments, panel)
        parameters, size, n_units = bound.parameters, math.prod(bound.shape), int(bound.used.sum())
        if size < parameters.size:
            raise IdentificationError(
                f"The moment function returns {size} moment(s), in shape {bound.shape}, for {parameters.size} "
                "parameters. It must return at least one for each, for a single unit."
            )
        whitener = gmm_options.first_whitener(self, size)
        assert whitener is not None
        if size > n_units:
            gmm_options.check_moment_count(self, size, n_units)
        probes = bound.probes(UserMoments(Slopes(parameters.size), bound.function))
        # A moment is redundant only if the same combination of the others gives it at every point.
        gram = np.sum([probe.covariance for probe in probes], axis=0)
        keep = rank.independent(gram)
        root = np.linalg.cholesky(gram[np.ix_(keep, keep)])
        jacobian = max((solve_triangular(root, p.jacobian[keep], lower=True) for p in probes), key=rank.rank)
        unidentified = _unidentified(jacobian, np.array(parameters.names))
        n_moments, n_identified = int(keep.sum()), rank.rank(jacobian)
        if size <= n_units:
            gmm_options.check_moment_count(self, n_moments, n_units)

        if n_moments == n_identified or (self.weighting in ("iterated", "cue") and self.first_step == "identity"):
            # The first weight cannot affect the estimate, so take one that suits the moments' units.
            whitener = solve_triangular(root, np.eye(n_moments), lower=True)
        elif self.first_step == "identity":
            whitener = np.eye(n_moments)
        else:
            spanning = np.linalg.solve(gram[np.ix_(keep, keep)], gram[keep]).T if not keep.all() else np.eye(size)
            whitener = np.linalg.qr(whitener @ spanning).R

        kept = None if keep.all() else tuple(np.flatnonzero(keep).tolist())
        spare = tuple(j for j in unidentified if rank.rank(jacobian[:, : j + 1]) == rank.rank(jacobian[:, :j]))
        objective = UserMoments(Slopes(parameters.size, spare=spare), bound.function, kept)
        program = gmm_options.gmm_program(self, objective, unidentified=unidentified, refresh_weight=True)
        moments = dict(zip(entry_names("moment", bound.shape or (1,)), keep.tolist(), strict=True))
        return dataclasses.replace(bound, moments=moments).set_up(program, n_identified, whitener)


def _unidentified(jacobian: np.ndarray, names: np.ndarray) -> tuple[int, ...]:
    """Find the parameters that only enter in combination, as unnormalised factors do."""
    if (absent := ~jacobian.any(axis=0)).any():
        raise IdentificationError(
            f"The moments do not change with {listing(list(names[absent]))}, so it is not identified. Use it in "
            "the moment function, and smoothly: a step function has no gradient."
        )
    free = rank.undetermined(jacobian)
    message = (
        f"The moments do not identify {listing(list(names[free]))}: their Jacobian has rank "
        f"{rank.rank(jacobian)} for {len(names)} parameters."
    )
    if free.all():
        raise IdentificationError(f"{message} Add moments, or remove parameters.")
    if free.any():
        warn(f"{message} Those estimates are arbitrary and have no standard errors; the others are valid.")
    return tuple(np.flatnonzero(free).tolist())
