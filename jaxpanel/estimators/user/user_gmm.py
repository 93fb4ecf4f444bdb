"""GMM for a user's own moment function: Hansen (1982)."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel._arrays import Nested
from jaxpanel._options import checked
from jaxpanel.data.panel import Panel
from jaxpanel.engine.model import Params
from jaxpanel.engine.objective import MomentObjective
from jaxpanel.engine.sample import Sample
from jaxpanel.engine.stand_ins import stand_ins
from jaxpanel.engine.weighting import Weighting
from jaxpanel.errors import IdentificationError, OptionError, listing, warn
from jaxpanel.estimators import gmm_options
from jaxpanel.estimators.estimator import GMMCovariance, Traits
from jaxpanel.estimators.gmm_options import FirstStep
from jaxpanel.estimators.option_texts import documented
from jaxpanel.estimators.user import first_weight
from jaxpanel.estimators.user.first_weight import MomentRanks
from jaxpanel.estimators.user.user_function import Unit, UserObjective, moment_names
from jaxpanel.estimators.user.user_setup import BoundFunction, UserEstimator, bind, solver_of
from jaxpanel.programs.gmm_program import GMMProgram
from jaxpanel.selection.setup import Setup
from jaxpanel.solvers import rank
from jaxpanel.solvers.multistart import Solver


@dataclass(frozen=True)
class UserMoments(UserObjective, MomentObjective):
    """The user's moments, flattened, less the redundant ones."""

    kept: tuple[int, ...] | None = None
    is_quadratic: bool = False
    """Whether they are quadratic in the data, as products of two columns are. Then no solver step reads the units."""

    def for_solver(self, statistics: Sample) -> Sample:
        return stand_ins(statistics) if self.is_quadratic else statistics

    def unit_moments(self, params: Params, unit: Nested) -> Array:
        moments = jnp.ravel(self.function(params, unit))
        return moments if self.kept is None else moments[np.array(self.kept)]

    def squared_terms(self, params: Params, statistics: Sample) -> Array:
        return statistics.mean(lambda unit: self.unit_moments(params, unit) ** 2)


