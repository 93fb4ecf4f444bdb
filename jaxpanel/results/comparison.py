"""Several fits side by side."""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from jaxpanel import _options
from jaxpanel.errors import OptionError, suggestion
from jaxpanel.inference.hypothesis import HypothesisTest
from jaxpanel.results import text
from jaxpanel.results.coefficients import Coefficients
from jaxpanel.results.confidence_set import ConfidenceSet
from jaxpanel.results.formats import Entry, Table
from jaxpanel.results.printable import Printable
from jaxpanel.results.recommended import SET_METHODS, caveat_notes, own_notes, quoted, recommended_sets, set_notes
from jaxpanel.results.result import Result, period_dummies
from jaxpanel.results.summary import has_moments
from jaxpanel.selection.caveats import recommended_test

Fits: TypeAlias = Coefficients | Iterable[Coefficients] | Mapping[str, Coefficients]


def _tested(key: str, field: str) -> Callable[[Result], Any]:
    return lambda fit: getattr(fit.tests[key], field) if key in fit.tests and fit.tests[key].reason is None else None


class _Statistic(NamedTuple):
    """A row below the coefficients."""

    label: str
    get: Callable[[Result], Any]
    decimals: int = 0
    is_usual: bool = True
    """Whether the statistic shows by default, where some fit has it."""


def _kind_of_j(test: HypothesisTest) -> str | None:
    """Name the test of the model, unless it is Hansen's or Sargan's."""
    kinds = [kind for kind in ("scaled", "likelihood ratio") if kind in test.name.lower() and not test.reason]
    return " ".join(kinds) or None


def _yes_or_no(flag: bool) -> str:
    return "yes" if flag else "no"


_STATISTICS = {
    "nobs": _Statistic("Observations", lambda fit: fit.nobs),
    "n_units": _Statistic("Units", lambda fit: fit.n_units),
    "n_clusters": _Statistic("Clusters", lambda fit: fit.n_clusters),
    "n_moments": _Statistic("Moments", lambda fit: fit.n_moments if has_moments(fit) else None),
    "n_factors": _Statistic("Factors", lambda fit: fit.n_factors),
    "rsquared": _Statistic("R-squared", lambda fit: fit.rsquared, 3),
    "rsquared_within": _Statistic("Within R-squared", lambda fit: fit.rsquared_within, 3, False),
    "loglik": _Statistic("Log-likelihood", lambda fit: fit.loglik, 2),
    "wald_pval": _Statistic("Wald p-value", _tested("model", "pval"), 3, False),
    "first_stage_f": _Statistic(
        "First-stage F", lambda fit: None if fit.first_stage is None else fit.first_stage["conditional_f"].min(), 1
    ),
    "j": _Statistic("J", _tested("j", "stat"), 2),
    "j_df": _Statistic("J df", _tested("j", "df")),
    "j_pval": _Statistic("J p-value", _tested("j", "pval"), 3),
    "j_kind": _Statistic("Kind of J", lambda fit: _kind_of_j(fit.j_stat)),
    "sargan_pval": _Statistic("Sargan p-value", _tested("sargan", "pval"), 3, False),
    "levels_pval": _Statistic(
        "Difference-in-Hansen p-value, levels", _tested("without gmm for levels", "pval"), 3, False
    ),
    "ar1": _Statistic("AR(1)", _tested("ar1", "stat"), 2, False),
    "ar1_pval": _Statistic("AR(1) p-value", _tested("ar1", "pval"), 3),
    "ar2": _Statistic("AR(2)", _tested("ar2", "stat"), 2, False),
    "ar2_pval": _Statistic("AR(2) p-value", _tested("ar2", "pval"), 3),
    "serial_pval": _Statistic("Serial correlation p-value", _tested("serial1", "pval"), 3),
    "hausman_pval": _Statistic("Robust Hausman p-value", _tested("hausman_robust", "pval"), 3),
    "cov_type": _Statistic("Standard errors", lambda fit: fit.cov_type),
    "clusters": _Statistic("Clustered by", lambda fit: " and ".join(fit.sample.clusters) or None, is_usual=False),
    "weights": _Statistic("Weights", lambda fit: fit.sample.weights),
    "where": _Statistic("Sample", lambda fit: fit.sample.where),
    "concerns": _Statistic("Concerns", lambda fit: len(fit.concerns) or None, is_usual=False),
    "outcome": _Statistic("Outcome", lambda fit: fit.outcome, is_usual=False),
    "unit_effects": _Statistic(
        "Unit effects",
        lambda fit: fit.formula and text.effects_in_table(fit.unit_effects, fit.estimator),
        is_usual=False,
    ),
    "time_effects": _Statistic(
        "Period effects",
        lambda fit: fit.formula and _yes_or_no(fit.time_effects or bool(period_dummies(fit))),
        is_usual=False,
    ),
    "converged": _Statistic("Converged", lambda fit: "yes" if fit.converged else "NO", is_usual=False),
}


