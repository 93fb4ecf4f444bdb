"""The bootstrap's draws, as a result holds them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxpanel.engine import bootstrap as engine
from jaxpanel.engine.program import Estimate
from jaxpanel.engine.setup import Candidate
from jaxpanel.errors import EstimationError, warn
from jaxpanel.solvers.status import Status


@dataclass(frozen=True, eq=False, kw_only=True)
class Bootstrap:
    """A row for each resample, NaN where its fit failed.

    Attributes:
        params: The coefficients.
        tstats: Their distances from the estimate, over the resample's own default standard errors.
        j_stats: J.
        std_errors: The sample's default standard errors, by which percentile-t intervals scale the quantiles.
        seed: The seed of the resamples.
    """

    params: pd.DataFrame
    tstats: pd.DataFrame
    j_stats: pd.Series
    std_errors: pd.Series
    seed: int

    @property
    def failed(self) -> int:
        """The number of resamples whose fit did not converge."""
        return int(self.params.isna().all(axis=1).sum())

    def _margins(self, level: float) -> np.ndarray:
        return np.asarray(engine.critical_values(self.tstats.to_numpy(), 1 - level) * self.std_errors)

    def _p_values(self, params: pd.Series) -> np.ndarray:
        return np.asarray(engine.p_values(self.tstats.abs().to_numpy(), (params / self.std_errors).abs().to_numpy()))

    def _note(self) -> str:
        failed = f", of which {self.failed:,} failed and are left out" if self.failed else ""
        return f"Intervals and p-values are symmetric percentile-t, from {len(self.params):,} bootstrap draws{failed}."


def collect(draws: engine.Draws, estimate: Estimate, names: pd.Index, seed: int) -> Bootstrap:
    """Label the draws, and say if any failed."""
    good = engine.usable(draws)
    if not good.all():
        cause = Status(int(np.bincount(draws.status[~good]).argmax())).message
        message = f"{(~good).sum():,} of {len(good):,} bootstrap draws failed. Most often, {cause}."
        if (~good).mean() > engine.MOST_FAILED:
            raise EstimationError(f'{message} The rest would mislead; use cov="doubly-corrected".')
        warn(f"{message} The errors and intervals describe the rest.")
    return Bootstrap(
        params=pd.DataFrame(np.where(good[:, None], draws.beta, np.nan), columns=names),
        tstats=pd.DataFrame(engine.t_ratios(draws, estimate), columns=names),
        j_stats=pd.Series(np.where(good, draws.misfit, np.nan), name="j_stat"),
        std_errors=pd.Series(np.sqrt(np.diag(estimate.cov)), index=names, name="std_error"),
        seed=seed,
    )


def require_enough_to_resample(candidates: Sequence[Candidate]) -> None:
    """Refuse moments whose efficient weight would be singular in most resamples."""
    for candidate in candidates:
        count, noun = (candidate.n_clusters, "clusters") if candidate.n_clusters else (candidate.n_units, "units")
        distinct = count * (1 - (1 - 1 / count) ** count)
        if (candidate.n_moments or 0) > distinct and getattr(candidate.program, "weighting", None) != "one-step":
            raise EstimationError(
                f"A resample holds about {distinct:,.0f} of the {count:,} {noun}, too few to weight "
                f'{candidate.n_moments:,} moments. Use fewer moments, or cov="doubly-corrected".'
            )