@documented()
@dataclass(frozen=True, kw_only=True)
class GMM(UserEstimator):
    r"""GMM for moment conditions of your own (Hansen 1982).

    With :math:`g` your function and :math:`w_i` one unit's data:

    .. math:: E[g(\theta, w_i)] = 0

    It assumes that the units or clusters are independent, and that the function is smooth in the parameters. The
    derivatives, the weighting steps and the standard errors are found for you.

    Args:
        moments: The function ``moments(params, unit)``, written with ``jax.numpy``. ``params`` is a dict shaped like
            ``start``, and ``unit["x"]`` holds one unit's values of x, by period. It returns that unit's moments, in any
            shape. Or it returns a dict of them, whose keys name the moments and the groups of ``difference_in_hansen``.
        first_step: The first step's weight: ``"identity"``, or a matrix with a row for each moment.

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

    moments: Callable[[Any, Unit], Any] = field(kw_only=False)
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

    def _traits(self) -> Traits:
        return super()._traits()._replace(weighting=self.weighting, first_step=self.first_step, centered=self.centered)

    def _set_up(self, panel: Panel) -> Setup:
        bound = bind(self, "moment function", self.moments, panel)
        parameters, size, n_units = bound.parameters, math.prod(bound.shape), int(bound.used.sum())
        too_few = (
            f"The moment function returns {size} moment(s), in shape {bound.shape}, for {parameters.size} parameters. "
            "It must return at least one for each, for a single unit. List in nuisance any that need not be identified."
        )
        if size < len(parameters.names) and parameters.nuisance:
            raise IdentificationError(too_few)
        whitener = gmm_options.first_whitener(self, size)
        assert whitener is not None
        if size > n_units:
            gmm_options.check_moment_count(self, size, n_units)
        ranks, pilot = _ranks(bound, solver_of(self))
        keep, n_moments, n_identified = ranks.keep, *ranks.counts
        # With moments to spare, those parameters that are not identified only enter in combination.
        if n_identified == n_moments and size < parameters.size and not parameters.nuisance:
            raise IdentificationError(too_few)
        unidentified = _unidentified(ranks.jacobian, bound)
        if size <= n_units:
            gmm_options.check_moment_count(self, n_moments, n_units)

        if n_moments == n_identified or (self.weighting in ("iterated", "cue") and self.first_step == "identity"):
            whitener = ranks.whitener  # The first weight cannot affect the estimate, so take one that suits the units.
        else:
            whitener = first_weight.restricted(whitener, ranks, self.first_step == "identity")
            # Under an uneven weight the criterion is a narrow valley, which is best entered near its end.
            if ranks.is_uneven:
                bound = dataclasses.replace(bound, further_start=pilot)

        kept = None if keep.all() else tuple(np.flatnonzero(keep).tolist())
        spare = _spare(ranks.jacobian, unidentified, len(parameters.names))
        objective = UserMoments(parameters.model(spare), bound.function, kept, bound.is_quadratic)
        program = dataclasses.replace(
            gmm_options.gmm_program(self, objective),
            solver=solver_of(self),
            unidentified=unidentified,
            persistent=bound.is_persistent,
            refresh_weight=True,
        )
        moments = dict(
            zip(moment_names(bound.survey.groups or {"moment": bound.shape or (1,)}), keep.tolist(), strict=True)
        )
        return dataclasses.replace(bound, moments=moments).set_up(program, n_identified, whitener)


def _ranks(bound: BoundFunction, solver: Solver) -> tuple[MomentRanks, np.ndarray | None]:
    """Find the redundant moments and the identified parameters. A poor start must not be the cause of either.

    If that took an estimate under an even weight, return it too.
    """
    objective, k = UserMoments(bound.parameters.model(), bound.function), len(bound.parameters.names)
    at_start = bound.probes(objective)
    found = MomentRanks.of(at_start)
    if found.keep.all() and not rank.undetermined(found.jacobian)[:k].any() and not found.is_uneven:
        return found, None
    spread = np.sqrt(np.diag(found.gram))
    pilot = GMMProgram(objective, solver=solver, persistent=bound.is_persistent)
    estimate = bound.solve(pilot, np.diag(1 / np.where(spread > 0, spread, 1.0)))
    elsewhere = bound.probes_elsewhere(objective, estimate)
    groups = [*elsewhere[:1], at_start, *elsewhere[1:], *(at_start + group for group in elsewhere)]
    return max(map(MomentRanks.of, groups), key=lambda ranks: ranks.counts), np.asarray(estimate.optimum.theta)


def _unidentified(jacobian: np.ndarray, bound: BoundFunction) -> tuple[int, ...]:
    """Find the coefficients that only enter in combination, as unnormalised factors do."""
    names = np.array(bound.parameters.names)
    if (absent := ~jacobian[:, : len(names)].any(axis=0)).any():
        raise IdentificationError(
            f"The moments do not change with {listing(list(names[absent]))}, so it is not identified. Use it in "
            "the moment function, and smoothly: a step function has no gradient."
        )
    free = rank.undetermined(jacobian)[: len(names)]
    message = (
        f"The moments do not identify {listing(list(names[free]))}: their Jacobian has rank "
        f"{rank.rank(jacobian)} for {bound.parameters.size} parameters."
    )
    if free.all():
        raise IdentificationError(f"{message} {bound.advised('Add moments, or remove parameters')}.")
    if free.any():
        remedy = bound.advised("List them in nuisance if that is as you meant")
        warn(f"{message} Those estimates are arbitrary and have no standard errors; the others are valid. {remedy}.")
    return tuple(np.flatnonzero(free).tolist())


def _spare(jacobian: np.ndarray, unidentified: tuple[int, ...], k: int) -> tuple[int, ...]:
    """Return the unidentified coefficients that add nothing to the earlier coefficients and the nuisance parameters."""

    def rank_before(end: int) -> int:
        return rank.rank(np.delete(jacobian, slice(end, k), axis=1))

    return tuple(at for at in unidentified if rank_before(at + 1) == rank_before(at))
