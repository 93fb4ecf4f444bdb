"""The outcome of a Monte Carlo study."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from jaxpanel import _options
from jaxpanel._tuning import TUNED
from jaxpanel.engine.estimate import Status
from jaxpanel.errors import ConvergenceWarning, DataError, OptionError, warn
from jaxpanel.montecarlo import measures
from jaxpanel.montecarlo.own_measures import Measure, chosen_measures, measured
from jaxpanel.montecarlo.record import Chunk, Record, joined
from jaxpanel.montecarlo.study_table import StudyTable, study_table

_ESTIMATES = ["replication", "estimator", "parameter", "estimate", "std_error", "n_factors", "converged"]
_SERIAL = ("ar1_pval", "ar2_pval")
COLUMNS = {*_ESTIMATES, "status", "criterion", "j_stat", "j_pval", *_SERIAL, *measures.MARGINS.values()}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study:
    """What ``monte_carlo`` and ``load_study`` return. With a grid, every table starts with the grid's parameters.

    Attributes:
        estimates: A row for each replication, estimator and parameter, with the columns ``replication``, ``estimator``,
            ``parameter``, ``estimate``, ``std_error``, ``n_factors``, ``converged`` and ``flagged``, which says that
            the fit had a concern or did not converge. The bootstrap adds ``margin_90``, ``margin_95`` and
            ``margin_99``: half the width of its intervals.
        diagnostics: A row for each replication and estimator, with the columns ``replication``, ``estimator``,
            ``converged``, ``status``, ``n_factors``, ``criterion``, ``j_stat``, ``j_pval``, ``unit_effects`` and
            ``flagged``. Difference and system GMM add ``ar1_pval`` and ``ar2_pval``.
        cells: The grid's parameters in each cell; one empty dict if there is no grid.
        truths: The true coefficients in each cell.
        replications: The number of panels to draw in each cell.
        seed: The seed of the draws.
        tests: A row for each replication and test, with the columns ``replication``, ``test``, ``stat`` and ``pval``;
            None if the study recorded no tests.

    Example:
        >>> import jaxpanel as jp
        >>> design = jp.designs.ImAhnSchmidtWooldridge()
        >>> study = jp.monte_carlo(design, {"within": jp.Within("y ~ x1 + x2")}, replications=50, progress=False)
        >>> len(study.estimates)
        100
    """

    estimates: pd.DataFrame
    diagnostics: pd.DataFrame
    cells: list[dict[str, Any]]
    truths: list[dict[str, float]]
    replications: int
    seed: int
    tests: pd.DataFrame | None = None

    def summary(self, level: float = 0.05) -> pd.DataFrame:
        """Summarise each estimator's bias, spread and tests.

        Args:
            level: The level of the tests. The intervals have one minus this.

        Returns:
            A data frame with a row for each estimator and parameter. ``failed`` counts the replications that did not
            converge, and the other columns describe the rest. They include the ``bias``, ``sd`` and ``rmse`` of the
            estimates; the median absolute error, ``mae``; the mean standard error, ``mean_se``; and the shares in which
            the t test rejects the truth (``size``), the interval holds it (``coverage``), J rejects (``j_size``), a
            concern is raised (``flagged``), and the interval misses with no concern (``silent_miss``). A name that ends
            in ``_mcse`` is a Monte Carlo standard error.

        Example:
            >>> import jaxpanel as jp
            >>> design = jp.designs.ImAhnSchmidtWooldridge()
            >>> study = jp.monte_carlo(design, {"within": jp.Within("y ~ x1 + x2")}, replications=50, progress=False)
            >>> study.summary()["rmse"].round(2).tolist()
            [0.04, 0.04]
        """
        level = _options.number("level", level, above=0, below=1)
        converged = self.diagnostics[self.diagnostics["converged"]]
        j_pvalues = dict(iter(converged.groupby([*self.cells[0], "estimator"], sort=False)["j_pval"]))
        rows = {
            key: measures.describe(good, truth, j_pvalues.get(key[:-1], pd.Series(dtype=float)), failed, level)
            for key, good, truth, failed in self._groups()
        }
        return self._table(rows)

    def power(
        self, shifts: Sequence[float] = (-0.1, -0.05, 0, 0.05, 0.1), level: float = 0.05, *, size_adjusted: bool = False
    ) -> pd.DataFrame:
        """Compute how often the t test rejects a false value of each coefficient.

        Args:
            shifts: The false values, as distances from the true one. A shift of zero gives the test's size.
            level: The level of the tests.
            size_adjusted: Whether each test takes the critical value that gives it that level in these draws, so that
                one which rejects too often gains nothing by it. The Monte Carlo error takes that value as known.

        Returns:
            A data frame with a row for each estimator, parameter and shift.

        Example:
            >>> import jaxpanel as jp
            >>> design = jp.designs.ImAhnSchmidtWooldridge()
            >>> study = jp.monte_carlo(design, {"within": jp.Within("y ~ x1 + x2")}, replications=50, progress=False)
            >>> study.power([0.0, 0.1]).shape
            (4, 2)
        """
        level = _options.number("level", level, above=0, below=1)
        rows = {
            (*key, shift): measures.power(good, truth, shift, level, _options.flag("size_adjusted", size_adjusted))
            for key, good, truth, _ in self._groups()
            for shift in [_options.number("each shift", shift) for shift in shifts]
        }
        return self._table(rows, "shift")

    def rejection_rates(self, level: float = 0.05) -> pd.DataFrame:
        """Compute how often each test that ``monte_carlo(tests=...)`` recorded rejects.

        Args:
            level: The level of the tests.

        Returns:
            A data frame with a row for each test. ``failed`` counts the replications without a p-value, which the
            ``rate`` leaves out.

        Example:
            >>> import jaxpanel as jp
            >>> design, model = jp.designs.ImAhnSchmidtWooldridge(), {"within": jp.Within("y ~ x1 + x2")}
            >>> tests = {"x1 is zero": lambda fits: fits["within"].wald_test("x1 = 0")}
            >>> study = jp.monte_carlo(design, model, replications=10, tests=tests, progress=False)
            >>> study.rejection_rates()["rate"].tolist()
            [1.0]
        """
        level = _options.number("level", level, above=0, below=1)
        if self.tests is None:
            raise OptionError(
                "This study recorded no tests. Pass tests= to monte_carlo; summary() has the t and J tests."
            )
        keys = [*self.cells[0], "test"]
        rows = {
            key: measures.rate("rate", pvalues.dropna() < level) | {"failed": int(pvalues.isna().sum())}
            for key, pvalues in self.tests.groupby(keys, sort=False)["pval"]
        }
        index = pd.MultiIndex.from_tuples(rows, names=keys)
        return pd.DataFrame(list(rows.values()), index if len(keys) > 1 else index.get_level_values(0))

    def table(
        self,
        measures: Sequence[str] | Mapping[str, str | Measure] = ("bias", "rmse", "size"),
        *,
        parameters: Sequence[str] | Mapping[str, str] | None = None,
        estimators: Sequence[str] | Mapping[str, str] | None = None,
        grid: Mapping[str, str] | None = None,
        across: str = "estimator",
        level: float = 0.05,
        decimals: int = 3,
    ) -> StudyTable:
        """Lay the summary out as papers do, with a row for each cell and a group of columns for each estimator.

        Args:
            measures: The columns of ``summary()`` to show, or ``"power(0.1)"`` or ``"size_adjusted_power(0.1)"`` for a
                shift of 0.1. A dict gives them headings, as in ``{"Bias": "bias"}`` or ``{"bias": "Bias"}``. A heading
                may also have a function of your own, which returns a number. It takes the converged rows of
                ``estimates`` for one cell, estimator and parameter, with the further column ``truth``.
            parameters: The coefficients to show, or a dict of their labels. By default, those with a true value.
            estimators: The estimators to show, or a dict of their labels. By default, all.
            grid: A label for any of the grid's parameters, by its name.
            across: What heads the groups of columns: ``"estimator"``, ``"parameter"``, or a parameter of the grid. The
                others label the rows.
            level: The level of the tests. The intervals have one minus this.
            decimals: How many decimals to show.

        Returns:
            A table with the formats of ``compare``: print it, or call ``to_latex``, ``to_markdown``, ``save`` and so
            on.

        Example:
            >>> import jaxpanel as jp
            >>> design = jp.designs.ImAhnSchmidtWooldridge()
            >>> study = jp.monte_carlo(design, {"within": jp.Within("y ~ x1 + x2")}, replications=50, progress=False)
            >>> study.table(["bias", "rmse"]).save("study.tex")
        """
        summary = self.summary(level)
        headings, functions = chosen_measures(measures, list(summary.columns), level)
        for key, function in functions.items():
            rows = (
                good.assign(truth=truth, **dict(zip(self.cells[0], at, strict=False)))
                for at, good, truth, _ in self._groups()
            )
            summary[key] = [measured(headings[key], function, own) for own in rows]
        note = f"{self.replications:,} replications. Tests at the {100 * level:g}% level."
        return study_table(summary, headings, parameters, estimators, grid, across, decimals, note)

    def factor_counts(self) -> pd.DataFrame:
        """Count how often each factor estimator used each number of factors, among its converged replications.

        Returns:
            A data frame with a row for each estimator and number of factors, and their ``share``. It is empty if the
            study has no factor model.

        Example:
            >>> import jaxpanel as jp
            >>> design = jp.designs.ImAhnSchmidtWooldridge()
            >>> study = jp.monte_carlo(design, {"within": jp.Within("y ~ x1 + x2")}, replications=50, progress=False)
            >>> study.factor_counts().empty
            True
        """
        counted = self.diagnostics[self.diagnostics["converged"]].dropna(subset="n_factors")
        keys = [*self.cells[0], "estimator"]
        rows = {
            (*key, int(count)): measures.rate("share", counts == count)
            for key, counts in counted.groupby(keys, sort=False)["n_factors"]
            for count in sorted(counts.unique())
        }
        return pd.DataFrame(
            list(rows.values()), pd.MultiIndex.from_tuples(rows, names=[*keys, "n_factors"]), ["share", "share_mcse"]
        )

    def _groups(self) -> Iterator[tuple[tuple[Any, ...], pd.DataFrame, float, int]]:
        """Yield each row's key, its converged draws, its true value and its number of failures."""
        names = list(self.cells[0])
        truths = {
            tuple(cell[name] for name in names): truth for cell, truth in zip(self.cells, self.truths, strict=True)
        }
        for key, draws in self.estimates.groupby([*names, "estimator", "parameter"], sort=False):
            good = draws[draws["converged"]].drop(columns=names)
            yield key, good, truths[key[:-2]].get(key[-1], np.nan), len(draws) - len(good)

    def _table(self, rows: Mapping[tuple[Any, ...], Mapping[str, float]], *more: str) -> pd.DataFrame:
        return pd.DataFrame(
            list(rows.values()),
            pd.MultiIndex.from_tuples(rows, names=[*self.cells[0], "estimator", "parameter", *more]),
        )

    def __repr__(self) -> str:
        columns = ["truth", "mean", "bias", "sd", "rmse", "mean_se", "size", "j_size", "failed"]
        shown = self.summary()[columns + ["flagged", "silent_miss"] * bool(self.diagnostics["n_factors"].notna().any())]
        lines = [f"Monte Carlo study: {self.replications:,} replications, seed {self.seed}", shown.round(4).to_string()]
        if self.tests is not None:
            lines += ["", "Rejection rates at the 5% level", self.rejection_rates().round(4).to_string()]
        return "\n".join(lines)


