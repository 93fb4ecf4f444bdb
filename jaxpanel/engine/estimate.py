"""The numbers that go into an estimation, those that come out, and how it ended."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpanel._arrays import AnyArray, Nested
from jaxpanel.engine.sample import FirstStage


class Inputs(NamedTuple):
    """The numbers among an estimator's options. They are arguments, so changing them compiles nothing."""

    starts: Float[AnyArray, "starts slopes"] | None = None
    """The user's starting slopes, which replace those of the search."""
    whitener: Float[AnyArray, "moments moments"] | None = None
    """A root of the first-step weight."""
    bounds: tuple[AnyArray, AnyArray] | None = None
    anchor: Float[AnyArray, " slopes"] | None = None
    """A pilot's estimate. It replaces the first start, and the minimum reached from it is kept."""
    sigma: Float[AnyArray, "periods periods"] | None = None
    in_use: tuple[AnyArray, AnyArray] | None = None
    """How many of the model's factors count, and zero if its unit effects do not."""
    resume: Float[AnyArray, " parameters"] | None = None
    """An earlier estimate, as the only start."""
    offset: Float[AnyArray, " moments"] | None = None
    """What to take from each unit's moments."""
    neighbours: Float[AnyArray, "2 slopes"] | None = None
    """The slopes of two related fits, as further starts; NaN where unknown."""
    thorough: Bool[AnyArray, ""] | None = None
    """False where a brief search and the misfit are enough."""
    runs_often: bool | None = None
    """Set within a trace, where the program is to run on many samples and so is worth more compiling."""

    @property
    def is_thorough(self) -> Array:
        return jnp.asarray(True if self.thorough is None else self.thorough)


class Optimum(NamedTuple):
    """Every parameter of an estimate, and those at which its efficient weight is evaluated."""

    theta: Float[AnyArray, " parameters"]
    weighted_at: Float[AnyArray, " parameters"]


class Minima(NamedTuple):
    """Where the last solve from each start ended."""

    theta: Float[AnyArray, "starts parameters"]
    criterion: Float[AnyArray, " starts"]
    status: Int[AnyArray, " starts"]
    representative: Int[AnyArray, " starts"]
    """Starts that reached the same minimum all hold the number of one of them; -1 if a start found none."""


class Byproducts(NamedTuple):
    """What the host's tests and tables need of an estimation. The fields with a default are those of GMM."""

    sensitivity: Float[AnyArray, "slopes moments"]
    information: Float[AnyArray, "parameters parameters"]
    """``G'WG``, or the Hessian of the mean negative log-likelihood."""
    first_stage: FirstStage = FirstStage()
    scores: Float[AnyArray, "units slopes"] | None = None
    small_sample_factor: Float[AnyArray, ""] | float = 1.0
    j_at_estimate: Float[AnyArray, ""] | float = np.nan
    efficient_root: Float[AnyArray, "moments moments"] | None = None
    """The root of the efficient weight. It is kept for linear moments, of which the host can refit any subset."""
    tested: tuple[AnyArray, AnyArray] | None = None
    """The values of the program's ``tested`` functions, and their covariance."""
    residuals: Float[AnyArray, "units residuals"] | None = None
    """The residuals of least squares, with NaN where a unit has none."""


class Estimate(NamedTuple):
    """Everything that one estimation gives. A study keeps a few fields, and the rest is never computed."""

    beta: Float[AnyArray, " slopes"]
    cov: Float[AnyArray, "slopes slopes"]
    status: Int[AnyArray, ""]
    criterion: Float[AnyArray, ""]
    """N times the minimised criterion."""
    misfit: Float[AnyArray, ""]
    """J, or a likelihood's goodness-of-fit statistic."""
    optimum: Optimum
    minima: Minima
    byproducts: Byproducts
    evidence: Nested = None
    """What the program's examiner gathered, if it has one."""
    mean_moments: Float[AnyArray, " moments"] | None = None
    serial: Float[AnyArray, " orders"] | None = None
    """The serial correlation statistics. Only a study fills this field and the bootstrap's two below."""
    margins: Float[AnyArray, "levels slopes"] | None = None
    j_pval: Float[AnyArray, ""] | None = None


class Status(enum.IntEnum):
    """A solver's ``Stop``, under the same number, or a failure of a later stage. Study folders store the numbers."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    SADDLE = 3
    WEIGHTS_UNSETTLED = 4
    NOT_FINITE = 5
    SINGULAR_WEIGHT = 6
    SINGULAR_CURVATURE = 7
    SKIPPED = 8
    RUNNING = 9
    BOOTSTRAP_FAILED = 10
    FUNCTION_FAILED = 11
    REFUSED = 12

    @property
    def message(self) -> str:
        """The cause, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.MAX_STEPS: (
        "the solver ran out of steps. The criterion may have no minimum; try other starts, or allow more "
        "steps with solver=jp.Newton(max_steps=...)"
    ),
    Status.STALLED: (
        "no step lowers the criterion, although its gradient is not zero. It may be kinked or undefined "
        "nearby; try other starts, or bounds"
    ),
    Status.SADDLE: "the solver stopped at a saddle point or a maximum; try other starts",
    Status.WEIGHTS_UNSETTLED: 'the iterated weights did not settle; try weighting="two-step" or "cue"',
    Status.NOT_FINITE: (
        "the criterion or its derivatives are not finite at the start; check for overflow or the log of zero, "
        "and try other starts"
    ),
    Status.SINGULAR_WEIGHT: "the moments' covariance is singular; use fewer moments",
    Status.SINGULAR_CURVATURE: (
        "the criterion is flat in some direction at the estimate, so there are no standard errors; "
        "a coefficient may be unidentified or drifting to infinity. Try fewer factors or coefficients, or more data"
    ),
    Status.SKIPPED: "this start repeats another",
    Status.RUNNING: "the solve is unfinished",
    Status.BOOTSTRAP_FAILED: 'over a tenth of the bootstrap\'s draws failed; try cov="doubly-corrected"',
    Status.FUNCTION_FAILED: (
        "the function raised an error, or gave an estimate that is not finite; to see why, fit the estimator to "
        "design.sample(seed, replication)"
    ),
    Status.REFUSED: (
        "the estimator refuses this draw, as it may for missing values or a variable that does not vary; to see why, "
        "fit it to design.sample(seed, replication)"
    ),
}