def _statistics(fits: list[Result], chosen: Sequence[str] | Mapping[str, str] | None) -> list[_Statistic]:
    """Return the rows that the user chose, or the usual ones. A fit that did not converge always says so."""
    needed = {
        "outcome": len({fit.outcome for fit in fits}) > 1,
        "unit_effects": any(fit.n_factors is not None for fit in fits),
        "time_effects": any(fit.time_effects for fit in fits),
        "converged": not all(fit.converged for fit in fits),
    }
    usual = [key for key, row in _STATISTICS.items() if row.is_usual or needed.get(key)]
    keys = usual if chosen is None else [*_options.names("statistics", chosen), *["converged"] * needed["converged"]]
    by_label = {row.label: key for key, row in _STATISTICS.items()}
    labels, rows = chosen if isinstance(chosen, Mapping) else {}, {}
    for name in keys:
        if (key := by_label.get(name, name)) not in _STATISTICS:
            raise OptionError(f"There is no statistic {name!r}. {suggestion(name, _STATISTICS, 'statistics')}")
        rows[key] = _STATISTICS[key]._replace(label=str(labels.get(name, _STATISTICS[key].label)))
    return list(rows.values())


def compare(
    results: Fits,
    *,
    coefficients: Sequence[str] | Mapping[str, str] | None = None,
    stars: Sequence[float] | bool = (0.1, 0.05, 0.01),
    decimals: int = 4,
    statistics: Sequence[str] | Mapping[str, str] | None = None,
    caption: str | None = None,
    sets: bool = False,
    notes: Sequence[str] | bool | None = None,
) -> "Comparison":
    """Put fits side by side, with stars, tests and counts.

    Where a fit's concerns say to report confidence sets in place of its intervals, its estimates get no stars.

    Args:
        results: A list of fits, or a dict of them by column heading.
        coefficients: The rows to show, or a dict of their labels. By default, all but the period dummies.
        stars: The p-values below which each further star appears; False for none.
        decimals: How many decimals to show. A number that they would hide gets an exponent.
        statistics: The rows below the coefficients, or a dict of their labels. By default, the usual ones that some fit
            has. The counts are ``nobs``, ``n_units``, ``n_clusters``, ``n_moments`` and ``n_factors``. The measures of
            fit are ``rsquared``, ``rsquared_within``, ``loglik``, ``wald_pval`` and ``first_stage_f``. The tests are
            ``j``, ``j_df``, ``j_pval``, ``j_kind``, ``sargan_pval``, ``levels_pval``, ``ar1``, ``ar1_pval``, ``ar2``,
            ``ar2_pval``, ``serial_pval`` and ``hausman_pval``. The model is described by ``outcome``,
            ``unit_effects``, ``time_effects``, ``cov_type``, ``clusters``, ``weights``, ``where``, ``concerns`` and
            ``converged``.
        caption: The table's title, as plain text.
        sets: Whether to show those 95% sets, in place of the standard errors. Each can take a minute, and the fit keeps
            it for later tables and plots.
        notes: Notes of your own, to follow the table's. ``False`` or an empty list leaves it with none at all. To
            change or remove a single note, edit the list ``table.notes``.

    Returns:
        A ``Comparison``, to print or to save as LaTeX, Word, Excel, Markdown, HTML or CSV.

    Example:
        >>> import jaxpanel as jp
        >>> panel = jp.datasets.wages()
        >>> fits = {"OLS": jp.PooledOLS("lwage ~ union").fit(panel), "FE": jp.Within("lwage ~ union").fit(panel)}
        >>> print(jp.compare(fits, coefficients=["union"], statistics=["nobs"]))
        ---------------------------------------
                             OLS          FE
        ---------------------------------------
        union             0.1793***   0.0747***
                         (0.0300)    (0.0266)
        ---------------------------------------
        Observations       4,360       4,360
        ---------------------------------------
        Standard errors in brackets. * p < 0.1, ** p < 0.05, *** p < 0.01
    """
    levels = (0.1, 0.05, 0.01) * stars if isinstance(stars, bool) else stars
    if not isinstance(levels, Iterable):
        raise OptionError(f"stars must be a list of p-values, such as [0.05, 0.01], or False; not {stars!r}.")
    fits, levels = labelled(results), sorted((_options.number("Each of stars", p, 0, 1) for p in levels), reverse=True)
    _statistics([], statistics)
    decimals, caption = _options.count("decimals", decimals, 0), None if caption is None else str(caption)
    added, rows = own_notes(notes), chosen_rows(fits, coefficients)
    found = {key: recommended_sets(fit, rows) for key, fit in fits.items()} if _options.flag("sets", sets) else {}
    table = Comparison(fits, rows, levels, decimals, statistics, caption, found)
    table.notes = [] if added is None else [*table.notes, *added]
    return table


