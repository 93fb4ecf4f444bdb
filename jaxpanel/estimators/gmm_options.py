"""Functions of the options that every GMM estimator has: ``weighting``, ``first_step`` and ``centered``."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from jaxpanel import _options
from jaxpanel._tuning import TUNED
from jaxpanel.engine.objective import MomentObjective
from jaxpanel.engine.weighting import Weighting
from jaxpanel.errors import OptionError, warn
from jaxpanel.estimators.estimator import Estimator, analytic_cov, traits_of
from jaxpanel.programs.gmm_program import GMMProgram
from jaxpanel.results.report import SingularWeight
from jaxpanel.solvers.damped import Newton

FirstStep: TypeAlias = Literal["instruments", "identity"] | ArrayLike


def weight_matrix(name: str, value: object) -> tuple[tuple[float, ...], ...]:
    """Check a matrix that is given as ``first_step``."""
    _weight_root(np.array(matrix := _options.square_matrix(name, value, '"instruments", "identity"')))
    return matrix


def check_roles(predetermined: Sequence[str], endogenous: Sequence[str]) -> None:
    """Refuse a regressor that is given two roles."""
    if both := sorted(set(predetermined) & set(endogenous)):
        raise OptionError(f"{both[0]!r} is both predetermined and endogenous. Choose one.")


def check_gmm(options: Estimator, classical_first_step: bool = False) -> None:
    """Refuse the combinations that mean nothing. A classical first step is efficient for white-noise errors."""
    traits = traits_of(options)
    if options.cov == "windmeijer" and traits.weighting not in ("auto", "two-step"):
        raise OptionError('cov="windmeijer" applies only to weighting="two-step". Use cov="robust".')
    if options.cov == "newey-windmeijer" and (traits.weighting != "cue" or traits.homoskedastic):
        raise OptionError('cov="newey-windmeijer" needs weighting="cue", with an unrestricted weight.')
    if traits.homoskedastic and (options.cov == "windmeijer" or traits.centered):
        raise OptionError('A homoskedastic weight has no use for cov="windmeijer" or centered=True. Leave it out.')
    if options.cov == "classical" and traits.weighting == "one-step" and not classical_first_step:
        raise OptionError(
            'cov="classical" needs an efficient weight, which weighting="one-step" is not. Use cov="robust".'
        )


def check_closed_form(options: Estimator, start: object = None, n_starts: int | None = None) -> None:
    """Refuse a solver or starts for linear moments, unless CUE needs the solver."""
    name, weighting = type(options).__name__, traits_of(options).weighting
    if options.solver is not None and weighting != "cue":
        use = "has no use for a solver" if weighting is None else 'takes a solver only with weighting="cue"'
        raise OptionError(f"{name} has a closed form, so it {use}.")
    if start is not None or n_starts is not None:
        raise OptionError(f"{name} has a closed form, so it has no use for starts.")


def gmm_program(options: Estimator, objective: MomentObjective) -> GMMProgram:
    """Return the program that the options ask for. "auto" is two steps here; the factor set-up may then take one."""
    traits = traits_of(options)
    assert traits.weighting is not None
    weighting: Weighting = "two-step" if traits.weighting == "auto" else traits.weighting
    cov = analytic_cov(options, "windmeijer" if weighting == "two-step" and not traits.homoskedastic else "robust")
    return GMMProgram(objective, cov, options.solver or Newton(), weighting=weighting, centered=traits.centered)


def first_whitener(options: Estimator, n_moments: int, n_added: int = 0) -> np.ndarray | None:
    """Return a root of the first-step weight, or None if the engine computes it from the instruments.

    A given weight may leave out the last ``n_added`` moments, which then get a weight of one.
    """
    if isinstance(first_step := traits_of(options).first_step, str):
        return np.eye(n_moments) if first_step == "identity" else None
    if len(np.array(first_step)) == n_moments - n_added:
        first_step = block_diag(first_step, np.eye(n_added))
    if len(weight := np.array(first_step)) != n_moments:
        raise OptionError(
            f"first_step is {len(weight)} by {len(weight)}, but there are {n_moments} "
            "moments. Give it a row and a column for each."
        )
    return _weight_root(weight)


def check_moment_count(options: Estimator, n_moments: int, n_units: int) -> None:
    """Refuse more moments than an efficient weight allows, and warn of nearly that many."""
    traits = traits_of(options)
    if n_moments > n_units - traits.centered and traits.weighting != "one-step":
        raise SingularWeight(n_moments, f"{n_units:,} units", f"at most {n_units - traits.centered:,}")
    if n_moments > TUNED.crowded * n_units:
        warn(
            f"There are {n_moments:,} moments for {n_units:,} units. So many moments bias the estimates and "
            "weaken the J test; use fewer (max_lags, or collapse where the estimator has it)."
        )


def _weight_root(weight: np.ndarray) -> np.ndarray:
    """Return B with ``B.T @ B = weight``, for a symmetric positive semidefinite weight."""
    size = np.sqrt(np.abs(np.diag(weight)))
    size = np.where(size > 0, size, 1.0)
    scaled = weight / np.outer(size, size)
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    if np.abs(scaled - scaled.T).max() > 1e-6 or values[0] < -1e-9 or values[-1] <= 0:
        raise OptionError("first_step must be a symmetric, positive definite matrix.")
    if values[0] > 1e-9:  # A triangular root keeps the weight's blocks.
        return np.asarray(np.linalg.cholesky((scaled + scaled.T) / 2).T * size[None, :])
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * size[None, :]