def build_study(
    cells: Sequence[Mapping[str, Any]], chunks: Sequence[Mapping[int, Chunk]], replications: int, seed: int
) -> Study:
    """Turn each cell's chunks into tables, and warn of whatever their summary would leave out."""
    tables = [_tabulate(cell, own, replications) for cell, own in zip(cells, chunks, strict=True) if own]
    if not tables:
        raise DataError("The study has no finished replication yet. Run it again to go on.")
    estimates, diagnostics, tests = (pd.concat(frames, ignore_index=True) for frames in zip(*tables, strict=True))
    total, found = replications * len(cells), sum(table[1]["replication"].nunique() for table in tables)
    n_draws = diagnostics["estimator"].value_counts()
    if found < total:
        warn(f"The study is unfinished: it has {found:,} of {total:,} replications. Run it again to go on.")
    for name, statuses in diagnostics[~diagnostics["converged"]].groupby("estimator", sort=False)["status"]:
        warn(
            f"Estimator {name!r} did not converge in {len(statuses):,} of {n_draws[name]:,} replications, which the "
            f"summary counts as failed. Most often, {statuses.mode()[0]}.",
            ConvergenceWarning,
        )
    for name, rows in tests[tests["pval"].isna()].groupby("test", sort=False):
        warn(
            f"The test {name!r} has no p-value in {len(rows):,} of {found:,} replications, where it does not apply or "
            "a fit failed. Its rejection rate describes the others."
        )
    good = estimates[estimates["converged"]]
    own = {facts["name"] for cell in cells for facts in cell["estimators"] if facts.get("is_custom")}
    is_absent = good["estimate"].isna()
    for (name, parameter), absent in good[is_absent].groupby(["estimator", "parameter"], sort=False):
        warn(
            f"Estimator {name!r} has no coefficient {parameter} in {len(absent):,} of {n_draws[name]:,} replications, "
            "whose data lack that level or make it redundant. Its summary describes the others."
        )
    for (name, parameter), errors in good[~is_absent].groupby(["estimator", "parameter"], sort=False)["std_error"]:
        if (rows := errors[errors.isna()]).empty or (name in own and len(rows) == len(errors)):
            continue
        warn(
            f"Estimator {name!r} has no standard error for {parameter} in {len(rows):,} of {n_draws[name]:,} "
            "replications, as on a bound. The summary's tests and mean_se describe the others."
        )
    return Study(
        estimates=estimates,
        diagnostics=diagnostics,
        cells=[dict(cell["point"]) for cell in cells],
        truths=[dict(cell["truth"]) for cell in cells],
        replications=replications,
        seed=seed,
        tests=tests if len(tests) else None,
    )


