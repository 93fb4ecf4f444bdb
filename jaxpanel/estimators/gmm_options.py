"""The options that every GMM estimator has."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxpanel import _options
from jaxpanel.engine.gmm import GMMProgram
from jaxpanel.errors import EstimationError, OptionError, warn
from jaxpanel.estimators.base import Estimator
from jaxpanel.objectives.models import MomentModel
from jaxpanel.objectives.weighting import WEIGHTINGS
from jaxpanel.results.report import singular_weight

CROWDED = 0.75
"""The share of the number of units from which the number of moments draws a warning."""


@dataclass(frozen=True, kw_only=True)
class GMMEstimator(Estimator):
    """An estimator that weights moment conditions."""

    weighting: str = "two-step"
    first_step: Any = "instruments"
    centered: bool = False

    _covariances: ClassVar[tuple[str, ...]] = (*Estimator._covariances, "windmeijer", "newey-windmeijer")
    _weightings: ClassVar[tuple[str, ...]] = WEIGHTINGS

    def __post_init__(self) -> None:
        super().__post_init__()
        _options.one_of("weighting", self.weighting, self._weightings)
        self._set("centered", _options.flag("centered", self.centered))
        if isinstance(self.first_step, str):
            _options.one_of("first_step", self.first_step, ("instruments", "identity"))
        else:
            self._set("first_step", _options.square_matrix("first_step", self.first_step, '"instruments", "identity"'))
            weight_root(np.array(self.first_step))
        if self.cov == "windmeijer" and self._weighting != "two-step":
            raise OptionError('cov="windmeijer" corrects weighting="two-step" alone. Use cov="robust".')
        if self.cov == "newey-windmeijer" and (self.weighting != "cue" or self._homoskedastic):
            raise OptionError('cov="newey-windmeijer" needs weighting="cue", with an unrestricted weight.')
        if self._homoskedastic and (self.cov == "windmeijer" or self.centered):
            raise OptionError('A homoskedastic weight has no use for cov="windmeijer" or centered=True. Leave it out.')
        if self.cov == "classical" and self.weighting == "one-step" and not self._has_classical_first_step:
            raise OptionError(
                'cov="classical" needs an efficient weight, which weighting="one-step" is not. Use cov="robust".'
            )

    @property
    def _weighting(self) -> str:
        """The weighting, with "auto" as it is where the units are enough."""
        return "two-step" if self.weighting == "auto" else self.weighting

    @property
    def _homoskedastic(self) -> bool:
        """Whether the efficient weight has few enough parameters to need neither many units nor a correction."""
        return False

    @property
    def _has_classical_first_step(self) -> bool:
        """Whether the first-step weight is efficient for white-noise errors."""
        return False

    @property
    def _weights_by_cluster(self) -> bool:
        return self.weighting != "one-step" and not self._homoskedastic

    def _refuse_idle_solver(self) -> None:
        if self.solver is not None and self.weighting != "cue":
            raise OptionError(
                f'{type(self).__name__} has a closed form, so it takes a solver only with weighting="cue".'
            )

    def _program(self, model: MomentModel, n_starts: int = 1) -> GMMProgram:
        corrected = self._weighting == "two-step" and not self._homoskedastic
        cov = self._analytic_cov("windmeijer" if corrected else "robust")
        return GMMProgram(model, self._weighting, self.centered, cov, self._solver, n_starts)

    def _first_whitener(self, n_moments: int) -> np.ndarray | None:
        """Return a root of the first-step weight, or None if the engine computes it from the instruments."""
        if isinstance(self.first_step, str):
            return np.eye(n_moments) if self.first_step == "identity" else None
        if len(self.first_step) != n_moments:
            raise OptionError(
                f"first_step is {len(self.first_step)} by {len(self.first_step)}, but there are {n_moments} "
                "moments. Give it a row and a column for each."
            )
        return weight_root(np.array(self.first_step))

    def _check_moment_count(self, n_moments: int, n_units: int) -> None:
        if self._homoskedastic:
            return
        if n_moments > n_units - self.centered and self.weighting != "one-step":
            raise EstimationError(
                singular_weight(n_units - self.centered, n_moments, f"{n_units:,} units", None, bound=True)
            )
        if n_moments > CROWDED * n_units:
            warn(
                f"There are {n_moments:,} moments for {n_units:,} units. So many moments bias the estimates and "
                "weaken the J test; use fewer (max_lags, or collapse where the estimator has it)."
            )


def weight_root(weight: np.ndarray) -> np.ndarray:
    """Return B with ``B.T @ B = weight``, for a symmetric positive semidefinite weight."""
    size = np.sqrt(np.abs(np.diag(weight)))
    size = np.where(size > 0, size, 1.0)
    scaled = weight / np.outer(size, size)
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    if np.abs(scaled - scaled.T).max() > 1e-6 or values[0] < -1e-9 or values[-1] <= 0:
        raise OptionError("first_step must be a symmetric, positive definite matrix.")
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * size[None, :]
