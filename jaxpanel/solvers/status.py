"""How a solve ended. Traced code cannot raise, so failure is data."""

import enum


class Status(enum.IntEnum):
    """The outcome of one solve. Study folders store these numbers, so they never change."""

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
        "the criterion or its derivatives are not finite at the start; check for overflow, the log of zero, or in a "
        "study for missing cells that the estimator refuses, and try other starts"
    ),
    Status.SINGULAR_WEIGHT: "the moments' covariance is singular; use fewer moments",
    Status.SINGULAR_CURVATURE: (
        "the criterion is flat in some direction at the estimate, so there are no standard errors; "
        "a coefficient may be unidentified or drifting to infinity. Try fewer factors or regressors, or more periods"
    ),
    Status.SKIPPED: "this start repeats another",
    Status.RUNNING: "the solve is unfinished",
    Status.BOOTSTRAP_FAILED: 'over a tenth of the bootstrap\'s draws failed; try cov="doubly-corrected"',
}
