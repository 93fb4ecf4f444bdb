"""GMM for a user's own moment function: Hansen (1982)."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import solve_triangular

from jaxpanel._arrays import Tree
from jaxpanel.data import rank
from jaxpanel.data.panel import Panel
from jaxpanel.engine.program import Estimate, Inputs
from jaxpanel.engine.setup import Candidate, Setup
from jaxpanel.errors import IdentificationError, OptionError, listing, warn
from jaxpanel.estimators.gmm_options import GMMEstimator
from jaxpanel.estimators.user_function import Unit, UserEstimator, UserModel
from jaxpanel.objectives.models import MomentModel, Params, entry_names
from jaxpanel.objectives.sample import Sample


@dataclass(frozen=True)
class UserMoments(UserModel, MomentModel):
    """The user's moments, flattened, less the redundant ones."""

    kept: tuple[int, ...] | None = None
    spare: tuple[int, ...] = ()
    """Parameters whose effect on the moments the ones before them can have."""

    def normalisation(self, params: Params) -> list[Params]:
        return [{"beta": np.eye(self.size)[index]} for index in self.spare]

    def unit_moments(self, params: Params, unit: Tree) -> Array:
        moments = jnp.ravel(self.call.function(params["beta"], unit))
        return moments if self.kept is None else moments[np.array(self.kept)]

    def squared_terms(self, params: Params, statistics: Sample) -> Array:
        return jnp.asarray(statistics.mean(lambda unit: self.unit_moments(params, unit) ** 2))


@dataclass(frozen=True, kw_only=True)
class GMM(UserEstimator, GMMEstimator):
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
    first_step: Any = "identity"

    _noun: ClassVar[str] = "moment function"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.moments):
            raise OptionError(f"GMM takes a function moments(params, unit), not {self.moments!r}.")
        if self.first_step == "instruments":
            raise OptionError(
                'GMM cannot see the instruments inside a function. Give first_step a matrix, or "identity".'
            )

    def _set_up(self, panel: Panel) -> Setup:
        bound, parameters = self._bind(self.moments, panel), self._parameters
        size, n_units = math.prod(bound.shape), int(bound.used.sum())
        if size < parameters.size:
            raise IdentificationError(
                f"The moment function returns {size} moment(s), in shape {bound.shape}, for {parameters.size} "
                "parameters. It must return at least one for each, for a single unit."
            )
        whitener = self._first_whitener(size)
        assert whitener is not None
        if size > n_units:
            self._check_moment_count(size, n_units)
        probes = self._probes(UserMoments(bound.call, parameters.size, self.missing), bound, panel)
        # A moment is redundant only if the same combination of the others gives it at every point.
        gram = np.sum([probe.covariance for probe in probes], axis=0)
        keep = rank.independent(gram)
        root = np.linalg.cholesky(gram[np.ix_(keep, keep)])
        jacobian = max((solve_triangular(root, p.jacobian[keep], lower=True) for p in probes), key=rank.rank)
        unidentified = self._unidentified(jacobian)
        n_moments, n_identified = int(keep.sum()), rank.rank(jacobian)
        if size <= n_units:
            self._check_moment_count(n_moments, n_units)

        if n_moments == n_identified or (self.weighting in ("iterated", "cue") and self.first_step == "identity"):
            # The first weight cannot affect the estimate, so take one that suits the moments' units.
            whitener = solve_triangular(root, np.eye(n_moments), lower=True)
        elif self.first_step == "identity":
            whitener = np.eye(n_moments)
        else:
            spanning = np.linalg.solve(gram[np.ix_(keep, keep)], gram[keep]).T if not keep.all() else np.eye(size)
            whitener = np.linalg.qr(whitener @ spanning).R

        labels = entry_names("moment", bound.shape or (1,))
        removed = {
            label: "moment is zero or collinear with earlier ones"
            for label, k in zip(labels, keep, strict=True)
            if not k
        }

        def describe(estimate: Estimate) -> dict[str, Any]:
            return self._describe(bound, panel, estimate, removed) | {
                "instruments": [x for x in labels if x not in removed]
            }

        kept = tuple(np.flatnonzero(keep).tolist()) if removed else None
        spare = tuple(j for j in unidentified if rank.rank(jacobian[:, : j + 1]) == rank.rank(jacobian[:, :j]))
        model = UserMoments(bound.call, parameters.size, self.missing, kept, spare)
        candidate = Candidate(
            recipe=bound.recipe,
            data=bound.data,
            program=dataclasses.replace(self._program(model), unidentified=unidentified, refresh_weight=True),
            inputs=Inputs(parameters.starts, whitener, None if self.bounds is None else parameters.limits),
            names=parameters.names,
            used=bound.used,
            n_identified=n_identified,
            n_moments=n_moments,
            describe=describe,
        )
        return Setup((candidate,))

    def _unidentified(self, jacobian: np.ndarray) -> tuple[int, ...]:
        """Find the parameters that only enter in combination, as unnormalised factors do."""
        names = np.array(self._parameters.names)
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