def labelled(results: Fits) -> dict[str, Coefficients]:
    """Return the fits by heading: as given, or by estimator, with numbers if that repeats."""
    given = [results] if isinstance(results, Coefficients) or not isinstance(results, Iterable) else results
    fits = list(given.values() if isinstance(given, Mapping) else given)
    if not fits or not all(isinstance(fit, Coefficients) for fit in fits):
        raise OptionError("Give a list or a dict of results, each of which an estimator's fit() has returned.")
    estimators = [fit.estimator if isinstance(fit, Result) else "" for fit in fits]
    names = list(map(str, given)) if isinstance(given, Mapping) else estimators
    if len(set(names)) < len(names) or not all(names):
        names = [f"({number}) {name}".strip() for number, name in enumerate(names, 1)]
    return dict(zip(names, fits, strict=True))


def chosen_rows(
    fits: Mapping[str, Coefficients], coefficients: Sequence[str] | Mapping[str, str] | None
) -> dict[str, str]:
    """Return the label of each coefficient to show."""
    known = dict.fromkeys(name for fit in fits.values() for name in fit.params.index)
    if coefficients is None:
        dummies = {name for fit in fits.values() if isinstance(fit, Result) for name in fit.time_dummies}
        return {name: name for name in known if name not in dummies}
    for name in (names := _options.names("coefficients", coefficients)):
        if name not in known:
            raise OptionError(f"No fit has the coefficient {name!r}. {suggestion(name, known, 'coefficients')}")
    return {name: str(coefficients[name]) if isinstance(coefficients, Mapping) else name for name in names}


