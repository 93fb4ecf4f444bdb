"""The bootstrap's draws, as a result holds them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxpanel.engine.estimate import Estimate, Status
from jaxpanel.errors import EstimationError, warn
from jaxpanel.inference.percentiles import MOST_FAILED, Draws, critical_values, p_values, t_ratios, usable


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


def collect(draws: Draws, estimate: Estimate, names: pd.Index, seed: int) -> Bootstrap:
    """Label the draws, and say if any failed."""
    good = usable(draws)
    if not good.all():
        cause = Status(int(np.bincount(draws.status[~good]).argmax())).message
        message = f"{(~good).sum():,} of {len(good):,} bootstrap draws failed. Most often, {cause}."
        if (~good).mean() > MOST_FAILED:
            raise EstimationError(f'{message} The rest would mislead; use cov="doubly-corrected".')
        warn(f"{message} The errors and intervals describe the rest.")
    return Bootstrap(
        params=pd.DataFrame(np.where(good[:, None], draws.beta, np.nan), columns=names),
        tstats=pd.DataFrame(t_ratios(draws, estimate), columns=names),
        j_stats=pd.Series(np.where(good, draws.misfit, np.nan), name="j_stat"),
        std_errors=pd.Series(np.sqrt(np.diag(estimate.cov)), index=names, name="std_error"),
        seed=seed,
    )


def bootstrap_margins(draws: Bootstrap, level: float) -> np.ndarray:
    return np.asarray(critical_values(draws.tstats.to_numpy(), 1 - level) * draws.std_errors)


def bootstrap_p_values(draws: Bootstrap, params: pd.Series) -> np.ndarray:
    return np.asarray(p_values(draws.tstats.abs().to_numpy(), (params / draws.std_errors).abs().to_numpy()))


def bootstrap_note(draws: Bootstrap) -> str:
    failed = f", of which {draws.failed:,} failed and are left out" if draws.failed else ""
    return f"Intervals and p-values are symmetric percentile-t, from {len(draws.params):,} bootstrap draws{failed}."
