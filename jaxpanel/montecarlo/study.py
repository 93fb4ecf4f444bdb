"""The outcome of a Monte Carlo study."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from jaxpanel import _options
from jaxpanel.engine.setup import Setup
from jaxpanel.montecarlo.chunk import Record
from jaxpanel.solvers.status import Status


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What ``monte_carlo`` returns.

    Attributes:
        estimates: A row for each replication, estimator and parameter, with the columns ``replication``,
            ``estimator``, ``parameter``, ``estimate``, ``std_error``, ``n_factors`` and ``converged``.
        diagnostics: A row for each replication and estimator, with the columns ``replication``, ``estimator``,
            ``converged``, ``status``, ``n_factors``, ``criterion``, ``j_stat`` and ``j_pval``.
        truth: The true value of each coefficient.
        replications: The number of panels that were drawn.
        seed: The seed of the draws.
    """

    estimates: pd.DataFrame
    diagnostics: pd.DataFrame
    _: KW_ONLY
    truth: dict[str, float]
    replications: int
    seed: int

    def summary(self, level: float = 0.05) -> pd.DataFrame:
        """Return a row for each estimator and parameter.

        ``failed`` counts the replications that did not converge, and every other column describes the rest.
        ``size`` and ``j_size`` are the shares in which the t test of the true value and the J test reject at
        ``level``. Each column that ends in ``_mcse`` is the Monte Carlo standard error of its namesake.
        """
        level = _options.number("level", level, above=0, below=1)
        converged = self.diagnostics[self.diagnostics["converged"]]
        rows = {}
        for (estimator, parameter), draws in self.estimates.groupby(["estimator", "parameter"], sort=False):
            good, truth = draws[draws["converged"]], self.truth.get(parameter, np.nan)
            error = good["estimate"] - truth
            size = _share(error.abs() / good["std_error"], ndtri(1 - level / 2))
            j_size = _share(-converged["j_pval"][converged["estimator"] == estimator], -level)
            sd, rmse = good["estimate"].std(), np.sqrt((error**2).mean())
            rows[estimator, parameter] = {
                "truth": truth,
                "mean": good["estimate"].mean(),
                "bias": error.mean(),
                "sd": sd,
                "rmse": rmse,
                "median": good["estimate"].median(),
                "mean_se": good["std_error"].mean(),
                "size": size.mean(),
                "j_size": j_size.mean(),
                "failed": len(draws) - len(good),
                "bias_mcse": good["estimate"].sem(),
                "sd_mcse": _root_error((good["estimate"] - good["estimate"].mean()) ** 2, sd),
                "rmse_mcse": _root_error(error**2, rmse),
                "size_mcse": size.sem(ddof=0),
                "j_size_mcse": j_size.sem(ddof=0),
            }
        return pd.DataFrame(
            list(rows.values()), index=pd.MultiIndex.from_tuples(rows, names=["estimator", "parameter"])
        )

    def __repr__(self) -> str:
        shown = self.summary().filter(regex="^(?!.*_mcse)")
        return f"Monte Carlo study: {self.replications:,} replications, seed {self.seed}\n{shown.round(4).to_string()}"


def _share(statistics: pd.Series, critical: float) -> pd.Series:
    """Mark with ones and zeros the tests that reject, among those that exist."""
    return (statistics.dropna() > critical).astype(float)


def _root_error(squares: pd.Series, root: float) -> float:
    """Return the standard error of the root of a mean square, by the delta method."""
    return float(squares.sem() / (2 * root)) if root > 0 else np.nan


def tabulate(setups: Mapping[str, Setup], records: Sequence[Record]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a study's ``estimates`` and ``diagnostics``."""
    estimates, diagnostics = [], []
    for (name, setup), record in zip(setups.items(), records, strict=True):
        names, df = setup.candidates[0].names, setup.df[record.candidate]
        counts = pd.array([candidate.n_factors for candidate in setup.candidates], dtype="Int64")
        j_stat = np.where((df > 0) & (not setup.is_likelihood), record.misfit, np.nan)
        facts = pd.DataFrame(
            {
                "replication": np.arange(len(df)),
                "estimator": name,
                "converged": record.status == Status.CONVERGED,
                "status": np.array([status.message for status in Status], dtype=object)[record.status],
                "n_factors": counts[record.candidate],
                "criterion": record.criterion,
                "j_stat": j_stat,
                "j_pval": chdtrc(np.maximum(df, 1), j_stat),
            }
        )
        # Where nothing could be computed, the solver's output is only its start.
        void = np.isin(record.status, [Status.NOT_FINITE, Status.SINGULAR_WEIGHT])[:, None]
        each = facts.iloc[np.repeat(np.arange(len(df)), len(names))].assign(
            parameter=np.tile(np.array(names, dtype=object), len(df)),
            estimate=np.where(void, np.nan, record.beta).ravel(),
            std_error=np.where(void, np.nan, record.std_error).ravel(),
        )
        estimates.append(
            each[["replication", "estimator", "parameter", "estimate", "std_error", "n_factors", "converged"]]
        )
        diagnostics.append(facts)
    first, second = (
        pd.concat(frames).sort_values("replication", kind="stable", ignore_index=True)
        for frames in (estimates, diagnostics)
    )
    return first, second