class Comparison(Printable):
    """A table of fits side by side, which ``compare`` returns. Print it, or write it in one of its formats.

    Args:
        fits: The fits, by column heading.
        rows: The label of each coefficient to show.
        levels: The p-values below which each further star appears, from the largest down.
        decimals: How many decimals to show.
        statistics: The rows below the coefficients, as in ``compare``.
        caption: The table's title.
        sets: The confidence sets to show, by heading and coefficient.

    Example:
        >>> import jaxpanel as jp
        >>> table = jp.compare([jp.Within("lwage ~ union + married").fit(jp.datasets.wages())])
        >>> text = str(table)
    """

    # A table that an earlier release pickled lacks these.
    _chosen: Sequence[str] | Mapping[str, str] | None = None
    _caption: str | None = None
    _sets: Mapping[str, Mapping[str, ConfidenceSet]] = MappingProxyType({})

    def __init__(
        self,
        fits: dict[str, Coefficients],
        rows: dict[str, str],
        levels: list[float],
        decimals: int,
        statistics: Sequence[str] | Mapping[str, str] | None = None,
        caption: str | None = None,
        sets: Mapping[str, Mapping[str, ConfidenceSet]] | None = None,
    ) -> None:
        self._fits, self._rows, self._levels, self._decimals = fits, rows, levels, decimals
        self._chosen, self._caption, self._sets = statistics, caption, sets or {}

    @functools.cached_property
    def notes(self) -> list[str]:
        """The notes below the table, for the reader of a paper. Change this list to change them."""
        tests = {heading: recommended_test(fit.concerns) for heading, fit in self._fits.items()}
        with_sets = [heading for heading in tests if self._sets.get(heading)]
        legend = ", ".join(f"{'*' * count} p < {level:g}" for count, level in enumerate(self._levels, 1))
        errors = f"Standard errors in {'round ' * bool(with_sets)}brackets. {legend * (not all(tests.values()))}"
        notes = [errors.strip()] * (len(with_sets) < len(tests))
        if with_sets:
            kinds = {tests[one]: [own for own in with_sets if tests[own] == tests[one]] for one in with_sets}
            methods = ", and ".join(
                SET_METHODS[str(test)] + f" in {quoted(own)}" * (len(kinds) > 1) for test, own in kinds.items()
            )
            notes.append(
                "Square brackets hold 95% confidence sets, where the usual intervals are unreliable. They invert "
                f"{methods}."
            )
            notes += set_notes(self._fits, self._sets)
        if disowned := [heading for heading, test in tests.items() if test and heading not in with_sets]:
            columns = "" if len(disowned) == len(tests) else f" in {quoted(disowned)}"
            notes.append(f"The standard errors{columns} understate the uncertainty, so no significance is marked.")
        return notes + caveat_notes(self._fits)

    def to_frame(self) -> pd.DataFrame:
        """Gather the unrounded numbers.

        Returns:
            A data frame with a column for each fit, and rows by ``term`` and ``statistic``. The ends of a set are
            ``set_lower`` and ``set_upper``, and those of its second piece ``set_lower_2`` and ``set_upper_2``.

        Example:
            >>> import jaxpanel as jp
            >>> table = jp.compare([jp.Within("lwage ~ union + married").fit(jp.datasets.wages())])
            >>> table.to_frame().index.names
            FrozenList(['term', 'statistic'])
        """
        tidy = [fit.tidy() for fit in self._fits.values()]
        keys, rows = list[tuple[str, str]](), list[list[Any]]()
        for name in self._rows:
            own = {key: [table[key].get(name) for table in tidy] for key in ("estimate", "std_error", "pvalue")}
            sets = [self._sets.get(heading, {}).get(name) for heading in self._fits]
            for piece in range(max(len(each.intervals) if each else 0 for each in sets)):
                ends = [
                    each.intervals[piece] if each and piece < len(each.intervals) else (None, None) for each in sets
                ]
                for side, values in zip(("lower", "upper"), zip(*ends, strict=True), strict=True):
                    own[f"set_{side}" + f"_{piece + 1}" * bool(piece)] = list(values)
            keys, rows = keys + [(name, key) for key in own], rows + list(own.values())
        facts = self._facts()
        labels = [(self._rows[name], statistic) for name, statistic in keys] + [(row.label, "") for row in facts]
        index = pd.MultiIndex.from_tuples(labels, names=["term", "statistic"])
        return pd.DataFrame(rows + list(facts.values()), index, list(self._fits), dtype=object)

    def _facts(self) -> dict[_Statistic, list[Any]]:
        fits = [fit if isinstance(fit, Result) else None for fit in self._fits.values()]
        facts = {
            row: [fit and row.get(fit) for fit in fits] for row in _statistics(list(filter(None, fits)), self._chosen)
        }
        return {row: values for row, values in facts.items() if any(value is not None for value in values)}

    def _table(self) -> Table:
        tidy, estimates = {heading: fit.tidy() for heading, fit in self._fits.items()}, list[list[Entry]]()
        for name, label in self._rows.items():
            columns = [self._cells(heading, table, name) for heading, table in tidy.items()]
            estimates += map(list, itertools.zip_longest([Entry(label), Entry("")], *columns, fillvalue=Entry("")))
        facts = [[Entry(row.label), *(_fact(row, value) for value in values)] for row, values in self._facts().items()]
        sections = [[[Entry(""), *map(Entry, self._fits)]], estimates, facts]
        return Table([section for section in sections if section], list(map(str, self.notes)), caption=self._caption)

    def _cells(self, heading: str, table: pd.DataFrame, name: str) -> list[Entry]:
        """Return an estimate, and below it the standard error or a line for each piece of its set."""
        if name not in table.index:
            return []
        estimate, error = (text.number(table.loc[name, key], self._decimals) for key in ("estimate", "std_error"))
        if (found := self._sets.get(heading, {}).get(name)) is not None:
            pieces = [Entry(text.interval(*ends, self._decimals), 0) for ends in found.intervals]
            return [Entry(estimate, 0), *(pieces or [Entry("empty")])]
        is_trusted = recommended_test(self._fits[heading].concerns) is None
        stars = sum(is_trusted and float(table.loc[name, "pvalue"]) < level for level in self._levels)
        return [Entry(estimate, stars), Entry(f"({error})", 0)]


def _fact(row: _Statistic, value: Any) -> Entry:
    return Entry(value or "") if isinstance(value, str | None) else Entry(f"{value:,.{row.decimals}f}", 0)