def _tabulate(
    cell: Mapping[str, Any], chunks: Mapping[int, Chunk], replications: int
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Return one cell's ``estimates``, ``diagnostics`` and ``tests``, with each replication once and in order."""
    numbers = np.concatenate([first + np.arange(chunk.size) for first, chunk in chunks.items()])
    numbers, order = np.unique(numbers, return_index=True)
    numbers, order = numbers[numbers < replications], order[numbers < replications]
    estimates, diagnostics = [], []
    for index, facts in enumerate(cell["estimators"]):
        record, names = joined([chunk.records[index] for chunk in chunks.values()], order), facts["parameters"]
        n_factors, unit_effects, df = (
            np.full(len(numbers), np.nan) if values is None else values
            for values in (record.n_factors, record.unit_effects, record.j_df)
        )
        j_stat = np.where(df > 0, record.misfit, np.nan)
        j_pval = chdtrc(np.maximum(df, 1), j_stat) if record.j_pval is None else record.j_pval
        columns = {
            "replication": numbers,
            "estimator": facts["name"],
            "converged": record.status == Status.CONVERGED,
            "status": pd.Categorical.from_codes(record.status, [status.message for status in Status]),
            "n_factors": pd.array(n_factors, dtype="Int64"),
            "criterion": record.criterion,
            "j_stat": j_stat,
            "j_pval": np.where(df > 0, j_pval, np.nan),
        }
        added = {
            "unit_effects": pd.array(unit_effects, dtype="boolean"),
            "flagged": _flagged(record, columns["j_pval"], is_factor_model=~np.isnan(n_factors)),
        }
        # A grid may use these names, and then keeps them.
        columns |= {name: values for name, values in added.items() if name not in cell["point"]}
        if record.serial is not None:
            columns |= dict(zip(_SERIAL, 2 * ndtr(-np.abs(record.serial.T)), strict=True))
        diagnostics.append(pd.DataFrame(cell["point"] | columns))
        # Where nothing could be computed, the solver's output is only its start.
        void = np.isin(record.status, [Status.NOT_FINITE, Status.SINGULAR_WEIGHT])[:, None]
        kept = list(dict.fromkeys([*cell["point"], *_ESTIMATES, "flagged"]))
        each = diagnostics[-1].filter(kept).iloc[np.repeat(np.arange(len(df)), len(names))]
        each = each.assign(
            parameter=np.tile(np.array(names, dtype=object), len(df)),
            estimate=np.where(void, np.nan, record.beta).ravel(),
            std_error=np.where(void, np.nan, record.std_error).ravel(),
        )
        margins = zip(
            measures.MARGINS.values(), () if record.margins is None else record.margins.swapaxes(0, 1), strict=False
        )
        estimates.append(each[kept].assign(**{name: half.ravel() for name, half in margins}))
    first, second = (pd.concat(frames).sort_values("replication", kind="stable") for frames in (estimates, diagnostics))
    tests = cell.get("tests", [])
    outcomes = np.concatenate([c.tests for c in chunks.values()])[order] if tests else np.zeros((0, 0, 2))
    keys = {"replication": np.repeat(numbers, len(tests)), "test": np.tile(np.array(tests, dtype=object), len(numbers))}
    third = pd.DataFrame(cell["point"] | keys | {"stat": outcomes[..., 0].ravel(), "pval": outcomes[..., 1].ravel()})
    return first, second, third


def _flagged(record: Record, j_pvalues: np.ndarray, is_factor_model: np.ndarray) -> Any:
    """Mark the replications that failed or raised a concern. A folder from before format 3 may lack the concerns."""
    concern = np.nan if record.concern is None else record.concern
    concern = np.where(is_factor_model, concern, np.nan_to_num(concern))
    return _marks(np.where((record.status != Status.CONVERGED) | (j_pvalues < TUNED.level), 1.0, concern))


def _marks(values: np.ndarray) -> Any:
    """Return ones and zeros as booleans, in pandas's nullable type if some are NaN."""
    return pd.array(values, dtype="boolean") if np.isnan(values).any() else values.astype(bool)
